"""PNG and BMP, and the palettes of all pictures."""

from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.stored import grey, native
from vmijax._limits import check_frame_shape
from vmijax._sources import warn_of_file

# Pillow stretches grey of few bits to 255.
_STRETCH = {"L;2": 85, "L;4": 17}


def through_palette(indices: np.ndarray, colours: np.ndarray, name: str) -> np.ndarray:
    """The grey values of a picture whose pixels index rows of red, green and blue."""
    if np.array_equal(colours[:, 0], np.arange(256)[::-1]):
        warn_of_file(
            name,
            "has an inverted grey palette, and is read as it is displayed. If the palette is only "
            "for display, the counts are 255 minus these values. Save it without a palette.",
        )
    return grey(colours[indices], name)


def png_or_bmp(path: Path, name: str, kind: str) -> np.ndarray:
    from PIL.BmpImagePlugin import BmpImageFile
    from PIL.PngImagePlugin import PngImageFile

    # Unlike Image.open, these leave the limit on the size to us.
    opened = PngImageFile if kind == "PNG" else BmpImageFile
    with opened(path) as picture:
        check_frame_shape(picture.size[::-1], name)
        picture.verify()  # decoding alone ignores the checksums
    with opened(path) as picture:
        layout = picture.tile[0][3]
        if getattr(picture, "n_frames", 1) > 1 or layout == "LA;16B":
            raise InputError(
                f"{name} is animated, or 16-bit grey with transparency. Save it as a TIFF."
            )
        pixels = np.array(picture)
        _warn_of_gamma(picture.info, name)
        if picture.mode == "P":
            colours = np.array(picture.getpalette("RGB"), np.uint8).reshape(-1, 3)
            pixels = through_palette(pixels, colours, name)
    if layout in _STRETCH:
        pixels //= _STRETCH[str(layout)]
    if layout in ("RGB;16B", "RGBA;16B"):
        # Pillow keeps only the high bytes of these; in the other byte order it gives the low ones.
        with opened(path) as picture:
            tile: Any = picture.tile[0]
            fields = (*tile[:3], str(layout).replace("16B", "16L"))
            tile = getattr(tile, "_make", tuple)(fields)  # a named tuple since Pillow 11
            picture.tile = [tile]
            pixels = pixels.astype(np.uint16) << 8 | np.array(picture)
    if pixels.dtype == bool:  # Pillow's True is the byte 255
        pixels = pixels.view(np.uint8) > 0
    return native(grey(pixels, name) if pixels.ndim == 3 else pixels)


def _warn_of_gamma(info: dict[Any, Any], name: str) -> None:
    gamma = info.get("gamma")
    if gamma is None and ("srgb" in info or info.get("icc_profile")):
        declared = "a colour profile, and with it a gamma"
    elif gamma is not None and abs(gamma - 1) > 0.01:
        declared = f"a gamma of {gamma:.2f}"
    else:
        return
    warn_of_file(
        name,
        f"declares {declared}. Its values are read as they are stored; if they were encoded for "
        "display, they are not intensities and beta is wrong. Export the camera's linear values.",
    )
