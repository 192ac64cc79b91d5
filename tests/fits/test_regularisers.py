import re

import jax.numpy as jnp
import numpy as np
import pytest
from scene import KNOWN, OUTER, assert_true, doubted, draw, joint_fit, plain

import vmijax
from vmijax import regularisers, simulate
from vmijax.regularisers import Regulariser, ridge, smoothness

FINE = KNOWN | {"k_max": 48, "l_max": 6}


def speed_error(fit, shells, count):
    """The distance from the true speed distribution, relative to its size."""
    r = np.linspace(1, min(fit.basis.r_max, 1.1 * shells[-1][0]), 200)
    truth = sum(np.exp(-0.5 * ((r - mean) / width) ** 2) / width for mean, width in shells)
    truth *= count / len(shells) / np.sqrt(2 * np.pi)
    return np.linalg.norm(fit.parameters.speed(r) - truth) / np.linalg.norm(truth)


def quartic(parameters):
    bends = jnp.diff(parameters.coefficients / parameters.scale, 2, axis=0)
    return jnp.sum(bends**2 + bends**4)


@pytest.mark.parametrize(
    "regulariser", ["adaptive", "ridge", "smoothness", "total-variation", "entropy", quartic]
)
def test_chosen_strength_beats_no_regulariser(regulariser):
    image, shells = plain(2e4), [(27, 2.5), (48, 2.5)]
    bare, fit = (vmijax.invert(image, regulariser=r, **FINE) for r in (None, regulariser))
    assert speed_error(fit, shells, 2e4) < 0.8 * speed_error(bare, shells, 2e4)
    (curve,) = fit.strengths.values()
    assert np.interp(curve.chosen, curve.strengths, curve.costs) < curve.costs.mean()
    assert fit.converged


def test_regulariser_that_biases_a_channel_says_by_how_much():
    image = draw([simulate.Ring(48, 2.5, axes=simulate.aligned(0.8))], 3e4)
    options = KNOWN | {"l_max": 14}
    bare, mild = (
        vmijax.invert(image, regulariser=r, positivity=bound, **options).channel(*OUTER)
        for r, bound in ((None, "none"), (0.01 * ridge(), "auto"))
    )
    assert not mild.warnings
    fit = vmijax.invert(image, regulariser=30 * ridge(), positivity="none", **options)
    shrunk = doubted("regulariser shifts", fit.channel, *OUTER)
    said = float(re.search(r"theta> by (\S+)", shrunk.warnings[0])[1])
    assert said == pytest.approx((shrunk.cos2 - bare.cos2) / shrunk.cos2_err, rel=0.3)
    doubted("regulariser shifts", fit.again(positivity="auto").channel, *OUTER)


def test_angular_damping_quietens_the_high_orders():
    bare, damped = (
        vmijax.invert(plain(2e4), regulariser=r, **KNOWN).coefficients
        for r in (None, regularisers.angular_damping())
    )
    assert np.linalg.norm(damped[:, -1]) < 0.3 * np.linalg.norm(bare[:, -1])


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize(("count", "tolerance"), [(1e4, 0.1), (1e6, 0.02)])
def test_defaults_suit_each_size_and_count(size, count, tolerance):
    shells = [(20 * size, 2.0 * size), (36 * size, 2.0 * size)]
    sample = [simulate.Ring(*shell, axes=simulate.aligned(0.5)) for shell in shells]
    fit = vmijax.invert(draw(sample, count, shape=(96 * size,) * 2, centre=(47.3 * size,) * 2))
    assert speed_error(fit, shells, count) < tolerance
    windows = [(12 * size, 28 * size), (28 * size, 44 * size)]
    assert_true(fit, (0.5, 0.5), 1.0 / np.sqrt(count), windows)


def test_regularisers_add_and_scale(x64):
    parameters = joint_fit().parameters
    mixture = np.float64(2) * (ridge() + 3 * smoothness()) + quartic
    parts = [term(parameters) for term in (ridge(), smoothness(), quartic)]
    assert mixture(parameters) == pytest.approx(np.dot([2, 6, 1], parts))
    assert repr(mixture) == "2 * ridge + 6 * smoothness + quartic"


def test_only_a_bare_term_gets_its_strength_from_the_data():
    strengths = vmijax.invert(plain(2e4), regulariser=3 * ridge() + smoothness(), **KNOWN).strengths
    assert (strengths["ridge"].chosen, strengths["ridge"].criterion) == (3, "fixed")
    assert strengths["smoothness"].criterion == "Mallows' Cp"


def test_smoothness_of_the_probe_is_chosen_by_evidence():
    curve = joint_fit().strengths["probe"]
    assert curve.criterion == "evidence"
    assert curve.chosen > 1  # the true beta'_l is constant across each ring


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p.coefficients**2, "returns an array"),
        (lambda p: jnp.sum(jnp.log(p.coefficients)), "not finite"),
        (lambda p: jnp.sum(p.coefficients), "no curvature"),
        ("lasso", "not a function"),
    ],
    ids=["array", "log", "linear", "name"],
)
def test_unusable_regulariser_is_refused(function, message):
    with pytest.raises(vmijax.InputError, match=message):
        vmijax.invert(plain(2e4), regulariser=function, **KNOWN)


def test_negative_strength_is_refused():
    with pytest.raises(vmijax.InputError, match="from 0"):
        -1 * Regulariser(quartic)
