"""Where the symmetric image lies on the detector."""

import math
from dataclasses import dataclass, replace

import numpy as np

_ANGULAR = math.radians(1.0)


@dataclass(frozen=True)
class Detector:
    """The centre, the tilt of the axis in degrees, an ellipse and a flat background.

    The ellipse stretches by exp(e) along one direction and shrinks by as much across it, so it
    keeps areas. It is held as `stretch` = e cos(2 angle) and `shear` = e sin(2 angle), which,
    unlike a ratio and an angle, are smooth at a circle.
    """

    row: float
    column: float
    axis: float = 0.0
    stretch: float = 0.0
    shear: float = 0.0
    background: float = 0.0

    @property
    def ellipse(self) -> tuple[float, float]:
        """The ratio of the long to the short axis, and the long one's angle, measured as `axis`."""
        angle = math.degrees(math.atan2(self.shear, self.stretch)) / 2
        return math.exp(2 * math.hypot(self.stretch, self.shear)), angle

    def with_ellipse(self, ratio: float, angle: float) -> "Detector":
        size, twice = math.log(ratio) / 2, 2 * math.radians(angle)
        return replace(self, stretch=size * math.cos(twice), shear=size * math.sin(twice))

    def _affine(self) -> np.ndarray:
        """The matrix that takes (row, column, 1) to (y, z)."""
        size = math.hypot(self.stretch, self.shear)
        generator = np.array([[-self.stretch, self.shear], [self.shear, self.stretch]])
        rounding = math.cosh(size) * np.eye(2) - (math.sinh(size) / size if size else 1) * generator
        cos, sin = math.cos(self.axis * _ANGULAR), math.sin(self.axis * _ANGULAR)
        centring = np.array([[0.0, 1.0, -self.column], [-1.0, 0.0, self.row]])
        return np.array([[cos, -sin], [sin, cos]]) @ rounding @ centring

    def coordinates(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(y, z) of points on the detector."""
        return _apply(self._affine(), rows, columns)

    def motion(
        self, name: str, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of `coordinates` with respect to one field."""
        step = 1e-5
        after, before = (self.moved({name: sign * step})._affine() for sign in (1, -1))
        return _apply((after - before) / (2 * step), rows, columns)

    def moved(self, steps: dict[str, float]) -> "Detector":
        return replace(self, **{name: getattr(self, name) + step for name, step in steps.items()})


def _apply(
    affine: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    y, z = (line[0] * rows + (line[1] * columns + line[2]) for line in affine)
    return y, z
