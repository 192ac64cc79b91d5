"""The sample, and what is true of it."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vmijax._errors import InputError
from vmijax.simulate._checks import check_number, check_whole
from vmijax.simulate._sphere import COSINES, WEIGHTS

WeightFunction = Callable[..., np.ndarray] | None
"""A weight as a function of a cosine, or of a cosine and s. None is 1 everywhere."""

REACH = 8.0
"""Widths from its middle at which a line ends: one ion in 1e15 lies beyond."""

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(96)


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
        recoil: In degrees. The probe picks a molecule by its axis, and the fragment then leaves
            at an angle gamma to it, with the density exp((cos gamma - 1) / recoil^2) on the sphere.

    To change across the line, `axes` or `probe` takes a second argument, s = (speed - radius) /
    width, from -8 to 8. Its value multiplies the Gaussian, so it can also reshape the line.
    """

    radius: float
    width: float
    share: float = 1.0
    axes: WeightFunction = None
    probe: WeightFunction = None
    recoil: float = 0.0

    def __post_init__(self) -> None:
        for name in ("radius", "width", "share"):
            check_number(f"The ring's {name}", getattr(self, name), low=0)
        check_number("The ring's recoil, in degrees,", self.recoil, 0, 180)
        for name in ("axes", "probe"):
            if mean_weight(self, name) == 0:
                raise InputError(
                    f"The ring's {name} is zero everywhere. Give a function that is positive "
                    "somewhere between -1 and 1, or None."
                )

    def moment(self, n: int = 2) -> float:
        """The true <cos^n theta> of the molecular axes: `simulate.moment` of this ring alone."""
        check_whole("The power n", n)
        if takes_s(self.axes):
            return moment([replace(self, share=1.0)], 0, math.inf, n)
        return float(np.average(COSINES**n, weights=WEIGHTS * weight(self, "axes", COSINES)))


def moment(rings: Sequence[Ring], low: float, high: float, n: int = 2) -> float:
    """The true <cos^n theta> of the molecular axes whose fragments lie between two radii.

    It is what `channel(low, high).moment(n)` of a fit should find. The molecules at each radius
    count with the probe's mean yield there, since no image can tell that from their number.
    """
    check_whole("The power n", n)
    check_number("The lower radius", low, low=0)
    if high != math.inf:
        check_number("The upper radius", high, low=low)
    molecules = np.zeros_like(COSINES)
    for ring in checked_rings(rings):
        for start, stop in _intervals(ring, low, high):
            s, gaussian = _across_line(start, stop)
            mean_yield = WEIGHTS @ weight(ring, "probe", COSINES[:, None], s)
            axes = weight(ring, "axes", COSINES[:, None], s)
            molecules += abundance(ring) * np.einsum("cs,s->c", axes, gaussian * mean_yield)
    if not molecules.any():
        raise InputError(f"No ring has ions between {low:g} and {high:g}. Give other radii.")
    return float(np.average(COSINES**n, weights=WEIGHTS * molecules))


def probe_only(rings: Sequence[Ring]) -> list[Ring]:
    """The same rings from an isotropic sample. Draw them in the default geometry, omega = 0."""
    return [replace(ring, axes=None) for ring in checked_rings(rings)]


def checked_rings(rings: Sequence[Ring]) -> Sequence[Ring]:
    if not (isinstance(rings, Sequence) and rings and all(isinstance(r, Ring) for r in rings)):
        raise InputError(f"rings is {rings!r}; give a list of one Ring or more.")
    return rings


def takes_s(function: WeightFunction) -> bool:
    """Whether the function requires a second argument; an optional one is the user's own."""
    try:
        arguments = inspect.signature(function).parameters.values() if function is not None else ()
    except (TypeError, ValueError):  # some compiled functions have no signature
        return False
    positional = (a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD))
    return sum(argument.default is argument.empty for argument in positional) == 2


def weight(ring: Ring, name: str, cosine: np.ndarray, s: np.ndarray | float = 0.0) -> np.ndarray:
    """The ring's "axes" or "probe", checked. It has the shape of `cosine` unless s matters."""
    function = getattr(ring, name)
    if function is None:
        return np.ones_like(cosine)
    arguments = np.broadcast_arrays(cosine, s) if takes_s(function) else (cosine,)
    remedy = (
        "Give a function from an array of cosines, and if you like one of s from "
        f"{-REACH:g} to {REACH:g}, to as many finite values >= 0; or None."
    )
    try:
        values = np.broadcast_to(np.asarray(function(*arguments), dtype=float), arguments[0].shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"The ring's {name} cannot be evaluated ({error}). {remedy}") from error
    if not np.all((values >= 0) & (values < np.inf)):
        raise InputError(f"The ring's {name} is negative or not finite in places. {remedy}")
    return values


def mean_weight(ring: Ring, name: str) -> float:
    """The mean of `weight` over all directions and over the Gaussian line."""
    if not takes_s(getattr(ring, name)):
        return float(WEIGHTS @ weight(ring, name, COSINES))
    s, gaussian = _across_line(-REACH, REACH)
    return float(WEIGHTS @ weight(ring, name, COSINES[:, None], s) @ gaussian)


def abundance(ring: Ring) -> float:
    """The factor on axes x probe x Gaussian that gives the ring its share."""
    return ring.share / mean_weight(ring, "axes") / mean_weight(ring, "probe")


def line_shape(s: np.ndarray) -> np.ndarray:
    return np.exp(-np.square(s) / 2) / math.sqrt(2 * math.pi)


def _across_line(start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in s, and the part of the Gaussian that each stands for."""
    half = (stop - start) / 2
    s = start + half * (_NODES + 1)
    return s, half * _NODE_WEIGHTS * line_shape(s)


def _intervals(ring: Ring, low: float, high: float) -> list[tuple[float, float]]:
    """The ranges of s with speeds in the window. A line that reaches zero speed folds back."""
    if ring.width == 0:
        return [(-REACH, REACH)] if low <= ring.radius <= high else []
    ends = np.clip(
        (np.array([[low, high], [-high, -low]]) - ring.radius) / ring.width, -REACH, REACH
    )
    return [(start, stop) for start, stop in ends if start < stop]
