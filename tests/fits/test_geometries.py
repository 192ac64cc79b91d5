"""One sample in several geometries, with or without a probe image, and non-axial recoil."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scene import (
    CENTRE,
    INNER,
    KNOWN,
    OUTER,
    PROBES,
    TRUTH,
    WINDOWS,
    assert_true,
    doubted,
    draw,
    rings,
)
from scipy.special import eval_legendre

import vmijax
from vmijax import simulate

RECOIL = (16.0, 8.0)
BY_CHANNEL = dict(zip(WINDOWS, RECOIL, strict=True))
OPTIONS = KNOWN | {"l_max": 10, "k_max": 30}


@functools.cache
def images(recoil=(0.0, 0.0), cos2=TRUTH):
    """The sample by geometry, the second with half as many ions, and the probe image."""
    sample = [replace(r, recoil=a) for r, a in zip(rings(cos2, PROBES), recoil, strict=True)]
    by_geometry = {
        "parallel": draw(sample, 6e5, 1, "parallel"),
        "perpendicular": draw(sample, 3e5, 2, "perpendicular"),
    }
    return by_geometry, draw(simulate.probe_only(sample), 6e5, 3)


@functools.cache
def with_fitted_recoil():
    return vmijax.align(*images(RECOIL), recoil="auto", **OPTIONS)


def test_a_second_geometry_narrows_the_error_bars():
    both, probe = images()
    fit = vmijax.align(both, probe, **OPTIONS)
    alone = vmijax.align(both["parallel"], probe, geometry="parallel", **OPTIONS)
    assert_true(fit, largest_error=0.9 * alone.channel(*INNER).cos2_err)
    assert fit.agreement > 1e-3 and np.isnan(alone.agreement)
    for image, data in zip(fit.images, both.values(), strict=True):
        np.testing.assert_array_equal(image.data, data)
        assert np.nansum(image.fitted) == pytest.approx(data.sum(), rel=2e-3)


@pytest.mark.parametrize("cos2", [TRUTH, (0.8, 0.85)], ids=["weak", "strong"])
def test_two_geometries_need_no_probe_image(cos2):
    fit = vmijax.align(images(cos2=cos2)[0], centre=CENTRE)
    assert_true(fit, cos2, largest_error=0.002)
    assert fit.probe_image is None
    # 0.35 + 0.65 cos^2, over its mean
    assert fit.spectrum([27.0]).probe_beta[2] == pytest.approx(0.765, abs=0.04)


def test_hits_each_with_a_centre_of_their_own():
    sample, centres = rings(probes=PROBES), {"parallel": (60.2, 70.1), (90, 0): (66.8, 64.4)}
    hits = {}
    for seed, (key, name) in enumerate(zip(centres, ("parallel", "perpendicular"), strict=True)):
        ions = simulate.ions(sample, 2e5, geometry=name, seed=seed)
        hits[key] = vmijax.Hits(*simulate.hits(ions, centres[key]).T)
    fit = vmijax.align(hits, r_max=60, k_max=24, l_max=8, rim=None)
    assert_true(fit)
    assert fit.centre == pytest.approx(centres["parallel"], abs=0.1)


def test_given_recoil_is_taken_out_and_ignored_recoil_is_a_bias():
    both, probe = images(RECOIL)
    call = functools.partial(vmijax.align, both["parallel"], probe, geometry="parallel", **OPTIONS)
    fit = call(recoil=BY_CHANNEL)
    assert_true(fit)
    assert [fit.channel(*window).recoil for window in WINDOWS] == pytest.approx(RECOIL)
    blurred = call()
    assert blurred.channel(*INNER).cos2 < TRUTH[0] - 0.02
    assert blurred.probe.blurred and not fit.probe.blurred


def test_orders_that_the_recoil_wiped_out_are_not_made_up():
    both, probe = images((22.0, 5.0), (0.88, 0.88))
    recoil = dict(zip(WINDOWS, (22.0, 5.0), strict=True))
    channel = vmijax.align(both, probe, recoil=recoil, **OPTIONS | {"l_max": 16}).channel(*INNER)
    cosine, weights = np.polynomial.legendre.leggauss(100)
    weights = weights * simulate.aligned(0.88)(cosine)
    for order in (10, 12, 14, 16):
        truth = (2 * order + 1) * np.average(eval_legendre(order, cosine), weights=weights)
        assert abs(channel.beta[order] - truth) < min(3.5 * channel.beta_err[order], 1.0)


@pytest.mark.parametrize("fitted_with", [None, BY_CHANNEL], ids=["blurred", "sharp"])
def test_a_saved_probe_serves_whether_or_not_it_is_blurred(fitted_with, tmp_path):
    both, probe = images(RECOIL)
    options = OPTIONS | {"geometry": "parallel"}
    vmijax.align(both["parallel"], probe, recoil=fitted_with, **options).probe.save(tmp_path / "p")
    saved = vmijax.load(tmp_path / "p")
    assert saved.blurred == (fitted_with is None)
    assert_true(vmijax.align(both["parallel"], saved, recoil=BY_CHANNEL, **options))


def test_fitted_recoil_is_true_and_its_error_reaches_the_alignment():
    fit = with_fitted_recoil()
    assert_true(fit, largest_error=0.01)
    given = vmijax.align(*images(RECOIL), recoil=BY_CHANNEL, **OPTIONS)
    for window, angle in BY_CHANNEL.items():
        channel = fit.channel(*window)
        assert abs(channel.recoil - angle) < 3.5 * channel.recoil_err < 3
        assert channel.cos2_err > 1.5 * given.channel(*window).cos2_err


def test_axial_recoil_is_fitted_as_zero():
    for channel in vmijax.align(*images(), recoil="auto", **OPTIONS).channels():
        assert channel.recoil < 3 * channel.recoil_err < 12


def test_it_saves_plots_and_propagates(tmp_path):
    fit = with_fitted_recoil()
    fit.save(tmp_path / "fit.h5")
    loaded = vmijax.load(tmp_path / "fit.h5")
    assert loaded.summary() == fit.summary() and "recoil" in fit.summary()
    np.testing.assert_array_equal(loaded.images[1].residuals, fit.images[1].residuals)
    found = loaded.propagate(lambda p: [p.channel(*INNER).cos2, p.channel(*INNER).recoil])
    channel = fit.channel(*INNER)
    assert found.value == pytest.approx([channel.cos2, channel.recoil], rel=1e-3)
    assert found.err[0] == pytest.approx(channel.cos2_err)
    assert (
        found.err[1] < channel.recoil_err < 1.1 * found.err[1]
    )  # which allows for the root's bend
    titles = [ax.get_title() for ax in vmijax.plots.report(loaded, figure=Figure()).axes]
    assert "Residuals of image 2" in titles
    with pytest.raises(vmijax.InputError, match="image is 2"):
        vmijax.plots.residuals(fit, image=2)


def test_bootstrap_refits_the_recoil():
    fit = with_fitted_recoil()
    channel = fit.channel(*OUTER)
    angles = fit.bootstrap(lambda p: p.channel(*OUTER).recoil, replicas=3)
    assert 0.05 * channel.recoil_err < np.ptp(angles)
    assert np.abs(angles - channel.recoil).max() < 4 * channel.recoil_err


@pytest.mark.parametrize("fault", ["recoil", "swapped", "another sample"])
def test_geometries_that_disagree_say_so(fault):
    both, probe = images(RECOIL if fault == "recoil" else (0.0, 0.0))
    if fault == "swapped":
        both = dict(zip(both, reversed(both.values()), strict=True))
    if fault == "another sample":
        both = both | {"perpendicular": images(cos2=(0.55, 0.65))[0]["perpendicular"]}
    fit = doubted("geometries disagree", vmijax.align, both, probe, **OPTIONS)
    assert fit.agreement < 1e-3 and any("recoil" in doubt for doubt in fit.warnings)


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        (["parallel"], {}, "Add a perpendicular image"),
        (["perpendicular", (90, 180)], {}, "Add a parallel image"),
        (["parallel"], {"probe": "image", "recoil": "auto"}, "cannot determine the recoil"),
        (["parallel", "perpendicular"], {"method": "svd"}, "joint gradient fit"),
        (["parallel", "sideways"], {}, "choose from"),
        (["parallel", "perpendicular"], {"recoil": 60}, "from 0 to 45"),
        (["parallel", "perpendicular"], {"recoil": {(0, 30): 5, (20, 60): 5}}, "overlap"),
    ],
)
def test_what_cannot_be_determined_is_refused(keys, options, message):
    image = np.ones((40, 40))
    options = {name: image if value == "image" else value for name, value in options.items()}
    with pytest.raises(vmijax.InputError, match=message):
        vmijax.align(dict.fromkeys(keys, image), **options)
