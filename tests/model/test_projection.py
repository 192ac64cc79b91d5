"""`project` against an adaptive integral that uses nothing of the package."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, eval_legendre

from vmijax import Basis, Detection, InputError, project

PROBE = [1.0, 0.0, 0.9, 0.0, 0.25]
PROBE_BASIS = Basis(r_max=12, k_max=6, l_max=4, sigma=1.6)
PROBE_ROWS = np.array([[1 + 0.1 * k, 0, 0.2 * k, 0, 0.3 - 0.05 * k] for k in range(7)])
Y, Z = np.array(
    [
        (0, 0),
        (1e-9, 0),
        (2e-5, -1e-5),
        (3e-3, 4e-3),
        (-0.3, 0.5),
        (0, 4),
        (5, -6),
        (-3, 11),
        (14, 1),
    ]
).T


def line_of_sight(coefficients, basis, y, z, detection):
    detection = detection or Detection([1.0])
    omega, alpha = math.radians(detection.omega), math.radians(detection.alpha)
    axis = np.array([np.sin(omega) * np.cos(alpha), np.sin(omega) * np.sin(alpha), np.cos(omega)])
    orders = np.array(basis.orders)

    def gaussians(basis, r):
        offsets = r - np.arange(basis.k_max + 1) * basis.r_max / basis.k_max
        return np.exp(-(offsets**2) / (2 * basis.sigma**2)) / (basis.sigma * math.sqrt(2 * math.pi))

    def integrand(x):
        r, beta = math.hypot(x, y, z), detection.beta
        if detection.basis is not None:
            beta = gaussians(detection.basis, r) @ beta
            beta = beta / beta[0]
        g = gaussians(basis, r) @ coefficients @ eval_legendre(orders, z / r)
        return g * (beta @ eval_legendre(np.arange(len(beta)), axis @ (x, y, z) / r))

    # Near the centre the direction turns within a depth of R, which quad must be shown.
    breaks = np.r_[-np.logspace(-10, 1, 12), 0, np.logspace(-10, 1, 12)]
    end = basis.r_max + 9 * basis.sigma
    return quad(integrand, -end, end, points=breaks, epsabs=1e-11, epsrel=1e-11, limit=500)[0]


@pytest.mark.parametrize(
    ("l_max", "odd", "detection"),
    [
        pytest.param(6, False, None, id="uniform"),
        pytest.param(6, False, Detection(PROBE), id="parallel"),
        pytest.param(6, False, Detection(PROBE, 90, 0), id="perpendicular"),
        pytest.param(6, False, Detection(PROBE, 50, 35), id="oblique"),
        pytest.param(6, False, Detection(PROBE_ROWS, 50, 35, PROBE_BASIS), id="radial"),
        pytest.param(5, True, Detection([1, 0.4, 0.5, -0.2], 115, -70), id="odd"),
        pytest.param(40, False, Detection(PROBE, 50, 35), id="order 40"),
        pytest.param(60, False, None, id="order 60"),
    ],
)
def test_project_matches_the_adaptive_integral(l_max, odd, detection):
    basis = Basis(r_max=12, k_max=6, l_max=l_max, sigma=1.2, odd=odd)
    coefficients = np.random.default_rng(l_max).normal(size=basis.shape)
    expected = [line_of_sight(coefficients, basis, *p, detection) for p in zip(Y, Z, strict=True)]
    error = project(coefficients, basis, Y, Z, detection) - expected
    assert np.abs(error).max() < 1e-8 * np.abs(expected).max()


def test_a_central_gaussian_projects_to_a_gaussian():
    basis = Basis(r_max=12, k_max=6, l_max=0, sigma=3.0)
    values = project(np.eye(7)[:, :1], basis, Y, Z)
    assert values == pytest.approx(np.exp(-(Y**2 + Z**2) / 18), abs=1e-10)


def test_the_central_ray_crosses_both_hemispheres():
    basis = Basis(r_max=12, k_max=6, l_max=2, sigma=3.0)
    coefficients = np.random.default_rng(0).random(basis.shape)
    crossings = 1 + erf(basis.radii / (3 * math.sqrt(2)))
    # Along x, P_2(cos theta) is -1/2, and a probe along x has D = sum of beta'.
    expected = crossings @ coefficients @ [1, -0.5] * sum(PROBE)
    value = project(coefficients, basis, 0.0, 0.0, Detection(PROBE, 90, 0))
    assert value == pytest.approx(expected, rel=1e-10)


def test_an_oblique_probe_is_neither_one_hemisphere_nor_mirrored():
    sigma, radius = 1e-3, 10.0
    basis = Basis(r_max=radius, k_max=1, l_max=0, sigma=sigma)
    y, z = np.array([5.0, -5.0]), np.array([6.0, 6.0])
    x = np.sqrt(radius**2 - y**2 - z**2)
    omega, alpha = np.radians([50, 35])
    front, back = (
        3 * (np.sin(omega) * (np.cos(alpha) * side + np.sin(alpha) * y) + np.cos(omega) * z) ** 2
        for side in (x, -x)
    )
    values = project(np.array([[0.0], [1.0]]), basis, y, z, Detection([1, 0, 2], 50, 35))
    assert values == pytest.approx((front + back) / (radius * x), rel=1e-6)
    assert np.all(np.abs(front - back) > 0.5 * (front + back))
    assert values[0] > 1.5 * values[1]


def test_points_of_any_shape_broadcast():
    basis = Basis(r_max=12, k_max=6, l_max=0, sigma=3.0)
    y, z = np.linspace(-9, 9, 50)[:, None], np.linspace(-9, 9, 47)[None]  # more than one batch
    values = project(np.eye(7)[:, :1], basis, y, z)
    np.testing.assert_allclose(values, np.exp(-(y**2 + z**2) / 18), atol=1e-10)


def test_wrong_shapes_are_refused():
    basis = Basis(r_max=12, k_max=6, l_max=0, sigma=3.0)
    with pytest.raises(InputError, match=r"needs \(7, 1\)"):
        project(np.ones((6, 1)), basis, Y, Z)
    with pytest.raises(InputError, match="basis="):
        project(np.ones((7, 1)), basis, Y, Z, Detection(PROBE_ROWS))
