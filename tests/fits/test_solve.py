"""The fit as a JAX object, against refits of ions that are drawn one by one."""

import functools
import gc
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scene import doubted
from scipy import integrate

import vmijax
from vmijax import regularisers, simulate

SHAPE, CENTRE, RING = (64, 66), (31.3, 33.4), (12, 28)
KNOWN = {"centre": CENTRE, "rim": None, "r_max": 30, "k_max": 12, "l_max": 6}
OBLIQUE = {"omega": 50.0, "alpha": 35.0}
SAMPLE = [simulate.Ring(20, 2.5, axes=simulate.aligned(0.55), probe=simulate.linear_probe(0.3, 2))]


@pytest.fixture(autouse=True)
def in_64_bits():
    with jax.enable_x64(True):
        yield


def record(sample, count=1e5, seed=0, **angles):
    return simulate.image(simulate.ions(sample, count, seed=seed, **angles), SHAPE, CENTRE) * 1.0


def pair(count=1e5, seed=0, angles=OBLIQUE):
    probe = record(simulate.probe_only(SAMPLE), count, 2 * seed + 1)
    return record(SAMPLE, count, 2 * seed, **angles), probe


def lone(count=3e4, seed=0):
    return record([simulate.Ring(20, 2.5, axes=simulate.aligned(0.55))], count, seed)


@functools.cache
def joint():
    return vmijax.align(*pair(), **OBLIQUE, **KNOWN)


@functools.cache
def single():
    return vmijax.invert(lone(), **KNOWN)


def cos2(p):
    return p.channel(*RING).cos2


def steps(p):
    return jnp.sum(jnp.diff(p.coefficients / p.scale, axis=0) ** 2)


def test_solve_gives_the_fit_and_replicas_that_scatter_as_it_says():
    fit, images = single(), np.array([lone(seed=seed) for seed in range(60)])
    found, ring = jax.vmap(lambda image: cos2(fit.solve(image)))(images), fit.channel(*RING)
    assert found[0] == pytest.approx(ring.cos2, abs=0.1 * ring.cos2_err)
    assert np.std(found) == pytest.approx(ring.cos2_err, rel=0.25)
    assert np.mean(found) == pytest.approx(0.55, abs=0.5 * ring.cos2_err)


def test_solve_follows_pixels_that_are_far_from_the_fits():
    other = record([simulate.Ring(20, 2.5, axes=simulate.aligned(0.4))], 1e5)
    assert cos2(single().solve(other)) == pytest.approx(0.4, abs=0.005)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize(("setting", "value"), [("omega", 50.0), ("recoil", 6.0)])
def test_derivative_along_a_setting_is_that_of_refits(setting, value):
    def both(p):
        return {"cos2": cos2(p), "overlap": p.channel(*RING).overlap}

    before, fit, after = (
        vmijax.align(*pair(), **KNOWN | OBLIQUE | {setting: value + step})
        for step in (-0.5, 0, 0.5)
    )
    for name, slope in fit.sensitivity(both, setting).items():
        change = both(after.parameters)[name] - both(before.parameters)[name]
        assert slope == pytest.approx(change, rel={"cos2": 0.05, "overlap": 0.1}[name])


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_gradient_along_a_strength_is_that_of_refits():
    before, fit, after = (
        single().again(regulariser=s * regularisers.Regulariser(steps)) for s in (90, 100, 110)
    )
    slope = jax.grad(lambda s: cos2(fit.solve(strengths={"steps": s})))(100.0)
    assert 20 * slope == pytest.approx(cos2(after.parameters) - cos2(before.parameters), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"image": np.zeros((3, 3))}, "same pixels"),
        ({"probe": np.zeros(SHAPE)}, "no probe image"),
        ({"omega": 3.0}, "uniform detection"),
        ({"strengths": {"mine": 1.0}}, "it has adaptive"),
    ],
)
def test_senseless_change_is_refused(changes, message):
    with pytest.raises(vmijax.InputError, match=message):
        single().solve(**changes)


def test_tracing_a_fit_points_to_solve():
    for call in (
        lambda: jax.grad(lambda image: vmijax.invert(image).channel(*RING).cos2)(lone()),
        lambda: jax.jit(lambda omega: vmijax.align(*pair(), omega=omega, alpha=0).axis)(3.0),
        lambda: jax.grad(lambda s: single().again(regulariser=s * regularisers.ridge()).axis)(1.0),
    ):
        with pytest.raises(vmijax.InputError, match="solve"):
            call()


def test_observable_may_be_any_pytree_and_use_the_fit():
    fit = vmijax.invert(lone(), **KNOWN)
    found = fit.propagate(
        lambda p: {"less": cos2(p) - fit.channel(10, 29).cos2, "r": [p.speed(20.0)]}
    )
    assert found.err["less"] == pytest.approx(fit.channel(*RING).cos2_err)
    assert found.covariance.shape == (2, 2)


def test_likelihood_and_prior_are_what_the_fit_maximised():
    fit = joint().again(
        positivity="none", regulariser=regularisers.adaptive() + 3 * regularisers.ridge()
    )

    def objective(vector):
        return fit.log_likelihood(p := fit.unravel(vector)) + fit.log_prior(p)

    slope = jax.jit(jax.grad(objective))(fit.vector)
    of_data = jax.jit(jax.grad(lambda v: fit.log_likelihood(fit.unravel(v))))(fit.vector)
    assert slope @ fit.covariance @ slope < 0.1 < 1 < of_data @ fit.covariance @ of_data


def test_posterior_is_about_standard_normal_and_has_the_error_bar():
    fit, target = joint(), joint().posterior
    draws = np.random.default_rng(0).normal(size=(300, len(target.start)))
    falls = target.log_density(target.start) - jax.vmap(target.log_density)(draws)
    assert np.median(falls) == pytest.approx(len(target.start) / 2, rel=0.3)
    spread = np.std(jax.vmap(lambda z: cos2(target.parameters(z)))(draws))
    assert spread == pytest.approx(fit.channel(*RING).cos2_err, rel=0.2)


def test_interval_is_the_error_bar_of_a_bright_ring_and_a_limit_for_none():
    fit = vmijax.invert(lone(), **KNOWN | {"k_max": 24})
    ring = fit.channel(*RING)
    low, high = fit.interval(lambda p: {"cos2": cos2(p), "inner": p.channel(3, 8).counts}, 0.9545)
    assert high["cos2"] - low["cos2"] == pytest.approx(4 * ring.cos2_err, rel=0.12)
    assert -1 < low["inner"] < 1 < high["inner"] < 100


@pytest.mark.parametrize(("ions", "geometry"), [(1e4, "parallel"), (1e6, "perpendicular")])
def test_forecast_is_the_error_bar_that_is_then_measured(ions, geometry):
    plan = joint().forecast(ions, ions, geometry)
    done = vmijax.align(*pair(ions, 3, {"geometry": geometry}), geometry=geometry, **KNOWN)
    assert plan.channel(*RING).cos2_err == pytest.approx(done.channel(*RING).cos2_err, rel=0.15)


def test_expected_image_that_is_declared_poisson_points_to_forecast():
    expected = np.nan_to_num(single().image.fitted).clip(0)
    doubted("forecast", vmijax.invert, expected, likelihood="poisson", **KNOWN)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("cutoff", [None, 1e-7, 0.1])
def test_plain_is_least_squares_on_an_independent_integral(cutoff):
    basis = vmijax.Basis(r_max=12, k_max=6, l_max=2, sigma=1.5)
    image = np.random.default_rng(0).poisson(20.0, (25, 26)) + 900.0 * (np.arange(26) == 3)
    z, y = (np.indices(image.shape) - np.reshape([12.3, 12.6], (2, 1, 1))).reshape(2, -1, 1)

    def density(x):
        r = np.sqrt(x**2 + y**2 + z**2)
        radial = np.exp(-0.5 * ((r - basis.radii) / 1.5) ** 2) / (1.5 * np.sqrt(2 * np.pi))
        return 2 * np.stack([radial, radial * (1.5 * (z / r) ** 2 - 0.5)], axis=-1)

    design = integrate.quad_vec(density, 0, 30, epsrel=1e-11)[0].reshape(image.size, -1)
    expected = np.linalg.lstsq(design, image.ravel(), rcond=cutoff)[0]
    options = {"centre": (12.3, 12.6), "method": "svd", "cutoff": cutoff}
    found = vmijax.invert(image, basis=basis, plain=True, **options).coefficients
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("name", ["probe", "adaptive"])
def test_name_of_a_regulariser_changes_nothing(name):
    mine, named = (
        single().again(regulariser=3000 * regularisers.Regulariser(steps, each)).channel(*RING)
        for each in ("mine", name)
    )
    assert named.warnings == mine.warnings != () and named.cos2_err == mine.cos2_err


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It counts Linux's memory maps.")
@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_loop_of_fits_with_own_code_keeps_no_programs():
    counts = []
    for strength in range(1, 9):
        mine = strength * regularisers.Regulariser(lambda p: steps(p))
        single().again(regulariser=mine, optimiser=optax.adam(0.05))
        gc.collect()
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[-1] - counts[3] < 20  # the first few compile what all share


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_fit_with_own_code_can_be_pickled():
    fit = single().again(regulariser=1 * regularisers.Regulariser(steps), optimiser=optax.sgd(0.5))
    assert pickle.loads(pickle.dumps(fit)).channel(10, 29).cos2 == fit.channel(10, 29).cos2


def test_editing_a_result_leaves_the_fit():
    fit = single()
    fit.spectrum().speed[:], fit.channel(*RING).beta[2] = 0.0, 0.0
    assert fit.spectrum().speed.max() > 0 and fit.channel(*RING).beta[2] > 1


def test_numpy_may_be_set_to_raise():
    with np.errstate(all="raise"):
        assert vmijax.invert(lone()).converged


def test_calibrated_takes_a_number():
    assert single().calibrated(1e-3).channel(*RING).energy == pytest.approx(0.406, rel=0.02)


def test_forecast_repeats_the_doubts_of_its_fit():
    poor = doubted("sharper", vmijax.invert, lone(1e6), k_max=8)
    assert "sharper" in doubted("forecast from", poor.forecast, ions=1e5).warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.solve(strengths=3.0), "by name"),
        (lambda fit: fit.solve(probe=lone()), "no probe image"),
        (lambda fit: fit.solve(image=lone() * np.nan), "NaN"),
        (lambda fit: fit.solve(image=-lone()), "negative"),
        (lambda fit: fit.log_prior(fit.vector), "unravel"),
        (lambda fit: fit.interval("cos2"), "no function"),
        (lambda fit: fit.channel(*RING).angular("a"), "degrees"),
        (lambda fit: fit.save(None), "name of a file"),
    ],
)
def test_argument_of_the_wrong_kind_is_refused(call, message):
    with pytest.raises(vmijax.InputError, match=message):
        call(single())
