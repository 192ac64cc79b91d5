"""The main job: from two images to the true <cos^2 theta>."""

import numpy as np
import pytest
from scene import (
    CENTRE,
    INNER,
    KNOWN,
    OUTER,
    PROBES,
    SHAPE,
    TRUTH,
    assert_true,
    doubted,
    draw,
    joint_fit,
    pair,
    rings,
)

import vmijax
from vmijax import simulate

CIRCULAR = simulate.circular_probe(0.45, 2), simulate.circular_probe(0.25, 4)
UNSMOOTH = (lambda c: 0.2 + np.abs(c) ** 3, lambda c: 0.25 + np.exp(4 * (c**2 - 1)))


@pytest.mark.parametrize(
    ("omega", "alpha", "probes"),
    [(0, 0, PROBES), (90, 0, PROBES), (90, 90, CIRCULAR), (50, 35, PROBES), (0, 0, UNSMOOTH)],
    ids=["parallel", "perpendicular", "circular", "oblique", "no polynomial"],
)
def test_defaults_recover_the_truth(omega, alpha, probes):
    sample = rings((0.25, 0.85), probes)
    ions = simulate.ions(sample, 3e5, omega=omega, alpha=alpha, seed=3)
    aligned, probe = simulate.image(ions, SHAPE, CENTRE), draw(simulate.probe_only(sample), seed=4)
    fit = vmijax.align(aligned, probe, omega=omega, alpha=alpha)
    assert_true(fit, (0.25, 0.85))
    assert fit.centre == pytest.approx(CENTRE, abs=0.1)
    assert [channel.radius for channel in fit.channels()] == pytest.approx([27, 48], abs=0.2)


def test_ignoring_the_probe_is_far_off():
    assert vmijax.invert(pair()[0], **KNOWN).channel(*OUTER).cos2 > TRUTH[1] + 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"joint": False},
        {"method": "svd"},
        {"method": "landweber"},
        {"method": "landweber", "positivity": "projected"},
        {"positivity": "softplus"},
        {"positivity": "projected"},
        {"likelihood": "gaussian"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_every_path_recovers_it_and_counts_the_probes_noise(options):
    fit = vmijax.align(*pair(), geometry="parallel", **KNOWN | options)
    assert_true(fit)
    channel = fit.channel(*OUTER)
    assert 0.3 * channel.cos2_err < channel.cos2_probe_err < 0.95 * channel.cos2_err


def test_known_detection_stands_in_for_the_probe_image():
    aligned = draw(rings(probes=[PROBES[0]] * 2), geometry="perpendicular")
    fit = vmijax.align(aligned, vmijax.Detection([1, 0, 13 / 17], omega=90.0), **KNOWN)
    assert_true(fit)
    assert fit.channel(*OUTER).cos2_probe_err == 0 and fit.probe_image is None


def test_fitted_probe_carries_its_error_to_another_image():
    fit = vmijax.align(pair(seed=1)[0], joint_fit().probe, geometry="parallel", **KNOWN)
    assert_true(fit)
    again, first = (f.channel(*INNER).cos2_probe_err for f in (fit, joint_fit()))
    assert again == pytest.approx(first, rel=0.15)


def test_fitted_detection_is_positive_under_a_blind_probe():
    sample = rings(probes=[simulate.linear_probe(0.0, 4)] * 2)
    images = draw(sample, geometry="parallel"), draw(simulate.probe_only(sample), seed=1)
    fit = vmijax.align(*images, geometry="parallel", **KNOWN)
    values = np.polynomial.legendre.legval(np.linspace(-1, 1, 201), fit.detection.beta.T)
    assert values.min() > -1e-3
    doubted("barely sees molecules at theta = ", fit.channel, *OUTER)


@pytest.mark.parametrize(
    ("true", "claimed"), [("perpendicular", "parallel"), ("parallel", "perpendicular")]
)
def test_wrong_geometry_is_reported(true, claimed):
    doubted("geometry", vmijax.align, *pair(true, 1e6), geometry=claimed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "direction is missing"),
        ({"geometry": "sideways"}, "choose from"),
        ({"geometry": "parallel", "omega": 10}, "one or the other"),
        ({"omega": 50}, "both omega and alpha"),
    ],
)
def test_unclear_geometry_is_refused(options, message):
    with pytest.raises(vmijax.InputError, match=message):
        vmijax.align(*pair(count=1e3), **options)
