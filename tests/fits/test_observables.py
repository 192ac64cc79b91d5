"""What a fit derives, against closed forms and the simulated ions themselves."""

import numpy as np
import pytest
from scene import CENTRE, INNER, KNOWN, OUTER, PROBES, doubted, draw, joint_fit, pair, plain, rings

import vmijax
from vmijax import simulate

LARGE = {"shape": (241, 241), "centre": (120.2, 119.6)}


@pytest.fixture(scope="module")
def far_apart():
    """Equal numbers of ions at r = 20 and 100."""
    image = draw([simulate.Ring(20, 2), simulate.Ring(100, 2)], 4e5, **LARGE)
    return image, vmijax.invert(image, calibration=vmijax.Calibration.from_line(100, 2.0))


def test_equal_rings_have_equal_areas_in_speed_and_in_energy(far_apart):
    image, fit = far_apart
    spectrum = fit.spectrum()
    for part in (spectrum.r < 60, spectrum.r >= 60):
        by_speed = np.trapezoid(spectrum.speed[part], spectrum.r[part])
        by_energy = np.trapezoid(spectrum.energy_distribution[part], spectrum.energy[part])
        assert [by_speed, by_energy] == pytest.approx([2e5, 2e5], rel=0.01)
    assert sum(c.counts for c in fit.channels()) == pytest.approx(image.sum(), rel=0.01)
    assert fit.channel(90, 110).energy == pytest.approx(2.0 * (1 + 0.02**2), rel=1e-3)


def test_density_is_the_speed_distribution_over_the_area_of_a_sphere(far_apart):
    peaks = np.array([20.0, 100.0])
    spectrum, height = far_apart[1].spectrum(peaks), 2e5 / np.sqrt(2 * np.pi * (4 + 1 / 12))
    np.testing.assert_allclose(spectrum.speed, height, rtol=0.03)
    np.testing.assert_allclose(spectrum.density, height / (4 * np.pi * peaks**2), rtol=0.03)


def test_isotropy_is_a_third_with_full_overlap(far_apart):
    channel = far_apart[1].channel(90, 110)
    assert channel.cos2 == pytest.approx(1 / 3, abs=3.5 * channel.cos2_err)
    assert channel.cos2_2d == pytest.approx(1 / 2, abs=3.5 * channel.cos2_2d_err)
    assert channel.overlap == pytest.approx(1)


def test_gap_between_rings_is_undetermined(far_apart):
    spectrum = far_apart[1].spectrum()
    assert np.isnan(spectrum.beta[2][(spectrum.r > 35) & (spectrum.r < 85)]).all()
    assert np.nanmax(np.abs(spectrum.beta[2])) < 0.5
    assert np.isnan(doubted("has no signal", far_apart[1].channel, 40, 80).cos2)


def test_lone_outer_ring_has_no_false_peak():
    fit = vmijax.invert(draw([simulate.Ring(100, 3)], **LARGE))
    (channel,), spectrum = fit.channels(), fit.spectrum()
    assert abs(channel.radius - 100) < 3 * channel.radius_err < 0.07
    assert np.abs(spectrum.speed[spectrum.r < 80]).max() < 0.01 * np.nanmax(spectrum.speed)


def test_image_without_a_peak_says_what_its_channel_is():
    image = draw([simulate.Ring(48, 2.5)], 3e5)
    fit = doubted("run off the detector", vmijax.invert, image, outer_radius=30, **KNOWN)
    with pytest.warns(vmijax.FitWarning):
        assert fit.channels()[0].warnings


@pytest.mark.parametrize("positivity", ["none", "projected"])
@pytest.mark.parametrize("beta", [2.0, -1.0], ids=["cos^2", "sin^2"])
def test_pure_distributions(beta, positivity):
    image = draw([simulate.Ring(48, 2.5, axes=simulate.anisotropy({2: beta}))])
    channel = vmijax.invert(image, positivity=positivity).channel(*OUTER)
    assert 0 < channel.beta_err[2] < 0.01
    assert channel.beta[2] == pytest.approx(beta, abs=0.015)


def test_orientation_changes_sign_with_the_image():
    image = draw([simulate.Ring(48, 2.5, axes=simulate.anisotropy({1: 0.3, 2: 0.5}))])
    for sign in (1, -1):
        channel = vmijax.invert(image[::sign], odd=True).channel(*OUTER)
        assert channel.beta[1] == pytest.approx(0.3 * sign, abs=3.5 * channel.beta_err[1])
        assert channel.moment(1) == pytest.approx(0.1 * sign, abs=0.004)
    with pytest.raises(vmijax.InputError, match="odd"):
        joint_fit().channel(*OUTER).moment(1)


@pytest.mark.parametrize("l_max", [None, 40, 60])
def test_extreme_alignment(l_max):
    image = draw([simulate.Ring(48, 3, axes=simulate.aligned(0.97))], 1e6)
    channel = vmijax.invert(image, l_max=l_max).channel(*OUTER)
    assert channel.cos2 == pytest.approx(0.97, abs=0.001)


def test_too_low_an_l_max_is_reported():
    image = draw([simulate.Ring(48, 3, axes=simulate.aligned(0.97))], 1e6)
    doubted("l_max = 10 is too low", vmijax.invert, image, l_max=10)


def test_moments_and_2d_value_are_those_of_the_ions():
    ions, channel = simulate.ions(rings(), 3e5), vmijax.invert(plain(), **KNOWN).channel(*INNER)
    flat = np.hypot(ions[:, 1], ions[:, 2])
    seen = (flat >= INNER[0]) & (flat <= INNER[1])
    assert channel.cos2_2d == pytest.approx(np.mean((ions[seen, 2] / flat[seen]) ** 2), abs=0.002)
    assert channel.moment(4) == pytest.approx(rings()[0].moment(4), abs=3.5 * channel.moment_err(4))


def test_overlap_is_the_chance_of_detection():
    """The simulated probes are chances, with a maximum of 1."""
    cosine = np.linspace(-1, 1, 2001)
    for ring, window in zip(rings(probes=PROBES), (INNER, OUTER), strict=True):
        chance = np.average(ring.probe(cosine), weights=ring.axes(cosine))
        assert joint_fit().channel(*window).overlap == pytest.approx(chance, abs=0.02)
        assert joint_fit().spectrum(ring.radius).overlap == pytest.approx(chance, abs=0.02)


def test_detection_function_and_its_mean_over_phi():
    """0.35 + 0.65 cos^2 has the mean 17/30; across z, cos^2 averages to sin^2(theta) / 2."""
    fit = vmijax.align(*pair("perpendicular"), geometry="perpendicular", **KNOWN)
    spectrum = fit.spectrum(27.0)
    beta = spectrum.probe_beta[2]
    assert beta == pytest.approx(13 / 17, abs=3.5 * spectrum.probe_beta_err[2][0])
    along, across = fit.azimuthal_detection([0.0, 27.0], [27.0, 0.0])
    assert [along, across] == pytest.approx(np.array([0.35, 0.675]) * 30 / 17, abs=0.03)


def test_slice_is_the_distribution_of_axes():
    axes, fit = rings()[1].axes, joint_fit()
    along, across = fit.density([0.0, 48.0], [48.0, 0.0])
    assert across / along == pytest.approx(axes(np.array(0.0)) / axes(np.array(1.0)), rel=0.1)


def test_fitted_image_is_project_of_the_coefficients():
    fit = vmijax.align(*pair(), geometry="parallel", centre=CENTRE)
    rows, columns = np.mgrid[20:110:7, 25:115:7]
    y, z = columns - CENTRE[1], CENTRE[0] - rows
    expected = vmijax.project(fit.coefficients, fit.basis, y, z, fit.detection)
    difference = fit.image.fitted[rows, columns] - expected
    assert np.nanmax(np.abs(difference)) < 1e-3 * expected.max()
    assert fit.reduced_chi2 == pytest.approx(1, abs=0.06)
