"""Simulated experiments, ion by ion.

Nothing here comes from the forward model: there is no basis and no line-of-sight integral, so
these images can judge it. Velocities are (x, y, z) in pixels, with x the detector's normal and z
the symmetry axis. Angles are in degrees.

>>> sample = [Ring(40, 2, axes=aligned(0.8), probe=linear_probe(0.2, 2))]
>>> round(sample[0].moment(2), 6)
0.8
>>> velocities = ions(sample, 10_000, geometry="perpendicular")
>>> image(velocities, (101, 101), centre=(50, 50)).shape
(101, 101)
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER, check_frame_shape, require_memory

__all__ = [
    "Ring",
    "aligned",
    "anisotropy",
    "circular_probe",
    "hits",
    "image",
    "ions",
    "linear_probe",
    "probe_only",
]

_Curve = Callable[[np.ndarray], np.ndarray]

_GEOMETRIES = {"parallel": (0.0, 0.0), "perpendicular": (90.0, 0.0), "circular": (90.0, 90.0)}
_BATCH = 2**16

# The sphere is cut into zones of equal width in theta, so thinnest in cos(theta) at the poles,
# where an aligned sample gathers. Three Gauss points a zone integrate any curve over it.
_EDGES = -np.cos(np.linspace(0, np.pi, 2049))
_WIDTHS = np.diff(_EDGES)
_MIDDLES = _EDGES[:-1] + _WIDTHS / 2
_COSINES = (_MIDDLES[:, None] + np.outer(_WIDTHS / 2, [-(0.6**0.5), 0, 0.6**0.5])).ravel()
_WEIGHTS = np.outer(_WIDTHS / 2, [5 / 18, 8 / 18, 5 / 18]).ravel()


@dataclass(frozen=True)
class Ring:
    """One fragmentation channel.

    Args:
        radius, width: The mean and standard deviation of the ions' Gaussian speeds, in pixels.
        share: Its part of the ions detected from an isotropic sample, relative to the other
            rings. Aligning the sample changes the parts, as it does in an experiment.
        axes: The distribution of molecular axes, as a function of cos(theta); None is isotropic.
        probe: The chance of detection, as a function of the cosine of the angle to the probe's
            axis; None is uniform. Neither function needs to be normalised.
    """

    radius: float
    width: float
    share: float = 1.0
    axes: _Curve | None = None
    probe: _Curve | None = None

    def __post_init__(self) -> None:
        for name in ("radius", "width", "share"):
            _check_number(f"The ring's {name}", getattr(self, name), low=0)
        for name in ("axes", "probe"):
            if not _sample(getattr(self, name), _COSINES, name).any():
                raise InputError(
                    f"The ring's {name} is zero everywhere. Give a function that is positive "
                    "somewhere between -1 and 1, or None."
                )

    def moment(self, n: int = 2) -> float:
        """The true <cos^n theta> of the molecular axes, whatever the probe."""
        _check_whole("The power n", n)
        return float(np.average(_COSINES**n, weights=_WEIGHTS * _sample(self.axes, _COSINES)))


def aligned(cos2: float, cos1: float = 0.0) -> _Curve:
    """The axis distribution exp(a cos^2 + b cos) whose <cos^2> is `cos2` and <cos> is `cos1`.

    Without orientation this is Watson's distribution: polar above 1/3 and equatorial below.
    """
    _check_number("cos2", cos2, 0, 1)
    _check_number("cos1", cos1, -1, 1)
    if not (cos1**2 + 1e-4 <= cos2 <= 0.9999):
        raise InputError(
            f"<cos^2> = {cos2} with <cos> = {cos1} is impossible, or too sharp to draw. "
            "Give cos2 from cos1^2 + 0.0001 to 0.9999."
        )
    excess = np.stack([_COSINES**2 - cos2, _COSINES - cos1])

    def tilted(strengths: np.ndarray) -> tuple[float, np.ndarray]:
        exponent = strengths @ excess
        mass = _WEIGHTS * np.exp(exponent - exponent.max())
        return exponent.max() + math.log(mass.sum()), mass / mass.sum()

    # The moments are right where the logarithm of the norm, which is convex, is least.
    strengths = np.zeros(2)
    for _ in range(200):
        log_norm, mass = tilted(strengths)
        miss = excess @ mass
        if np.abs(miss).max() < 1e-11:
            break
        step = np.linalg.solve((excess * mass) @ excess.T - np.outer(miss, miss), miss)
        while tilted(strengths - step)[0] > log_norm + 1e-10:
            step /= 2
        strengths -= step
    else:
        raise InputError(f"<cos^2> = {cos2} with <cos> = {cos1} is too sharp. Lower |cos1|.")
    a, b = strengths
    top = np.max((a * _EDGES + b) * _EDGES)
    return lambda cosine: np.exp((a * cosine + b) * cosine - top)


def anisotropy(beta: Mapping[int, float]) -> _Curve:
    """The curve 1 + sum of beta[l] P_l(cos), for example `anisotropy({2: -0.9})`."""
    if not isinstance(beta, Mapping):
        raise InputError(f"beta is {beta!r}; give the orders and their values, as in {{2: 1.5}}.")
    for order, value in beta.items():
        _check_whole("An order of beta", order, 1, MAX_ORDER)
        _check_number(f"beta[{order}]", value)
    series = np.polynomial.Legendre(
        [1.0, *(beta.get(order, 0.0) for order in range(1, max(beta, default=0) + 1))]
    )
    lowest = series(np.r_[_EDGES, _COSINES]).min()
    if lowest < -1e-12:
        raise InputError(
            f"The anisotropy {dict(beta)} falls to {lowest:.3g}, but a distribution cannot be "
            "negative. Give smaller values; alone, beta[2] lies between -1 and 2."
        )
    return lambda cosine: np.maximum(series(cosine), 0.0)


def linear_probe(floor: float, power: float) -> _Curve:
    """Detection that rises as |cos|^power, from `floor` across the polarisation to 1 along it."""
    _check_number("The probe's floor", floor, 0, 1)
    _check_number("The probe's power", power, low=0)
    return lambda cosine: floor + (1 - floor) * np.square(cosine) ** (power / 2)


def circular_probe(floor: float, power: float) -> _Curve:
    """Detection that rises as sin^power, from `floor` along the beam to 1 across it."""
    of_sine = linear_probe(floor, power)
    return lambda cosine: of_sine(_sine(cosine))


def probe_only(rings: Sequence[Ring]) -> list[Ring]:
    """The same rings from an isotropic sample. Draw them in the default geometry, omega = 0."""
    return [replace(ring, axes=None) for ring in _checked_rings(rings)]


def ions(
    rings: Sequence[Ring],
    count: float,
    *,
    geometry: str | None = None,
    omega: float | None = None,
    alpha: float | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The velocities (x, y, z) of Poisson(`count`) detected ions, as (n, 3), in random order.

    The probe's axis has polar angle `omega` from z and azimuth `alpha` from x, both 0 unless
    given. Or name a `geometry`: "parallel", "perpendicular" or "circular".
    """
    rings = [ring for ring in _checked_rings(rings) if ring.share > 0]
    _check_number("count", count, low=0)
    _check_whole("seed", seed)
    require_memory(80 * count, f"A list of {count:.3g} ions", "Add up images of fewer ions.")
    polar, azimuth = _probe_angles(geometry, omega, alpha)
    plans = [_plan(ring, polar) for ring in rings]
    detected = sum(efficiency for _, _, efficiency in plans)
    if detected == 0:
        raise InputError(
            "No ion can be detected. Give a ring a share above 0, and a probe that sees some "
            "of its molecular axes in this geometry."
        )
    rng = np.random.default_rng(seed)
    batches = [np.empty((0, 3))]
    for ring, (offered, ceiling, _) in zip(rings, plans, strict=True):
        batches.extend(_draw(ring, offered * (count / detected), ceiling, polar, azimuth, rng))
    velocities = np.concatenate(batches)
    return velocities.take(rng.permutation(len(velocities)), axis=0)


def hits(
    velocities: ArrayLike,
    centre: tuple[float, float],
    *,
    axis: float = 0.0,
    ellipse: tuple[float, float] | None = None,
) -> np.ndarray:
    """Where the ions land, as (n, 2): x, y = column, row.

    Args:
        velocities: (x, y, z) of each ion.
        centre: (row, column).
        axis: How far z is turned from row 0 towards higher columns.
        ellipse: (ratio, angle): a distortion that keeps areas, with the ratio of its long to its
            short axis, and the long one's direction on the detector, measured as `axis` is.
    """
    velocities = np.asarray(velocities)
    if velocities.shape[1:] != (3,) or velocities.dtype.kind not in "iuf":
        raise InputError(
            f"The velocities have shape {velocities.shape} and type {velocities.dtype}. Give real "
            "numbers of shape (n, 3), as ions() returns."
        )
    if not np.isfinite(velocities).all():
        raise InputError("Some velocities are not finite. Leave those ions out.")
    row, column = _pair("centre", centre, "(row, column)")
    ratio, angle = (1.0, 0.0) if ellipse is None else _pair("ellipse", ellipse, "(ratio, angle)")
    _check_number("The ellipse's ratio of long to short", ratio, low=1)
    _check_number("axis", axis)
    stretch = _frame(angle).T @ np.diag([ratio**-0.5, ratio**0.5]) @ _frame(angle)
    return velocities @ np.vstack([np.zeros(2), _frame(axis) @ stretch]) + (column, row)


def image(
    velocities: ArrayLike,
    shape: tuple[int, int],
    centre: tuple[float, float],
    *,
    axis: float = 0.0,
    ellipse: tuple[float, float] | None = None,
) -> np.ndarray:
    """The `hits` counted in each pixel, as integers. Ions that miss the frame are lost."""
    rows, columns = _pair("shape", shape, "(rows, columns)")
    for side in (rows, columns):
        _check_whole("A side of the image", side, low=1)
    check_frame_shape(shape, "The simulated image")
    column, row = np.floor(hits(velocities, centre, axis=axis, ellipse=ellipse) + 0.5).T
    inside = (np.minimum(row, column) >= 0) & (row < rows) & (column < columns)
    pixel = (row * columns + column)[inside].astype(np.intp)
    return np.bincount(pixel, minlength=rows * columns).reshape(rows, columns)


def _plan(ring: Ring, omega: float) -> tuple[np.ndarray, np.ndarray, float]:
    """For each zone, the ions to offer and a ceiling on the probe; and how many are detected.

    Offering molecules in proportion to the ceiling wastes few, even where the probe is nearly
    blind to the sample. The counts are relative to one ion from an isotropic sample.
    """
    molecules = (_WEIGHTS * _sample(ring.axes, _COSINES)).reshape(-1, 3).sum(axis=1)
    molecules *= ring.share / (molecules.sum() * (_WEIGHTS @ _sample(ring.probe, _COSINES)))
    turns = np.cos(np.linspace(0, np.pi, 65))
    chance = _chance(ring, omega, _MIDDLES[:, None], turns)
    highest = np.pad(chance.max(axis=1), 1, mode="edge")
    # The neighbours and the margin cover what falls between the samples.
    ceiling = 1.05 * np.max([highest[:-2], highest[1:-1], highest[2:]], axis=0)
    mean = np.trapezoid(chance, axis=1) / (len(turns) - 1)
    return molecules * ceiling, ceiling, float(molecules @ mean)


def _draw(
    ring: Ring,
    offered: np.ndarray,
    ceiling: np.ndarray,
    omega: float,
    alpha: float,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Batches of one ring's ions. Poisson counts stay Poisson when thinned and when added."""
    batches = math.ceil(offered.sum() / _BATCH)
    for _ in range(batches):
        zone = np.repeat(np.arange(len(offered)), rng.poisson(offered / batches))
        place, turn, luck = rng.random((3, len(zone)))
        cosine, turn = _EDGES[zone] + place * _WIDTHS[zone], np.pi * (2 * turn - 1)
        towards = np.cos(turn)
        seen = np.flatnonzero(luck * ceiling[zone] < _chance(ring, omega, cosine, towards))
        cosine, towards = cosine[seen], towards[seen]
        aside = np.copysign(_sine(towards), turn[seen])
        speed = np.abs(rng.normal(ring.radius, ring.width, len(seen)))
        across = speed * _sine(cosine)
        x = across * (math.cos(alpha) * towards - math.sin(alpha) * aside)
        y = across * (math.sin(alpha) * towards + math.cos(alpha) * aside)
        yield np.column_stack([x, y, speed * cosine])


def _chance(ring: Ring, omega: float, cosine: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The probe at cos(theta), and at the cosine of the azimuth from the probe's own."""
    to_probe = math.cos(omega) * cosine + math.sin(omega) * _sine(cosine) * towards
    return _sample(ring.probe, np.clip(to_probe, -1, 1), "probe")


def _sine(cosine: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 - np.square(cosine), 0.0))


def _frame(angle: float) -> np.ndarray:
    """The directions of y and z, as (column, row), once z is turned by `angle`."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return np.array([[cos, sin], [sin, -cos]])


def _sample(curve: _Curve | None, cosine: np.ndarray, name: str = "axes") -> np.ndarray:
    if curve is None:
        return np.ones_like(cosine)
    remedy = "Give a function from an array of cosines to as many finite values >= 0, or None."
    try:
        values = np.broadcast_to(np.asarray(curve(cosine), dtype=float), cosine.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"The ring's {name} cannot be evaluated ({error}). {remedy}") from error
    if not np.all((values >= 0) & (values < np.inf)):
        raise InputError(f"The ring's {name} is negative or not finite in places. {remedy}")
    return values


def _probe_angles(
    geometry: str | None, omega: float | None, alpha: float | None
) -> tuple[float, float]:
    """Omega and alpha in radians."""
    if geometry is not None:
        if omega is not None or alpha is not None:
            raise InputError("A geometry sets omega and alpha. Give its name or the angles.")
        if not isinstance(geometry, str) or geometry not in _GEOMETRIES:
            raise InputError(
                f"The geometry {geometry!r} is unknown. Give one of {', '.join(_GEOMETRIES)}, "
                "or omega and alpha."
            )
        omega, alpha = _GEOMETRIES[geometry]
    omega, alpha = (0.0 if angle is None else angle for angle in (omega, alpha))
    _check_number("omega", omega)
    _check_number("alpha", alpha)
    return math.radians(omega), math.radians(alpha)


def _checked_rings(rings: Sequence[Ring]) -> Sequence[Ring]:
    if not (isinstance(rings, Sequence) and rings and all(isinstance(r, Ring) for r in rings)):
        raise InputError(f"rings is {rings!r}; give a list of one Ring or more.")
    return rings


def _pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give two numbers, {form}.") from None
    for number in (first, second):
        _check_number(f"Part of {name}", number)
    return first, second


def _check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        raise InputError(f"{name} is {value!r}; give a finite number{_span(low, high)}.")


def _check_whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> None:
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value!r}; give a whole number{_span(low, high)}.")


def _span(low: float, high: float) -> str:
    return (f" from {low}" if low > -math.inf else "") + (f" to {high}" if high < math.inf else "")
