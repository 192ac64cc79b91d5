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
# Of two profiles of so many points, noise makes one so much the rougher once in a thousand times.
_SAMPLES, _SIGNIFICANT_RATIO = 9, 3.5
_SAMPLED_PIXELS = 2**23
ELONGATED = 4  # a ratio of sides that no velocity map has
_NEARLY_SQUARE = math.log(1.5)  # most cameras are within 3:2

# take(axis, start, stop) reads that range of one axis, and the whole of the others.
Take = Callable[[int, int, int], np.ndarray]


@dataclass(frozen=True)
class Stored:
    """What a header says about an array, and a picklable way to open it."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], contextlib.AbstractContextManager[Take]]
    chunks: tuple[int, ...] | None = None  # along each axis, how much is best read at once
    matlab: bool = False

    def transposed(self) -> "Stored":
        return replace(
            self,
            shape=self.shape[::-1],
            chunks=self.chunks and self.chunks[::-1],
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


def of_stack(stack: Stack) -> Stored:
    """A stack as an array, to be cut along another axis. Each cut reads every frame."""
    chunks = (1, *stack.shape[1:])
    return Stored(
        stack.name, stack.shape, stack.dtype, functools.partial(_open_cuts, stack), chunks
    )


@contextlib.contextmanager
def _open_cuts(stack: Stack) -> Iterator[Take]:
    def take(axis: int, start: int, stop: int) -> np.ndarray:
        if axis == 0:
            return np.asarray(stack[start:stop])
        return np.stack([frame.take(range(start, stop), axis - 1) for frame in stack])

    yield take


def take_by_slicing(array: Any) -> Take:
    return lambda axis, start, stop: array[(slice(None),) * axis + (slice(start, stop),)]


def refuse_unused(name: str, what: str, **options: object) -> None:
    """Refuse those of `read`'s options that were given, for a file that is read as `what`."""
    if given := [key for key, value in options.items() if value is not None]:
        spelled = ", ".join(f"{key}= (--{key.replace('_', '-')})" for key in given)
        raise InputError(f"{name} is read as {what}, with no use for {spelled}. Leave that out.")


def require_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i")):
        raise InputError(f"{name} holds complex numbers. Save the real intensities.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}. Save a plain array of numbers.")


def grey(pixels: np.ndarray, name: str, hint: str = "") -> np.ndarray:
    """The intensity of (rows, columns, channels) pixels: grey or RGB, perhaps with alpha."""
    for channel in (1, 2) if pixels.shape[-1] > 2 else ():
        if not np.array_equal(pixels[..., 0], pixels[..., channel], equal_nan=True):
            raise InputError(
                f"{name} is a coloured picture, so its values are not intensities. "
                f"Export the camera's grey values, without a colour map.{hint}"
            )
    return pixels[..., 0]


def native(array: np.ndarray) -> np.ndarray:
    return np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"])


def as_frames(stored: Stored, frame_axis: int | None = None) -> np.ndarray | Stack:
    """One image, read now, or a lazy stack. Axes of length one are dropped."""
    name = stored.name
    require_real(stored.dtype, name)
    axes = stored.long_axes if len(stored.shape) > 2 else list(range(len(stored.shape)))
    shape = tuple(stored.shape[axis] for axis in axes)
    given = None if frame_axis is None else _checked_axis(frame_axis, stored)
    if given in axes:
        colour = len(shape) == 4 and shape[-1] in (3, 4) and given != axes[-1]
    elif stored.matlab:  # where a third axis of three is more often three frames
        colour = shape[2:] == (3,) and stored.dtype == np.uint8
    else:
        colour = len(shape) > 2 and shape[-1] in (3, 4) and shape[-2] > 4
    size = shape[:-1] if colour else shape
    if len(size) != 3 or given not in (None, *axes):
        check_frame_shape(size, name)
        image = stored.load().reshape(shape)
        hint = f" If these are {shape[-1]} frames, give frame_axis={axes[-1]} (--frame-axis)."
        return native(grey(image, name, hint) if colour else image)

    def stack(which: int) -> Stack:
        count, frame_shape = size[which], size[:which] + size[which + 1 :]
        check_frame_shape(frame_shape, name)
        check_frame_count(count, name)
        opener = functools.partial(_open_frames, stored, axes[which], frame_shape, colour)
        return Stack(opener, range(count), frame_shape, stored.dtype, name)

    if given is not None:
        return stack(axes.index(given))
    first, middle, last = size
    # MATLAB's frames come last, unless the file was plainly written from Python.
    which = 2 * (
        stored.matlab and not (first != middle == last or ELONGATED * first < min(middle, last))
    )
    if seems_transposed(frames := stack(which), other_axis=1 if which == 0 else 0):
        raise frame_axis_error(name, stored.shape, axes[0], axes[2])
    return frames


def _checked_axis(frame_axis: int, stored: Stored) -> int:
    rank = len(stored.shape)
    if rank < 3:
        refuse_unused(stored.name, f"an array of shape {stored.shape}", frame_axis=frame_axis)
    if not -rank <= frame_axis < rank:
        raise InputError(
            f"{stored.name} has shape {stored.shape}, and so no axis {frame_axis}. "
            f"Give frame_axis= (--frame-axis) from 0 to {rank - 1}."
        )
    return frame_axis % rank


def frame_axis_error(name: str, shape: tuple[int, ...], first: int, last: int) -> InputError:
    return InputError(
        f"{name} has shape {shape}, which may be (frames, rows, columns) or (rows, columns, "
        f"frames). Say which with frame_axis={first} or frame_axis={last} (--frame-axis)."
    )


def seems_transposed(frames: Stack | np.ndarray, other_axis: int = 1) -> bool:
    """Whether the true frames seem to run along `other_axis` of these frames.

    A velocity map is about square, and varies more from edge to edge than from frame to frame.
    The shape says how much the values must show: where it is clear, none are read.
    """
    count, other, side = len(frames), frames.shape[1 + other_axis], frames.shape[2 - other_axis]
    if ELONGATED * other < min(count, side):
        return True
    squarer = abs(math.log(side / other)) - abs(math.log(side / count))
    if squarer < -_NEARLY_SQUARE or min(count, side) < _SAMPLES or other < 2:
        return False
    stride = min(count // _SAMPLES, 1 + math.prod(frames.shape) // _SAMPLED_PIXELS)
    try:
        finite = (np.nan_to_num(f, posinf=0, neginf=0) for f in frames[stride // 2 :: stride])
        profiles = np.array([frame.mean(1 - other_axis, float) for frame in finite])
    except InputError:  # a damaged frame is reported when its turn comes
        return False
    along, across = (
        np.std([part.mean() for part in np.array_split(profile, min(_SAMPLES, len(profile)))])
        for profile in (profiles.mean(axis=1), profiles.mean(axis=0))
    )
    suspect = squarer > _NEARLY_SQUARE or count == side != other
    return bool(across <= along if suspect else _SIGNIFICANT_RATIO * across < along)


def check_frame_count(count: int, name: str) -> None:
    if not 1 <= count <= MAX_FRAMES:
        raise InputError(f"{name} claims {count} frames. Give a stack of 1 to {MAX_FRAMES}.")


@contextlib.contextmanager
def _open_frames(
    stored: Stored, axis: int, frame_shape: tuple[int, ...], colour: bool
) -> Iterator[Callable[[int], np.ndarray]]:
    count = stored.shape[axis]
    frame_bytes = math.prod(stored.shape) // count * stored.dtype.itemsize
    # Frames that share a compressed chunk, or are interleaved, are read together.
    step = max(1, min(stored.chunks[axis] if stored.chunks else 1, _BATCH_BYTES // frame_bytes))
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
