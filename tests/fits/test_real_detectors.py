"""Error bars on worn, distorting and photographing detectors."""

import csv
import functools
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scene import KNOWN, OUTER, SHAPE, TRUTH, WINDOWS, doubted, draw, pair, plain

import vmijax
from vmijax import simulate


def wear(seed):
    return simulate.worn(SHAPE, 0.06, 9, seed=seed)


@functools.cache
def worn_fit():
    return vmijax.align(*pair(count=1e6, efficiency=wear(0)), geometry="parallel", **KNOWN)


def rms_miss(fits):
    """In error bars."""
    channels = [zip(fit._measured(WINDOWS), TRUTH, strict=True) for fit in fits]
    return np.sqrt(np.mean([[((c.cos2 - t) / c.cos2_err) ** 2 for c, t in z] for z in channels]))


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_error_bars_cover_wear_unless_it_is_ruled_out():
    images = [plain(1e6, seed, efficiency=wear(seed)) for seed in range(8)]
    fits = [vmijax.invert(image, **KNOWN) for image in images]
    assert 0.5 < rms_miss(fits) < 1.6 and not any(fit.warnings for fit in fits)
    counting = [vmijax.invert(image, efficiency="uniform", **KNOWN) for image in images]
    assert rms_miss(counting) > 4 and counting[0].efficiency is None


def test_a_flawless_detector_costs_nothing():
    fits = [vmijax.invert(plain(), efficiency=kind, **KNOWN) for kind in ("auto", "uniform")]
    assert fits[0].channel(*OUTER).cos2_err == pytest.approx(fits[1].channel(*OUTER).cos2_err)


def test_the_map_follows_the_wear_that_breaks_the_symmetry():
    found, true = worn_fit().efficiency, np.log(wear(0))
    lit = worn_fit().image.fitted > 5
    assert np.corrcoef(np.log(found.map[lit]), true[lit])[0, 1] > 0.6
    assert found.depth == pytest.approx(0.06, rel=0.5)


@pytest.mark.parametrize("seed", [6, 9])
def test_wear_on_a_broad_cloud_does_not_hold_the_centre_off(seed):
    probe, shape, centre = simulate.linear_probe(0.15, 4), (136, 136), (67.4, 66.7)
    sample = [simulate.Ring(36, 7, axes=simulate.aligned(0.3), probe=probe)]
    clouds = (
        simulate.ions(sample, 1e6, geometry="perpendicular"),
        simulate.ions(simulate.probe_only(sample), 1e6, seed=1),
    )
    efficiency = simulate.worn(shape, 0.07, 15, seed=seed)
    images = [simulate.image(cloud, shape, centre, efficiency=efficiency) for cloud in clouds]
    fit = vmijax.align(*images, geometry="perpendicular")
    assert fit.centre == pytest.approx(centre, abs=0.25) and fit.efficiency.depth < 0.15
    channel = fit.channel(18, 54)
    assert channel.cos2 == pytest.approx(0.3, abs=min(3 * channel.cos2_err, 0.03))


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_wear_on_half_an_image_counts_although_it_looks_like_a_shift():
    ions = simulate.ions([simulate.Ring(32, 4, axes=simulate.anisotropy({2: 1.0}))], 6e5, seed=16)
    efficiency = simulate.worn((130, 130), 0.08, 25, seed=6)
    image = simulate.image(ions, (130, 130), (64.3, 65.6), efficiency=efficiency)
    channel = vmijax.invert(image[:, :72]).channel(15, 50)
    assert abs(channel.beta[2] - 1) < 3 * channel.beta_err[2] < 0.5


def test_a_centre_that_is_fitted_again_keeps_the_pixels_that_show_the_background(tmp_path):
    image = plain(1e6, efficiency=wear(0)) + np.random.default_rng(0).poisson(2, SHAPE)
    fit = vmijax.invert(image, r_max=56, background="auto")
    fit.save(tmp_path / "fit.h5")
    assert fit.efficiency is not None
    np.testing.assert_allclose(fit.image.fitted, vmijax.load(tmp_path / "fit.h5").image.fitted)


def test_orientation_is_not_taken_for_wear():
    sample = [simulate.Ring(48, 2.5, axes=simulate.anisotropy({1: 0.4, 2: 0.8}))]
    channel = vmijax.invert(draw(sample, 1e6, efficiency=wear(1)), odd=True).channel(*OUTER)
    assert abs(channel.beta[1] - 0.4) < 3 * channel.beta_err[1] < 0.2


def test_the_budget_is_in_every_output(tmp_path):
    fit = worn_fit()
    budget = fit.channel(*OUTER).budget
    assert sum(budget.values()) == pytest.approx(1) and min(budget.values()) > 0
    assert fit.propagate(lambda p: p.channel(*OUTER).cos2).budget == pytest.approx(budget)
    assert "detector share" in fit.summary()
    fit.to_csv(tmp_path / "fit.csv", [OUTER])
    (row,) = csv.DictReader((tmp_path / "fit.csv").read_text("utf-8-sig").splitlines())
    assert {name: float(row[f"{name}_share"]) for name in budget} == pytest.approx(budget)
    fit.save(tmp_path / "fit.h5")
    loaded = vmijax.load(tmp_path / "fit.h5")
    assert loaded.channel(*OUTER).budget == budget
    np.testing.assert_array_equal(loaded.efficiency.map, fit.efficiency.map)
    titles = [ax.get_title() for ax in vmijax.plots.report(fit, figure=Figure()).axes]
    assert any("efficiency" in title for title in titles)


def test_distortion_is_warned_of_and_then_fitted():
    ring = simulate.Ring(48, 0.7, axes=simulate.anisotropy({2: 1.0}))
    image = draw([ring], distortion={3: (0.01, 20), 4: (0.015, 0)})
    doubted("distortion", vmijax.invert, image)
    fit = vmijax.invert(image, distortion="auto")
    channel = fit.channel(44, 52)
    assert channel.beta[2] == pytest.approx(1, abs=3.5 * channel.beta_err[2])
    assert channel.width < 0.85
    assert fit.distortion[3] == pytest.approx((0.01, 20), rel=0.1)
    assert fit.distortion[4][0] == pytest.approx(0.015, abs=3.5 * fit.distortion_err[4][0])


def test_error_bars_cover_a_cameras_flashes(tmp_path):
    images = [simulate.photograph(plain(5e4, seed), spot=1.5) for seed in range(8)]
    fits = [vmijax.invert(image, **KNOWN) for image in images]
    assert 0.5 < rms_miss(fits) < 1.6
    assert fits[0]._estimate.views[0].noise.spot == pytest.approx(1.5, rel=0.25)
    fits[0].save(tmp_path / "fit.h5")
    assert vmijax.load(tmp_path / "fit.h5").summary() == fits[0].summary()


@pytest.mark.parametrize("spot", [2.0, 2.6])
def test_the_shot_noise_of_its_light_does_not_hide_a_wide_flash(spot):
    light = simulate.photograph(plain(1e5), spot=spot, brightness=100, offset=0, read_noise=0)
    image = np.random.default_rng(0).poisson(light) + np.random.default_rng(1).normal(100, 3, SHAPE)
    fit = vmijax.invert(image, **KNOWN)
    assert fit._estimate.views[0].noise.spot == pytest.approx(spot, rel=0.2)
    assert 0.75 < fit.channel(0, 60).counts_err / (100 * np.sqrt(1.49 * 1e5)) < 1.5


def test_a_few_large_blocks_at_a_soft_rim_give_no_negative_variance():
    rows, columns = np.indices(shape := (100, 100))
    sample = [
        simulate.Ring(39.7, 2, axes=simulate.anisotropy({2: 1.1})),
        simulate.Ring(31, 1.1, 0.7),
        simulate.Ring(22, 1.7, 1.1),
    ]
    rng = np.random.default_rng(11)
    haze = rng.poisson(54 * (np.hypot(rows - 50, columns - 50) < 49))
    counts = draw(sample, 1.4e6, 11, shape=shape, centre=(53.4, 48.5)).astype(int) + haze
    light = rng.poisson(simulate.photograph(counts, spot=1.8, offset=0, read_noise=0))
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        fit = vmijax.invert(light + rng.normal(100, 3, shape))
    assert np.nanmin(fit.image.sigma) > 3
    assert fit.centre == pytest.approx((53.4, 48.5), abs=0.5)


def test_scans_and_models_take_a_worn_camera():
    aligned, probe = (simulate.photograph(i, spot=1.2) for i in pair(efficiency=wear(2)))
    options = KNOWN | {"geometry": "parallel"}
    trace = vmijax.align([aligned, aligned], probe, **options).channel(*OUTER)
    assert abs(trace.cos2[0] - TRUTH[1]) < 3.5 * trace.cos2_err[0] < 0.05
    _, line = vmijax.align(aligned, probe, **options).lines([27, 48])
    assert abs(line.cos2 - TRUTH[1]) < 3.5 * line.cos2_err < 0.05
