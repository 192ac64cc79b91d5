"""Images whose values are not proportional to their ions, and sound ones that resemble them."""

import numpy as np
import pytest
from scene import KNOWN, SHAPE, assert_true, doubted, plain
from scipy import ndimage

import vmijax
from vmijax import simulate
from vmijax._data.frame import Frame
from vmijax._first_look.overflow import has_overflowed


def light(count=3e5, seed=0):
    return simulate.photograph(plain(count, seed), spot=1.0, offset=0, read_noise=0)


def read(image, noise=3.0, offset=100.0):
    return np.rint(image + np.random.default_rng(1).normal(offset, noise, SHAPE))


def saturating(image):
    return image / (1 + image / image.max())


@pytest.mark.parametrize(
    "image",
    [
        lambda: np.sqrt(plain()),
        lambda: np.log1p(plain()),
        lambda: read(light().max() ** 0.55 * light() ** 0.45),
        lambda: np.rint(250 * (read(light()) / read(light()).max()) ** 0.45),
        lambda: read(saturating(light())),
    ],
    ids=["square root", "logarithm", "gamma", "gamma after the offset", "saturation"],
)
def test_a_compressed_scale_is_named(image):
    doubted("not to be proportional to the ions", vmijax.invert, image(), **KNOWN)


def test_hot_pixels_do_not_bend_the_noise():
    image = read(light(3e4))
    image.ravel()[np.random.default_rng(0).integers(0, image.size, 30)] += light(3e4).max() / 2
    assert not vmijax.invert(image, keep_blemishes=True, **KNOWN).warnings


def test_a_gamma_is_named_on_a_worn_detector():
    counts = plain(3e6, efficiency=simulate.worn(SHAPE, rms=0.1))
    fit = doubted("not to be proportional", vmijax.invert, np.sqrt(counts), **KNOWN)
    assert fit.efficiency is not None


def test_a_scan_with_a_gamma_says_so():
    frames = [read(100 * light(1e5, seed) ** 0.45) for seed in range(4)]
    doubted("not to be proportional to the ions", vmijax.invert, frames, **KNOWN)


def test_noise_that_was_cut_off_at_zero_is_named_where_it_matters():
    faint = read(light(3e4) / 20, noise=10, offset=0)
    doubted("cut off at zero", vmijax.invert, np.maximum(faint, 0), **KNOWN)
    assert_true(vmijax.invert(faint, **KNOWN), largest_error=0.02)
    assert_true(vmijax.invert(np.maximum(read(light(), offset=0), 0), **KNOWN))


def test_zeros_between_stray_ions_are_not_noise_that_was_cut_off():
    rng = np.random.default_rng(0)
    pulses = rng.gamma(plain() + rng.poisson(0.7, SHAPE), 40.0)
    assert_true(vmijax.invert(pulses, **KNOWN))


@pytest.mark.parametrize(
    "rounded", [lambda a: ndimage.gaussian_filter(a, 1.2), lambda a: ndimage.median_filter(a, 3)]
)
def test_counts_that_were_filtered_as_integers_say_so(rounded):
    doubted("too coarse for a lone ion", vmijax.invert, rounded(plain().astype(int)), **KNOWN)


@pytest.mark.parametrize(
    "linear",
    [
        lambda a: ndimage.gaussian_filter(a, 1.2),
        lambda a: ndimage.rotate(ndimage.rotate(a, 0.5, reshape=False), -0.5, reshape=False) + 50,
        lambda a: a + 100,
    ],
    ids=["smoothed", "turned", "offset"],
)
def test_linear_changes_draw_no_warning(linear):
    assert_true(vmijax.invert(linear(plain().astype(float)), **KNOWN))


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda: read(light()).astype(np.uint16) - read(0 * light())[::-1].astype(np.uint16),
        lambda: read(light()).astype(np.uint16) - np.uint16(94),
        lambda: read(light() * 5e4 / light().max()).astype(np.uint16).view(np.int16),
        lambda: np.rint(light(3e6) * 300 / light(3e6).max()).astype(int).astype(np.uint8),
    ],
    ids=["less a dark image", "less an offset", "read as signed", "too much for a byte"],
)
def test_integers_that_overflowed_are_named_as_the_one_cause(wrapped):
    assert len(doubted("have overflowed", vmijax.invert, wrapped(), **KNOWN).warnings) == 1


def test_a_scan_names_an_overflow():
    frames = [read(light(seed=seed) * 5e4 / light().max()).astype(np.uint16) for seed in range(3)]
    doubted("A frame seems to hold", vmijax.invert, [f.view(np.int16) for f in frames], **KNOWN)


def test_hot_dead_and_saturated_pixels_are_no_overflow():
    rng, image = np.random.default_rng(0), read(light() * 100 / light().max(), offset=20)
    image.ravel()[rng.integers(0, image.size, 130)] = [0] * 30 + [*rng.integers(240, 256, 100)]
    image[:, 40] = 255
    assert not has_overflowed(Frame(image))
