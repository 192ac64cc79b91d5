"""What the pages of a TIFF mean: one image, frames, or the channels of a hyperstack."""

import contextlib
import functools
import json
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io.binary import fill
from vmijax._io.pictures import through_palette
from vmijax._io.stored import (
    Stored,
    Take,
    as_frames,
    check_frame_count,
    frame_axis_error,
    grey,
    native,
    of_stack,
    refuse_unused,
    require_real,
    seems_transposed,
    take_by_slicing,
)
from vmijax._io.tiff_page import refuse_jpeg, samples
from vmijax._limits import check_frame_shape
from vmijax._sources import Stack, warn_of_file

_RGB, _PALETTE = 2, 3  # photometric interpretations; 0 and 1 are grey
_PERHAPS_LOSSY = re.compile("JPEG_?(2000|X)|JP2000|WEBP|LERC|JETRAW")
_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}  # the calibration by which ImageJ stores int16

# Damage is reported by the errors raised here, not by tifffile's log on standard error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(
    path: Path, name: str, dataset: str | None, frame_axis: int | None
) -> np.ndarray | Stack:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise EOFError("it has no pages")
        if series := _separate_series(file):
            return _choose_series(series, path, name, dataset, frame_axis)
        first: Any = file.pages.first
        _check(first, name)
        frames = _frames(file, path, name)
        if len(frames) == 1 and (block := _block(first, path, name, frame_axis is not None)):
            _choose_channel(frames, [], dataset)
            volume = frame_axis is None and first.imagedepth > 1
            return as_frames(block, 0 if volume else frame_axis)
        frames = _choose_channel(frames, _axes(file, len(frames)), dataset)
        if len(frames) == 1:
            refuse_unused(name, "one image", frame_axis=frame_axis)
            return native(frames[0] if dataset else _intensity(first, name))
        if first.photometric >= _RGB:
            _intensity(first, name)  # refuse a coloured film as a whole
        from_python = first.is_shaped
    if frame_axis not in (None, 0, -3):
        return as_frames(of_stack(frames), frame_axis)
    if frame_axis is None and from_python and seems_transposed(frames):
        raise frame_axis_error(name, frames.shape, 0, 2)
    return frames


def _separate_series(file: Any) -> dict[str, Any]:
    """By name, the series of a file that has several, unless they are only numbered frames."""
    description = file.pages.first.description
    several_ome = file.is_ome and len(re.findall(r"<(\w+:)?Image\b", description)) > 1
    if not (several_ome or (file.is_shaped and '"name":' in description)):
        return {}
    own = [each for each in file.series if each[0] is not None and each[0].parent is file]
    names = [each.name or "series" for each in own]
    numbered = len({re.sub(r"[-+.\d]", "", name) for name in names}) == 1
    if len(own) < 2 or (numbered and not (several_ome and any(len(each) > 1 for each in own))):
        return {}
    if len(set(names)) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names, 1)]
    return dict(zip(names, own, strict=True))


def _choose_series(
    series: dict[str, Any], path: Path, name: str, dataset: str | None, frame_axis: int | None
) -> np.ndarray | Stack:
    """`dataset` is a series's name, and then /channel1 if it has channels."""
    key, _, channel = (dataset, "", "") if dataset in series else (dataset or "").rpartition("/")
    if key not in series:
        raise InputError(
            f"{name} holds {len(series)} series. Choose with dataset= (--dataset), among "
            f"{', '.join(list(series)[:20])}."
        )
    chosen, name = series[key], f"{name}:{key}"
    _check(first := chosen.keyframe, name)
    if not all(page is not None and page.parent is first.parent for page in chosen):
        raise InputError(f"{name} has pages that are missing or elsewhere. Save it as one file.")
    opener = functools.partial(_open_pages, path, [page.index for page in chosen], name)
    frames = Stack(
        opener, range(len(chosen)), (first.imagelength, first.imagewidth), first.dtype, name
    )
    axes = list(zip(chosen.axes, chosen.shape, strict=True))[: -first.ndim]
    frames = _choose_channel(frames, [(axis, n) for axis, n in axes if n > 1], channel or None)
    if len(frames) > 1 and frame_axis in (None, 0, -3):
        return frames
    return as_frames(of_stack(frames), 0 if frame_axis is None else frame_axis)


def _check(page: Any, name: str) -> None:
    check_frame_shape((page.imagelength, page.imagewidth), name)
    require_real(page.dtype, name)
    refuse_jpeg(page, name)
    if page.photometric > _PALETTE:
        raise InputError(f"{name} is a coloured picture. Export the camera's grey values.")
    if _PERHAPS_LOSSY.search(codec := getattr(page.compression, "name", "")):
        warn_of_file(
            name, f"has {codec} compression, which keeps intensities only if set to lossless."
        )
    if page.tags.valueof("Orientation", 1) in range(2, 9):
        warn_of_file(
            name,
            "asks viewers to turn or mirror it. It is read as it is stored, so check the "
            "direction of the symmetry axis.",
        )
    if "cf" in _imagej(page) and not _is_signed(page):
        warn_of_file(
            name, "has an ImageJ calibration, which is not applied. Convert it to 32-bit there."
        )


def _imagej(page: Any) -> dict[str, Any]:
    return page.parent.imagej_metadata or {}


def _is_signed(page: Any) -> bool:
    return page.dtype == np.uint16 and _SIGNED.items() <= _imagej(page).items()


def _intensity(page: Any, name: str) -> np.ndarray:
    page = page.aspage()
    if page.imagedepth > 1:
        raise InputError(f"{name} is a series of volumes. Save one stack a file.")
    pixels = samples(page, name)[0]
    if page.photometric == _PALETTE and not page.parent.is_imagej:  # ImageJ's is only for display
        colours = page.colormap.T
        colours = colours >> 8 if pixels.itemsize == 1 and colours.max() > 255 else colours
        indices = pixels[..., 0].astype(int)
        return through_palette(indices, colours, name).astype(page.dtype)
    if _has_planes(page):
        raise InputError(f"{name} has several channels in each page. Save one channel a file.")
    image = grey(pixels, name)
    return (image ^ 0x8000).view(np.int16) if _is_signed(page) else image


def _has_planes(page: Any) -> bool:
    """Whether a pixel has several grey samples, other than its transparency."""
    return page.photometric < _RGB and page.samplesperpixel > 1 + sum(map(bool, page.extrasamples))


def _block(page: Any, path: Path, name: str, axis_given: bool) -> Stored | None:
    """A lone page that is a stack in itself, along its depth or its samples."""
    is_stack = page.imagedepth > 1 or _has_planes(page)
    if not is_stack and page.photometric == _RGB:
        is_stack = axis_given
        if not axis_given and page.axes == "SYX" and page.is_shaped and page.dtype != np.uint8:
            # tifffile.imwrite stores three or four frames as the planes of one colour page.
            planes = samples(page, name)
            is_stack = not (planes[..., :3] == planes[..., :1]).all()
    opener = functools.partial(_open_block, path, name)
    return Stored(name, page.shape, page.dtype, opener) if is_stack else None


@contextlib.contextmanager
def _open_block(path: Path, name: str) -> Iterator[Take]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        values = samples(page, name)
    yield take_by_slicing(
        (np.moveaxis(values, -1, 0) if page.axes[0] == "S" else values).reshape(page.shape)
    )


def _frames(file: Any, path: Path, name: str) -> Stack:
    """Every page that is not a thumbnail."""
    first = file.pages.first
    shape = (first.imagelength, first.imagewidth)
    pages, offsets = _index_pages(file, shape)
    # ImageJ and tifffile may describe only the first page of a contiguous stack.
    count = len(pages)
    if count == len(offsets) == 1 and first.is_imagej:
        count = _imagej(first).get("images", 1)
    elif count == len(offsets) == 1 and '"truncated": true' in first.description:
        count = math.prod(json.loads(first.description)["shape"]) // first.size
    check_frame_count(count, name)
    signed = _is_signed(first)
    if len(offsets) < len(pages):
        opener = functools.partial(_open_pages, path, pages, name)
    else:
        evenly = range(offsets[0], offsets[0] + count * first.nbytes, first.nbytes)
        starts = evenly if len(offsets) == 1 or offsets == list(evenly) else offsets
        dtype = first.dtype.newbyteorder(file.byteorder)
        opener = functools.partial(_open_plain, path, starts, shape, dtype, signed)
    return Stack(opener, range(count), shape, np.int16 if signed else first.dtype, name)


def _index_pages(file: Any, shape: tuple[int, int]) -> tuple[list[int], list[int]]:
    """The pages that are not thumbnails, and the offsets of those that need no decoding."""
    pages, offsets = [], []
    for index in range(len(file.pages)):
        page = file.pages[index].aspage()
        if index == 0 or not (page.is_reduced or page.is_mask):
            pages.append(index)
            alike = page.shape == shape and page.dtype == file.pages.first.dtype
            if alike and page.is_final and (page.photometric < _RGB or file.is_imagej):
                offsets.append(page.dataoffsets[0])
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise EOFError(f"its pages break off after page {len(file.pages)}")
    return pages, offsets


@contextlib.contextmanager
def _open_pages(
    path: Path, pages: Sequence[int], name: str
) -> Iterator[Callable[[int], np.ndarray]]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        yield lambda i: _intensity(file.pages[pages[i]], f"{name}, frame {i}")


@contextlib.contextmanager
def _open_plain(
    path: Path, offsets: Sequence[int], shape: tuple[int, int], dtype: np.dtype, signed: bool
) -> Iterator[Callable[[int], np.ndarray]]:
    def read_frame(index: int) -> np.ndarray:
        frame = fill(np.empty(shape, dtype), file, offsets[index])
        return (frame ^ 0x8000).view(np.int16) if signed else frame

    with path.open("rb") as file:
        yield read_frame


def _axes(file: Any, count: int) -> list[tuple[str, int]]:
    """The axes over which the pages run, slowest first, if the file says so."""
    first, axes = file.pages.first, []
    if file.is_imagej:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = [(axis, _imagej(first).get(key, 1)) for axis, key in names.items()]
    elif file.is_ome:
        said = dict(re.findall(r'(Size[CZT]|DimensionOrder)="(\w+)"', first.description)[:4])
        sizes = {axis: int(said.get(f"Size{axis}", 1)) for axis in "CZT"}
        sizes["C"] //= first.samplesperpixel
        axes = [(axis, sizes[axis]) for axis in said.get("DimensionOrder", "XYCZT")[:1:-1]]
    elif first.is_shaped and first.description.startswith("{"):
        said = json.loads(first.description)
        long = zip(said.get("axes") or "?" * len(said["shape"]), said["shape"], strict=False)
        axes = [(axis, n) for axis, n in long if n > 1][: -first.ndim]
    return (
        [(axis, n) for axis, n in axes if n > 1] if math.prod(n for _, n in axes) == count else []
    )


def _choose_channel(frames: Stack, axes: list[tuple[str, int]], dataset: str | None) -> Stack:
    """Pages that run over two axes are not one scan. Channels count from 1, as in ImageJ."""
    name, letters = frames.name, [axis for axis, _ in axes]
    if len(axes) < 2 and dataset is None:
        return frames
    if len(axes) > 1 + ("C" in letters):
        raise InputError(
            f"{name} is a hyperstack of {' x '.join(str(n) for _, n in axes)} images, over "
            "channels, slices or times. Split it, and give one stack a file."
        )
    if "C" not in letters:
        refuse_unused(name, "a TIFF without channels", dataset=dataset)
    count = dict(axes)["C"]
    asked = re.fullmatch(r"(?:channel ?)?(\d+)", dataset or "", re.I)
    if not (asked and 1 <= int(asked[1]) <= count):
        raise InputError(
            f"{name} holds {count} channels. Choose with dataset= (--dataset), among channel1 to "
            f"channel{count}, after the name of any series and a slash."
        )
    index, length = int(asked[1]) - 1, len(frames) // count
    return frames[index::count] if letters[-1] == "C" else frames[index * length :][:length]
