"""The recipe of Underwood et al. (arXiv:1502.04007) as published, to compare with pBasex.

The image is resampled on a polar grid and fitted by unweighted least squares, and the probe's
beta'_l(r) is a raw ratio of sums. There are no error bars. Polar images are indexed [R, Theta],
with Theta in degrees from z towards y, and hold counts per pixel.

>>> from vmijax import Basis, simulate
>>> ring = simulate.Ring(20, 2, axes=simulate.anisotropy({2: 2.0}))
>>> image = simulate.image(simulate.ions([ring], 200_000), (65, 65), (32, 32))
>>> binned = rebin(image, (32, 32), r_max=32, shape=(32, 64))
>>> round(invert(binned, Basis(r_max=32, k_max=16, l_max=4, sigma=1.5)).cos2(12, 28), 2)
0.6
"""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from vmijax._display import short_repr
from vmijax._errors import InputError
from vmijax._inference.linear import landweber
from vmijax._inference.polar_design import projected_harmonics, reduced_system
from vmijax._limits import MAX_SIDE, check_frame_shape, require_memory
from vmijax._model.basis import Basis, radial_functions, shell_integrals
from vmijax._model.detection import Detection
from vmijax._model.legendre import cosine_moments

__all__ = ["Inversion", "basis_functions", "invert", "rebin"]

_SAMPLES_PER_PIXEL = 4
_ITERATIONS = 20_000
_CUTOFF = 1e-8


@dataclass(frozen=True, eq=False)
class Inversion:
    """What `invert` returns. Radii are in pixels."""

    basis: Basis
    coefficients: np.ndarray
    """C[k, l], with a column for each of `basis.orders`."""
    fitted: np.ndarray
    """The model on the polar grid, in the cells left out too."""
    converged: bool
    """False if Landweber iteration was still lowering the misfit when its steps ran out."""

    __repr__ = short_repr

    def density(self, r: ArrayLike) -> np.ndarray:
        """The paper's I(r): the mean of g over the sphere of radius r."""
        return self._sums(r)[..., 0]

    def speed_distribution(self, r: ArrayLike) -> np.ndarray:
        """Ions per unit radius, 4 pi r^2 times the density."""
        return self.density(r) * 4 * np.pi * np.square(np.asarray(r, dtype=float))

    def beta(self, r: ArrayLike) -> np.ndarray:
        """The raw ratio beta_l(r), as [..., l] for l = 0, 1, 2, ...

        It is noise where there are few ions, and NaN where the density is zero.
        """
        sums = self._sums(r)
        return sums / np.where(sums[..., :1] == 0, np.nan, sums[..., :1])

    def cos2(self, low: float, high: float) -> float:
        """<cos^2 theta> of all ions with low <= r <= high; NaN unless their number is positive."""
        low, high = _finite((low, high), "The channel", (2,))
        if not 0 <= low < high:
            raise InputError(f"The channel is {low:g} to {high:g}; give 0 <= low < high.")
        totals = shell_integrals(self.basis, low, high) @ self.coefficients
        if totals[0] <= 0:
            return math.nan
        return float(totals @ cosine_moments(2, self.basis.orders) / totals[0])

    def detection(self, omega: float, alpha: float) -> Detection:
        """This inversion of a probe image as a detection function, its axis at these angles."""
        return Detection(self._every_order(), omega, alpha, self.basis)

    def _every_order(self) -> np.ndarray:
        return self.coefficients @ np.eye(self.basis.l_max + 1)[list(self.basis.orders)]

    def _sums(self, r: ArrayLike) -> np.ndarray:
        return radial_functions(self.basis, _real(r, "r")) @ self._every_order()


def rebin(
    image: ArrayLike,
    centre: tuple[float, float],
    *,
    r_max: float,
    shape: tuple[int, int] = (256, 256),
    axis: float = 0.0,
    mask: ArrayLike | None = None,
) -> np.ndarray:
    """The mean counts per pixel over each cell of a polar grid.

    Cell (i, j) is centred on R = (i + 1/2) r_max / shape[0] and Theta = (j + 1/2) 360 / shape[1].
    A cell smaller than a pixel takes that pixel's value, so the middle has no holes. A cell is NaN
    if over half of it is masked, NaN or off the frame.

    Args:
        image: Indexed (row, column).
        centre: (row, column).
        r_max: The outer edge of the grid. Give the basis's, which `invert` assumes.
        shape: The numbers of radii and of angles.
        axis: Degrees by which z is turned from row 0 towards higher columns.
        mask: True leaves a pixel out.
    """
    pixels = _frame(image, "The image")
    if mask is not None:
        if np.shape(mask) != pixels.shape:
            raise InputError(f"The mask has shape {np.shape(mask)}; give {pixels.shape}.")
        pixels = np.where(_real(mask, "The mask") != 0, np.nan, pixels)
    rows, columns = pixels.shape
    row, column = _finite(centre, "The centre (row, column)", (2,))
    if not (-0.5 <= row <= rows - 0.5 and -0.5 <= column <= columns - 0.5):
        raise InputError(
            f"The centre ({row:g}, {column:g}) is outside the {rows} x {columns} frame. "
            "Give it as (row, column)."
        )
    if not 0 < _finite(r_max, "r_max") <= 2 * MAX_SIDE:
        raise InputError(f"r_max is {r_max}; give a length above 0, up to {2 * MAX_SIDE} pixels.")
    if np.shape(shape) != (2,) or not all(isinstance(side, Integral) for side in shape):
        raise InputError(f"shape is {shape!r}; give the whole numbers of radii and of angles.")
    check_frame_shape(shape, "The polar grid")
    turn = np.radians(_finite(axis, "axis"))

    bordered = np.pad(pixels, 1, constant_values=np.nan)
    binned = np.full(shape, np.nan)
    depth, sector = r_max / shape[0], 2 * np.pi / shape[1]
    outwards = _midpoints(math.ceil(_SAMPLES_PER_PIXEL * depth))
    for i, ring in enumerate(binned):
        r = (i + outwards) * depth
        around = math.ceil(_SAMPLES_PER_PIXEL * r[-1] * sector)
        theta = turn + 2 * np.pi * _midpoints(around * len(ring))
        down = np.clip(row + 1.5 - np.outer(r, np.cos(theta)), 0, rows + 1).astype(int)
        right = np.clip(column + 1.5 + np.outer(r, np.sin(theta)), 0, columns + 1).astype(int)
        samples = bordered.take(down * (columns + 2) + right)
        used = ~np.isnan(samples)
        total, area = (
            (r @ part).reshape(len(ring), around).sum(axis=1)
            for part in (np.where(used, samples, 0.0), used)
        )
        np.divide(total, area, out=ring, where=area >= 0.5 * around * r.sum())
    return binned


def basis_functions(
    basis: Basis, radii: ArrayLike, angles: ArrayLike, detection: Detection | None = None
) -> np.ndarray:
    """The image of each basis function at these radii and angles, as [k, l, R, Theta]."""
    _check_basis(basis)
    radii, angles = _grid(radii, angles)
    size = 8 * math.prod(basis.shape) * len(radii) * len(angles)
    require_memory(size, "The table of basis functions", "Ask for fewer radii or angles at once.")
    projected, waves = projected_harmonics(basis, radii, angles, detection)
    return np.tensordot(projected.transpose(2, 3, 0, 1), waves.T, axes=1)


def invert(
    polar_image: ArrayLike,
    basis: Basis,
    *,
    radii: ArrayLike | None = None,
    angles: ArrayLike | None = None,
    detection: Detection | None = None,
    method: str = "svd",
    cutoff: float | None = None,
    positivity: str = "none",
    iterations: int | None = None,
) -> Inversion:
    """Fit a polar image by unweighted least squares.

    Args:
        polar_image: Counts per pixel, as [R, Theta]. Cells that hold NaN are left out.
        basis: The expansion of the density.
        radii, angles: The middles of the cells; by default as from `rebin` with the basis's r_max.
        detection: D, whose beta'_l(r) stands under the integral; uniform when None.
        method: "svd" or "landweber".
        cutoff: For "svd", the smallest singular value kept, relative to the largest (1e-8).
        positivity: For "landweber", "projected" clears C[k, :] wherever C[k, 0] < 0 at each step.
        iterations: For "landweber", the most steps to take (20,000). Fewer smooth more.
    """
    _check_solver(method, cutoff, positivity, iterations)
    _check_basis(basis)
    values = _frame(polar_image, "The polar image")
    radii, angles = _grid(
        basis.r_max * _midpoints(values.shape[0]) if radii is None else radii,
        360 * _midpoints(values.shape[1]) if angles is None else angles,
    )
    if values.shape != (len(radii), len(angles)):
        raise InputError(
            f"The polar image has shape {values.shape}, but there are {len(radii)} radii and "
            f"{len(angles)} angles. Give a row for each radius and a column for each angle."
        )
    projected, waves = projected_harmonics(basis, radii, angles, detection)
    design, data = reduced_system(projected, waves, values)
    if not design.any():
        raise InputError(
            "No usable cell of the polar image lies within the basis, or D is zero. Check the "
            "mask, the radii, r_max and the detection."
        )
    if method == "svd":
        # The design itself is decomposed: its normal matrix would lose half the digits.
        cutoff = _CUTOFF if cutoff is None else cutoff
        solution, converged = scipy.linalg.lstsq(design, data, cond=cutoff)[0], True
    else:
        require_memory(48 * design.shape[1] ** 2, "Landweber iteration", "Lower k_max or l_max.")
        solution, converged, _ = landweber(
            design.T @ design,
            data @ design,
            len(basis.orders),
            positivity == "projected",
            iterations or _ITERATIONS,
        )
    coefficients = solution.reshape(basis.shape)
    fitted = np.tensordot(projected, coefficients, axes=2) @ waves.T
    return Inversion(basis, coefficients, fitted, converged)


def _midpoints(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _check_solver(
    method: str, cutoff: float | None, positivity: str, iterations: int | None
) -> None:
    if method not in ("svd", "landweber"):
        raise InputError(f"method is {method!r}; on a polar grid give 'svd' or 'landweber'.")
    if positivity not in ("none", "projected"):
        raise InputError(f"positivity is {positivity!r}; give 'none' or 'projected'.")
    if method == "svd" and (positivity != "none" or iterations is not None):
        raise InputError("The SVD has no positivity and no iterations. Give method='landweber'.")
    if method == "landweber" and cutoff is not None:
        raise InputError("Landweber iteration has no cutoff. Limit iterations, or give 'svd'.")
    if cutoff is not None and not 0 <= _finite(cutoff, "cutoff") < 1:
        raise InputError(f"cutoff is {cutoff}; give a fraction from 0 to below 1.")
    if iterations is not None and not (isinstance(iterations, Integral) and iterations >= 1):
        raise InputError(f"iterations is {iterations!r}; give a whole number from 1.")


def _check_basis(basis: Basis) -> None:
    if not isinstance(basis, Basis):
        raise InputError(f"basis is a {type(basis).__name__}; give a vmijax.Basis.")


def _grid(radii: ArrayLike, angles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    radii, angles = _real(radii, "radii"), _real(angles, "angles")
    for name, line in (("radii", radii), ("angles", angles)):
        if line.ndim != 1 or not line.size or not np.isfinite(line).all():
            raise InputError(f"The {name} are not a row of finite numbers. Give a 1D array.")
    if radii.min() < 0:
        raise InputError(f"The radii fall to {radii.min():g}; give distances from 0.")
    return radii, angles


def _real(value: ArrayLike, name: str) -> np.ndarray:
    """As floats, with NaN where a NumPy masked array is masked."""
    try:
        array = np.ma.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read ({error}). Give real numbers.") from error
    return np.ma.filled(array, np.nan)


def _finite(value: ArrayLike, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    array = _real(value, name)
    if array.shape != shape or not np.isfinite(array).all():
        wanted = "two finite numbers" if shape else "a finite number"
        raise InputError(f"{name} is {value!r}; give {wanted}.")
    return array


def _frame(image: ArrayLike, name: str) -> np.ndarray:
    values = _real(image, name)
    check_frame_shape(values.shape, name)
    if np.isinf(values).any():
        raise InputError(f"{name} holds infinite values. Set them to NaN to leave them out.")
    return values
