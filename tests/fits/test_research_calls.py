"""Calls that research scripts build on give the right number or a refusal, never a stale one."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scene import KNOWN, OUTER, doubted, joint_fit, pair, plain

import vmijax
from vmijax.regularisers import Regulariser, adaptive, ridge

PARALLEL = KNOWN | {"geometry": "parallel"}


@functools.cache
def plain_fit():
    return vmijax.invert(plain(5e4), calibration=1e-3, **KNOWN)


def steps(p):
    return jnp.diff(p.coefficients / p.scale, axis=0)


def test_an_observables_channel_has_what_a_results_channel_has():
    def numbers(channel):
        return [channel.beta_l(2), channel.beta_l(4), channel.moment(4), channel.energy]

    found = plain_fit().propagate(lambda p: numbers(p.channel(*OUTER)))
    own = plain_fit().channel(*OUTER)
    assert found.value == pytest.approx(numbers(own))
    errors = [own.beta_err[2], own.beta_err[4], own.moment_err(4), own.energy_err]
    assert found.err == pytest.approx(errors)
    with pytest.raises(vmijax.InputError, match="order"):
        own.beta_l(3)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_regulariser_reads_its_variables_at_each_fit():
    def mine(p):
        return weight[0] * jnp.sum(steps(p) ** 2)

    found, weight = [], [0.0]
    for weight[0] in (1.0, 1e4):
        found.append(plain_fit().again(regulariser=1.0 * Regulariser(mine)).coefficients)
    fresh = plain_fit().again(regulariser=1e4 * Regulariser(lambda p: jnp.sum(steps(p) ** 2)))
    np.testing.assert_allclose(found[1], fresh.coefficients, atol=1e-3 * found[1].max())
    assert found[1].max() < 0.8 * found[0].max()


@pytest.mark.parametrize("positivity", ["none", "projected"])
def test_the_default_steps_converge_on_a_rounded_l1_norm(positivity):
    mine = 10 * Regulariser(lambda p: jnp.sum(jnp.sqrt(steps(p) ** 2 + 1e-4)))
    assert plain_fit().again(regulariser=mine, positivity=positivity).converged


def test_a_stall_is_not_blamed_on_the_number_of_steps():
    options = {"optimiser": optax.sgd(1e9), "max_steps": 10**5, "regulariser": None}
    fit = doubted("no more progress", plain_fit().again, **options)
    assert not fit.converged and not any("max_steps" in doubt for doubt in fit.warnings)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_schedule_sees_the_steps_of_the_whole_fit():
    seen = []

    def schedule(count):
        jax.debug.callback(lambda step: seen.append(int(step)), count)
        return 1e-6

    plain_fit().again(optimiser=optax.sgd(schedule), max_steps=150, regulariser=None)
    assert sorted(seen) == list(range(150))


def test_an_optimiser_that_cannot_run_is_refused():
    with pytest.raises(vmijax.InputError, match="optimiser cannot run"):
        plain_fit().again(optimiser=optax.lookahead(optax.adam(0.05), 5, 0.5))


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_regulariser_on_the_probe_acts_in_two_steps_too():
    mine = adaptive() + 1e4 * Regulariser(lambda p: jnp.sum(p.probe_beta[:, 1:] ** 2))
    free, held = (joint_fit().again(joint=False, regulariser=r) for r in ("auto", mine))
    assert held.spectrum([48.0]).probe_beta[2] < 0.9 * free.spectrum([48.0]).probe_beta[2]


def test_a_regulariser_on_nothing_that_is_fitted_says_so():
    idle = adaptive() + 5 * Regulariser(lambda p: jnp.sum(p.probe_beta**2))
    doubted("has no effect", plain_fit().again, regulariser=idle)


def test_the_likelihood_follows_the_probes_angles():
    fit = joint_fit()
    own, turned = (fit.log_likelihood(replace(fit.parameters, omega=a)) for a in (0.0, 30.0))
    assert own == fit.log_likelihood(fit.parameters) and turned < own - 100


def test_the_covariance_of_the_free_places_is_a_metric():
    fit = vmijax.align(pair()[0], vmijax.Detection([1, 0, 0.8]), **PARALLEL)
    assert len(fit.free) == fit.coefficients.size < len(fit.vector)
    assert np.linalg.eigvalsh(fit.covariance[np.ix_(fit.free, fit.free)]).min() > 0


@pytest.mark.parametrize(
    "options",
    [{"regulariser": 0.1 * ridge()}, {"regulariser": 3 * adaptive()}, {"method": "svd"}],
    ids=["ridge", "adaptive", "svd"],
)
def test_again_gives_what_a_first_call_would(options):
    again = joint_fit().again(**options).channel(*OUTER)
    first = vmijax.align(*pair(), **PARALLEL, **options).channel(*OUTER)
    assert again.cos2 == pytest.approx(first.cos2, abs=0.1 * first.cos2_err)
    assert again.cos2_err == pytest.approx(first.cos2_err, rel=0.03)


def test_again_refuses_what_it_cannot_change(tmp_path):
    with pytest.raises(vmijax.InputError, match="cannot change l_max"):
        plain_fit().again(l_max=4)
    plain_fit().save(tmp_path / "fit.h5")
    with pytest.raises(vmijax.InputError, match="Fit the image anew"):
        vmijax.load(tmp_path / "fit.h5").again(positivity="projected")


def test_a_fit_stands_for_its_probe():
    fits = [vmijax.align(pair(seed=1)[0], p, **PARALLEL) for p in (joint_fit(), joint_fit().probe)]
    np.testing.assert_array_equal(*(fit.coefficients for fit in fits))
