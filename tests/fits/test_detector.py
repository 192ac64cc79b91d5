"""Real detectors. Warnings are errors here, so a fit that passes also raised no false alarm."""

import numpy as np
import pytest
from scene import (
    BASIS,
    CENTRE,
    INNER,
    KNOWN,
    OUTER,
    SHAPE,
    assert_true,
    doubted,
    draw,
    pair,
    plain,
    rings,
)

import vmijax
from vmijax import simulate

ROWS, COLUMNS = np.indices(SHAPE)


@pytest.mark.parametrize(
    ("shape", "centre"),
    [((256, 256), (128, 128)), ((257, 257), (127.5, 128.5)), ((256, 301), (120.37, 161.82))],
)
def test_one_ring_is_the_same_on_any_frame(shape, centre):
    ring = simulate.Ring(80, 3, axes=simulate.anisotropy({2: 1.0}))
    fit = vmijax.invert(draw([ring], shape=shape, centre=centre))
    channel = fit.channel(65, 95)
    assert fit.centre == pytest.approx(centre, abs=0.06)
    assert channel.radius == pytest.approx(80, abs=0.05)
    assert channel.width == pytest.approx(np.sqrt(9 + 1 / 12), abs=0.06)
    assert channel.beta[2] == pytest.approx(1.0, abs=0.02)
    assert fit.image.fitted.shape == fit.image.residuals.shape == shape


def test_swapped_centre_is_reported_with_the_right_one():
    fit = doubted("significantly negative", vmijax.invert, plain(), centre=CENTRE[::-1], **BASIS)
    assert any("row 64.3, column 70.6" in message for message in fit.warnings)


@pytest.mark.parametrize("level", [0.0, 3000.0], ids=["dead patch", "hot spot"])
def test_centre_survives_a_pedestal_and_a_blemish(level):
    image = plain()
    pedestal = 0.05 * image.max()
    image += np.random.default_rng(0).poisson(pedestal, SHAPE)
    image[16:25, 80:89] = np.random.default_rng(1).poisson(level, (9, 9))
    fit = vmijax.invert(image)
    assert "in blemishes" in fit.summary()
    assert fit.centre == pytest.approx(CENTRE, abs=0.1)
    assert fit.background == pytest.approx(pedestal, rel=0.01)
    assert_true(fit)


def test_centre_survives_a_brighter_top():
    sample = [simulate.Ring(45, 2.5, axes=simulate.aligned(0.5, 0.25))]
    fit = doubted("brighter at the top", vmijax.invert, draw(sample))
    assert fit.centre == pytest.approx(CENTRE, abs=0.1)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("seed", range(8, 12))
def test_a_lobe_of_a_faint_image_is_not_taken_for_the_ring(seed):
    ions = simulate.ions([simulate.Ring(58, 10, axes=simulate.aligned(0.78))], 1000, seed=seed)
    fit = vmijax.invert(simulate.image(ions, (145, 156), (73.3, 76.8)))
    assert fit.centre == pytest.approx((73.3, 76.8), abs=2.5)


def test_a_broad_ring_that_the_frame_cuts_unevenly_is_not_taken_for_lopsided():
    def axes(cosine, s):
        return np.exp(np.maximum(5.6 + 1.2 * s, 0.0) * (cosine**2 - 1))

    centre, ions = (50.3, 52.8), simulate.ions([simulate.Ring(39, 7, axes=axes)], 4e6, seed=1)
    fit = vmijax.invert(simulate.image(ions, (98, 106), centre))
    # Taken for lopsided, it is 0.2 off, and under a firm prior 0.04.
    assert fit.centre == pytest.approx(centre, abs=0.02)


@pytest.mark.parametrize("found", [False, True], ids=["given", "found"])
@pytest.mark.parametrize("tilt", [3, 27, 90])
def test_tilted_axis(tilt, found):
    fit = vmijax.invert(plain(axis=tilt), axis="auto" if found else tilt, **BASIS)
    assert (fit.axis - tilt + 90) % 180 - 90 == pytest.approx(0, abs=4 * fit.axis_err + 1e-9)
    assert (0 < fit.axis_err < 0.3) == found
    assert_true(fit)


def test_probe_image_has_its_own_tilt():
    aligned, probe = pair(axis=10)[0], pair(axis=-35)[1]
    assert_true(vmijax.align(aligned, probe, geometry="parallel", axis=10, probe_axis=-35, **KNOWN))


@pytest.mark.parametrize("angle", [0, 40, 115])
def test_ellipse_is_found_at_any_angle(angle):
    fit = vmijax.invert(plain(ellipse=(1.02, angle)), ellipse="auto")
    assert fit.ellipse[0] == pytest.approx(1.02, abs=0.002)
    assert (fit.ellipse[1] - angle + 90) % 180 - 90 == pytest.approx(0, abs=3)
    assert_true(fit)


@pytest.mark.parametrize("slope", [-0.1, 0.1])
def test_a_slope_of_the_alignment_that_passes_for_an_ellipse_is_in_the_error(slope):
    ring = [simulate.Ring(38, 6, axes=lambda c, s: np.exp(3 * np.exp(slope * s) * (c**2 - 1)))]
    fit = vmijax.invert(draw(ring, 1e6), ellipse="auto")
    channel = fit.channel(23, 53)
    assert 0.02 < fit.ellipse[0] - 1 < 2 * fit.ellipse_err[0]
    assert abs(channel.cos2 - simulate.moment(ring, 23, 53)) < 2 * channel.cos2_err < 0.03
    (line,) = fit.lines([38])
    assert abs(line.cos2 - simulate.moment(ring, 0, 99)) < 2 * line.cos2_err < 0.05


@pytest.mark.parametrize("slope", [-0.15, 0.15])
def test_a_slope_of_the_orientation_that_passes_for_a_shift_is_in_the_error(slope):
    ring = [simulate.Ring(38, 6, axes=lambda c, s: np.exp(np.exp(slope * s) * (c - 1)))]
    fit = vmijax.invert(draw(ring, 1e6), odd=True)
    assert 0.3 < abs(fit.centre[0] - CENTRE[0]) < 2 * fit.centre_err[0]
    ions = simulate.ions(ring, 2e6, seed=1)
    truth, channel = np.mean(ions[:, 2] / np.linalg.norm(ions, axis=1)), fit.channel(10, 62)
    assert abs(channel.beta[1] - 3 * truth) < 2 * channel.beta_err[1] < 0.15
    (line,) = fit.lines([38])
    assert abs(line.beta[1] - 3 * truth) < 2 * line.beta_err[1] < 0.2


def blended(first, second):
    return [
        simulate.Ring(radius, 1.5, axes=simulate.anisotropy(beta))
        for radius, beta in ((36, first), (40, second))
    ]


def test_blended_lines_of_different_orientation_do_not_pull_the_centre():
    image = draw(blended({1: -0.7}, {1: 0.0}), 4e5)
    fit = doubted("orientation changes across", vmijax.invert, image, odd=True)
    assert abs(fit.centre[0] - CENTRE[0]) < 3 * fit.centre_err[0] < 0.5
    channel = fit.channel(28, 48)
    assert channel.beta[1] == pytest.approx(-0.35, abs=3 * channel.beta_err[1])


def test_blended_lines_do_not_pull_an_ellipse():
    fit = vmijax.invert(draw(blended({2: 1.4}, {2: 0.2}), 4e5), ellipse="auto")
    assert fit.ellipse[0] - 1 < 3 * fit.ellipse_err[0] < 0.02


def test_ellipse_that_is_given():
    assert_true(vmijax.invert(plain(ellipse=(1.06, 40)), ellipse=(1.06, 40), **KNOWN))


@pytest.mark.parametrize("fault", [{"ellipse": (1.05, 40)}, {"axis": 8}], ids=["ellipse", "tilt"])
def test_distortion_that_is_not_fitted_is_reported(fault):
    doubted("is poor", vmijax.invert, plain(**fault), **KNOWN)


@pytest.mark.parametrize("method", ["gradient", "svd"])
@pytest.mark.parametrize(
    "missing",
    [
        (abs(ROWS - 20) < 9) & (abs(COLUMNS - 78) < 12),
        COLUMNS == 71,
        (abs(COLUMNS - 70) < 5) & (ROWS > 58),
    ],
    ids=["patch", "dead column", "beam block"],
)
def test_missing_pixels(missing, method):
    masked = vmijax.invert(np.where(missing, 1e6, plain()), mask=missing, method=method, **BASIS)
    blank = vmijax.invert(np.where(missing, np.nan, plain()), method=method, **BASIS)
    np.testing.assert_allclose(blank.coefficients, masked.coefficients, atol=1e-9)
    assert np.isnan(blank.image.residuals[missing]).all()
    assert_true(blank)


def test_ring_cut_by_the_frame():
    fit = vmijax.invert(plain()[30:, :105])
    assert fit.centre == pytest.approx((CENTRE[0] - 30, CENTRE[1]), abs=0.1)
    assert_true(fit)


def test_radii_without_data_are_marked():
    fit = vmijax.invert(plain(), inner_radius=35, **KNOWN)
    spectrum = fit.spectrum([27.0, 48.0])
    assert np.isnan(spectrum.speed[0]) and spectrum.determined.tolist() == [False, True]
    doubted("has no data", fit.channel, *INNER)
    assert_true(fit, [0.6], windows=[OUTER])


def test_gain_map():
    gain = 0.6 + 0.8 * ((COLUMNS - 60) / 70) ** 2 + 0.2 * (ROWS < 40)
    image = np.random.default_rng(0).binomial(plain().astype(int), gain / gain.max())
    assert_true(vmijax.invert(image, gain=gain, **BASIS))


def test_background_image():
    dome = 30 * np.exp(-((ROWS - 50) ** 2 + (COLUMNS - 90) ** 2) / 2000)
    image = plain() + np.random.default_rng(0).poisson(dome)
    fit = vmijax.invert(image, background=dome, **BASIS)
    assert fit.likelihood == "poisson"
    assert_true(fit)


def test_uncertain_background_widens_the_error_bars():
    image = plain() + np.random.default_rng(0).poisson(20, SHAPE)
    given, found = (vmijax.invert(image, background=level, **KNOWN) for level in (20, "auto"))
    assert found.background == pytest.approx(20, abs=3.5 * found.background_err)
    assert given.background_err == 0
    assert found.channel(0, 60).counts_err > 1.1 * given.channel(0, 60).counts_err


def test_hits_keep_their_own_coordinates_and_sub_pixel_positions():
    x, y = simulate.hits(simulate.ions(rings(), 3e5), (-20.25, 7.5)).T
    fit = vmijax.invert(vmijax.Hits(x, y))
    assert fit.centre == pytest.approx((-20.25, 7.5), abs=0.05)
    assert_true(fit)
    narrow = simulate.ions([simulate.Ring(12, 0.25)], 2e5)
    fit = vmijax.invert(vmijax.Hits(*simulate.hits(narrow, (0, 0)).T))
    assert fit.channel(10.5, 13.5).width == pytest.approx(0.25, abs=0.02)  # pixels would give 0.38


def test_signal_beyond_r_max_is_reported():
    doubted("beyond r_max", vmijax.invert, plain(), r_max=38, background=0)
