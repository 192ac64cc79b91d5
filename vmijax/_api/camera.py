"""What the user said of one image, checked, and how that turns data into a frame."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmijax._api.hit_grid import HitGrid
from vmijax._data.frame import Frame
from vmijax._errors import InputError
from vmijax._first_look.first_view import Placement
from vmijax._limits import check_frame_shape, require_memory
from vmijax._options.settings import check_number
from vmijax._sources import Hits

_SMALLEST_SIDE = 16


@dataclass(frozen=True, eq=False)
class Camera:
    """What the user said of one image: where it lies, and maps of its pixels."""

    placement: Placement
    mask: np.ndarray | None = None
    gain: np.ndarray | None = None
    background: np.ndarray | None = None
    variance: np.ndarray | None = None

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Camera":
        background = keywords["background"]
        is_image = np.ndim(background) > 0
        level = 0.0 if is_image else background
        level = level if level is None else _number_or_auto("background", level)
        placement = Placement(
            _pair("centre", keywords["centre"], "(row, column)"),
            _number_or_auto("axis", keywords["axis"]),
            _ellipse(keywords["ellipse"]),
            level,
            keywords["inner_radius"],
            keywords["outer_radius"],
            _rim(keywords["rim"]),
            _switch("saturation", keywords["saturation"], -math.inf),
            _switch("spot", keywords["spot"], 0),
        )
        check_number("inner_radius", placement.inner_radius, 0, math.inf)
        check_number(
            "outer_radius", placement.outer_radius, (placement.inner_radius or 0) + 1e-6, math.inf
        )
        maps = {name: keywords[name] for name in ("mask", "gain", "variance")}
        maps["background"] = background if is_image else None
        camera = cls(
            placement, **{n: None if m is None else _real(m, f"The {n}") for n, m in maps.items()}
        )
        if camera.gain is not None and np.any(camera.gain < 0):
            raise InputError(
                "The gain has negative values. Give each pixel's efficiency; 0 leaves it out."
            )
        return camera

    def frame(self, data: Any, grid: HitGrid | None = None) -> Frame:
        """`data` is one image, or hits, which are counted on `grid` or on one of their own."""
        if isinstance(data, Hits):
            grid = grid or HitGrid.around([data])
            values, origin, pitch = grid.count(data), grid.origin, grid.pitch
        else:
            values, origin, pitch, grid = _image(data), (0.0, 0.0), 1.0, None
        mask, gain, background, variance = (
            _fitted_to(getattr(self, name), name, values.shape, grid)
            for name in ("mask", "gain", "background", "variance")
        )
        unused = ~np.isfinite(values) | (False if mask is None else mask != 0)
        for pixels in (gain, background, variance):
            unused |= False if pixels is None else ~np.isfinite(pixels)
        if gain is not None:
            unused |= gain == 0
            gain = np.where(unused, 1.0, gain)
        if variance is not None and np.any(variance[~unused] <= 0):
            raise InputError(
                "The variance is zero or negative in places. Give one above 0 for every pixel, or "
                "leave it out to have the noise estimated."
            )
        background, variance = (
            m if m is None else np.where(unused, 1.0, m * pitch**2) for m in (background, variance)
        )
        frame = Frame(np.where(unused, np.nan, values), origin, pitch, gain, background, variance)
        self._check_centre(frame)
        return frame

    def _check_centre(self, frame: Frame) -> None:
        centre = self.placement.centre
        limits = [
            (axis.min() - frame.pitch / 2, axis.max() + frame.pitch / 2) for axis in frame.grid
        ]
        if centre and not all(
            low <= c <= high for c, (low, high) in zip(centre, limits, strict=True)
        ):
            rows, columns = (
                f"{low + frame.pitch / 2:g} to {high - frame.pitch / 2:g}" for low, high in limits
            )
            raise InputError(
                f"The centre ({centre[0]:g}, {centre[1]:g}) is outside the frame, whose rows "
                f"run from {rows} and columns from {columns}. Give (row, column), or leave it out "
                "to have it found."
            )


def _real(data: Any, name: str) -> np.ndarray:
    """As floats, with the hidden part of a masked array as NaN."""
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise InputError(
            f"{name} is the text {str(data)!r}, not an array. Read a file with vmijax.read first."
        )
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise InputError(
            f"{name} is not a rectangular array ({error}). Give rows of equal length."
        ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}. Give real numbers.")
    if array.ndim == 2:
        check_frame_shape(array.shape, name)
    require_memory(8 * 16 * array.size, name, "Bin or crop it.")
    return np.asarray(np.ma.filled(array.astype(float), np.nan))


def _image(data: Any) -> np.ndarray:
    values = _real(data, "The image")
    if values.ndim != 2 or min(values.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"The image has shape {values.shape}. Give (rows, columns), at least "
            f"{_SMALLEST_SIDE} each; for a list of positions use vmijax.Hits, or --hits."
        )
    return values


def _fitted_to(
    pixels: np.ndarray | None, name: str, shape: tuple[int, ...], grid: HitGrid | None
) -> np.ndarray | None:
    if pixels is None:
        return None
    if pixels.ndim == 0 and name != "mask":
        return np.full(shape, float(pixels))
    if grid and pixels.ndim == 2:
        return grid.spread(pixels)
    if pixels.shape != shape:
        raise InputError(
            f"The {name} has shape {pixels.shape}, but the image {shape}. Give one value for "
            "each pixel."
        )
    return pixels


def _pair(name: str, value: Any, meaning: str) -> tuple[float, float] | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return None
    if isinstance(value, str) or np.shape(value) != (2,):
        raise InputError(f"{name} is {value!r}; give {meaning}, or 'auto'.")
    first, second = np.asarray(value).tolist()
    for number in (first, second):
        check_number(name, math.nan if number is None else number, -math.inf, math.inf)
    return float(first), float(second)


def _number_or_auto(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    check_number(
        name, math.nan if value is None else np.asarray(value).tolist(), -math.inf, math.inf
    )
    return float(value)


def _ellipse(value: Any) -> tuple[float, float] | str | None:
    pair = _pair("ellipse", value, "(ratio of the axes, angle of the long one)")
    if pair is not None:
        check_number("The ellipse's ratio", pair[0], 0.5, 2)
    return pair or value


def _switch(name: str, value: Any, lowest: float) -> float | str | None:
    """A number, "auto" to find it, or None (or False) to do without."""
    if value is None or value is False:
        return None
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, str | bool):
        raise InputError(f"{name} is {value!r}; give a number, 'auto' to find it, or None.")
    check_number(name, np.asarray(value).tolist(), lowest, math.inf)
    return float(value)


def _rim(value: Any) -> tuple[float, float, float] | str | None:
    if value is None or value is False:
        return None
    if isinstance(value, str) and value == "auto":
        return value
    if (
        not isinstance(value, tuple | list | np.ndarray)
        or len(np.atleast_1d(np.array(value, object))) != 3
    ):
        raise InputError(
            f"rim is {value!r}; give (row, column, radius), 'auto' to find it, or None."
        )
    row, column, radius = (math.nan if number is None else number for number in value)
    check_number("The rim's row", row, -math.inf, math.inf)
    check_number("The rim's column", column, -math.inf, math.inf)
    check_number("The rim's radius", radius, 1e-6, math.inf)
    return float(row), float(column), float(radius)
