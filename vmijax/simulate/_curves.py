"""Ready-made distributions of axes and detection functions."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER
from vmijax.simulate._checks import check_number, check_whole
from vmijax.simulate._sphere import COSINES, EDGES, WEIGHTS, sine

Curve = Callable[[np.ndarray], np.ndarray]


def aligned(cos2: float, cos1: float = 0.0) -> Curve:
    """The axis distribution exp(a cos^2 + b cos) whose <cos^2> is `cos2` and <cos> is `cos1`.

    Without orientation this is Watson's distribution: polar above 1/3 and equatorial below.
    """
    check_number("cos2", cos2, 0, 1)
    check_number("cos1", cos1, -1, 1)
    if not (cos1**2 + 1e-4 <= cos2 <= 0.9999):
        raise InputError(
            f"<cos^2> = {cos2} with <cos> = {cos1} is impossible, or too sharp to draw. "
            "Give cos2 from cos1^2 + 0.0001 to 0.9999."
        )
    excess = np.stack([COSINES**2 - cos2, COSINES - cos1])

    def distribution(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        exponent = multipliers @ excess
        mass = WEIGHTS * np.exp(exponent - exponent.max())
        return exponent.max() + math.log(mass.sum()), mass / mass.sum()

    # The moments are right where the logarithm of the norm, which is convex, is least.
    multipliers = np.zeros(2)
    for _ in range(200):
        log_norm, mass = distribution(multipliers)
        gradient = excess @ mass
        if np.abs(gradient).max() < 1e-11:
            break
        step = np.linalg.solve((excess * mass) @ excess.T - np.outer(gradient, gradient), gradient)
        while distribution(multipliers - step)[0] > log_norm + 1e-10:
            step /= 2
        multipliers -= step
    else:
        raise InputError(f"<cos^2> = {cos2} with <cos> = {cos1} is too sharp. Lower |cos1|.")
    a, b = multipliers
    top = np.max((a * EDGES + b) * EDGES)
    return lambda cosine: np.exp((a * cosine + b) * cosine - top)


def anisotropy(beta: Mapping[int, float]) -> Curve:
    """The curve 1 + sum of beta[l] P_l(cos), for example `anisotropy({2: -0.9})`."""
    if not isinstance(beta, Mapping):
        raise InputError(f"beta is {beta!r}; give the orders and their values, as in {{2: 1.5}}.")
    for order, value in beta.items():
        check_whole("An order of beta", order, 1, MAX_ORDER)
        check_number(f"beta[{order}]", value)
    series = np.polynomial.Legendre(
        [1.0, *(beta.get(order, 0.0) for order in range(1, max(beta, default=0) + 1))]
    )
    lowest = series(np.r_[EDGES, COSINES]).min()
    if lowest < -1e-12:
        raise InputError(
            f"The anisotropy {dict(beta)} falls to {lowest:.3g}, but a distribution cannot be "
            "negative. Give smaller values; alone, beta[2] lies between -1 and 2."
        )
    return lambda cosine: np.maximum(series(cosine), 0.0)


def linear_probe(floor: float, power: float) -> Curve:
    """Detection that rises as |cos|^power, from `floor` across the polarisation to 1 along it."""
    check_number("The probe's floor", floor, 0, 1)
    check_number("The probe's power", power, low=0)
    return lambda cosine: floor + (1 - floor) * np.square(cosine) ** (power / 2)


def circular_probe(floor: float, power: float) -> Curve:
    """Detection that rises as sin^power, from `floor` along the beam to 1 across it."""
    of_sine = linear_probe(floor, power)
    return lambda cosine: of_sine(sine(cosine))
