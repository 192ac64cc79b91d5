"""Channels as broad as a real Coulomb explosion's, up to the frame's edge and beyond it."""

import numpy as np
import pytest
from scene import assert_true, doubted, draw

import vmijax
from vmijax import simulate

FRAME = {"shape": (145, 156), "centre": (73.3, 76.8)}


def watson(kappa, slope=0.0):
    return lambda cosine, s: np.exp(np.maximum(kappa + slope * s, 0.0) * (cosine**2 - 1))


def images(sample, count=1e6, seed=0):
    return (
        draw(sample, count, 2 * seed, "perpendicular", **FRAME),
        draw(simulate.probe_only(sample), count, 2 * seed + 1, **FRAME),
    )


@pytest.mark.parametrize("r_max", [None, 100], ids=["chosen", "into the corners"])
def test_shells_that_only_the_corners_see_do_not_stand_in_for_a_channel(r_max):
    sample = [simulate.Ring(45, 8, axes=watson(6, 1.2), probe=watson(1.6, 0.4))]
    windows = [(25, 44), (46, 68)]
    fit = vmijax.align(*images(sample), geometry="perpendicular", r_max=r_max)
    assert_true(fit, [simulate.moment(sample, *w) for w in windows], 0.0012, windows)
    ions = [fit.parameters.channel(*w).counts for w in ((0, 80), (80, 110))]
    assert abs(ions[1]) < 1e-3 * ions[0]

    rows, columns = np.mgrid[10:135:5, 12:140:5]
    y, z = columns - fit.centre[1], fit.centre[0] - rows
    exact = vmijax.project(fit.coefficients, fit.basis, y, z, fit.detection)
    assert np.nanmax(np.abs(fit.image.fitted[rows, columns] - exact)) < 1e-3 * exact.max()


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_slope_that_few_ions_hardly_show_is_not_flattened():
    sample = [simulate.Ring(45, 8, axes=watson(6, 1.2), probe=watson(1.6, 0.4))]
    fits = (vmijax.align(*images(sample, 1e3, seed), geometry="perpendicular") for seed in range(8))
    channels = [fit.channel(46, 68) for fit in fits]
    pulls = [(c.cos2 - simulate.moment(sample, 46, 68)) / c.cos2_err for c in channels]
    assert np.sqrt(np.mean(np.square(pulls))) < 1.6


@pytest.mark.parametrize("alike", [False, True], ids=["two probes", "one probe"])
def test_overlap_is_warned_of_only_where_it_is_no_product(alike):
    sample = [
        simulate.Ring(39, 5.5, axes=watson(3), probe=watson(2 if alike else 1)),
        simulate.Ring(53, 6, axes=watson(8), probe=watson(2)),
    ]
    if alike:
        fit = vmijax.align(*images(sample), geometry="perpendicular")
        assert_true(fit, [simulate.moment(sample, 46, 68)], 0.002, [(46, 68)])
    else:
        doubted("overlap", vmijax.align, *images(sample), geometry="perpendicular")


def test_a_channel_that_the_frame_cuts_at_some_angles_says_so():
    sample = [simulate.Ring(50, 3, axes=simulate.aligned(0.6))]
    fit = vmijax.invert(draw(sample, shape=(80, 140), centre=(39.6, 70.2)))
    channel = doubted("runs off the detector", fit.channel, 40, 60)
    assert channel.cos2 == pytest.approx(0.6, abs=3.5 * channel.cos2_err)


def test_ions_beyond_the_last_pixel_draw_a_warning():
    image = draw([simulate.Ring(55, 12)], **FRAME)
    doubted("run off the detector", vmijax.invert, image, outer_radius=62)


def glow(counts, width, seed=0):
    rows, columns = np.indices(FRAME["shape"])
    dome = np.exp(-((rows - 73) ** 2 + (columns - 77) ** 2) / (2 * width**2))
    return np.random.default_rng(seed).poisson(counts * dome / dome.sum())


def test_a_centred_glow_that_passes_for_ions_draws_a_warning_with_a_remedy_that_works():
    sample = [simulate.Ring(35, 2, axes=simulate.aligned(0.7))]
    image = draw(sample, 1e5, **FRAME) + glow(1e5, 36)
    fit = doubted("fills the image out to its corners", vmijax.invert, image)
    assert fit.channel(28, 42).cos2 < 0.69
    assert_true(vmijax.invert(image, background=glow(1e5, 36, seed=1)), [0.7], 0.004, [(28, 42)])


@pytest.mark.parametrize("seed", range(3))
def test_a_dome_that_is_no_parabola_biases_neither_the_ring_nor_the_background(seed):
    width, counts = 85, 5e5
    image = draw([simulate.Ring(35, 2, axes=simulate.aligned(0.7))], 2e5, seed, **FRAME)
    fit = vmijax.invert(image + glow(counts, width, seed))
    assert_true(fit, [0.7], 0.004, [(28, 42)])
    level = np.mean([glow(counts, width, each)[70:77, 74:81] for each in range(40)])
    assert abs(fit.background - level) < 3 * fit.background_err < 0.05 * level


def test_a_dome_does_not_take_the_ions_of_a_broad_ring():
    ring, pulls = simulate.Ring(29, 9, axes=simulate.aligned(0.5)), []
    for seed in range(6):
        found = vmijax.invert(draw([ring], 1e5, seed, **FRAME) + glow(5e5, 115, seed)).channel(
            0, 60
        )
        pulls.append((found.counts - 1e5) / found.counts_err)
    assert abs(np.mean(pulls)) < 1.5


def test_fitting_an_ellipse_does_not_narrow_the_error_of_a_dome():
    sample = [simulate.Ring(20, 5, 0.4), simulate.Ring(45, 1.5, axes=simulate.aligned(0.65))]
    image = draw(sample, 2e5, **FRAME) + glow(2e5, 115)
    held, free = (vmijax.invert(image, ellipse=each).background_err for each in (None, "auto"))
    assert free > 0.95 * held


def test_the_2d_value_has_the_error_of_a_dome():
    ring = [simulate.Ring(29, 7, axes=simulate.aligned(0.8))]
    truth = vmijax.invert(draw(ring, 2e6, 99, **FRAME)).channel(0, 35).cos2_2d
    images = [draw(ring, 1e5, seed, **FRAME) + glow(5e5, 115, seed) for seed in range(8)]
    alone = [vmijax.invert(image).channel(0, 35) for image in images]
    assert np.std([(each.cos2_2d - truth) / each.cos2_2d_err for each in alone]) < 1.5
    # Two frames know the dome little better than one.
    pair = vmijax.invert(images[:2], method="svd", rim=None).channel(0, 35)
    assert 0.5 < pair.cos2_2d_err[0] / alone[0].cos2_2d_err < 1.1


def test_a_thermal_cloud_that_the_frame_holds_is_no_glow():
    ions = np.random.default_rng(0).normal(0, 24, (300_000, 3)) * [1, 1, 1.02]
    assert not vmijax.invert(simulate.image(ions, **FRAME)).warnings


def test_the_tail_of_a_broad_ring_in_the_corners_is_no_glow():
    assert not vmijax.invert(draw([simulate.Ring(52, 12)], **FRAME)).warnings
