"""A coarse inversion in closed form, about an image's axis and about the line across it.

About the wrong line, each shell of ions comes with a uniform ball inside it, of either sign. That
makes the speed distribution negative, or fills its gaps, and makes the anisotropy swing with r.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from vmijax._data.view import View
from vmijax._first_look.blocks import CLEAR, FINE, UNEVEN, Blocks
from vmijax._first_look.cells import SECTORS, Cells
from vmijax._first_look.extent import find_extent

_SHELLS, _SECTORS = 20, SECTORS // 4
"""The sectors are those of a quadrant."""
_RARE = 0.1
"""How often a shell may break the rules, on an image with faults that nothing describes."""
_DRIFT = 0.02
"""The usual change of <cos^2 theta> from one shell to the next."""


@dataclass(frozen=True, eq=False)
class Shells:
    """Arrays [line, shell]. The first line is the view's axis."""

    ions: np.ndarray
    error: np.ndarray
    cos2: np.ndarray
    cos2_error: np.ndarray

    @classmethod
    def of(cls, view: View, reach: float | None = None) -> "Shells":
        """`reach` is the radius at which the signal ends, if that is known."""
        level, noise, width = _quadrant(view.with_clipped, reach or find_extent(view).radius)
        # Cells are coarse, and the detector is uneven from one to the next.
        noise = noise + (UNEVEN * level) ** 2
        level, noise = (np.stack([a, a[:, ::-1]]).reshape(2, -1, 1) for a in (level, noise))
        whole, along = _weights(level.shape[1] // _SECTORS) * width**2
        ions, error = (whole @ level)[..., 0], np.sqrt(whole**2 @ noise)[..., 0]
        ball = np.abs(ions[0] - ions[1])
        error = np.sqrt(error**2 + view.noise.slope**2 + (_RARE * ball) ** 2)
        error = np.hypot(error, UNEVEN / 10 * np.abs(ions).max()) + 1e-300
        positive = np.maximum(ions, error)
        cos2 = (along @ level)[..., 0] / positive
        cos2_error = np.sqrt((along - cos2.clip(0, 1)[..., None] * whole) ** 2 @ noise)[..., 0]
        return cls(ions, error, cos2, cos2_error / positive)

    def odds_for_turning(self, cylindrical: bool = True) -> float:
        """The logarithm of the odds that the axis is the other line.

        A shell is either empty or holds a positive number of ions, and <cos^2 theta> drifts slowly
        or jumps. A cloud that is not `cylindrical` has a ball about either line, so only a
        negative one counts against it.
        """
        significance = self.ions / self.error
        chance = special.ndtr(significance + 2 * (not cylindrical)) + _RARE / (1 + significance**2)
        # Beyond the last peak there is no ball about either line.
        inner = np.cumsum(self.ions.sum(axis=0)) < 0.9 * self.ions.sum()
        steps = np.zeros(2)
        if cylindrical:
            room = 2 * np.abs(self.ions[0] - self.ions[1]) + self.error
            chance += np.exp(-(significance**2) / 2) * room / (math.sqrt(2 * math.pi) * self.error)
            lit = np.all(np.minimum(significance[:, 1:], significance[:, :-1]) > CLEAR, axis=0)
            usual = self.cos2_error[:, 1:] ** 2 + self.cos2_error[:, :-1] ** 2
            steps = np.log1p(np.diff(self.cos2) ** 2 / (usual.max(axis=0) + _DRIFT**2)) @ lit
        kept, turned = np.log(chance) @ inner - steps
        return float(turned - kept)

    @property
    def negative_share(self) -> np.ndarray:
        """About each line, the significantly negative ions over the positive ones."""
        negative = np.sum(self.ions * (self.ions < -CLEAR * self.error), axis=1)
        return -negative / (np.maximum(self.ions, 0).sum(axis=1) + 1e-300)


def _quadrant(view: View, reach: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The signal per unit area folded onto one quadrant, its variance, and the rings' width."""
    frame, detector = view.frame, view.detector
    centre = (np.array([detector.row, detector.column]) - frame.origin) / frame.pitch
    blocks = Blocks.of(frame, view.noise).around(centre, int(2.2 * reach / frame.pitch) + 4)
    cells = Cells.of(view, blocks=blocks.at_most(FINE))

    def folded(sums: np.ndarray) -> np.ndarray:
        first, second, third, fourth = np.hsplit(sums[: max(round(reach / cells.width), 2)], 4)
        return first + third + (second + fourth)[:, ::-1]

    seen = folded(cells.pixels) * frame.pitch**2
    level, noise = (_filled(folded(sums), seen) for sums in (cells.signal, cells.variance))
    area = np.pi * (2 * np.arange(len(seen))[:, None] + 1) * cells.width**2 / _SECTORS
    # A cell that is filled in is a guess.
    noise = (
        noise / np.clip(seen, area / 8, area)
        + (seen == 0) * (area > 4 * cells.width**2) * (level / 3) ** 2
    )
    return level, noise, cells.width


def _filled(sums: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Per unit area. A cell without pixels takes from its ring, or else from its sector."""
    means = sums / np.where(area > 0, area, np.nan)
    for line in [*means, *means.T]:
        if (known := np.flatnonzero(np.isfinite(line))).size not in (0, len(line)):
            line[:] = np.interp(np.arange(len(line)), known, line[known])
    return np.nan_to_num(means)


@functools.lru_cache(maxsize=2)
def _weights(rings: int) -> np.ndarray:
    """What each cell adds to a shell's ions, and to their cos^2 theta: [2, shell, cell].

    A pixel at (y, z), at the distance R, counts as 1 towards the ions within a radius r > R, and as
    1 - |y| / sqrt(R^2 - r^2) for |z| < r < R. The second differences of that, integrated over r,
    are thin shells. Rings have unit width.
    """
    distance = (np.arange(2 * rings)[:, None] + 0.5) / 2
    angle = (np.arange(2 * _SECTORS) + 0.5) * (np.pi / 4 / _SECTORS)
    y, z = distance * np.sin(angle), distance * np.cos(angle)
    count, finer = min(_SHELLS, max(rings // 3, 2)), 3
    r = np.linspace(0, rings, finer * (count + 1) + 1)
    within = np.arcsin(np.minimum(r[:, None, None] / distance, 1)) + (angle - np.pi / 2)
    integral = np.maximum(r[:, None, None] - z, 0) - y * np.maximum(within, 0)
    thin = np.diff(np.eye(len(r)), 2, axis=0) / r[1] * (np.pi / 2 / _SECTORS)
    middles = finer * np.arange(1, count + 1)[:, None]
    triangles = np.maximum(1 - np.abs(np.arange(1, len(r) - 1) - middles) / finer, 0)
    both = np.tensordot([triangles @ thin, triangles / r[1:-1] ** 2 @ thin], integral * distance, 1)
    both[1] *= z**2
    both = both[:, :, ::2] + both[:, :, 1::2]
    return (both[..., ::2] + both[..., 1::2]).reshape(2, count, -1)
