"""Images that were averaged with their mirror images, and the halves and quarters that are left."""

import numpy as np
import pytest
from scene import assert_true, doubted, draw, pair, plain, rings

import vmijax
from vmijax import simulate

GRID = {"shape": (132, 141), "centre": (65.5, 70.0)}


def symmetrised(image, sides=(0, 1)):
    for side in sides:
        image = (image + np.flip(image, side)) / 2
    return image


@pytest.mark.parametrize("recorded", [np.asarray, simulate.photograph])
@pytest.mark.parametrize(("sides", "part"), [((1,), "half"), ((0, 1), "quarter")])
def test_the_error_bars_are_those_of_the_ions(recorded, sides, part):
    counts = plain(2e4, **GRID)
    # The mirror lines need not be the frame's middle.
    folded = symmetrised(recorded(counts).astype(float), sides)[4:, :-7]
    fit = doubted(f"symmetrised, so only one {part}", vmijax.invert, folded)
    assert len(fit.warnings) == 1
    assert fit.centre == pytest.approx((61.5, 70.0), abs=0.1)
    assert_true(fit, largest_error=0.02)
    ratio = fit.channel(37, 59).cos2_err / vmijax.invert(counts).channel(37, 59).cos2_err
    # A quarter of so small a picture shows the noise of its flashes only roughly.
    assert ratio == pytest.approx(1, abs=0.15 if recorded is np.asarray else 0.25)


def test_the_part_that_is_kept_is_not_one_that_is_masked():
    image = symmetrised(plain(**GRID))
    image[:66, :70] = np.nan
    assert_true(doubted("one quarter", vmijax.invert, image))


def test_a_tilt_is_still_named_where_a_wedge_is_missing():
    image = plain(axis=15, **GRID)
    image[:60, 76:] = np.nan
    doubted("prefers an axis of 1", vmijax.invert, image)


def test_the_axis_is_one_of_the_mirror_lines():
    fit = doubted("symmetrised", vmijax.invert, symmetrised(plain(**GRID)).T, axis="auto")
    assert fit.axis == 90
    assert_true(fit)


def test_odd_orders_keep_both_ends_of_the_axis():
    fit = doubted("one half", vmijax.invert, symmetrised(plain(**GRID)), odd=True)
    assert fit.channel(37, 59).beta[1] == pytest.approx(0, abs=1e-3)


def test_a_pair_and_a_scan_say_so():
    images = [symmetrised(image) for image in pair(**GRID)]
    assert_true(doubted("probe image has been symm", vmijax.align, *images, geometry="parallel"))
    frames = [symmetrised(plain(3e4, seed, **GRID)) for seed in range(3)]
    scan = doubted("symmetrised", vmijax.invert, frames)
    assert len(scan.warnings) == 1
    trace = scan.channel(37, 59)
    expected = vmijax.invert(plain(3e4, **GRID)).channel(37, 59).cos2_err
    assert trace.cos2_err == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("stored", [np.float32, np.rint])
def test_a_computed_image_is_symmetric_without_any_fault(stored):
    y, z = np.indices((101, 101)) - 50.0
    fit = vmijax.invert(stored(5e4 * np.exp(-(y**2 + z**2) / 300)))
    assert np.isfinite(fit.image.data[25:76, 25:76]).sum() > 2500
    assert not fit.warnings


def test_one_side_of_the_axis_shows_its_orders_when_they_may_be_odd():
    fit = vmijax.invert(draw(rings(), 6e5)[:, :72], centre=(64.3, 70.6), odd=True)
    assert fit.basis.l_max >= 6
    assert_true(fit)


@pytest.mark.parametrize("seed", range(3))
def test_a_quarter_of_a_cameras_image_shows_its_noise_and_no_tilt(seed):
    image = simulate.photograph(plain(2e4, seed, **GRID))[:66, :71]
    fit = vmijax.invert(image, centre=GRID["centre"])
    assert fit.basis.l_max < 20
    assert_true(fit, largest_error=0.02)
