"""Whether a fit describes its image."""

import math

import numpy as np

from vmijax._data.bins import PolarBins, turns
from vmijax._data.filters import block_sums
from vmijax._data.measurement import Measurement
from vmijax._fitting.contrasts import FAINT
from vmijax._inference.estimate import Estimate
from vmijax._results.detector_doubts import DEEPEST

_CELLS = ((1, 48), (2, 16), (5, 16))
"""Annuli and sectors in a cell: fine ones show a missed detail, coarse ones a wrong geometry."""


def reduced_chi2(estimate: Estimate) -> float:
    """Over pixels, or over blocks where the noise was estimated, since it may then be shared."""
    measurement = estimate.measurements[0]
    mean = estimate.mean(measurement)
    residual, variance = (
        block_sums(np.nan_to_num(measurement.image(a)), 1 if measurement.view.exact_noise else 8)
        for a in (measurement.data - mean, measurement.variance(mean))
    )
    weights = 1 / np.maximum(variance, 0.05 * variance[variance > 0].mean())
    return float(np.sum(weights * residual**2) / np.sum(weights * variance))


def goodness(estimate: Estimate, measurement: Measurement, mean: np.ndarray) -> tuple[float, bool]:
    """chi^2 over its expectation, on the polar cells that show most, and whether that is poor.

    The expectation holds all that the error bars do: the noise, and the detector's unevenness.
    """
    noise = measurement.view.noise
    # The model follows a noise-free image only to a few parts in a thousand.
    residual, variance = measurement.data - mean, measurement.variance(mean)
    angle = turns(*measurement.coordinates)
    tests, covered = [], _covered(estimate, measurement, mean)
    for annuli, sectors in _CELLS:
        bins = PolarBins.of(measurement.annuli.annulus[:, None] // annuli, angle, sectors)
        excess, spread, level, uneven = map(bins.sums, (residual, variance, mean, covered))
        spread += uneven**2
        allowance = noise.slope**2 + (3e-3 * level) ** 2 + 1e-3 * spread.mean()
        if estimate.method != "gradient" and not measurement.arrangement.isotropic:
            # An unweighted fit spreads the noise of the bright side all round a ring.
            allowance += 0.3 * spread.mean(axis=1, keepdims=True)
        shares = spread / (spread + allowance)
        chi2, expected = np.sum(excess**2 / (spread + allowance)), shares.sum()
        scatter = math.sqrt(2 * np.sum(shares**2) + np.sum(shares * (1 - shares)))
        tests.append(((chi2 - expected) / scatter, chi2 / expected))
    significance, ratio = max(tests)
    tolerated = 1.15 if measurement.view.exact_noise else 1.5
    return float(ratio), bool(significance > 5.5 and ratio > tolerated)


def _covered(estimate: Estimate, measurement: Measurement, mean: np.ndarray) -> np.ndarray:
    """The misfit of each pixel that does no more harm than the unevenness in the error bars."""
    if estimate.efficiency is None:
        return np.zeros_like(mean)
    signal = np.maximum(mean - measurement.background, 0.0)
    typical = np.sum(signal**2) / signal.sum()
    return (
        min(estimate.efficiency.depth, DEEPEST)
        * measurement.live
        * np.maximum(signal, FAINT * typical)
    )
