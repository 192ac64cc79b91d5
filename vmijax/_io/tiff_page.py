"""The samples of one TIFF page, as they are stored, whatever their compression."""

import io
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._limits import check_frame_shape, require_memory

_JPEG = (6, 7, 33007, 34892)
_DEEPEST_LOSSY_JPEG = 12  # bits
# Compressions of plain bytes: CCITT, LZW, Deflate, PackBits, LZMA and Zstandard.
_PILLOW_UNPACKS = (2, 3, 4, 5, 8, 32946, 32773, 34925, 50000)
_NO_PREDICTOR, _DIFFERENCES, _FLOAT_DIFFERENCES = 1, 2, 3
_BIT_ORDER = (266, 292, 293)  # the tags FillOrder, T4Options and T6Options


def refuse_jpeg(page: Any, name: str) -> None:
    if page.compression in _JPEG and np.max(page.bitspersample) <= _DEEPEST_LOSSY_JPEG:
        raise InputError(
            f"{name} has JPEG compression, which does not keep intensities. Export it without "
            "compression, or with LZW or ZIP."
        )


def samples(page: Any, name: str) -> np.ndarray:
    """An array of (depth, rows, columns, channels)."""
    import tifffile

    check_frame_shape((page.imagelength, page.imagewidth), name)
    require_memory(page.nbytes, name, "Crop or bin it.")
    refuse_jpeg(page, name)
    if not all(page.databytecounts) or len(page.dataoffsets) < np.prod(page.chunked):
        raise EOFError("part of the picture is missing")
    stored = None
    if page.compression in tifffile.TIFF.DECOMPRESSORS:
        try:
            stored = page.asarray(maxworkers=1)
        except (ImportError, NotImplementedError, ValueError) as error:
            if not isinstance(error, ImportError) and "imagecodecs" not in str(error):
                raise
    if stored is None:  # tifffile leaves some decoders to an optional package
        stored = np.stack([_plane(page, index, name) for index in range(page.shaped[0])])
    planes_last = np.moveaxis(stored.reshape(page.shaped), 0, -1)
    return planes_last.reshape(*page.shaped[1:4], -1)


def _plane(page: Any, index: int, name: str) -> np.ndarray:
    from PIL import features

    bilevel = page.bitspersample == 1
    if not (
        page.compression in _PILLOW_UNPACKS
        and page.predictor in (_NO_PREDICTOR, _DIFFERENCES, _FLOAT_DIFFERENCES)
        and (bilevel or page.bitspersample == 8 * page.dtype.itemsize)
        and page.imagedepth == 1
        and features.check_codec("libtiff")
    ):
        raise _needs_codecs(name)
    rows, columns, channels = page.shaped[2:]
    run = page.tilewidth or columns  # a predictor starts anew in each tile
    values = _unpacked(page, index, -(-columns // run) * run, name)
    if not bilevel:
        size, dtype = page.dtype.itemsize, page.dtype.newbyteorder(page.parent.byteorder)
        octets = values.view(np.uint8).reshape(rows, -1, run * size, channels)
        if page.predictor == _FLOAT_DIFFERENCES:  # of bytes, sorted by their significance
            octets = octets.cumsum(axis=2, dtype=np.uint8).reshape(rows, -1, size, run * channels)
            octets, dtype = np.ascontiguousarray(octets.swapaxes(2, 3)), dtype.newbyteorder(">")
        values = octets.ravel().view(dtype).astype(page.dtype).reshape(rows, -1, run, channels)
        if page.predictor == _DIFFERENCES:
            values = values.view(f"u{size}").cumsum(axis=2, dtype=f"u{size}").view(page.dtype)
    return values.reshape(rows, -1, channels)[:, :columns]


def _unpacked(page: Any, index: int, columns: int, name: str) -> np.ndarray:
    """A plane's bytes, decompressed by Pillow.

    Given the file itself, Pillow would turn, invert, narrow or swap the values as it sees fit.
    So it gets the same strips or tiles in a file that claims to be plain grey.
    """
    import tifffile
    from PIL.TiffImagePlugin import TiffImageFile

    count, handle = int(np.prod(page.chunked)) // page.shaped[0], page.parent.filehandle
    segments = []
    for number in range(index * count, (index + 1) * count):
        handle.seek(page.dataoffsets[number])
        segments.append(handle.read(min(page.databytecounts[number], handle.size)))
        if len(segments[-1]) < page.databytecounts[number]:
            raise EOFError("part of the picture is missing")
    size = page.dtype.itemsize
    carrier = np.dtype("?" if page.bitspersample == 1 else {1: "u1", 2: "<u2"}.get(size, "<i4"))
    widening = page.shaped[4] * size // carrier.itemsize
    layout: dict[str, Any] = {"rowsperstrip": page.rowsperstrip}
    if page.is_tiled:
        layout = {"tile": (page.tilelength, page.tilewidth * widening)}
    plain = io.BytesIO()
    tifffile.imwrite(
        plain,
        iter(segments),
        shape=(page.imagelength, columns * widening),
        dtype=carrier,
        byteorder="<",
        photometric="minisblack",
        compression="zlib",  # for now: tifffile names only what it can encode
        extratags=[(t.code, t.dtype, 1, t.value, False) for t in page.tags if t.code in _BIT_ORDER],
        **layout,
    )
    plain.seek(0)
    with tifffile.TiffFile(plain) as file:
        file.pages.first.tags["Compression"].overwrite(int(page.compression))
    plain.seek(0)
    with TiffImageFile(plain) as picture:
        values = np.array(picture)
    # Pillow's True is the byte 255.
    return values.view(np.uint8) > 0 if carrier.kind == "b" else values.astype(carrier)


def _needs_codecs(name: str) -> InputError:
    return InputError(
        f"{name}: this kind of packed or compressed TIFF needs a further package. "
        "Run pip install imagecodecs, or save it without compression."
    )
