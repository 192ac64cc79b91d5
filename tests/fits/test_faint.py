"""Faint signals: their values, their bounds and their error bars."""

from dataclasses import replace

import numpy as np
import pytest
from scene import CENTRE, SHAPE, doubted, draw

import vmijax
from vmijax import regularisers, simulate

pytestmark = pytest.mark.filterwarnings("ignore::vmijax.FitWarning")


def ring(radius, width, beta=0.0, share=1.0):
    return simulate.Ring(radius, width, share, simulate.anisotropy({2: beta}))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_faint_ring_beyond_a_bright_one_keeps_its_ions():
    image = draw([ring(35, 2, 1)], 1e6) + draw([ring(55, 1, -0.5)], 200, 1)
    faint = vmijax.invert(image, r_max=64).channel(51, 59)
    assert faint.counts_err < 30 and faint.counts == pytest.approx(200, abs=3 * faint.counts_err)


def test_beta_follows_a_sharp_line_on_a_continuum():
    sample, pulls = [ring(36, 1.0, 1.7, 0.2), ring(35, 8, -0.6)], []
    blurred = [replace(sample[0], width=np.hypot(1.0, 12**-0.5)), sample[1]]
    for seed in range(6):
        channel = vmijax.invert(draw(sample, 6e4, seed), centre=CENTRE).channel(35, 37)
        assert channel.cos2_err < 0.012
        pulls.append((channel.cos2 - simulate.moment(blurred, 35, 37)) / channel.cos2_err)
    assert rms(pulls) < 1.8


def test_line_that_cannot_be_seen_is_not_ruled_out():
    sample = [ring(42, 2, 1, 400), ring(24, 1, -0.5)]
    found = [vmijax.invert(draw(sample, 1e5, seed)).channel(20, 28) for seed in range(5)]
    assert rms([(each.counts - 250) / each.counts_err for each in found]) < 2
    assert min(each.counts for each in found) >= 0


def test_log_likelihood_is_poissons_in_dim_pixels():
    image = draw([ring(35, 2, 1)], 1e5) + draw([ring(55, 1, -0.5)], 100, 1)
    fit = vmijax.invert(image, regulariser=None, r_max=64)
    used, found = np.isfinite(fit.image.fitted), []
    for factor in (1.0, 0.3):
        coefficients = fit.coefficients * np.where(fit.basis.radii > 47, factor, 1.0)[:, None]
        mean = vmijax.render(coefficients, fit.basis, SHAPE, fit.centre)[used].clip(1e-12)
        own = fit.log_likelihood(replace(fit.parameters, coefficients=coefficients))
        found.append([own, np.sum(image[used] * np.log(mean) - mean)])
    own, poisson = np.subtract(*found)
    assert poisson > 10 and own == pytest.approx(poisson, rel=0.02)


def test_close_lines_of_few_ions_have_honest_errors():
    sample, pulls = [ring(36, 1, 1.5), ring(40, 1, -0.6), ring(52, 1.5, 1, 2)], []
    for seed in range(8):
        fit = vmijax.invert(draw(sample, 3000, seed))
        inner, peak = fit.channel(32, 38), fit.spectrum([40.0])
        height = 750 / np.sqrt(2 * np.pi * (1 + 1 / 12))
        pulls.append(
            [(inner.beta[2] - 1.44) / inner.beta_err[2], *(peak.speed - height) / peak.speed_err]
        )
    assert all(rms(each) < 2 for each in np.transpose(pulls))


@pytest.mark.parametrize("positivity", ["auto", "softplus"])
@pytest.mark.parametrize("beta", [-1, 2])
def test_density_is_nowhere_negative(beta, positivity):
    fit = vmijax.invert(draw([ring(40, 2, beta)], 1000), positivity=positivity, centre=CENTRE)
    r, theta = np.arange(0, 60, 0.2)[:, None], np.radians(np.arange(91))
    density = fit.density(r * np.sin(theta), r * np.cos(theta))
    assert fit.converged and density.min() > -0.005 * density.max()


def test_faint_frames_under_a_selective_probe_are_in_range_and_unbiased():
    probe = simulate.linear_probe(0.02, 6)
    sample = [simulate.Ring(45, 4, axes=simulate.aligned(0.8), probe=probe)]
    frames = [draw(sample, 1500, seed, "parallel") for seed in range(16)]
    probe_image = draw(simulate.probe_only(sample), 3e5, 99)
    trace = vmijax.align(frames, probe_image, geometry="parallel").channel(30, 60)
    assert trace.cos2.max() < 1
    assert trace.cos2.mean() == pytest.approx(0.8, abs=trace.cos2_err.mean())


def test_strengths_do_not_depend_on_the_order_of_a_sum():
    fit = vmijax.invert(draw([ring(30, 2, 1), ring(45, 2)], 2e4), k_max=24, l_max=2)
    ridge, smooth = regularisers.ridge(), regularisers.smoothness()
    first, second = (fit.again(regulariser=r).strengths for r in (ridge + smooth, smooth + ridge))
    assert all(first[name].chosen == pytest.approx(second[name].chosen) for name in first)


def test_line_beyond_r_max_is_not_ruled_out():
    image = draw([ring(15, 1, 1, 2e4), ring(42, 1.5, 1, 300)], 20_300)
    fit = vmijax.invert(image + np.random.default_rng(0).poisson(1, SHAPE), centre=CENTRE)
    beyond = doubted("beyond r_max", fit.channel, 38, 46)
    assert fit.basis.r_max < 38
    assert 300 / 4 < beyond.counts_err < 600


def test_interval_that_the_basis_confines_says_so():
    faint = simulate.Ring(50, 1, 30, simulate.aligned(0.91))
    fit = vmijax.invert(draw([ring(28, 1.5, 0, 1e5), faint], 1e5), l_max=4, r_max=56, k_max=28)
    with pytest.warns(vmijax.FitWarning, match="raise l_max"):
        fit.interval(lambda p: p.channel(46, 54).cos2, 0.95)


def test_prior_does_not_erase_ions_that_a_sharp_probe_shows_only_at_the_poles():
    probe = simulate.linear_probe(0.01, 8)
    sample = [simulate.Ring(40, 4, axes=simulate.aligned(0.8), probe=probe)]
    image = draw(sample, 400, 0, "parallel")
    fit = vmijax.align(image, draw(simulate.probe_only(sample), 1e5, 1), geometry="parallel")
    assert np.nansum(fit.image.fitted) == pytest.approx(image.sum(), rel=0.08)
    assert not fit.warnings and "probe" in fit.channel(28, 52).warnings[-1]
