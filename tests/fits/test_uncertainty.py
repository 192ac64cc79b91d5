"""Error bars against the scatter of repeated experiments, and derivatives against refits."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scene import (
    BASIS,
    CENTRE,
    INNER,
    KNOWN,
    OUTER,
    PROBES,
    SHAPE,
    TRUTH,
    WINDOWS,
    joint_fit,
    pair,
    plain,
    rings,
)

import vmijax
from vmijax import simulate
from vmijax._inference.posterior import _sandwich


def both_cos2(parameters):
    return jnp.stack([parameters.channel(*window).cos2 for window in WINDOWS])


def outer_cos2(parameters):
    return parameters.channel(*OUTER).cos2


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize(
    ("geometry", "options", "replicas"),
    [
        ("parallel", {}, 50),
        ("perpendicular", BASIS | {"method": "svd", "rim": None}, 25),
        ("parallel", BASIS | {"positivity": "none", "rim": None}, 25),
    ],
    ids=["defaults", "svd", "unbounded"],
)
def test_small_study(geometry, options, replicas):
    misses, errors = [], []
    for seed in range(replicas):
        fit = vmijax.align(*pair(geometry, 5e4, seed), geometry=geometry, **options)
        channels = [fit.channel(*window) for window in WINDOWS]
        misses.append([c.cos2 - truth for c, truth in zip(channels, TRUTH, strict=True)])
        errors.append([channel.cos2_err for channel in channels])
    pulls = np.divide(misses, errors)
    assert np.abs(pulls.mean(axis=0)).max() < 0.5
    scatter = np.sqrt(0.68 * 0.32 / pulls.size)
    assert np.mean(np.abs(pulls) < 1) == pytest.approx(0.68, abs=2.5 * scatter)
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=2.5 / np.sqrt(2 * pulls.size))


def test_bootstrap_agrees_with_autodiff():
    fit = joint_fit()
    drawn = fit.bootstrap(both_cos2, 60, seed=1)
    ratios = drawn.std(axis=0, ddof=1) / fit.propagate(both_cos2).err
    assert ratios.mean() == pytest.approx(1, abs=0.2)
    np.testing.assert_array_equal(fit.bootstrap(both_cos2, 2, seed=1), drawn[:2])


def test_any_function_gets_a_covariance():
    fit = joint_fit()
    both, inner = fit.propagate(both_cos2), fit.channel(*INNER)
    assert (both.value[0], both.err[0]) == pytest.approx((inner.cos2, inner.cos2_err))
    assert both.probe_err[0] == pytest.approx(inner.cos2_probe_err)
    difference = fit.propagate(lambda p: jnp.diff(both_cos2(p))[0])
    assert difference.err**2 == pytest.approx(both.covariance.ravel() @ [1, -1, -1, 1])


def test_probes_share_falls_with_its_counts():
    brighter = vmijax.align(pair()[0], pair(count=27e5)[1], geometry="parallel", **KNOWN)
    ratio = brighter.channel(*OUTER).cos2_probe_err / joint_fit().channel(*OUTER).cos2_probe_err
    assert ratio == pytest.approx(1 / 3, rel=0.15)


def test_error_of_all_the_counts_is_their_root():
    image = plain()
    assert vmijax.invert(image, **KNOWN).channel(0, 60).counts_err == pytest.approx(
        np.sqrt(image.sum()), rel=0.05
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_is_that_of_the_whole_sandwich(seed):
    """By default only the faint pixels' excess is taken off the inverse."""
    images = pair("perpendicular", 1e5, seed)
    quick = vmijax.align(*images, geometry="perpendicular")
    whole = replace(quick._posterior, regular=False).covariance().total
    np.testing.assert_allclose(np.diag(quick.covariance), np.diag(whole), rtol=1e-3)


def test_a_row_of_rounding_does_not_spoil_the_sandwich():
    noise = np.array([[1e-318, 1e-155], [1e-155, 1.0]])
    assert _sandwich(np.eye(2), noise)[1, 1] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(5))
def test_rounding_in_the_faint_rows_of_a_singular_noise_stays_small(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(60, 20)) * np.geomspace(1e-8, 1, 60)[:, None]
    rounding = 1e-14 * rng.normal(size=(60, 60))
    noise = root @ root.T + (rounding + rounding.T) * (1 - np.eye(60))
    np.testing.assert_allclose(_sandwich(np.eye(60), noise.copy()), noise, atol=1e-8)


def test_errors_of_the_spectrum_match_its_scatter():
    fits = (vmijax.invert(plain(5e4, seed), centre=CENTRE, rim=None) for seed in range(99))
    spectra = [fit.spectrum([27, 48]) for fit in fits]
    for values, errors in (
        zip(*((s.speed, s.speed_err) for s in spectra), strict=True),
        zip(*((s.beta[2], s.beta_err[2]) for s in spectra), strict=True),
    ):
        ratios = np.std(values, axis=0, ddof=1) / np.mean(errors, axis=0)
        assert ratios.mean() == pytest.approx(1, abs=0.25)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize(("setting", "step"), [("omega", 1.0), ("alpha", 1.0), ("background", 0.1)])
def test_sensitivity_is_what_a_refit_gives(setting, step):
    sample = rings(probes=PROBES)
    ions = simulate.ions(sample, 3e5, omega=70, alpha=20)
    aligned, probe = simulate.image(ions, SHAPE, CENTRE), pair()[1]
    options = KNOWN | {"omega": 70.0, "alpha": 20.0, "background": 0.2, "probe_background": 0.0}
    options |= {"method": "svd", "probe_l_max": 4}
    fits = [
        vmijax.align(aligned, probe, **options | {setting: options[setting] + change})
        for change in (0, -step, step)
    ]
    low, high = (fit.channel(*OUTER).cos2 for fit in fits[1:])
    slope = (high - low) / (2 * step)
    assert fits[0].sensitivity(outer_cos2, setting) == pytest.approx(slope, rel=0.1)


@pytest.mark.parametrize("probe", [False, True])
def test_influence_is_what_more_counts_do(probe):
    fit, images = joint_fit(), list(pair())
    added = np.zeros_like(images[0])
    added[12:24, 50:92] = added[105:117, 50:92] = 1
    images[probe] += added
    change = vmijax.align(*images, geometry="parallel", **KNOWN).channel(*OUTER).cos2
    change -= fit.channel(*OUTER).cos2
    assert np.sum(fit.influence(outer_cos2, probe=probe) * added) == pytest.approx(change, rel=0.1)


def test_log_likelihood_is_poissons_and_can_be_traced(x64):
    image = plain() + np.random.default_rng(0).poisson(5, (132, 140))
    fit = vmijax.invert(image, background=5, regulariser=None, positivity="none", **KNOWN)
    log_likelihood = jax.jit(lambda vector: fit.log_likelihood(fit.unravel(vector)))
    mean = fit.image.fitted
    brighter = 5 + 1.02 * (mean - 5)
    expected = np.nansum(image * np.log(brighter / mean) - (brighter - mean))
    change = log_likelihood(1.02 * fit.vector) - log_likelihood(fit.vector)
    assert change == pytest.approx(expected, rel=1e-3)
    gradient = jax.grad(log_likelihood)(fit.vector)
    assert gradient @ fit.covariance @ gradient < 0.02
