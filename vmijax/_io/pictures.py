"""TIFF, PNG and BMP."""

import contextlib
import functools
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.binary import fill
from vmijax._io.stored import check_frame_count, grey, native, require_real
from vmijax._limits import MAX_SIDE, check_frame_shape, require_memory
from vmijax._sources import Stack

_RGB, _PALETTE = 2, 3  # photometric interpretations; 0 and 1 are grey

# Damage is reported by the errors raised here, not by tifffile's log on standard error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def png_or_bmp(path: Path, name: str) -> np.ndarray:
    from PIL import Image

    try:
        with Image.open(path, formats=["PNG", "BMP"]) as picture:
            check_frame_shape(picture.size[::-1], name)
            picture.verify()  # decoding alone ignores the checksums
    except Image.DecompressionBombError as error:
        raise InputError(
            f"{name} is past the limit of {MAX_SIDE} pixels a side. Crop or bin the image."
        ) from error
    with Image.open(path) as picture:
        layout = picture.tile[0][3]
        if getattr(picture, "n_frames", 1) > 1 or layout == "LA;16B":
            raise InputError(
                f"{name} is animated, or 16-bit grey with transparency. Save it as a TIFF."
            )
        pixels = np.array(picture.convert("RGBA") if picture.mode == "P" else picture)
    if layout in ("RGB;16B", "RGBA;16B"):
        # Pillow keeps only the high bytes of these; in the other byte order it gives the low ones.
        with Image.open(path) as picture:
            tile: Any = picture.tile[0]
            fields = (*tile[:3], str(layout).replace("16B", "16L"))
            tile = getattr(tile, "_make", tuple)(fields)  # a named tuple since Pillow 11
            picture.tile = [tile]
            pixels = pixels.astype(np.uint16) << 8 | np.array(picture)
    if pixels.dtype == bool:  # Pillow's True is the byte 255
        pixels = pixels.view(np.uint8) > 0
    return native(grey(pixels, name) if pixels.ndim == 3 else pixels)


def _decode(page: Any, path: Path, name: str) -> np.ndarray:
    """The samples of a TIFF page, with the channels last."""
    import tifffile

    check_frame_shape((page.imagelength, page.imagewidth), name)
    require_memory(page.nbytes, name, "Crop or bin it.")
    if not all(page.databytecounts) or len(page.dataoffsets) < np.prod(page.chunked):
        raise EOFError("part of the picture is missing")
    if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in (1, 2):
        pixels = page.asarray(maxworkers=1)
        return np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels

    from PIL import Image  # tifffile leaves LZW to an optional package

    with Image.open(path) as picture:
        picture.seek(page.index)
        pixels = np.array(picture)
    # Pillow narrows deep colour, inverts white-is-zero, and swaps the wider big-endian types.
    swapped = page.parent.byteorder == ">" and page.dtype.itemsize > 1 and page.dtype != np.uint16
    if pixels.itemsize < page.dtype.itemsize or page.photometric == 0 or swapped:
        raise InputError(
            f"{name}: this kind of compressed TIFF needs a further package. "
            "Run pip install imagecodecs, or save it without compression."
        )
    return pixels.astype(page.dtype)


def _intensity(page: Any, path: Path, name: str) -> np.ndarray:
    pixels = _decode(page, path, name)
    if page.photometric == _PALETTE:
        colours = page.colormap.T
        pixels = (colours >> 8 if pixels.itemsize == 1 and colours.max() > 255 else colours)[pixels]
        return grey(pixels, name).astype(page.dtype)
    return grey(pixels, name) if pixels.ndim == 3 else pixels


@contextlib.contextmanager
def _open_pages(
    path: Path, pages: Sequence[int], name: str
) -> Iterator[Callable[[int], np.ndarray]]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        yield lambda i: _intensity(file.pages[pages[i]], path, f"{name}, frame {i}")


@contextlib.contextmanager
def _open_plain(
    path: Path, offsets: Sequence[int], shape: tuple[int, int], dtype: np.dtype
) -> Iterator[Callable[[int], np.ndarray]]:
    with path.open("rb") as file:
        yield lambda i: fill(np.empty(shape, dtype), file, offsets[i])


def _survey(file: Any, shape: tuple[int, int]) -> tuple[list[int], list[int]]:
    """The pages that are not thumbnails, and the offsets of those that need no decoding."""
    pages, offsets = [], []
    for index in range(len(file.pages)):
        page = file.pages[index].aspage()
        if index == 0 or not page.is_reduced:
            pages.append(index)
            alike = page.shape == shape and page.dtype == file.pages.first.dtype
            if alike and page.is_final and page.photometric < _RGB:
                offsets.append(page.dataoffsets[0])
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise EOFError(f"its pages break off after page {len(file.pages)}")
    return pages, offsets


def tiff(path: Path, name: str) -> np.ndarray | Stack:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise EOFError("it has no pages")
        first: Any = file.pages.first
        shape = (first.imagelength, first.imagewidth)
        check_frame_shape(shape, name)
        require_real(first.dtype, name)
        if first.photometric > _PALETTE:
            raise InputError(f"{name} is a coloured picture. Export the camera's grey values.")
        pages, offsets = _survey(file, shape)
        # ImageJ and tifffile may describe only the first page of a contiguous stack.
        count = len(pages)
        if count == len(offsets) == 1 and first.is_imagej:
            count = (file.imagej_metadata or {}).get("images", 1)
        elif count == len(offsets) == 1 and '"truncated": true' in first.description:
            count = int(np.prod(json.loads(first.description)["shape"])) // first.size
        check_frame_count(count, name)

        if count == 1 and first.axes == "SYX" and first.is_shaped and first.dtype != np.uint8:
            # tifffile.imwrite stores three or four frames as the planes of one colour page.
            planes = np.moveaxis(_decode(first, path, name), -1, 0)
            if not (planes[:3] == planes[0]).all():
                opener = functools.partial(_open_planes, path, name)
                return Stack(opener, range(len(planes)), shape, first.dtype, name)
        if count == 1:
            return native(_intensity(first, path, name))
        if len(offsets) < len(pages):
            if first.photometric >= _RGB:
                _intensity(first, path, name)  # refuse a coloured film as a whole
            opener = functools.partial(_open_pages, path, pages, name)
        else:
            evenly = range(offsets[0], offsets[0] + count * first.nbytes, first.nbytes)
            starts = evenly if len(offsets) == 1 or offsets == list(evenly) else offsets
            dtype = first.dtype.newbyteorder(file.byteorder)
            opener = functools.partial(_open_plain, path, starts, shape, dtype)
        return Stack(opener, range(count), shape, first.dtype, name)


@contextlib.contextmanager
def _open_planes(path: Path, name: str) -> Iterator[Callable[[int], np.ndarray]]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        planes = _decode(file.pages.first, path, name)
    yield lambda i: planes[..., i]
