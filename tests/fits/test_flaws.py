"""Fits of flawed images, and the causes that warnings name. Any other warning is an error here."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scene import (
    BASIS,
    CENTRE,
    KNOWN,
    PROBES,
    SHAPE,
    TRUTH,
    WINDOWS,
    assert_true,
    doubted,
    draw,
    pair,
    plain,
    rings,
)

import vmijax
from vmijax import simulate
from vmijax._data.frame import Frame
from vmijax._first_look.camera_faults import find_padding
from vmijax._inference import newton

ROWS, COLUMNS = np.indices(SHAPE)
RING = simulate.Ring(30, 2, axes=simulate.anisotropy({2: 1.5}))


def flaws(fit):
    return fit._estimate.views[0].frame.flaws


def test_background_that_ends_at_a_rim_is_no_channel(tmp_path):
    live = np.hypot(ROWS - 66, COLUMNS - 68) < 62
    fit = vmijax.invert(draw([RING], 1e5) + np.random.default_rng(0).poisson(4.0 * live))
    (channel,) = fit.channels()
    assert channel.beta[2] == pytest.approx(1.5, abs=3.5 * channel.beta_err[2])
    fit.save(tmp_path / "fit.h5")
    assert flaws(vmijax.load(tmp_path / "fit.h5")) == flaws(fit) and flaws(fit).rim


def overfilled(radius, level, on_a_camera=False):
    """The frame sees a part of a detector of this radius, which has a flat background."""
    rows, columns = np.indices(np.add(SHAPE, 20)) - 10
    stray = np.random.default_rng(0).poisson(level * (np.hypot(rows - 66, columns - 68) < radius))
    image = np.pad(plain(), 10) + stray
    return (simulate.photograph(image, seed=1) if on_a_camera else image)[10:-10, 10:-10]


@pytest.mark.parametrize("scene", [(84, 4.0), (88, 15.0), (73, 15.0, True)])
def test_a_rim_that_shows_only_towards_the_corners_is_found(scene):
    fit = vmijax.invert(overfilled(*scene))
    assert_true(fit)
    assert fit.flaws.rim == pytest.approx((66, 68, scene[0]), abs=2)


@pytest.mark.parametrize("on_a_camera", [False, True])
def test_padding_that_cuts_a_lit_detector_is_off_the_frame(on_a_camera):
    image = overfilled(80, 4.0, on_a_camera)
    fit = vmijax.invert(np.pad(image, ((0, 25), (40, 3))))
    assert_true(fit, largest_error=0.01)
    assert np.isnan(fit.image.fitted[SHAPE[0] :]).all() and np.isnan(fit.image.fitted[:, :40]).all()


@pytest.mark.parametrize("radius", [12.0, 40.0, 40.99, 60.5])
def test_the_darkness_about_anything_round_is_no_padding(radius):
    disc = np.hypot(ROWS - 66, COLUMNS - 68) < radius
    for image in (1.0 * disc, draw([simulate.Ring(radius, 0.7)], 1e6)):
        assert not find_padding(Frame(image)).any()


def test_background_is_found_in_a_narrow_gap_between_ring_and_rim():
    live = np.hypot(ROWS - CENTRE[0] - 2, COLUMNS - CENTRE[1] + 2) < 61
    ring = simulate.Ring(46, 2, axes=simulate.anisotropy({2: 1.5}))
    fit = vmijax.invert(draw([ring], 3e5) + np.random.default_rng(0).poisson(30.0 * live))
    (channel,) = fit.channels()
    assert channel.beta[2] == pytest.approx(1.5, abs=3.5 * channel.beta_err[2])


def test_svd_leaves_out_the_shells_that_a_rim_hardly_shows():
    rim = (CENTRE[0] + 6, CENTRE[1] + 4, 55)
    haze = simulate.Ring(56, 8, share=0.004)
    image = draw([simulate.Ring(38, 2, axes=RING.axes), haze], 2e6)
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        default, linear = (
            vmijax.invert(image, rim=rim, method=method).channel(30, 46)
            for method in ("gradient", "svd")
        )
    assert linear.beta_err[2] < 1.5 * default.beta_err[2]
    assert linear.beta[2] == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_flat_image_of_a_perpendicular_probe_has_no_rim(seed):
    sample = [simulate.Ring(48, 2.5, axes=simulate.aligned(0.34), probe=PROBES[1])]
    images = draw(sample, 1e4, seed, "perpendicular"), draw(simulate.probe_only(sample), 1e5, 9)
    fit = vmijax.align(*images, geometry="perpendicular")
    assert fit.flaws.rim is None
    assert_true(fit, [0.34], largest_error=0.01, windows=WINDOWS[1:])


@pytest.mark.parametrize("count", [3e4, 1e6])
def test_flawless_ring_as_sharp_as_a_pixel_draws_no_warning(count):
    ring = simulate.Ring(28, 0.6, axes=simulate.aligned(0.77))
    fit = vmijax.invert(draw([ring], count))
    assert fit.likelihood == "poisson"
    assert fit.channel(24, 32).width == pytest.approx(np.sqrt(0.6**2 + 1 / 12), abs=0.03)


def test_saturated_rings_still_show_the_centre():
    sample = [simulate.Ring(25, 0.6), simulate.Ring(10, 0.6, share=0.4)]
    image = draw(sample, 1.3e4) + np.random.default_rng(0).poisson(0.3, SHAPE)
    fit = doubted("saturated", vmijax.invert, np.minimum(image, 11))
    assert fit.centre == pytest.approx(CENTRE, abs=0.5)


@pytest.mark.parametrize("axis", [0, 90, -25])
def test_saturated_poles_still_show_the_axis(axis):
    sample = [
        simulate.Ring(46, 4, axes=simulate.anisotropy({2: -0.5})),
        simulate.Ring(29, 2, axes=simulate.aligned(0.8)),
        simulate.Ring(18, 0.7, share=0.5),
    ]
    image = np.minimum(draw(sample, 5e4, axis=axis), 16)
    fit = doubted("saturated", vmijax.invert, image, axis="auto")
    assert fit.axis == pytest.approx(axis, abs=3) and len(fit.warnings) == 1


def test_axis_is_judged_again_after_the_first_fit(monkeypatch):
    def across(views, *_):
        return [replace(view, detector=replace(view.detector, axis=90.0)) for view in views]

    monkeypatch.setattr("vmijax._fitting.preparation.choose_axes", across)
    assert vmijax.invert(draw([RING], 1e5), axis="auto").axis == pytest.approx(0, abs=1)


def test_flashes_are_found_on_a_small_picture():
    picture = simulate.photograph(draw([RING], 2e4), spot=1.0)[20:110, 70:115]
    fit = vmijax.invert(picture, centre=(44.3, 0.6))
    assert "in flashes of" in fit.summary()
    assert 0.5 < fit.channel(22, 38).counts_err / (200 * np.sqrt(1.49 * 2 * 2e4)) < 2


def test_a_background_in_one_image_is_sought_in_the_other():
    aligned, probe = pair()
    lit = aligned + np.random.default_rng(0).poisson(1.0, SHAPE)
    fit = vmijax.align(lit, probe, geometry="parallel", **KNOWN)
    assert sorted(fit.parameters.detector.values()) == pytest.approx([0, 1], abs=0.05)
    assert_true(fit)


def test_the_centre_settles_on_a_half_that_has_one_end_of_the_axis():
    sample = [simulate.Ring(38, 1.3, axes=simulate.aligned(0.73)), simulate.Ring(22, 1.6)]
    fit = vmijax.invert(draw(sample, axis=90)[:, 70:], axis="auto")
    assert fit.centre == pytest.approx((64.3, 0.6), abs=0.4)


def test_saturated_image_warns_and_is_still_true():
    images = [np.minimum(plain(seed=seed), 70) for seed in range(6)]
    fits = [doubted("saturated at 70", vmijax.invert, image, **KNOWN) for image in images]
    assert all(len(fit.warnings) == 1 for fit in fits)
    misses = [np.subtract([c.cos2 for c in fit._measured(WINDOWS)], TRUTH) for fit in fits]
    assert np.abs(np.mean(misses, axis=0)).max() < 0.004  # kept as they are, they cost 0.04


@pytest.mark.parametrize("seed", range(2))
def test_saturated_poles_of_a_lone_ring_get_enough_orders(seed):
    image = draw([simulate.Ring(40, 1.5, axes=simulate.aligned(0.94))], 1e6, seed=seed)
    fit = doubted("saturated", vmijax.invert, np.minimum(image, int(0.4 * image.max())))
    (channel,) = fit._measured([(34, 46)])
    assert channel.cos2 == pytest.approx(0.94, abs=min(3.5 * channel.cos2_err, 0.002))


@pytest.mark.parametrize("over_the_peak", [2, 20])
def test_pixels_stuck_at_full_scale_are_left_out(over_the_peak):
    image = draw([simulate.Ring(45, 2, axes=simulate.aligned(0.9))], 3e5)
    stuck = tuple(np.random.default_rng(0).integers(0, SHAPE, (60, 2)).T)
    image[stuck] = over_the_peak * image.max()
    fit = doubted("saturated", vmijax.invert, image)
    assert len(fit.warnings) == 1 and not fit._estimate.views[0].frame.used[stuck].any()
    (channel,) = fit.channels()
    assert channel.cos2 == pytest.approx(0.9, abs=min(3.5 * channel.cos2_err, 0.002))


def test_bright_slice_far_beyond_the_bounds_is_fitted_and_doubted():
    down, right = ROWS - CENTRE[0], COLUMNS - CENTRE[1]
    radius = np.hypot(down, right)
    mean = 1e5 * (np.exp(-((radius - 40) ** 2) / 8) * (down / radius) ** 2 + 0.01)
    options = {"centre": CENTRE, "r_max": 56, "k_max": 28, "l_max": 16, "rim": None}
    image = np.random.default_rng(0).poisson(mean)
    assert doubted("negative", vmijax.invert, image, efficiency="uniform", **options).converged


def test_a_start_that_stays_beyond_the_bounds_is_refused(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_ITERATIONS", 1)
    radius = np.hypot(ROWS - CENTRE[0], COLUMNS - CENTRE[1])
    image = np.random.default_rng(0).poisson(1e4 * np.exp(-((radius - 40) ** 2) / 8))
    with pytest.raises(vmijax.InputError, match="no start"):
        vmijax.invert(image, centre=CENTRE, rim=None)
    doubted("dark inside", vmijax.invert, image, centre=CENTRE, rim=None, method="svd")


def test_ions_at_rest_spoil_nothing():
    spot = draw([simulate.Ring(0, 1)], 3e4)
    aligned, probe = pair()
    fit = vmijax.align(aligned + spot, probe + spot, geometry="parallel", **BASIS)
    assert flaws(fit).spot
    assert_true(fit)


def test_half_an_image():
    fit = vmijax.invert(plain()[:, 70:])
    assert fit.centre == pytest.approx((CENTRE[0], CENTRE[1] - 70), abs=0.25)
    assert_true(fit, largest_error=0.01)


def test_what_is_given_is_left_out_and_what_is_off_is_kept():
    image = np.minimum(plain(), 70)
    options = {"rim": (60, 70, 55), "spot": 4, "saturation": None, "method": "svd"}
    with pytest.warns(vmijax.FitWarning):
        fit = vmijax.invert(image, **KNOWN | options)
    beyond = np.hypot(ROWS - 60, COLUMNS - 70) >= 55
    within = np.hypot(ROWS - CENTRE[0], COLUMNS - CENTRE[1]) < 4
    np.testing.assert_array_equal(np.isnan(fit.image.data), beyond | within)


@pytest.mark.parametrize(
    "option",
    [
        {"rim": 60},
        {"rim": (1, 2)},
        {"rim": (60, 60, -1)},
        {"rim": (900, 900, 5)},
        {"saturation": "yes"},
        {"spot": -1},
        {"spot": True},
    ],
)
def test_bad_options_are_refused(option):
    with pytest.raises(vmijax.InputError, match=next(iter(option))):
        vmijax.invert(plain(1e4), **option)


@pytest.mark.parametrize("axis", [90, 30])
def test_axis_that_was_not_given_is_named(axis):
    fit = doubted(f"prefers an axis of {axis} ", vmijax.invert, plain(axis=axis), **KNOWN)
    assert "auto" in fit.warnings[0]


def test_slice_is_named():
    ions = simulate.ions(rings(), 1e6)
    image = simulate.image(ions[np.abs(ions[:, 0]) < 3], SHAPE, CENTRE)
    doubted("If it is a slice", vmijax.invert, image, **KNOWN)


def test_negative_is_named_or_refused():
    counts = draw([RING], 5e4)
    with pytest.raises(vmijax.InputError, match="a negative"):
        vmijax.invert(counts.max() - counts)
    grey = 200 - counts + np.random.default_rng(0).normal(0, 2, SHAPE)
    doubted("a negative", vmijax.invert, grey, **KNOWN)


def test_ellipse_that_was_not_fitted_is_named():
    doubted('ellipse="auto"', vmijax.invert, plain(ellipse=(1.05, 40)), **KNOWN)
