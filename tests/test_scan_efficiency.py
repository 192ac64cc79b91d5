"""A worn detector is common to a scan's frames and its probe image, and reaches every error bar."""

import numpy as np
import pytest
from scan_scene import BASIS, CENTRE, SHAPE, WINDOWS, assert_same, frames, probe_image

import vmijax
from vmijax import simulate

TRUTHS = np.array([0.36, 0.6])
OPTIONS = {"geometry": "perpendicular", "channels": WINDOWS, "centre": CENTRE, **BASIS, "l_max": 14}


def worn(seed):
    detector = {"efficiency": simulate.worn(SHAPE, 0.07, 7, seed=seed)}
    stack = frames(TRUTHS, 5e5, geometry="perpendicular", seed=10 * seed, **detector)
    return stack, probe_image(1e6, seed=10 * seed + 9, **detector)


def test_error_bars_cover_what_a_worn_detector_does():
    pulls, blind = [], []
    for seed in range(4):
        for channel in vmijax.align(*worn(seed), **OPTIONS).channels():
            pulls.append((channel.cos2 - TRUTHS) / channel.cos2_err)
            blind.append(pulls[-1] / np.sqrt(1 - channel.budget["detector"]))
    assert np.sqrt(np.mean(np.square(pulls))) < 1.5
    assert np.sqrt(np.mean(np.square(blind))) > 3


@pytest.mark.parametrize("options", [{}, {"method": "svd"}, {"max_steps": 50}], ids=str)
def test_detectors_part_is_that_of_a_fit_with_both_images(options, tmp_path):
    """A scan of one frame sees what that fit sees, so it finds the same field."""
    stack, probe = worn(0)
    if "method" not in options:  # each would choose its own strength, on which the errors depend
        options = options | {"regulariser": 1.0 * vmijax.regularisers.adaptive()}
    scan = vmijax.align(stack[1:], probe, **OPTIONS, **options)
    single = {name: value for name, value in OPTIONS.items() if name != "channels"}
    fit = vmijax.align(stack[1], probe, joint=False, **single, **options)
    assert scan.efficiency.depth == pytest.approx(fit.efficiency.depth, rel=0.01)
    for trace, window in zip(scan.channels(), WINDOWS, strict=True):
        channel = fit.channel(*window)
        assert channel.budget["detector"] > 0.5
        for name in (
            "cos2_detector_err",
            "cos2_probe_err",
            "cos2_err",
            "counts_err",
            "cos2_2d_err",
        ):
            assert getattr(trace, name)[0] == pytest.approx(getattr(channel, name), rel=0.05), name
    spectra, spectrum = scan.spectrum([20.0, 34.0]), fit.spectrum([20.0, 34.0])
    np.testing.assert_allclose(spectra.cos2_err[0], spectrum.cos2_err, rtol=0.05)
    scan.save(tmp_path / "scan.h5")
    assert_same(scan, vmijax.load(tmp_path / "scan.h5"))


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_uniform_efficiency_leaves_the_counting_errors_alone():
    scan = vmijax.align(*worn(0), efficiency="uniform", **OPTIONS)
    assert scan.efficiency is None and scan._plan.view.frame.gain is None
    assert not np.any([channel.cos2_detector_err for channel in scan.channels()])
