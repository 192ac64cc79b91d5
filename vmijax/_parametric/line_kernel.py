"""The radial kernel of one line, which is a Gaussian in the speed distribution."""

import functools
import math

import numpy as np
import scipy  # which loads `interpolate` on first use

from vmijax._model.annuli import POWERS
from vmijax._model.basis import Basis
from vmijax._model.harmonics import KERNEL_REACH, Harmonics, radial_kernel
from vmijax._model.legendre import gauss_legendre


@functools.lru_cache(maxsize=128)
def line_kernel(
    radius: float, sigma: float, width: float, count: int, degree: int, odd: bool
) -> np.ndarray:
    """For one ion, as a cubic in each of `count` annuli: [term, annulus x power, n].

    The terms are the kernel, and sigma times its derivatives along the radius and sigma.
    """
    knots = _knots(radius, sigma, degree)
    harmonics = Harmonics(degree, odd)
    basis = Basis(radius, 1, 0, sigma)
    kernel = radial_kernel(basis, knots, Harmonics(degree + 2, odd), terms=3)[:, 1]
    kernel = kernel.reshape(len(knots), 3, -1)
    # The density has a factor 1 / r^2 = s^2 / R^2, and 4 s^2 T_n = T_n+2 + 2 T_n + T_|n-2|.
    n, step = harmonics.orders, harmonics.step
    kernel = kernel[..., np.abs(n[:, None] + [-2, 0, 0, 2]) // step].sum(axis=-1)
    spline = scipy.interpolate.CubicSpline(knots, kernel / (16 * np.pi * knots[:, None, None] ** 2))

    nodes, _ = gauss_legendre(POWERS)
    reached = min(math.ceil(knots[-1] / width), count)
    radii = np.minimum((np.arange(reached)[:, None] + (nodes + 1) / 2) * width, knots[-1])
    cubics = np.zeros((3, count, POWERS, len(n)))
    values = np.moveaxis(spline(radii), 2, 0)
    cubics[:, :reached] = np.linalg.inv(np.vander(nodes, increasing=True)) @ values
    cubics.flags.writeable = False
    return cubics.reshape(3, -1, len(n))


def _knots(radius: float, sigma: float, degree: int) -> np.ndarray:
    """Radii between which a spline follows the kernel: close on the line, and sparse inside it."""
    knots = [radius + KERNEL_REACH * sigma]
    longest = knots[0] / (3 * degree + 24)
    while knots[-1] > 0:
        knots.append(knots[-1] - min(max((radius - knots[-1]) / 15, sigma / 5), longest))
    return np.array(knots[-3::-1])
