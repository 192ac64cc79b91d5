"""How much each pixel scatters, decided from the image itself."""

import itertools
import math
from dataclasses import replace

import numpy as np

from vmijax._data.bins import PolarBins
from vmijax._data.filters import around, block_sums, blur, over_nine
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._first_look.block_contrasts import block_contrasts, ceiling, robust_mean
from vmijax._first_look.blocks import CLEAR, SURE
from vmijax._first_look.dispersion import scatters_as_counts
from vmijax._first_look.flashes import gained_share, spot_from_growth

_POISSON_TOLERANCE = 0.12
_MODEL_ACCURACY = 1e-3
_FAINTEST_NOISE = 3e-5
"""Of a camera, over the range of its values: two steps of 16 bits."""
_MEDIAN_CHI2 = 0.455
_FEWEST = SURE**2
_RING = 4
"""The width in pixels of a ring that has enough of them to give a variance."""
_NARROW, _RESOLVED = 1.6, 14.0
"""How the variance grows as blocks double, for flashes of 0.2 and 0.8 of the smaller block."""
_CURVATURE = [1, -2, 1]  # taken both ways, it leaves almost nothing of a smooth signal
_ROUGHNESS = [1, -4, 6, -4, 1]  # the curvature of that


def choose_noise(frame: Frame, likelihood: str) -> Noise:
    """A first noise model, from the scatter between neighbouring pixels."""
    values = frame.values
    if frame.variance is not None:
        return Noise("gaussian", 0.0, float(np.mean(frame.variance[frame.used])))
    finite = values[frame.used]
    if likelihood == "poisson" and finite.min() < 0:
        raise InputError(
            "The image has negative pixels, so it does not hold counts. Use the Gaussian "
            "likelihood, or pass the raw image with its background."
        )
    unit = _unit(finite)
    if likelihood != "gaussian":
        gain = 1.0 if frame.gain is None else frame.gain
        smoothly = frame.corrected + frame.background_scatter / gain
        scatter, level = block_contrasts(smoothly, values / gain**2, _CURVATURE, 1)
        per_count = robust_mean(scatter) / max(float(level.mean()), 1e-300) if len(level) else 0.0
        tolerance = _POISSON_TOLERANCE + 8 / np.sqrt(max(int(np.count_nonzero(level)), 1))
        may_be_counts = unit and scatters_as_counts(smoothly, values / gain**2, unit)
        if may_be_counts and (
            abs(per_count / unit - 1) < tolerance
            or not per_count
            or _counts_where_level(frame, unit)
        ):
            exact = frame.background_variance is None
            return Noise("poisson" if exact else "gaussian", unit, unit=unit)
        if likelihood == "poisson":
            return Noise("poisson", max(per_count, unit, _least_variance(finite) / finite.max()))
    return _regress(frame, *block_contrasts(values, frame.smooth, _CURVATURE, 1))


def is_noisy(frame: Frame) -> bool:
    """Whether even its smoothest quarter is rough. That of a computed image is not, however sharp
    its rings, but for the rounding of its values."""
    scatter, _ = block_contrasts(frame.values, frame.values, _ROUGHNESS, 1)
    values = frame.values[frame.used]
    rounding = (_FAINTEST_NOISE * np.ptp(values)) ** 2 + _unit(values) ** 2 / 12
    return bool(len(scatter) and np.quantile(scatter, 0.25) > rounding / 4)


def with_background_noise(frame: Frame) -> Frame:
    """With the variance of its background image, if that scatters on its own.

    A pattern that the frame has too, such as a camera's offsets, is no noise.
    """
    if frame.background is None or frame.background_variance is not None:
        return frame
    alone = Frame(np.where(frame.used, frame.background, np.nan))
    own, shared = (a - around(a) for a in (alone.values, frame.values))
    # The part of the background's fine structure that the frame lacks, by least squares.
    square, products = np.nansum(own**2), own * (own - shared)
    if np.nansum(products) <= max(SURE * np.sqrt(np.nansum(products**2)), square / 2):
        return frame
    noise = choose_noise(alone, "auto")
    # Where counts are sparse, a pixel's neighbours are too few to tell its level.
    area = SURE**2 * noise.unit / max(np.nanmean(alone.values), 1e-300)
    width = min(math.sqrt(area / (4 * math.pi)), max(own.shape))
    level = blur(alone.values, width) if width > 1 else around(alone.values)
    return replace(frame, background_variance=noise.variance(level))


def cautious_noise(frame: Frame, noise: Noise, likelihood: str) -> Noise:
    """The noise of sums over patches, before any fit: rather too large than too small.

    A camera's flashes cover several pixels, so their noise hardly shows between neighbours. Blocks
    show it, but they also show sharp rings, and so each is trusted only so far beyond the last.
    """
    if noise.unit or frame.variance is not None:
        return noise
    # Under any other likelihood, `choose_noise` has ruled out counts already.
    values = frame.values
    unit = _unit(values[frame.used]) if likelihood == "gaussian" else 0.0
    if unit and scatters_as_counts(values, values, unit) and _counts_where_level(frame, unit):
        return Noise("poisson", unit)
    slopes, sums, size = [], values - noise.base, 1
    while size < 8 and min(sums.shape) >= 32:
        sums, size = block_sums(sums, 2), 2 * size
        if size == 2:
            continue
        scatter, level = block_contrasts(sums, sums, _CURVATURE, 1)
        lit = level > size * np.sqrt(noise.constant)
        if lit.any():
            ratios = (scatter[lit] - size**2 * noise.constant) / level[lit]
            weights = np.minimum(level[lit], np.quantile(level[lit], 0.6))
            median = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
            slopes.append(median / _MEDIAN_CHI2 * (8 / size) ** 2)
    return replace(noise, slope=max(noise.slope, min(slopes, default=0.0)))


def refine_noise(noise: Noise, frame: Frame, fitted: np.ndarray) -> Noise:
    """Measure again on blocks of residuals, which shows scatter shared between neighbours."""
    fitted = fitted - frame.background_scatter
    residual = frame.values - fitted
    fine, coarse = (block_contrasts(residual, fitted, [1, -1], size) for size in (4, 8))
    analogue = noise.likelihood == "gaussian" and len(fine[1]) >= _FEWEST
    if analogue and (flashing := _of_flashes(frame, residual, fitted)):
        return flashing
    if len(coarse[1]) < 100:
        return noise

    def excess(model: Noise, scatter: np.ndarray, level: np.ndarray) -> float:
        expected = model.variance(level)
        expected += 0.05 * expected.mean()
        return robust_mean(scatter / expected) / np.mean(model.variance(level) / expected)

    if noise.likelihood == "gaussian":
        noise = _regress(frame, *fine)
    near, far = excess(noise, *fine), excess(noise, *coarse)
    # A blob that straddles a block's edge is missed, a loss that falls as 1 / size.
    correlated = far > near * (1 + 6 / np.sqrt(len(coarse[1])))
    factor = min(2 * far - near, 1.5 * far) if correlated else near
    if noise.likelihood == "poisson":
        factor = max(factor, 1.0)
    # Contrasts of blocks miss the smooth misfit of a computed image, which the model cannot mend.
    least = frame.least_variance * (noise.likelihood == "gaussian")
    return replace(noise, slope=noise.slope * factor, constant=max(noise.constant * factor, least))


def with_subtracted_noise(view: View, fitted: np.ndarray) -> View:
    """A background that was taken off an image leaves its noise, which the level does not show.

    It came through the same spectrometer, so it is measured ring by ring.
    """
    frame = view.frame
    if view.noise.spot or frame.background_variance is not None or not np.any(frame.values < 0):
        return view
    # Differences both ways leave almost nothing of a smooth misfit.
    squares = np.diff(np.diff(frame.values - fitted, axis=0), axis=1) ** 2 / 4
    live, rings = np.isfinite(squares), view.radius / (_RING * frame.pitch)
    bins = PolarBins.of(rings[1:, 1:][live], 0 * squares[live], 1, int(rings.max()) + 1)
    found, expected = (bins.sums(a[live])[:, 0] for a in (squares, view.variance(fitted)[1:, 1:]))
    count = np.maximum(bins.sums()[:, 0], 1)
    if not np.any(found > 2 * expected * (1 + SURE * np.sqrt(2 / count)) + view.noise.slope**2):
        return view
    excess = np.maximum(found - expected, 0.0) / count
    variance = np.interp(rings, np.arange(len(excess)) + 0.5, excess)
    return replace(view, frame=replace(frame, background_variance=variance))


def _of_flashes(frame: Frame, residual: np.ndarray, fitted: np.ndarray) -> Noise | None:
    """The noise of flashes that cover several pixels; None if they do not.

    Blocks are doubled until they hold a flash, whose size then tells what they still miss.
    """
    # Between small blocks, the dark parts show the camera's own noise and little else.
    finest = _regress(frame, *block_contrasts(residual, fitted, [1, -1], 2))
    light = np.maximum(fitted - finest.base, 0.0)
    typical = np.nansum(light**2) / max(np.nansum(light), 1e-300)

    def line(size: int, known: np.ndarray, shapes: np.ndarray) -> np.ndarray | None:
        """The variance between blocks beyond the `known` one, in the dark and at the typical
        level, as a sum of these columns of `shapes`."""
        shifts = itertools.product({0, size // 2} if len(light) < 64 * size else {0}, repeat=2)
        found = [block_contrasts(residual[i:, j:], light[i:, j:], [1, -1], size) for i, j in shifts]
        scatter, level = map(np.concatenate, zip(*found, strict=True))
        if np.count_nonzero(lit := level > typical / 10) < _FEWEST * len(found):
            return None
        weights = 1 / (level / typical + 0.2)
        scaled = weights * scatter
        scaled = np.minimum(scaled, ceiling(scaled[lit])) - weights * finest.constant
        design = np.stack([1 - level / typical, level / typical], axis=1) * weights[:, None]
        return shapes @ np.linalg.lstsq(design @ shapes, scaled - design @ known)[0]

    size, (pixels, smaller, larger) = 4, (line(each, np.zeros(2), np.eye(2)) for each in (1, 2, 4))
    if pixels is None or smaller is None or larger is None:
        return None
    # The camera's own noise limits how well the bright blocks show any more.
    blocks = max(np.count_nonzero(light > typical / 2) / size**2, 1.0)
    least = max(_NARROW * smaller[1], pixels[1], CLEAR * finest.constant * math.sqrt(2 / blocks))
    if smaller[1] <= 0 or larger[1] <= least:
        return None
    smaller, larger = smaller - pixels, larger - pixels
    # Larger blocks are too few to tell the dark from the bright.
    shape = np.clip(larger / larger[1], 0.0, 1.0)[:, None]
    while larger[1] > _RESOLVED * smaller[1]:
        if (following := line(2 * size, pixels, shape)) is None or following[1] <= larger[1]:
            break
        size, smaller, larger = 2 * size, larger, following
    spot = spot_from_growth(larger[1] / max(smaller[1], 1e-300), size)
    dark, bright = np.maximum(pixels + larger / gained_share(spot, size), 0.0)
    dark = float(min(dark, bright))
    slope, constant = float((bright - dark) / typical), finest.constant + dark
    return Noise("gaussian", slope, constant, finest.base, spot=spot * frame.pitch)


def _counts_where_level(frame: Frame, unit: float) -> bool:
    """A bright spot or edge can hide that these are counts, but not where the image is level."""
    down, right = np.gradient(frame.smooth)
    steepness = over_nine(np.maximum, (down**2 + right**2) / (np.abs(frame.smooth) + unit))
    # A bright image has no part that is level beside its noise, but half of it is smooth.
    lit = steepness[frame.values > 0]
    steep = steepness > max(unit / 20, np.median(lit) if len(lit) else 0.0)
    level_parts = np.where(steep, np.nan, frame.values)
    scatter, level = block_contrasts(level_parts, level_parts, _CURVATURE, 1)
    return level.sum() > 0 and abs(scatter.sum() / level.sum() / unit - 1) < _POISSON_TOLERANCE


def _unit(values: np.ndarray) -> float:
    """The step of which every value is a whole multiple, or 0."""
    levels = np.unique(np.append(values, 0.0))
    if levels[0] < 0 or len(levels) < 2:
        return 0.0
    # Sums of scaled counts differ by rounding, at worst in single precision.
    levels = levels[np.append(True, np.diff(levels) > 3e-7 * levels[1:])]
    step = np.diff(levels).min()
    if levels[-1] > 1e9 * step:
        return 0.0
    counts = np.cumsum(np.rint(np.diff(levels) / step))
    step = levels[-1] / counts[-1]
    return float(step) if np.allclose(levels[1:] / step, counts, rtol=0, atol=0.01) else 0.0


def _least_variance(values: np.ndarray) -> float:
    """Even a noise-free image is known only as well as the model can follow it."""
    return float(_MODEL_ACCURACY**2 * np.mean(values**2))


def _regress(frame: Frame, scatter: np.ndarray, level: np.ndarray) -> Noise:
    """A straight line through the variance against the level, by relative least squares."""
    least = _least_variance(frame.values[frame.used])
    if len(level) < 2 * _FEWEST:
        raise InputError("The image has too few pixels to estimate its noise. Give the variance.")
    # The groups shrink towards the bright end, whose few pixels set the slope.
    shares = 1 - np.linspace(1, 0, 12, endpoint=False)[1:] ** 1.5
    groups = np.split(np.argsort(level), (shares * len(level)).astype(int))
    levels = np.array([level[group].mean() for group in groups])
    variances = np.array([robust_mean(scatter[group]) for group in groups]) + least
    design = np.stack([levels - levels[0], np.ones_like(levels)], axis=1)
    weights = np.sqrt([len(group) for group in groups]) / (variances + 0.1 * variances.mean())
    slope, constant = np.linalg.lstsq(design * weights[:, None], variances * weights)[0]
    if slope <= 0:
        slope, constant = 0.0, np.average(variances, weights=weights**2)
    constant = max(constant, variances.min() / 2)
    return Noise("gaussian", float(slope), float(constant), float(levels[0]))
