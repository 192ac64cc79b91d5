"""What a detector records of the ions."""

import math
import zlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER, check_frame_shape
from vmijax.simulate._checks import check_number, check_whole, pair


def hits(
    velocities: ArrayLike,
    centre: tuple[float, float],
    *,
    axis: float = 0.0,
    ellipse: tuple[float, float] | None = None,
    distortion: Mapping[int, tuple[float, float]] | None = None,
) -> np.ndarray:
    """Where the ions land, as (n, 2): x, y = column, row.

    Args:
        velocities: (x, y, z) of each ion.
        centre: (row, column).
        axis: How far z is turned from row 0 towards higher columns.
        ellipse: (ratio, angle): a distortion that keeps areas, with the ratio of its long to its
            short axis, and the long one's direction on the detector, measured as `axis` is.
        distortion: {m: (size, angle)}. After the ellipse, each hit's radius is multiplied by
            1 + sum of size cos m(Theta - angle), with Theta on the detector, measured as `axis` is.
    """
    velocities = np.asarray(velocities)
    if velocities.shape[1:] != (3,) or velocities.dtype.kind not in "iuf":
        raise InputError(
            f"The velocities have shape {velocities.shape} and type {velocities.dtype}. Give real "
            "numbers of shape (n, 3), as ions() returns."
        )
    if not np.isfinite(velocities).all():
        raise InputError("Some velocities are not finite. Leave those ions out.")
    row, column = pair("centre", centre, "(row, column)")
    ratio, angle = (1.0, 0.0) if ellipse is None else pair("ellipse", ellipse, "(ratio, angle)")
    check_number("The ellipse's ratio of long to short", ratio, low=1)
    check_number("axis", axis)
    stretch = _frame(angle).T @ np.diag([ratio**-0.5, ratio**0.5]) @ _frame(angle)
    offsets = velocities @ np.vstack([np.zeros(2), _frame(axis) @ stretch])
    if distortion is not None:
        offsets *= _magnification(distortion, np.arctan2(offsets[:, :1], -offsets[:, 1:]))
    offsets += (column, row)
    return offsets


def image(
    velocities: ArrayLike,
    shape: tuple[int, int],
    centre: tuple[float, float],
    *,
    axis: float = 0.0,
    ellipse: tuple[float, float] | None = None,
    distortion: Mapping[int, tuple[float, float]] | None = None,
    efficiency: ArrayLike | None = None,
) -> np.ndarray:
    """The `hits` counted in each pixel, as integers. Ions that miss the frame are lost.

    `efficiency` is the chance, from 0 to 1, that a hit is seen: one number, or a map such as `worn`
    gives. The same ions always lose the same hits, and other ions lose theirs independently.
    """
    rows, columns = _checked_shape(shape)
    landed = hits(velocities, centre, axis=axis, ellipse=ellipse, distortion=distortion)
    column, row = np.floor(landed + 0.5).T
    inside = (np.minimum(row, column) >= 0) & (row < rows) & (column < columns)
    pixel = (row * columns + column)[inside].astype(np.intp)
    counts = np.bincount(pixel, minlength=rows * columns).reshape(rows, columns)
    if efficiency is None:
        return counts
    chance = np.asarray(efficiency)
    is_map = chance.shape in ((), counts.shape) and chance.dtype.kind in "biuf"
    if not (is_map and np.all((chance >= 0) & (chance <= 1))):
        raise InputError(
            f"The efficiency must be one number or a map of shape {counts.shape}, from 0 to 1. "
            "Divide a map of relative efficiency by its maximum."
        )
    return _generator_for(counts).binomial(counts, chance)


def worn(
    shape: tuple[int, int], rms: float = 0.05, length: float = 30.0, *, seed: int = 0
) -> np.ndarray:
    """The `efficiency` of a worn detector, for `image`: a smooth random map whose maximum is 1.

    Its logarithm is white noise, smoothed by a Gaussian with a standard deviation of `length`
    pixels, and scaled so that it would vary by `rms` over a very large detector.
    """
    check_number("rms, a fraction,", rms, 0, 1)
    check_number("length", length, low=1)
    check_whole("seed", seed)

    def smoothing(side: int) -> np.ndarray:
        # Knots one length apart leave a ripple of exp(-pi^2) in the field's statistics.
        knots = np.arange(-4, side / length + 5)
        bumps = np.exp(-np.square(np.arange(side)[:, None] / length - knots) / 2)
        return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)

    down, across = map(smoothing, _checked_shape(shape))
    noise = np.random.default_rng(seed).normal(0, rms, (down.shape[1], across.shape[1]))
    field = down @ noise @ across.T
    return np.exp(field - field.max())


def photograph(
    counts: ArrayLike,
    *,
    spot: float = 1.5,
    brightness: float = 200.0,
    spread: float = 0.7,
    offset: float = 100.0,
    read_noise: float = 3.0,
    seed: int = 0,
) -> np.ndarray:
    """What a camera records of an `image`, in whole units: a flash for each ion, summed.

    Args:
        counts: The ions in each pixel. A flash is centred on its pixel.
        spot: The standard deviation of a flash's Gaussian, in pixels.
        brightness: The mean of a flash's total light, which has a gamma distribution.
        spread: That light's standard deviation over its mean.
        offset, read_noise: The mean and the standard deviation of a dark pixel.
        seed: Different counts get independent noise even from the same seed.
    """
    counts = np.asarray(counts)
    check_frame_shape(counts.shape, "The image to photograph")
    if counts.dtype.kind not in "iuf" or not np.all(
        np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))
    ):
        raise InputError("The counts must be whole numbers >= 0. Give what image() returns.")
    check_number("spot", spot, 0, max(counts.shape))
    for name, value in {
        "brightness": brightness,
        "spread": spread,
        "read_noise": read_noise,
    }.items():
        check_number(name, value, low=0)
    check_number("offset", offset)
    check_whole("seed", seed)
    rng, flashes = _generator_for(counts, seed), counts.astype(float)
    if spread > 0:  # a sum of gamma variates is one, so no flash need be drawn alone
        flashes = rng.gamma(flashes / spread**2, spread**2)
    light = brightness * gaussian_filter(flashes, spot, mode="constant")
    return np.rint(light + rng.normal(offset, read_noise, counts.shape))


def _generator_for(counts: np.ndarray, seed: int = 0) -> np.random.Generator:
    """Seeded by the image too, since noise that images shared would pass for a detector's flaw."""
    return np.random.default_rng([seed, zlib.crc32(counts.astype("<i8").tobytes())])


def _magnification(distortion: Mapping[int, tuple[float, float]], theta: np.ndarray) -> np.ndarray:
    if not isinstance(distortion, Mapping):
        raise InputError(
            f"distortion is {distortion!r}; give {{m: (size, angle)}}, as in {{4: (0.01, 20)}}."
        )
    factor, total = np.ones_like(theta), 0.0
    for m, harmonic in distortion.items():
        check_whole("A harmonic of the distortion", m, 1, MAX_ORDER)
        size, angle = pair(f"distortion[{m}]", harmonic, "(size, angle)")
        factor += size * np.cos(m * (theta - math.radians(angle)))
        total += abs(size)
    if total >= 1:
        raise InputError(
            f"The distortion's sizes add up to {total:g}, which can turn a ring inside out. "
            "Give parts of the radius, such as 0.01 for 1%."
        )
    return factor


def _checked_shape(shape: tuple[int, int]) -> tuple[int, int]:
    rows, columns = pair("shape", shape, "(rows, columns)")
    for side in (rows, columns):
        check_whole("A side of the image", side, low=1)
    check_frame_shape((rows, columns), "The simulated image")
    return rows, columns


def _frame(angle: float) -> np.ndarray:
    """The directions of y and z, as (column, row), once z is turned by `angle`."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return np.array([[cos, sin], [sin, -cos]])
