"""A scan's numbers: against the truth, against fits of one image, and against `project`."""

import csv
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scan_scene import (
    BASIS,
    CENTRE,
    OUTER,
    SHAPE,
    SVD,
    WINDOWS,
    assert_same,
    frames,
    probe_image,
    rings,
)

import vmijax
from vmijax import FitWarning, simulate

TRUTHS = np.array([0.34, 0.36, 0.2, 0.88, 0.4, 0.33])
MEASURED = ("counts", "radius", "width", "cos2", "overlap")


@pytest.fixture(scope="module")
def revival():
    return frames(TRUTHS, geometry="perpendicular")


@pytest.fixture(scope="module")
def scan(revival):
    delays = np.linspace(-1, 1.5, len(TRUTHS))
    return vmijax.align(revival, probe_image(), geometry="perpendicular", delays=delays)


def alone(scan, image, **options):
    """The same image, fitted by itself with what the scan chose."""
    basis = {name: getattr(scan.basis, name) for name in ("r_max", "k_max", "l_max", "odd")}
    options |= basis | {"centre": tuple(scan.centre[0]), "keep_blemishes": True}
    if "geometry" in options:
        return vmijax.align(image, scan.probe, **options)
    return vmijax.invert(image, **options)


def assert_frame_is(trace, index, single, errors, values=0.02, probe=0.01):
    for name in MEASURED:
        error = getattr(single, f"{name}_err")
        value = pytest.approx(getattr(single, name), rel=1e-6, abs=values * error)
        assert getattr(trace, name)[index] == value, name
        assert getattr(trace, f"{name}_err")[index] == pytest.approx(error, rel=errors, abs=1e-8)
    assert trace.cos2_probe_err[index] == pytest.approx(single.cos2_probe_err, rel=probe)
    assert trace.beta_err[4][index] == pytest.approx(single.beta_err[4], rel=errors)
    assert trace.moment_err(4)[index] == pytest.approx(single.moment_err(4), rel=errors)
    assert trace.cos2_2d[index] == pytest.approx(single.cos2_2d, abs=0.4 * single.cos2_2d_err)
    assert trace.cos2_2d_err[index] == pytest.approx(single.cos2_2d_err, rel=0.05)


def test_default_scan_follows_a_brief_revival(scan):
    assert scan.converged.all() and not scan.warnings
    assert scan.coefficients.shape == (len(TRUTHS), *scan.basis.shape)
    assert np.abs(scan.centre - CENTRE).max() < 0.1
    channels = scan.channels()
    assert [round(channel.radius.mean()) for channel in channels] == [20, 34]
    for channel in channels:
        assert np.all(np.abs(channel.cos2 - TRUTHS) < 3.5 * channel.cos2_err)
        assert np.all(channel.cos2_err < 0.008)
        assert np.all((channel.cos2_probe_err > 0) & (channel.cos2_probe_err < channel.cos2_err))
        assert np.abs(channel.cos2_2d - TRUTHS).max() > 0.1


def test_frame_of_a_scan_on_pixels_is_the_fit_of_that_image(revival):
    options = {"geometry": "perpendicular", "max_steps": 50}  # which keeps a scan on its pixels
    scan = vmijax.align(revival[2:4], probe_image(), **options)
    fit = alone(scan, revival[3], **options)
    assert_frame_is(scan.channel(29.5, 39.2), 1, fit.channel(29.5, 39.2), errors=0.01)
    spectra, single = scan.spectrum([20.0, 34.0]), fit.spectrum([20.0, 34.0])
    assert spectra.r.shape == (2,) and spectra.speed.shape == (2, 2)
    np.testing.assert_allclose(spectra.speed[1], single.speed, rtol=1e-4)
    np.testing.assert_allclose(spectra.beta_err[2][1], single.beta_err[2], rtol=0.01)


def test_frame_of_a_default_scan_is_the_fit_of_that_image(scan, revival):
    # Cells lose up to a hundredth of the information, so values differ by 0.1 errors rms.
    fit = alone(scan, revival[3], geometry="perpendicular")
    trace, single = scan.channel(29.5, 39.2), fit.channel(29.5, 39.2)
    assert_frame_is(trace, 3, single, errors=0.01, values=0.3, probe=0.03)
    spectra, single = scan.spectrum([20.0, 34.0]), fit.spectrum([20.0, 34.0])
    assert np.all(np.abs(spectra.speed[3] - single.speed) < 0.3 * single.speed_err)
    np.testing.assert_allclose(spectra.beta_err[2][3], single.beta_err[2], rtol=0.01)


def test_saved_scan_gives_every_number_again(scan, tmp_path):
    scan.save(tmp_path / "scan.h5")
    loaded = vmijax.load(tmp_path / "scan.h5")
    assert_same(scan, loaded)
    assert loaded.summary() == scan.summary() and loaded.sources == scan.sources
    np.testing.assert_array_equal(loaded.probe.covariance, scan.probe.covariance)


def test_table_and_figure_hold_the_trace(scan, tmp_path):
    energies = scan.calibrated(1e-3)
    energies.to_csv(tmp_path / "trace.csv", [OUTER])
    with (tmp_path / "trace.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    cos2 = scan.channel(*OUTER).cos2
    np.testing.assert_allclose([float(row["cos2"]) for row in rows], cos2)
    np.testing.assert_allclose([float(row["delay"]) for row in rows], scan.delays)
    np.testing.assert_allclose([float(row["energy"]) for row in rows], 1.16, rtol=0.02)
    figure = scan.plot([OUTER])
    assert any(np.array_equal(line.get_ydata(), cos2) for line in figure.axes[0].lines)
    plt.close(figure)
    assert scan._repr_html_().count("<tr>") > 2 * len(scan)


def _dome(low, high):
    rows, columns = np.indices(SHAPE)
    return low + (high - low) * np.sin(rows / 40) * np.sin(columns / 45)


@pytest.mark.parametrize("case", ["plain", "gain", "background", "variance", "holes"])
def test_frame_of_an_svd_scan_is_the_fit_of_that_image(case):
    rng, options = np.random.default_rng(0), {"method": "svd"}
    stack = frames([0.4, 0.55, 0.3], 1e5).astype(float)
    if case == "gain":
        options["gain"] = _dome(0.5, 1.0)
        stack = rng.binomial(stack.astype(int), options["gain"])
    elif case == "background":
        options["background"] = _dome(2.0, 6.0)
        stack += rng.poisson(options["background"], stack.shape)
    elif case == "variance":
        stack += rng.normal(0, _dome(50.0, 75.0), stack.shape)
        options["variance"] = _dome(50.0, 75.0) ** 2
    elif case == "holes":
        stack[1, 10:20, 40:60] = np.nan
    scan = vmijax.invert(stack, **SVD | options)
    trace, single = scan.channel(*OUTER), alone(scan, stack[1], **options).channel(*OUTER)
    if case == "holes":  # which a scan fills from the fit, for the 2D value
        fitted = scan._plan.fitted(scan.coefficients[1], 0.0)
        whole = alone(scan, np.where(np.isnan(stack[1]), fitted, stack[1])).channel(*OUTER)
        counted = alone(scan, frames([0.4, 0.55, 0.3], 1e5)[1]).channel(*OUTER)
        single = replace(single, cos2_2d=whole.cos2_2d, cos2_2d_err=counted.cos2_2d_err)
    assert_frame_is(trace, 1, single, errors=0.1)


def test_large_svd_frames_with_a_dead_ring_are_fitted_as_one_image_is():
    shape, centre = (560, 520), (250.3, 270.6)
    wide = [simulate.Ring(r, 6.0, axes=simulate.aligned(0.6)) for r in (90, 220)]
    stack = [simulate.image(simulate.ions(wide, 2e5, seed=s), shape, centre) for s in (0, 1)]
    rows, columns = np.indices(shape)
    dead = np.abs(np.hypot(rows - centre[0], columns - centre[1]) - 150) < 6
    stack = [np.asfortranarray(np.where(dead, np.nan, frame)) for frame in stack]
    options = {"method": "svd", "centre": centre, "rim": None, "efficiency": "uniform"}
    options |= {"r_max": 270, "k_max": 54, "l_max": 12, "keep_blemishes": True}
    scan, single = vmijax.invert(stack, **options), vmijax.invert(stack[1], **options)
    assert scan._fits[1].covariances is None  # so it was solved in a batch
    assert_frame_is(scan.channel(195, 245), 1, single.channel(195, 245), errors=0.1)


def test_svd_scan_under_an_oblique_probe_with_odd_orders():
    angles = {"omega": 50, "alpha": 35}
    drawn = [simulate.ions(rings(cos2, probed=True), 1e5, **angles) for cos2 in (0.4, 0.55)]
    stack = np.array([simulate.image(ions, SHAPE, CENTRE) for ions in drawn])
    options = {"method": "svd", "centre": CENTRE, "odd": True, **angles, **BASIS}
    scan = vmijax.align(stack, probe_image(), channels=[OUTER], **options)
    single = vmijax.align(stack[1], scan.probe, **options)
    assert_frame_is(scan.channel(*OUTER), 1, single.channel(*OUTER), errors=0.15)


@pytest.mark.parametrize("method", ["svd", "gradient"])
def test_each_frame_has_its_own_background(method):
    levels, truths = np.array([2.0, 5.0, 9.0]), [0.4, 0.55, 0.3]
    stack = frames(truths, 1e5) + np.random.default_rng(0).poisson(levels, (*SHAPE, 3)).transpose(
        2, 0, 1
    )
    scan = vmijax.invert(stack, **SVD | {"method": method})
    np.testing.assert_allclose(scan.background, levels, atol=0.2)
    trace = scan.channel(*OUTER)
    assert np.all(np.abs(trace.cos2 - truths) < 3 * trace.cos2_err)


@pytest.mark.filterwarnings("ignore:.*(did not converge|is poor|is too low)")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "landweber", "positivity": "projected", "max_steps": 300},
        {"positivity": "projected", "regulariser": 0.5 * vmijax.regularisers.smoothness()},
        {"method": "svd", "cutoff": 0.2},
    ],
    ids=["landweber", "bounded", "cutoff"],
)
def test_options_act_as_on_one_image(options):
    stack = frames([0.4, 0.55], 1e5)
    scan = vmijax.invert(stack, channels=[OUTER], **BASIS, **options)
    single = alone(scan, stack[1], **options)
    assert scan.converged[1] == single.converged
    assert_frame_is(scan.channel(*OUTER), 1, single.channel(*OUTER), errors=0.1)


@pytest.mark.parametrize("method", ["svd", "gradient"])
def test_scan_inverts_project_to_a_part_in_a_thousand(method):
    basis = vmijax.Basis(44, 22, 8, 1.5)
    detection = vmijax.Detection([1.0, 0.0, 0.8], omega=50.0, alpha=35.0)
    profile = 1e3 * np.exp(-0.5 * ((basis.radii - 28) / 4) ** 2)
    truth = np.array([np.outer(profile, [1, b, b / 3, 0.1, 0.05]) for b in (0.3, 1.5)])
    rows, columns = np.indices(SHAPE)
    y, z = columns - CENTRE[1], CENTRE[0] - rows
    stack = np.array([vmijax.project(c, basis, y, z, detection) for c in truth])
    options = {"centre": CENTRE, "background": 0, "variance": 1.0, "channels": [(15, 40)]}
    scan = vmijax.align(stack, detection, method=method, **options, **BASIS)
    again = np.array([vmijax.project(c, basis, y, z, detection) for c in scan.coefficients])
    assert np.abs(again - stack)[:, np.hypot(y, z) < 44].max() < 1e-3 * stack.max()
    np.testing.assert_allclose(scan.channel(15, 40).beta[2], [0.3, 1.5], atol=1e-3)


def test_svd_error_bars_match_the_scatter_of_frames():
    stack = frames([0.7] * 150, 1e4, geometry="perpendicular")
    scan = vmijax.align(stack, probe_image(1e6), geometry="perpendicular", **SVD | {"l_max": 12})
    for channel in scan.channels():
        own = np.sqrt(np.mean(channel.cos2_err**2 - channel.cos2_probe_err**2))
        assert channel.cos2.std() == pytest.approx(own, rel=0.2)
        assert channel.cos2_2d.std() == pytest.approx(channel.cos2_2d_err.mean(), rel=0.2)
        common = np.hypot(channel.cos2_probe_err.mean(), own / 150**0.5)
        assert abs(channel.cos2.mean() - 0.7) < 3.5 * common


def test_probe_error_is_what_another_probe_image_does_to_all_frames():
    stack = frames([0.5, 0.6], 1e5, geometry="parallel")
    options = SVD | {"geometry": "parallel", "centre": CENTRE, "probe_l_max": 4}
    traces = [
        vmijax.align(stack, probe_image(2e4, s), **options).channel(*OUTER) for s in range(16)
    ]
    values = np.array([trace.cos2 for trace in traces])
    quoted = np.mean([trace.cos2_probe_err for trace in traces], axis=0)
    np.testing.assert_allclose(values.std(axis=0, ddof=1), quoted, rtol=0.45)
    assert np.corrcoef(values.T)[0, 1] > 0.8


def test_frames_in_other_units_have_their_own_noise():
    stack = frames([0.5] * 3) * np.array([1.0, 1000.0, 0.01])[:, None, None]
    errors = vmijax.invert(stack, **SVD).channel(*OUTER).cos2_err
    np.testing.assert_allclose(errors, errors[0], rtol=0.1)


def test_analogue_frames_have_honest_errors():
    rng = np.random.default_rng(1)
    stack = 7.3 * frames([0.5] * 80, 2e4) + rng.normal(100, 15, (80, *SHAPE))
    scan = vmijax.invert(stack, **SVD)
    trace = scan.channel(*OUTER)
    assert "gaussian" in scan.summary()
    assert trace.cos2.std() == pytest.approx(trace.cos2_err.mean(), rel=0.25)
    assert trace.cos2.mean() == pytest.approx(0.5, abs=0.003)


def test_tilt_and_ellipse_are_found_once():
    detector = {"axis": 27.0, "ellipse": (1.03, 60.0)}
    stack = frames([0.45, 0.6, 0.5], 1e5, geometry="parallel", **detector)
    options = SVD | {"geometry": "parallel", "axis": "auto", "ellipse": "auto"}
    scan = vmijax.align(stack, probe_image(5e5, **detector), **options)
    np.testing.assert_allclose(scan.axis, 27, atol=0.5)
    np.testing.assert_allclose(scan.ellipse[:, 0], 1.03, atol=0.004)
    trace = scan.channel(*OUTER)
    assert np.all(np.abs(trace.cos2 - [0.45, 0.6, 0.5]) < 3.5 * trace.cos2_err)


def test_ring_of_one_frame_is_neither_lost_nor_lent_to_the_others():
    stack = frames([0.5] * 6)
    brief = [simulate.Ring(9, 1.5, axes=simulate.aligned(0.2))]
    stack[2] += simulate.image(simulate.ions(brief, 5000), SHAPE, CENTRE)
    scan = vmijax.invert(stack, channels=[(4, 13)], **BASIS)
    with pytest.warns(FitWarning, match="Frames 0, 1, 3, 4, 5: channel 4:13 has no signal"):
        (trace,) = scan.channels()
    assert abs(trace.counts[2] - 5000) < 3 * trace.counts_err[2]
    assert abs(trace.cos2[2] - 0.2) < 3 * trace.cos2_err[2]


@pytest.mark.parametrize("method", ["svd", "gradient"])
def test_doubtful_frames_are_named(method):
    stack = frames([0.4, 0.4, 0.4, 0.4, 0.9, 0.4])
    stack[1] = frames([0.4], centre=(CENTRE[0], CENTRE[1] + 1))[0]
    with pytest.warns(FitWarning):
        scan = vmijax.invert(stack, method=method, centre=CENTRE, channels=WINDOWS, **BASIS)
    by_frame = [message for message in scan.warnings if message.startswith("Frame")]
    assert len(by_frame) == 2
    assert by_frame[0].startswith("Frame 1: the fit is poor")
    assert by_frame[1].startswith("Frame 4: l_max = 8 is too low")


def test_l_max_suits_one_aligned_frame_among_many():
    truths = np.where(np.arange(60) == 37, 0.92, 1 / 3)
    scan = vmijax.invert(frames(truths, 2e4), method="svd", r_max=44, channels=[OUTER])
    assert scan.basis.l_max >= 14
    assert scan.channel(*OUTER).cos2[37] == pytest.approx(0.92, abs=0.005)


@pytest.mark.parametrize("options", [{}, {"method": "svd"}, {"max_steps": 50}], ids=str)
def test_recoil_is_taken_out_of_every_frame(options, tmp_path):
    def seen(cos2, count, geometry, seed):
        pairs = zip(rings(cos2, probed=True), (15.0, 7.0), strict=True)
        blurred = [replace(ring, recoil=angle) for ring, angle in pairs]
        blurred = blurred if geometry else simulate.probe_only(blurred)
        ions = simulate.ions(blurred, count, geometry=geometry, seed=seed)
        return simulate.image(ions, SHAPE, CENTRE)

    truths, recoil = np.array([0.4, 0.65]), dict(zip(WINDOWS, (15, 7), strict=True))
    stack = [seen(cos2, 1e5, "perpendicular", seed) for seed, cos2 in enumerate(truths)]
    options = options | BASIS | {"geometry": "perpendicular", "channels": WINDOWS, "rim": None}
    probe, output = seen(0.5, 3e5, None, 9), tmp_path / "scan.h5"
    ignored = vmijax.align(stack, probe, **options)
    assert ignored.channels()[0].cos2[1] < truths[1] - 0.04
    scan = vmijax.align(stack, probe, recoil=recoil, output=output, **options)
    for found in (scan, vmijax.align(stack, ignored.probe, recoil=recoil, **options)):
        for channel in found.channels():
            assert np.all(np.abs(channel.cos2 - truths) < np.minimum(3.5 * channel.cos2_err, 0.015))
    assert ignored._plan.probe.blurred and not scan._plan.probe.blurred
    assert_same(scan, vmijax.load(output))
    with pytest.raises(vmijax.InputError, match="another recoil"):
        vmijax.align(stack, probe, recoil=10, output=output, **options)


@pytest.mark.parametrize("method", ["svd", "gradient"])
def test_frame_that_alone_saturates_loses_those_pixels_and_says_so(method, tmp_path):
    truths = np.array([0.34, 0.36, 0.7, 0.35, 0.4])
    stack = frames(truths, 2e5)
    clipped = np.minimum(stack, stack[[0, 1, 3, 4]].max() + 1)
    options = {"method": method, "channels": WINDOWS, **BASIS}
    with pytest.warns(FitWarning, match=f"Frame 2: saturated at {clipped.max():g}"):
        scan = vmijax.invert(clipped, **options)
    assert [fit.saturated > 0 for fit in scan._fits] == [False, False, True, False, False]
    kept = vmijax.invert(clipped, saturation=None, **options)
    found, biased = (each._measured(WINDOWS)[0] for each in (scan, kept))
    assert abs(found.cos2[2] - 0.7) < 3 * found.cos2_err[2] < abs(biased.cos2[2] - 0.7)
    scan.save(tmp_path / "scan.h5")
    assert vmijax.load(tmp_path / "scan.h5").warnings == scan.warnings


def test_svd_leaves_out_the_shells_that_only_the_corners_show():
    """Alone, in a scan and by `again`, or those shells would stand in for the broad ring."""
    ring = simulate.Ring(30, 5, axes=simulate.aligned(0.7))
    stack = [
        simulate.image(simulate.ions([ring], 1e5, seed=seed), (100, 100), (49.3, 50.4))
        for seed in range(2)
    ]
    alone = vmijax.invert(stack[0], method="svd").channel(15, 45).cos2_err
    assert vmijax.invert(stack, method="svd").channel(15, 45).cos2_err[0] < 1.3 * alone
    assert vmijax.invert(stack[0]).again(method="svd").channel(15, 45).cos2_err < 1.3 * alone


def test_a_sharp_line_in_one_frame_alone_is_not_smoothed_away():
    broad, sharp = simulate.Ring(36, 6, 0.92), simulate.Ring(40, 0.6, 0.08)
    clouds = [simulate.ions([broad, sharp][: 1 + (i == 3)], 6000, seed=500 + i) for i in range(30)]
    frames = [simulate.image(ions, (120, 120), (59.3, 60.6)) for ions in clouds]
    truth = np.sum(np.abs(np.linalg.norm(clouds[3], axis=1) - 40) < 1)
    trace = vmijax.invert(frames, channels=[(39, 41)]).channel(39, 41)
    assert trace.counts[3] == pytest.approx(truth, abs=3 * trace.counts_err[3])
