"""A small simulated experiment, drawn ion by ion, for the tests of fits."""

import functools
import warnings

import pytest

import vmijax
from vmijax import simulate

SHAPE, CENTRE = (132, 140), (64.3, 70.6)
INNER, OUTER = WINDOWS = [(17.0, 37.0), (37.0, 59.0)]
BASIS = {"r_max": 60, "k_max": 24, "l_max": 8}
KNOWN = {"centre": CENTRE, "rim": None, **BASIS}
"""For tests of something else than the searches. That for a rim is a third of a small fit."""
TRUTH = (0.5, 0.6)
PROBES = simulate.linear_probe(0.35, 2), simulate.linear_probe(0.2, 4)


def rings(cos2=TRUTH, probes=(None, None)):
    return [
        simulate.Ring(radius, 2.5, axes=simulate.aligned(value), probe=probe)
        for radius, value, probe in zip((27, 48), cos2, probes, strict=True)
    ]


def draw(sample, count=3e5, seed=0, geometry=None, shape=SHAPE, centre=CENTRE, **detector):
    ions = simulate.ions(sample, count, geometry=geometry, seed=seed)
    return simulate.image(ions, shape, centre, **detector).astype(float)


def plain(count=3e5, seed=0, **detector):
    """Detected uniformly."""
    return draw(rings(), count, seed, **detector)


def pair(geometry="parallel", count=3e5, seed=0, **detector):
    """The aligned image and the probe image."""
    sample = rings(probes=PROBES)
    return (
        draw(sample, count, 2 * seed, geometry, **detector),
        draw(simulate.probe_only(sample), count, 2 * seed + 1, **detector),
    )


@functools.cache
def joint_fit():
    return vmijax.align(*pair(), geometry="parallel", **KNOWN)


def assert_true(fit, truth=TRUTH, largest_error=0.005, windows=WINDOWS):
    """Each <cos^2 theta> is within 3.5 error bars of the truth, and those are not huge."""
    assert fit.converged
    for window, value in zip(windows, truth, strict=True):
        channel = fit.channel(*window)
        assert 0 < channel.cos2_err < largest_error
        assert channel.cos2 == pytest.approx(value, abs=3.5 * channel.cos2_err)


def doubted(match, call, *arguments, **keywords):
    """The result of a call that must give this warning, and may give others."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **keywords)
    assert all(warning.category is vmijax.FitWarning for warning in caught)
    messages = [str(warning.message) for warning in caught]
    assert any(match in message for message in messages), messages
    assert set(messages) <= set(result.warnings)
    return result
