"""An array that lies in a file, whatever the format, and its reading as an image or a stack."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._limits import MAX_FRAMES, check_frame_shape, require_memory
from vmijax._sources import Stack

_BATCH_BYTES = 2**27

# take(axis, start, stop) reads that range of one axis, and the whole of the others.
Take = Callable[[int, int, int], np.ndarray]


@dataclass(frozen=True)
class Stored:
    """What a header says about an array, and a picklable way to open it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], contextlib.AbstractContextManager[Take]]
    grain: tuple[int, ...] | None = None  # along each axis, how much is best read at once
    matlab: bool = False

    def transposed(self) -> "Stored":
        return replace(
            self,
            shape=self.shape[::-1],
            grain=self.grain and self.grain[::-1],
            open=functools.partial(_open_transposed, self),
        )

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, n in enumerate(self.shape) if n != 1]

    def load(self) -> np.ndarray:
        require_memory(math.prod(self.shape) * self.dtype.itemsize, self.name, "Crop or bin it.")
        with self.open() as take:
            return take(0, 0, self.shape[0])


@contextlib.contextmanager
def _open_transposed(stored: Stored) -> Iterator[Take]:
    with stored.open() as take:
        yield lambda axis, start, stop: take(len(stored.shape) - 1 - axis, start, stop).T


def take_by_slicing(array: Any) -> Take:
    return lambda axis, start, stop: array[(slice(None),) * axis + (slice(start, stop),)]


def require_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i")):
        raise InputError(f"{name} holds complex numbers. Save the real intensities.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}. Save a plain array of numbers.")


def grey(pixels: np.ndarray, name: str) -> np.ndarray:
    """The intensity of (rows, columns, channels) pixels: grey or RGB, perhaps with alpha."""
    for channel in (1, 2) if pixels.shape[-1] > 2 else ():
        if not np.array_equal(pixels[..., 0], pixels[..., channel], equal_nan=True):
            raise InputError(
                f"{name} is a coloured picture, so its values are not intensities. "
                "Export the camera's grey values, without a colour map."
            )
    return pixels[..., 0]


def native(array: np.ndarray) -> np.ndarray:
    return np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"])


def as_frames(stored: Stored) -> np.ndarray | Stack:
    """One image, read now, or a lazy stack. Axes of length one are dropped."""
    name = stored.name
    require_real(stored.dtype, name)
    axes = stored.long_axes if len(stored.shape) > 2 else list(range(len(stored.shape)))
    shape = tuple(stored.shape[axis] for axis in axes)
    if stored.matlab:  # where a third axis of three is more often three frames
        colour = shape[2:] == (3,) and stored.dtype == np.uint8
    else:
        colour = len(shape) > 2 and shape[-1] in (3, 4) and shape[-2] > 4
    size = shape[:-1] if colour else shape
    if len(size) != 3:
        check_frame_shape(size, name)
        image = stored.load().reshape(shape)
        return native(grey(image, name) if colour else image)

    which = _frame_axis(size, stored)
    count, frame_shape = size[which], size[:which] + size[which + 1 :]
    check_frame_shape(frame_shape, name)
    check_frame_count(count, name)
    opener = functools.partial(_open_frames, stored, axes[which], frame_shape, colour)
    return Stack(opener, range(count), frame_shape, stored.dtype, name)


def check_frame_count(count: int, name: str) -> None:
    if not 1 <= count <= MAX_FRAMES:
        raise InputError(f"{name} claims {count} frames. Give a stack of 1 to {MAX_FRAMES}.")


def _frame_axis(shape: tuple[int, ...], stored: Stored) -> int:
    first, middle, last = shape
    if stored.matlab:  # frames come last, unless the file was plainly written from Python
        return 0 if first != middle == last or 4 * first < min(middle, last) else 2
    if 4 * last < min(first, middle):
        raise InputError(
            f"{stored.name} has shape {shape}, which looks like (rows, columns, frames). "
            "Save it as (frames, rows, columns), for example with np.moveaxis(a, -1, 0)."
        )
    return 0


@contextlib.contextmanager
def _open_frames(
    stored: Stored, axis: int, frame_shape: tuple[int, ...], colour: bool
) -> Iterator[Callable[[int], np.ndarray]]:
    count = stored.shape[axis]
    frame_bytes = math.prod(stored.shape) // count * stored.dtype.itemsize
    # Frames that share a compressed chunk, or are interleaved, are read together.
    step = max(1, min(stored.grain[axis] if stored.grain else 1, _BATCH_BYTES // frame_bytes))
    with stored.open() as take:

        @functools.lru_cache(maxsize=1)
        def batch(start: int) -> np.ndarray:
            return take(axis, start, min(start + step, count))

        def read_frame(index: int) -> np.ndarray:
            if step == 1:
                frame = take(axis, index, index + 1)
            else:
                frame = np.moveaxis(batch(index - index % step), axis, 0)[index % step].copy()
            if colour:
                return grey(frame.reshape(*frame_shape, -1), f"{stored.name}, frame {index}")
            return frame.reshape(frame_shape)

        yield read_frame
