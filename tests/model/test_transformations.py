"""`project` under JAX's transformations and modes."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from vmijax import Basis, Detection, InputError, project

BASIS = Basis(r_max=12, k_max=3, l_max=2, sigma=1.0, odd=True)
COEFFICIENTS = np.random.default_rng(0).normal(size=BASIS.shape)
OBLIQUE = Detection([1.0, 0.3, 0.8], 50.0, 35.0)
RADIAL = Detection([[1.0, 0.3, 0.8], [1.5, -0.2, 0.4]], 50.0, 35.0, Basis(14, 1, 2, 4.0))
Y, Z = np.array([0.7, -3.0, 0.0, 8.0]), np.array([0.4, 5.0, -9.0, 0.0])


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.stack([(function(point + s) - function(point - s)) / (2 * step) for s in steps], -1)


@pytest.fixture
def strict(x64):
    with jax.numpy_rank_promotion("raise"):
        yield


def test_gradients_in_every_argument_match_differences(strict):
    point, unravel = ravel_pytree((COEFFICIENTS, Y, Z, RADIAL))

    @jax.jit
    def total(point):
        coefficients, *rest = unravel(point)
        return project(coefficients, BASIS, *rest) @ np.array([1.0, -2.0, 3.0, 0.5])

    expected = differences(total, np.asarray(point))
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(jax.jit(jax.grad(total))(point), expected, rtol=1e-6, atol=1e-8)


@jax.jit
def derivatives(p, coefficients):
    """The value, gradient and Hessian at p = (y, z, beta'_1, omega, alpha), in one program."""

    def image(p):
        return project(coefficients, BASIS, p[0], p[1], Detection([1.0, p[2]], p[3], p[4]))

    def slope(p):
        value, gradient = jax.value_and_grad(image)(p)
        return gradient, (value, gradient)

    hessian, lower = jax.jacfwd(slope, has_aux=True)(p)
    return *lower, hessian


@pytest.mark.parametrize("place", [(-3.0, 5.0), (0.0, 0.0)], ids=["off centre", "centre"])
def test_gradient_and_hessian_match_differences(strict, place):
    # An anisotropic density that reaches the origin has a cusp there, and so no derivative.
    shells = COEFFICIENTS * (BASIS.radii > 7 * BASIS.sigma)[:, None]
    point = np.array([*place, 0.3, 50.0, 35.0])
    _, gradient, hessian = derivatives(point, shells)
    assert np.abs(gradient[:2]).min() > 1e-3
    slope = differences(lambda p: derivatives(p, shells)[0], point)
    np.testing.assert_allclose(gradient, slope, rtol=1e-6, atol=1e-9)
    curvature = differences(lambda p: derivatives(p, shells)[1], point, 1e-3)
    np.testing.assert_allclose(hessian, curvature, rtol=1e-5, atol=1e-8)


def test_a_central_gaussian_is_flat_and_rightly_curved_at_the_centre(strict):
    coefficients = np.zeros(BASIS.shape)
    coefficients[0, 0] = 1.0
    _, gradient, hessian = derivatives(np.zeros(5), coefficients)
    np.testing.assert_allclose(gradient, 0, atol=1e-12)
    np.testing.assert_allclose(hessian[:2, :2], -np.eye(2) / BASIS.sigma**2, atol=1e-6)


def test_hessian_in_the_coefficients_is_the_normal_matrix(strict):
    basis = Basis(r_max=4, k_max=1, l_max=0, sigma=2.0)

    def image(coefficients):
        return project(coefficients[:, None], basis, Y, Z)

    design = np.array([image(unit) for unit in np.eye(2)])
    hessian = jax.jit(jax.hessian(lambda c: image(c) @ image(c) / 2))(np.ones(2))
    np.testing.assert_allclose(hessian, design @ design.T, rtol=1e-12)


def test_jit_and_vmap_match_plain_calls(strict):
    detections = [OBLIQUE, Detection([1.0, 0.0, -0.5], 90.0, 0.0)]
    frames = [(COEFFICIENTS, Y, Z, detections[0]), (-COEFFICIENTS[::-1], Z, Y, detections[1])]
    expected = [project(c, BASIS, *rest) for c, *rest in frames]
    coefficients, *rest = jax.tree.map(lambda *leaves: np.stack(leaves), *frames)
    mapped = jax.jit(jax.vmap(project, in_axes=(0, None, 0, 0, 0)))
    np.testing.assert_allclose(mapped(coefficients, BASIS, *rest), expected, atol=1e-12)


def test_a_plain_call_in_32_bit_mode_is_exact_and_returns_numpy():
    with jax.enable_x64(True):
        expected = np.asarray(project(COEFFICIENTS, BASIS, Y, Z, OBLIQUE))
    with jax.enable_x64(False):
        values = project(COEFFICIENTS, BASIS, Y, Z, OBLIQUE)
        assert not jax.config.jax_enable_x64
    assert type(values) is np.ndarray
    np.testing.assert_allclose(values, expected, rtol=1e-14)


@pytest.mark.parametrize(
    "traced",
    [
        lambda: jax.jit(project)(COEFFICIENTS, BASIS, Y, Z),
        lambda: jax.jit(lambda: project(COEFFICIENTS, BASIS, Y, Z))(),
        lambda: jax.grad(lambda a: project(COEFFICIENTS, BASIS, 1, 2, Detection([1, a])))(0.5),
        lambda: jax.vmap(lambda y: project(COEFFICIENTS, BASIS, y, 1.0))(Y),
    ],
    ids=["jit", "closure", "grad", "vmap"],
)
def test_tracing_in_32_bit_mode_says_how_to_switch(traced):
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        traced()


def test_import_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values);"
        "from vmijax import *;"
        "print([name for name in before if jax.config.values[name] != before[name]])"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr
