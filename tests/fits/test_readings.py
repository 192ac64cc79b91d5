"""Automatic choices that a search alone gets wrong. Any warning not asked for is an error here."""

import ast
import re

import numpy as np
import pytest
from scene import CENTRE, KNOWN, OUTER, PROBES, SHAPE, assert_true, doubted, draw, pair, plain

import vmijax
from vmijax import simulate
from vmijax._fitting import resolution
from vmijax._results.detector_doubts import _wanted_ripples

ROWS, COLUMNS = np.indices(SHAPE)
RADIUS = np.hypot(ROWS - CENTRE[0], COLUMNS - CENTRE[1])


def ring(radius, width, beta=0.0, share=1.0):
    return simulate.Ring(radius, width, share, simulate.anisotropy({2: beta}))


def dark(level, seed=0):
    return np.random.default_rng(seed).poisson(level)


def blob(row, column, width):
    return np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * width**2))


@pytest.mark.parametrize(("count", "axis"), [(4e3, 0), (1e5, 0), (3e4, 90)])
def test_centre_lies_between_two_lobes(count, axis):
    image = draw([simulate.Ring(34, 7, axes=simulate.aligned(0.93))], count, axis=axis)
    fit = vmijax.invert(image, axis=axis)
    assert fit.centre == pytest.approx(CENTRE, abs=0.7)
    assert_true(fit, [0.93], windows=[(10, 58)])


def test_hot_spot_of_one_image_is_left_out_of_both():
    aligned, probe = pair(count=1e5)
    fit = vmijax.align(aligned, probe + dark(300 * blob(40, 100, 1.4)), geometry="parallel")
    assert np.isnan([fit.image.data[40, 100], fit.probe_image.data[40, 100]]).all()
    assert "blemishes" in fit.summary()


@pytest.mark.parametrize("offset", [(-20, 25), (-3, 2)], ids=["far out", "beside the centre"])
@pytest.mark.parametrize("full_scale", [np.inf, 150], ids=["whole", "saturated"])
@pytest.mark.filterwarnings("ignore:.*is saturated")
def test_hot_spot_goes_with_its_skirt(offset, full_scale):
    image = draw([simulate.Ring(45, 5, axes=simulate.aligned(0.8))], 3e4)
    spot = 2000 * blob(*np.add(CENTRE, offset), 1.4)
    fit = vmijax.invert(np.minimum(image + dark(spot), full_scale))
    assert spot[np.isfinite(fit.image.data)].max() < 10
    assert_true(fit, [0.8], windows=[(30, 60)])


def test_small_oriented_ring_is_no_hot_spot():
    lobe = simulate.Ring(7, 1, 0.2, simulate.anisotropy({1: 1.5, 2: 0.6}))
    fit = doubted("set odd", vmijax.invert, draw([ring(45, 5), lobe], 1e5))
    assert fit.flaws.blemishes == 0


def test_ions_at_rest_a_pixel_off_the_centre_are_a_spot():
    at_rest = 1500 * blob(*np.add(CENTRE, 0.7), 1.0)
    flaws = vmijax.invert(draw([ring(45, 5)], 1e5) + dark(at_rest)).flaws
    assert flaws.blemishes == 0 and flaws.spot_counts == pytest.approx(at_rest.sum(), rel=0.05)


def test_hot_spot_of_one_list_of_hits_is_left_out_of_both():
    sample = [simulate.Ring(40, 3, axes=simulate.aligned(0.8), probe=PROBES[0])]
    aligned = simulate.ions(sample, 1e4, geometry="parallel")
    probe = simulate.ions(simulate.probe_only(sample), 2e4, seed=1)
    hot = np.random.default_rng(0).normal((0, 17, 22), 1, (300, 3))
    lists = (vmijax.Hits(ions[:, 1], ions[:, 2]) for ions in (aligned, np.vstack([probe, hot])))
    fit = vmijax.align(*lists, geometry="parallel", k_max=24)
    assert fit.flaws.blemishes > 0
    assert_true(fit, [0.8], largest_error=0.02, windows=[(30, 50)])


def test_fit_raises_its_own_l_max(monkeypatch):
    monkeypatch.setattr(resolution, "highest_order", lambda detail: 0)
    fit = vmijax.invert(draw([simulate.Ring(45, 3, axes=simulate.aligned(0.85))], 1e5))
    assert fit.basis.l_max > 8
    assert_true(fit, [0.85], windows=[OUTER])


@pytest.mark.parametrize("seed", range(4))
def test_two_faint_outer_rings_are_no_rim(seed):
    sample = [ring(15, 1, 0.7, 2), ring(41, 1.4, -0.3, 0.5), ring(47, 1.3, 0.2)]
    assert vmijax.invert(draw(sample, 2200, seed)).flaws.rim is None


@pytest.mark.parametrize("beta_1", [0.8, 1.0])
def test_the_dim_side_of_an_oriented_ring_is_no_rim(beta_1):
    image = draw([simulate.Ring(48, 2.5, axes=simulate.anisotropy({1: beta_1}))], 2e5, seed=4)
    assert vmijax.invert(image, odd=True).flaws.rim is None


def test_faint_background_inside_a_rim_is_no_signal():
    image = draw([simulate.Ring(40, 3, axes=simulate.aligned(0.9))], 2e4)
    fit = vmijax.invert(image + dark(0.08 * (np.hypot(ROWS - 66, COLUMNS - 68) < 68)))
    assert fit.background == pytest.approx(0.08, rel=0.2)
    assert_true(fit, [0.9], windows=[(30, 50)])


def test_rim_of_a_very_uneven_background_is_found():
    stray = (1 + 14 * blob(112, 116, 22)) * (np.hypot(ROWS - 66, COLUMNS - 68) < 62)
    image = draw([ring(50, 0.7, 1.5), ring(27, 16, 0, 3)], 6e4, seed=1) + dark(stray, seed=1)
    fit = vmijax.invert(image)
    assert fit.flaws.rim == pytest.approx((66, 68, 62), abs=2)


@pytest.mark.parametrize("seed", range(3))
def test_few_hundred_stray_ions_inside_a_rim_are_no_haze(seed):
    image = draw([simulate.Ring(40, 2, axes=simulate.aligned(0.9))], 4e3, seed)
    fit = vmijax.invert(image + dark(0.05 * (np.hypot(ROWS - 66, COLUMNS - 68) < 64), seed))
    assert fit.flaws.rim == pytest.approx((66, 68, 64), abs=2)
    assert_true(fit, [0.9], largest_error=0.012, windows=[(30, 50)])


@pytest.mark.parametrize("seed", range(3))
def test_faint_outermost_line_is_no_rim(seed):
    image = draw([ring(30, 2, 1, 40), ring(52, 2.5)], 1e4, seed)
    fit = vmijax.invert(image)
    assert fit.flaws.rim is None
    assert fit.channel(44, 60).counts == pytest.approx(1e4 / 41, rel=0.3)


@pytest.mark.filterwarnings("ignore:.*within the detector's rim")
@pytest.mark.parametrize("seed", range(4))
def test_faint_outer_doublet_is_no_rim(seed):
    sample = [ring(25, 2, 1, 150), ring(50, 2), ring(58, 1)]
    assert vmijax.invert(draw(sample, 3e4, seed)).flaws.rim is None


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_edge_of_one_image_does_not_cut_off_the_rings_of_the_other():
    probe = draw([ring(27, 2)], 2e4) + dark(3 * (np.hypot(ROWS - 66, COLUMNS - 68) < 44))
    fit = vmijax.align(draw([ring(27, 2), ring(55, 2)], 3e4, 1), probe, geometry="parallel")
    assert np.isnan(fit.probe_image.data[RADIUS > 50]).all()
    assert np.isfinite(fit.image.data[np.abs(RADIUS - 55) < 2]).all()


def test_noise_does_not_pin_the_centre_of_a_faint_broad_ring():
    fit = vmijax.invert(draw([simulate.Ring(36, 9, axes=simulate.aligned(0.85))], 3e3, seed=100))
    assert np.all(np.abs(np.subtract(fit.centre, CENTRE)) < 3.5 * np.array(fit.centre_err))


def test_bright_sloping_ring_that_the_frame_cuts_unevenly_keeps_its_centre():
    def axes(cosine, s):
        return np.exp(np.maximum(5.6 + 1.2 * s, 0) * (cosine**2 - 1))

    centre = (73.3, 76.8)
    image = draw([simulate.Ring(58, 10, axes=axes)], 2e6, shape=(145, 156), centre=centre)
    assert vmijax.invert(image).centre == pytest.approx(centre, abs=0.05)


def test_ripples_of_noise_go_and_a_sharp_line_stays():
    fit = vmijax.invert(draw([ring(25, 6), ring(50, 1)], 2e4), centre=CENTRE, r_max=60, k_max=60)
    (pilot,) = fit._groundwork.preparation.samples
    before = pilot.cloud.coefficients[:, 0]
    after = pilot.equations.without_ripples(pilot.cloud.coefficients)[:, 0]
    rough, smooth = (np.std(np.diff(each[10:35], 2)) for each in (before, after))
    assert smooth < rough / 2
    np.testing.assert_array_equal(after[49:52], before[49:52])


def test_cloud_that_overfills_the_detector_says_so():
    image = draw([ring(48, 12, 0.3)], 2e5) * (np.hypot(ROWS - 66, COLUMNS - 68) < 59)
    fit = doubted("run off", vmijax.invert, image)
    assert fit.centre == pytest.approx(CENTRE, abs=1)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_weak_broad_cloud_on_its_side_is_found_or_doubted():
    image = draw([ring(24, 5, 0.3), ring(35, 10, 0.15)], 4e4, axis=90)
    fit = vmijax.invert(image, axis="auto")
    assert abs(abs(fit.axis) - 90) < 10 or "as well as" in fit.warnings[0]


def test_stray_light_is_added_and_not_multiplied(tmp_path):
    sample = [ring(38, 1, -0.6), ring(50, 1, 1.5), ring(25, 12, 0, 2)]
    fit = vmijax.invert(draw(sample, 1e5) + dark(12 * blob(110, 118, 24)))
    assert "stray counts" in fit.summary() and not (fit.efficiency and fit.efficiency.depth > 0.05)
    outer = fit.channel(46, 54)
    assert outer.beta_err[2] < 0.2 and outer.beta[2] == pytest.approx(1.4, abs=0.2)
    fit.save(tmp_path / "fit.h5")
    np.testing.assert_array_equal(vmijax.load(tmp_path / "fit.h5").image.fitted, fit.image.fitted)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_too_much_subtracted_on_one_side_leaves_the_centre():
    live = np.hypot(ROWS - 66, COLUMNS - 69) < 62
    image = draw([ring(20, 6, 0.4)], 2e5) / 10 - dark((0.6 + 5 * blob(95, 40, 22)) * live)
    assert vmijax.invert(image).centre == pytest.approx(CENTRE, abs=0.7)


def test_ellipse_along_the_axis_is_named_and_the_advice_helps():
    image = draw([ring(48, 0.7), ring(54, 0.7)], 6e4, ellipse=(1.03, 90))
    before = doubted('ellipse="auto"', vmijax.invert, image).channel(45, 51)
    assert vmijax.invert(image, ellipse="auto").channel(45, 51).width < 0.9 * before.width


def test_a_single_shot_has_too_few_ions():
    fit = doubted("too few ions", vmijax.invert, draw([ring(40, 8)], 60))
    assert len(fit.warnings) == 1


def test_single_flashes_on_an_uneven_offset_are_too_few_ions():
    rng = np.random.default_rng(0)
    flashes = sum(40 * blob(*rng.uniform(10, 118, 2), 1.0) for _ in range(25))
    offset = 100 + 2 * blob(70, 60, 30) + rng.normal(0, 3, ROWS.shape)
    doubted("too few ions", vmijax.invert, np.rint(flashes + offset))


@pytest.mark.parametrize("mark", [2**31 - 1, -(2**31)])
def test_mark_of_a_bad_pixel_is_left_out(mark):
    image = plain(3e4)
    image[90, 30] = mark
    fit = vmijax.invert(image)
    assert fit.flaws.blemishes == 1 and fit.likelihood == "poisson"


def test_hits_have_the_error_bars_of_their_image():
    ions = simulate.ions([simulate.Ring(40, 4, axes=simulate.aligned(0.95))], 2e4)
    hits = vmijax.Hits(CENTRE[1] + ions[:, 1], CENTRE[0] - ions[:, 2])
    forms = hits, simulate.image(ions, SHAPE, CENTRE)
    listed, counted = (vmijax.invert(each).channel(25, 55) for each in forms)
    assert listed.cos2_err < 1.4 * counted.cos2_err


@pytest.mark.parametrize("longer", [1, 10])
def test_noise_of_a_background_image_is_no_bias(longer):
    gas = 12 * np.exp(-RADIUS / 25)
    raw = [image + dark(gas, seed) for seed, image in enumerate(pair(count=1e5))]
    runs = [dark(longer * gas, seed) / longer for seed in (5, 6)]
    options = KNOWN | {"geometry": "parallel"}
    fit = vmijax.align(*raw, background=runs[0], probe_background=runs[1], **options)
    assert_true(fit, largest_error=0.01)
    exact = vmijax.align(*raw, background=gas, **options)
    assert (exact.likelihood, fit.likelihood) == ("poisson", "gaussian")
    assert fit.channel(*OUTER).cos2_err > exact.channel(*OUTER).cos2_err


def test_offsets_of_a_camera_are_no_noise():
    offsets = np.random.default_rng(0).normal(100, 5, SHAPE).round()
    fit = vmijax.invert(plain(1e5) + offsets, background=offsets, **KNOWN)
    assert fit._estimate.views[0].frame.background_variance is None
    assert_true(fit)


def test_subtracted_background_leaves_its_noise_and_no_warning():
    gas = 60 * np.exp(-RADIUS / 12)
    assert_true(vmijax.invert(plain(1e5) + dark(gas, 1) - dark(gas, 2)), largest_error=0.01)


@pytest.mark.parametrize("geometry", ["perpendicular", "parallel"])
def test_round_probe_image_is_named(geometry):
    sample = [simulate.Ring(45, 3, axes=simulate.aligned(0.6), probe=PROBES[0])]
    images = (
        draw(sample, 1e5, 0, geometry),
        draw(simulate.probe_only(sample), 1e5, 0, "perpendicular"),
    )
    fit = doubted("probe image is round", vmijax.align, *images, geometry=geometry)
    assert len(fit.warnings) == 1


def test_polar_image_is_named():
    profile = sum(np.exp(-((COLUMNS - at) ** 2) / 120) for at in (40, 95))
    image = dark(40 * profile * (1 + 0.4 * np.cos(4 * np.pi * ROWS / SHAPE[0])))
    doubted("polar image", vmijax.invert, image, k_max=24, l_max=8)


def scattered(ions, seed):
    """Three in four by 8 degrees, and the rest by 30."""
    rng, speed = np.random.default_rng(seed), np.linalg.norm(ions, axis=1, keepdims=True)
    variance = np.radians(np.where(rng.random(speed.shape) < 0.25, 30, 8)) ** 2
    cosine = 1 + variance * np.log1p(rng.random(speed.shape) * np.expm1(-2 / variance))
    across = np.cross(ions, rng.normal(size=ions.shape))
    across *= speed / np.linalg.norm(across, axis=1, keepdims=True)
    return simulate.image(cosine * ions + np.sqrt(1 - cosine**2) * across, SHAPE, CENTRE)


def droplet(degrees):
    shares, variances = np.array([0.75, 0.25]), np.radians([8, 30]) ** 2
    return shares / variances @ np.exp((np.cos(np.radians(degrees)) - 1) / variances)


def test_recoil_of_another_shape_is_named_and_can_be_given(tmp_path):
    sample = [simulate.Ring(45, 3, axes=simulate.aligned(0.8), probe=PROBES[0])]
    images = {
        name: scattered(simulate.ions(sample, 2e5, geometry=name, seed=seed), seed)
        for seed, name in enumerate(("parallel", "perpendicular"))
    }
    probe = scattered(simulate.ions(simulate.probe_only(sample), 2e5, seed=2), 2)
    doubted("another shape", vmijax.align, images, probe, recoil="auto", **KNOWN)
    fit = vmijax.align(images, probe, recoil=droplet, **KNOWN | {"l_max": 14})
    assert_true(fit, [0.8], windows=[(33, 57)])
    fit.save(tmp_path / "fit.h5")
    np.testing.assert_array_equal(vmijax.load(tmp_path / "fit.h5").image.fitted, fit.image.fitted)
    saved = vmijax.align(
        images["parallel"], fit.probe, geometry="parallel", recoil=droplet, **KNOWN
    )
    assert_true(saved, [0.8], largest_error=0.01, windows=[(33, 57)])


@pytest.mark.parametrize(
    ("density", "message"),
    [(lambda a: -1.0, "no density"), (lambda a: np.sin(np.radians(a)) * droplet(a), "sin")],
)
def test_recoil_that_is_no_density_is_refused(density, message):
    with pytest.raises(vmijax.InputError, match=message):
        vmijax.align(*pair(count=1e4), geometry="parallel", recoil=density)


@pytest.mark.parametrize("count", [3e3, 1e4, 3e4])
def test_outer_ring_that_fades_at_its_poles_is_no_rim(count):
    sample = [ring(17, 1.3, -1, 3.5e5), ring(35, 1.6, 2, 7e4), ring(53, 1.6, -1, count)]
    fit = vmijax.invert(draw(sample, 4.2e5 + count))
    outer = fit.channel(45, 61)
    assert fit.flaws.rim is None
    assert outer.counts == pytest.approx(count, abs=3.5 * outer.counts_err)


def test_background_is_fitted_where_a_ring_comes_near_the_rim():
    image = draw([simulate.Ring(53, 1.5, axes=simulate.aligned(0.8))], 2e4) + dark(2 + 0 * RADIUS)
    fit = vmijax.invert(image * (np.hypot(ROWS - 65, COLUMNS - 70) < 62))
    assert fit.background == pytest.approx(2, rel=0.05)
    assert_true(fit, [0.8], 0.01, windows=[(48, 58)])


def test_edge_that_may_be_a_rim_is_named_with_advice_that_helps():
    image = draw([ring(46, 1.5, 1)], 3000) + dark(0.6 * (RADIUS < 56))
    doubt = doubted("If it is the rim", vmijax.invert, image).warnings[0]
    rim = ast.literal_eval(re.search(r"rim=(\(.*?\))", doubt)[1])
    assert vmijax.invert(image, rim=rim).background == pytest.approx(0.6, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_background_image_draws_no_warning(seed):
    gas = 0.03 + 0.3 * blob(55, 75, 20)
    image = draw([ring(33, 4, 1)], 2e4, seed) + dark(gas, seed)
    fit = vmijax.invert(image, background=5.0 * dark(gas / 5, seed + 10))
    assert_true(fit, [7 / 15], windows=[(15, 50)])


@pytest.mark.parametrize(("cos2", "crossed"), [(0.7, False), (0.2, True)])
def test_axes_under_a_circular_probe_are_found_or_doubted(cos2, crossed):
    sample = [simulate.Ring(40, 4, axes=simulate.aligned(cos2), probe=lambda c: 1.3 - c**2)]
    image = draw(sample, 4e3, 1, "circular", axis=-23)
    images = image, draw(simulate.probe_only(sample), 4e3, 2, axis=-23)
    if crossed:
        doubted("which cross", vmijax.align, *images, geometry="circular", axis="auto")
    else:
        fit = vmijax.align(*images, geometry="circular", axis="auto")
        assert fit.axis == pytest.approx(-23, abs=4)


def test_basis_that_is_too_coarse_is_named_with_advice_that_helps():
    image = draw([ring(40, 2, 1)], 3e5)
    doubted("k_max=28", vmijax.invert, image, r_max=60, k_max=14)
    assert_true(vmijax.invert(image, r_max=60, k_max=28), [7 / 15], windows=[(30, 50)])


@pytest.mark.filterwarnings("ignore:The image ends in an edge")
@pytest.mark.parametrize("seed", range(4))
def test_two_bright_outer_rings_are_no_rim(seed):
    sample = [ring(22, 1.5, 0.6, 2.7e4), ring(38, 1.1, 0.5, 1.8e4)]
    sample += [ring(49, 1.8, 0.1, 3200), ring(55, 1.3, 0.4, 6300)]
    fit = vmijax.invert(draw(sample, 54_500, seed))
    assert fit.channel(44, 60).counts == pytest.approx(9500, rel=0.06)


def test_faint_round_images_prefer_no_axis():
    fits = [vmijax.invert(draw([ring(20, 2.5)], 2000, seed), centre=CENTRE) for seed in range(20)]
    assert not any(fit.warnings for fit in fits)


def test_polar_histogram_is_named_although_its_stripes_pass_for_flaws():
    _, y, z = simulate.ions([ring(40, 2, 1.5), ring(22, 3, -0.5, 0.5)], 2e5).T
    image = np.histogram2d(np.hypot(y, z), np.arctan2(y, z), bins=[np.arange(66), 120])[0]
    assert len(doubted("polar image", vmijax.invert, image).warnings) == 1


def test_broad_cloud_on_its_side_is_doubted_with_advice_that_helps():
    image = draw([ring(30, 11, 0.6)], 5e4, axis=90)
    doubted("axis", vmijax.invert, image)
    assert_true(vmijax.invert(image, axis=90), [1 / 3 + 2 * 0.6 / 15], windows=[(10, 50)])


def test_probe_along_the_other_mirror_line_is_no_wrong_axis():
    sample = [simulate.Ring(40, 3, axes=simulate.aligned(0.36), probe=PROBES[1])]
    image = simulate.image(simulate.ions(sample, 2e5, omega=90, alpha=90), SHAPE, CENTRE)
    fit = vmijax.align(image, draw(simulate.probe_only(sample), 2e5, 1), omega=90, alpha=90)
    assert_true(fit, [0.36], windows=[(30, 50)])


def overfilling(count, offset, seed=0):
    """Behind a soft rim, whose centre lies so many pixels from the cloud's."""
    beyond = np.hypot(ROWS - CENTRE[0], COLUMNS - CENTRE[1] + offset) - 60
    counts = draw([ring(54, 14, 1)], count, seed).astype(int)
    return np.random.default_rng(seed).binomial(counts, 1 / (1 + np.exp(beyond / 0.75)))


@pytest.mark.parametrize("seed", range(2))
def test_tail_of_an_overfilling_cloud_is_no_background(seed):
    fit = doubted("run off", vmijax.invert, overfilling(2e5, 4, seed))
    assert fit.background == 0
    assert fit.channel(30, 53).cos2 == pytest.approx(7 / 15, abs=0.01)


def test_soft_rim_that_shares_the_centre_of_an_overfilling_cloud_is_doubted():
    doubted("If it is the rim", vmijax.invert, overfilling(2e5, 0))


def test_ellipse_is_named_alone_and_not_as_a_wrong_axis():
    image = draw([ring(28, 1.1), ring(42, 1.4, 0.1, 2)], 2e5, ellipse=(1.05, 90))
    assert len(doubted('ellipse="auto"', vmijax.invert, image).warnings) == 1


def test_background_image_of_a_longer_run_is_named():
    gas = 2 * blob(62, 73, 25)
    doubted("Scale that", vmijax.invert, plain(2e4) + dark(gas), background=dark(10 * gas, 1))


def test_cusp_of_slow_ions_does_not_draw_the_basis_of_hits_down_to_their_cells():
    ions = simulate.ions([ring(40, 4, 1)], 1e4)
    rng = np.random.default_rng(0)
    slow = rng.normal(size=(1500, 3))
    slow *= rng.normal(0, 2.5, (1500, 1)) / np.linalg.norm(slow, axis=1, keepdims=True)
    _, y, z = np.vstack([ions, slow]).T
    fit = vmijax.invert(vmijax.Hits(y, -z))
    assert fit.flaws.spot and fit.basis.spacing >= 0.5
    assert_true(fit, [7 / 15], 0.01, windows=[(25, 55)])


def test_ripple_that_is_wider_than_its_ring_is_not_blamed_on_the_basis():
    frame = {"shape": (230, 230), "centre": (114.3, 115.4), "distortion": {4: (0.015, 0)}}
    image = draw([ring(100, 0.7, 1)], 5e5, **frame)
    assert "k_max" not in doubted("distortion", vmijax.invert, image).warnings[0]


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize(("angle", "symmetric"), [(20, True), (35, False)])
def test_ripple_that_keeps_the_mirror_lines_counts_only_if_it_is_large(angle, symmetric):
    image = draw([ring(44, 4, 1)], 3e5, axis=20, distortion={6: (0.012, angle)})
    posterior = vmijax.invert(image, axis=20, efficiency="uniform")._estimate.posterior()
    (any_kind, _, large), (askew, _, small) = _wanted_ripples(posterior, odd=False)
    assert any_kind > 50 and large > 2 * small
    assert (askew < 30) == symmetric
