"""What a parametric fit leaves free beside its own parameters.

That is the rest of the density, the probe, the brightness, the recoil and the detector. Each is
fitted again, so that its uncertainty reaches the parameters, and its noise is not taken for misfit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from vmijax._inference.estimate import Estimate
from vmijax._inference.linear import principal_axes
from vmijax._model.layout import Layout

DENSITIES = ("coefficients", "probe_profile")
_PRIOR_WIDTH = 3.0
"""The prior's standard deviation of C[k, 0], over the size that the free fit found for it."""
_PRIOR_WEIGHT = 0.1
"""The detector was found from these very images, so what is known of it may count only for a
little. It keeps the detector close enough to stay linear."""


class Freedom(NamedTuple):
    """Some places of the vector move by `directions` @ u, where u has this prior `precision`.

    They move from where the free fit put them, unless their prior is `about_zero`.
    """

    places: np.ndarray
    directions: sparse.sparray | np.ndarray
    precision: sparse.sparray
    about_zero: bool = False


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The layout's vector is `base` + `directions` @ u."""

    base: np.ndarray
    directions: sparse.csr_array
    precision: sparse.csr_array

    @classmethod
    def of(cls, estimate: Estimate, freedoms: Sequence[Freedom]) -> "Nuisance":
        """The densities start from zero, and all else from the free fit."""
        base, identity = estimate.vector.copy(), sparse.eye_array(estimate.layout.size).tocsc()
        base[estimate.layout.places(*DENSITIES)] = 0.0
        for each in freedoms:
            base[each.places] *= not each.about_zero
        # Never empty, which spares every solver a special case.
        freedoms = [*freedoms, Freedom(np.zeros(1, int), np.zeros((1, 1)), sparse.eye_array(1))]
        columns = [
            identity[:, each.places] @ sparse.csr_array(each.directions) for each in freedoms
        ]
        precision = sparse.block_diag([each.precision for each in freedoms])
        return cls(base, sparse.csr_array(sparse.hstack(columns)), sparse.csr_array(precision))


def density_places(layout: Layout) -> np.ndarray:
    """[k, column]: the places of C[k, :], and then of the probe image's profile."""
    return np.hstack([layout.places(b).reshape(layout.basis.shape[0], -1) for b in DENSITIES])


def prior_widths(estimate: Estimate, covariance: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
    """A generous standard deviation for each of `density_places`, from the free fit.

    With `smoothing`, it is that of a density which is smooth over so many Gaussians.
    """
    layout, places = estimate.layout, density_places(estimate.layout)
    mean = ndimage.gaussian_filter(np.eye(len(places)), (smoothing, 0))

    def size(at: np.ndarray) -> np.ndarray:
        variances = np.sum(mean @ covariance[np.ix_(at, at)] * mean, axis=1)
        squares = (mean @ estimate.vector[at]) ** 2 + np.abs(variances)
        return np.sqrt(np.convolve(squares, np.ones(3) / 3, "same") + 1e-12 * squares.max())

    sample = np.outer(size(places[:, 0]), np.sqrt(2 * np.array(layout.basis.orders) + 1))
    return _PRIOR_WIDTH * np.column_stack([sample, *[size(places[:, -1])] * layout.has_probe_image])


def independent(places: np.ndarray, widths: np.ndarray) -> Freedom:
    return Freedom(
        places.ravel(), sparse.diags_array(widths.ravel()), sparse.eye_array(widths.size)
    )


def apparatus(estimate: Estimate, with_fitted_probe: bool = True) -> list[Freedom]:
    """All but the densities: what was fitted under its prior, what was given within its error."""
    layout, freedoms = estimate.layout, []
    for block in (name for name in layout.shapes if name not in DENSITIES):
        held = np.isin(estimate.held, layout.places(block))
        if held.any():
            covariance = estimate.held_covariance[np.ix_(held, held)]
            root = covariance @ principal_axes(covariance)  # times its transpose, the covariance
            weight = _PRIOR_WEIGHT if block == "detector" else 1.0
            precision = weight * sparse.eye_array(root.shape[1])
            freedoms.append(Freedom(estimate.held[held], root, precision))
        elif with_fitted_probe or block != "probe_beta":
            places = layout.places(block)
            precision = estimate.penalty[places][:, places]
            # A prior about the free fit's D would keep a line's share of it in the continuum.
            identity, about_zero = sparse.eye_array(len(places)), block == "probe_beta"
            freedoms.append(Freedom(places, identity, precision, about_zero))
    return [each for each in freedoms if each.precision.shape[0]]
