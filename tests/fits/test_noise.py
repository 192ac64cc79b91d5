"""Counts, few or many, and values that are not counts."""

import numpy as np
import pytest
from scene import (
    BASIS,
    KNOWN,
    OUTER,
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
from scipy import ndimage

import vmijax
from vmijax import simulate
from vmijax._data.frame import Frame
from vmijax._data.noise import Noise
from vmijax._first_look.dispersion import scatters_as_counts
from vmijax._results.altered import thresholded


def pulls(images, window=OUTER, **options):
    """How many error bars each image's <cos^2 theta> lies from the truth."""
    channels = [vmijax.invert(image, **options).channel(*window) for image in images]
    return np.array([(channel.cos2 - TRUTH[1]) / channel.cos2_err for channel in channels])


def assert_honest(pulls):
    """Bounds that normal errors keep 998 times in 1000."""
    assert abs(pulls.mean()) < 3.3 / np.sqrt(len(pulls))
    assert abs(np.sqrt(np.mean(pulls**2)) - 1) < 3.3 / np.sqrt(2 * len(pulls))


def test_hundredth_of_a_count_a_pixel():
    ring = [simulate.Ring(110, 8, axes=simulate.aligned(TRUTH[1]))]
    where = {"shape": (300, 300), "centre": (150, 150)}
    images = (draw(ring, 900, seed, **where) for seed in range(24))
    assert_honest(pulls(images, (80, 140), r_max=144, k_max=24, l_max=6, rim=None))


def test_subtracted_background_is_not_clipped():
    rng = np.random.default_rng(0)
    images = [plain(5e4, s) + rng.poisson(30, SHAPE) - rng.poisson(30, SHAPE) for s in range(24)]
    fit = vmijax.invert(images[0], **BASIS)
    assert fit.likelihood == "gaussian" and "gaussian" in fit.summary()
    assert fit.channel(0, 60).counts == pytest.approx(5e4, rel=0.05)
    assert_honest(pulls(images, **KNOWN))
    with pytest.raises(vmijax.InputError, match="negative pixels"):
        vmijax.invert(images[0], likelihood="poisson")


def test_camera_blobs_share_their_noise_between_pixels():
    def photographed(seed):
        rng, counts = np.random.default_rng(seed), plain(5e4, seed)
        light = ndimage.gaussian_filter(rng.gamma(4 * counts + 1e-9, 10.0), 1.0)
        return light + rng.normal(100, 3, SHAPE)

    assert_honest(pulls(map(photographed, range(24)), **KNOWN))


def test_whole_numbers_that_are_not_counts_get_wider_errors():
    counts = plain()
    camera = np.rint(np.random.default_rng(0).gamma(counts + 1e-9, 9.0))
    fit = vmijax.invert(camera, **KNOWN)
    assert "measured on the image" in fit.summary()
    counted = vmijax.invert(counts, **KNOWN)
    assert counted.likelihood == "poisson"
    # Exponential pulse heights double the variance.
    ratio = fit.channel(*OUTER).cos2_err / counted.channel(*OUTER).cos2_err
    assert ratio == pytest.approx(np.sqrt(2), rel=0.12)


def test_variance_that_is_given_sets_the_errors():
    image = plain() + np.random.default_rng(0).normal(0, 100, SHAPE)
    linear = KNOWN | {"regulariser": None, "positivity": "none"}
    right, double = (vmijax.invert(image, variance=v, **linear) for v in (100**2, 200**2))
    assert right.reduced_chi2 == pytest.approx(1, abs=0.2)
    assert double.channel(*OUTER).cos2_err == pytest.approx(
        2 * right.channel(*OUTER).cos2_err, rel=0.01
    )


def test_uint16_near_its_top_is_the_same_as_float():
    counts = plain()
    image = (counts * (65535 // counts.max())).astype(np.uint16)
    assert image.max() > 65000
    whole, real = (vmijax.invert(i, **BASIS) for i in (image, image.astype(float)))
    np.testing.assert_array_equal(whole.coefficients, real.coefficients)
    assert_true(whole)


@pytest.mark.parametrize("method", ["gradient", "svd"])
def test_scale_of_the_probe_image_changes_nothing(method):
    aligned, probe = pair()
    fits = [
        vmijax.align(aligned, factor * probe, geometry="parallel", method=method, **KNOWN)
        for factor in (1, 1000)
    ]
    for window in WINDOWS:
        first, second = (fit.channel(*window) for fit in fits)
        assert second.cos2 == pytest.approx(first.cos2, abs=1e-9)
        assert second.cos2_err == pytest.approx(first.cos2_err, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_image_without_noise_in_any_units(scale):
    """The projection of (1 + P_2) times r^2 exp(-r^2 / s^2) has a closed form."""
    z, y = np.indices(SHAPE) - np.reshape((64.3, 70.6), (2, 1, 1))
    image = (1.5 * z**2 + (y**2 + z**2 + 200) / 2) * np.exp(-(y**2 + z**2) / 400)
    fit = vmijax.invert(scale * image)
    r = np.array([10.0, 20.0, 30.0])
    density = scale * r**2 * np.exp(-(r**2) / 400) / (20 * np.sqrt(np.pi))
    np.testing.assert_allclose(fit.spectrum(r).density, density, rtol=3e-3)
    np.testing.assert_allclose(fit.spectrum(r).beta[2], 1.0, atol=5e-3)


@pytest.mark.parametrize("lit", [0, 1])
def test_blank_image_is_refused(lit):
    image = np.zeros(SHAPE)
    image[30, 40] = lit
    with pytest.raises(vmijax.InputError, match="blank"):
        vmijax.invert(image)
    with pytest.raises(vmijax.InputError, match=r"probe image.*blank"):
        vmijax.align(plain(), image, geometry="parallel")


def test_a_bright_image_that_was_scaled_to_8_bits_says_so():
    def picture(image):
        return np.rint(255 * image / image.max()).astype(np.uint8)

    bright = [picture(draw([*rings(), simulate.Ring(3, 2, 0.5)], seed=seed)) for seed in range(3)]
    doubted("scaled to 8 bits", vmijax.invert, bright[0])
    doubted("Each frame seems to have been scaled", vmijax.invert, bright)
    assert_true(vmijax.invert(picture(plain(2e4))), largest_error=0.02)


def test_a_threshold_that_takes_faint_light_is_named():
    def cut(count, seed=0):
        light = simulate.photograph(plain(count, seed), spot=1.2, brightness=40, offset=0)
        return np.where(light > 9, light, 0)

    doubted("set to zero below 10", vmijax.invert, cut(1e4), **KNOWN)
    doubted("Each frame seems", vmijax.invert, [cut(1e4, seed) for seed in range(4)], **KNOWN)
    assert_true(vmijax.invert(cut(3e5), **KNOWN))


def test_zeros_beside_a_cameras_offset_are_no_threshold():
    image = np.pad(simulate.photograph(plain(1e4), spot=1.2), ((0, 20), (0, 0)))
    noise = Noise("gaussian", 200.0, spot=1.2)
    assert not any(thresholded(Frame(image), noise))
    assert any(thresholded(Frame(np.where(image > 110, image, 0)), noise))


def photons(counts):
    """A camera with a gain of one photon to the unit."""
    light = simulate.photograph(counts, spot=1.0, brightness=1e5, offset=0, read_noise=0) / 1e3
    return np.random.default_rng(0).poisson(light)


@pytest.mark.parametrize(
    "camera",
    [
        photons,
        lambda counts: simulate.photograph(counts, spot=0.8),
        lambda counts: simulate.photograph(counts, spot=0.55, brightness=20, read_noise=10),
    ],
    ids=["photons", "flashes", "read noise"],
)
def test_camera_whose_pixels_happen_to_scatter_as_counts(camera):
    counts = plain(1e5)
    fit, counted = (vmijax.invert(image, **KNOWN) for image in (camera(counts), counts))
    assert fit.likelihood == "gaussian" and not fit.warnings
    # Pulse heights that vary by 0.7 add a fifth.
    ratio = fit.channel(*OUTER).cos2_err / counted.channel(*OUTER).cos2_err
    assert 0.9 < ratio < 1.6


@pytest.mark.parametrize("rings", [1, 12])
def test_bright_sharp_rings_are_still_counts(rings):
    radius = np.hypot(*(np.indices((200, 200)) - 99.3))
    shells = np.linspace(90, 10, rings)[:, None, None]
    mean = np.sum(1 / np.sqrt(np.abs(shells**2 - radius**2) + shells) * (radius < shells), axis=0)
    counts = np.random.default_rng(0).poisson(1e5 * mean).astype(float)
    assert scatters_as_counts(counts, counts, 1.0)
    assert not scatters_as_counts(ndimage.gaussian_filter(counts, 3), counts, 1.0)
