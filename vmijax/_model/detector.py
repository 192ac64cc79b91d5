"""Where the symmetric image lies on the detector, and what the detector adds to it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from vmijax._model.arrays import Array, namespace
from vmijax._model.terms import GLOW, HIGHEST_RIPPLE, RIPPLES, TERM_OF

_STEP = 1e-5
"""Of a central difference. Autodiff would spend longer compiling than a whole pilot fit takes."""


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
        """The background per pixel, on the grid of these rows and columns."""
        shaped = [n for n, term in TERM_OF.items() if term.adds_counts and self.further.get(n)]
        if not shaped:
            return self.background
        factors = (self.factors(name, rows.ravel(), columns.ravel()) for name in shaped)
        by_row, by_column = map(np.array, zip(*factors, strict=True))
        return self.background + by_row.T * [self[name] for name in shaped] @ by_column

    @property
    def glow(self) -> tuple[float, float] | None:
        """The length and the depth of the prior on stray light, if the detector has any."""
        length, depth = map(self.__getitem__, GLOW.prior)
        return (length, depth) if depth else None

    @property
    def at_centre(self) -> dict[str, float]:
        """What one unit of each field of the background adds there, if anything."""
        return {"background": 1.0, GLOW.fields[0]: self[GLOW.prior[1]]}

    @property
    def level(self) -> float:
        """The background per pixel at the centre."""
        return sum(self[name] * unit for name, unit in self.at_centre.items())

    def shape(self, name: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What one unit of a field of the background adds to a pixel."""
        return np.multiply(*self.factors(name, rows, columns))

    def factors(
        self, name: str, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of its `shape`, along the rows and along the columns."""
        term = TERM_OF[name]
        length, depth = map(self.__getitem__, term.prior) if term.prior else (1.0, 1.0)
        down, right = term.powers[term.fields.index(name)]
        by_row = term.profile(down, (rows - self.row) / length)
        return depth * by_row, term.profile(right, (columns - self.column) / length)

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
    ) -> Iterator[tuple[tuple[Array, Array] | None, Array | None]]:
        """Along each field, the derivative of (y, z) at a fixed magnification, and that of the
        magnification's logarithm. None stands for zero."""
        scale = self.magnification(rows, columns)
        waves = self._waves(rows, columns) if RIPPLES.keys() & set(names) else {}
        for name in names:
            if name in RIPPLES:
                yield None, waves[name] / scale
                continue
            after, before = (self.moved({name: step}) for step in (_STEP, -_STEP))
            y, z = _apply((after._affine() - before._affine()) / (2 * _STEP), rows, columns)
            if not self._ripples:
                yield (y, z), None
                continue
            growth = after.magnification(rows, columns) - before.magnification(rows, columns)
            yield (y / scale, z / scale), growth / (2 * _STEP * scale)

    @property
    def _ripples(self) -> list[str]:
        return [name for name in self.further if name in RIPPLES]

    def _waves(self, rows: Array, columns: Array) -> dict[str, Array]:
        """Their angle is measured as `axis` is."""
        turn = (self.row - rows) + 1j * (columns - self.column)
        powers = [1.0, turn / (abs(turn) + 1e-300)]
        while len(powers) <= HIGHEST_RIPPLE:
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
