"""Where the symmetric image lies on the detector, and what the detector adds to it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from vmijax._model.arrays import Array, namespace
from vmijax._model.background import SHAPES
from vmijax._model.basis import Basis

_HIGHEST_RIPPLE = 6
RIPPLES = {
    f"ripple_{wave}{m}": (m, wave) for m in range(2, _HIGHEST_RIPPLE + 1) for wave in ("cos", "sin")
}
"""Harmonics of a ring's radius. The first is left to the centre, from which one ring cannot be
told."""


class Effect(NamedTuple):
    """A field that moves the image.

    Attributes:
        step: A change that moves it by about the width of a Gaussian.
        shared: Whether it belongs to the spectrometer, and so to all the images of a fit.
        odd: Whether, to first order, it changes only the odd harmonics of an even image.
    """

    step: Callable[[Basis], float]
    shared: bool = False
    odd: bool = False


_SHIFT = Effect(lambda basis: basis.sigma, odd=True)
_SHAPE = Effect(lambda basis: basis.sigma / basis.r_max, shared=True)
EFFECTS = {
    "row": _SHIFT,
    "column": _SHIFT,
    "axis": Effect(lambda basis: 3.0),
    **dict.fromkeys(("stretch", "shear", *RIPPLES), _SHAPE),
}


def is_shared(name: str) -> bool:
    return name in EFFECTS and EFFECTS[name].shared


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detector:
    """The centre, the tilt of the axis in degrees, the rings' shape and the background.

    The ellipse stretches by exp(e) along one direction and shrinks by as much across it, so it
    keeps areas. It is held as `stretch` = e cos(2 angle) and `shear` = e sin(2 angle), which,
    unlike a ratio and an angle, are smooth at a circle. Ripples move each ion along its radius.
    """

    row: float
    column: float
    axis: float = 0.0
    stretch: float = 0.0
    shear: float = 0.0
    background: float = 0.0
    further: Mapping[str, float] = field(default_factory=dict)
    """Ripples and shapes of the background, by name. One that is absent is zero."""

    def __getitem__(self, name: str) -> float:
        return vars(self).get(name, self.further.get(name, 0.0))

    def having(self, values: Mapping[str, float]) -> "Detector":
        own = {name: value for name, value in values.items() if name in vars(self)}
        further = {name: value for name, value in values.items() if name not in own}
        return replace(self, **own, further={**self.further, **further})

    def moved(self, steps: Mapping[str, float]) -> "Detector":
        return self.having({name: self[name] + step for name, step in steps.items()})

    @property
    def ellipse(self) -> tuple[float, float]:
        """The ratio of the long to the short axis, and the long one's angle, measured as `axis`."""
        angle = math.degrees(math.atan2(self.shear, self.stretch)) / 2
        return math.exp(2 * math.hypot(self.stretch, self.shear)), angle

    def with_ellipse(self, ratio: float, angle: float) -> "Detector":
        size, twice = math.log(ratio) / 2, 2 * math.radians(angle)
        return replace(self, stretch=size * math.cos(twice), shear=size * math.sin(twice))

    def stray(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        """The background per pixel."""
        return sum(self[name] * SHAPES[name](self, rows, columns) for name in SHAPES if self[name])

    def coordinates(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """(y, z) of points on the detector."""
        y, z = _apply(self._affine(), rows, columns)
        if not self._ripples:
            return y, z
        scale = self.magnification(rows, columns)
        return y / scale, z / scale

    def magnification(self, rows: Array, columns: Array) -> Array:
        """The ripples' factor on the radius. The signal is spread over its square."""
        waves = self._waves(rows, columns) if self._ripples else {}
        return 1 + sum(self[name] * waves[name] for name in self._ripples)

    def motions(
        self, names: Sequence[str], rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[Array, ...]]:
        """The derivatives of y, z and the logarithm of the magnification along each field."""
        if set(names) & set(RIPPLES):
            (y, z), waves = self.coordinates(rows, columns), self._waves(rows, columns)
            scale = self.magnification(rows, columns)
        for name in names:
            step = 1e-5
            after, before = (self.moved({name: sign * step}) for sign in (1, -1))
            if name in RIPPLES:
                growth = waves[name] / scale
                yield -y * growth, -z * growth, growth
            elif self._ripples:
                ends = (
                    (*end.coordinates(rows, columns), np.log(end.magnification(rows, columns)))
                    for end in (after, before)
                )
                yield tuple((a - b) / (2 * step) for a, b in zip(*ends, strict=True))
            else:
                yield *_apply((after._affine() - before._affine()) / (2 * step), rows, columns), 0.0

    @property
    def _ripples(self) -> list[str]:
        return [name for name in self.further if name in RIPPLES]

    def _waves(self, rows: Array, columns: Array) -> dict[str, Array]:
        """Their angle is measured as `axis` is."""
        turn = (self.row - rows) + 1j * (columns - self.column)
        powers = [1.0, turn / (abs(turn) + 1e-300)]
        while len(powers) <= _HIGHEST_RIPPLE:
            powers.append(powers[-1] * powers[1])
        return {
            name: getattr(powers[m], "real" if wave == "cos" else "imag")
            for name, (m, wave) in RIPPLES.items()
        }

    def _affine(self) -> Array:
        """The matrix that takes (row, column, 1) to (y, z)."""
        xp = namespace(*jax.tree.leaves(self))
        # cosh(e) and sinh(e) / e as series in e^2, which stay differentiable at a circle.
        square = self.stretch**2 + self.shear**2
        cosh, sinhc = (sum(square**j / math.factorial(2 * j + o) for j in range(7)) for o in (0, 1))
        generator = xp.array([[-self.stretch, self.shear], [self.shear, self.stretch]])
        cos, sin = xp.cos(xp.radians(self.axis)), xp.sin(xp.radians(self.axis))
        centring = xp.array([[0.0, 1.0, -self.column], [-1.0, 0.0, self.row]])
        rounding = cosh * np.eye(2) - sinhc * generator
        return xp.array([[cos, -sin], [sin, cos]]) @ rounding @ centring


def _apply(affine: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    y, z = (line[0] * rows + (line[1] * columns + line[2]) for line in affine)
    return y, z
