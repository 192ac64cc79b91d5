import io
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import vmijax
from vmijax import plots, simulate

SHAPE, CENTRE = (100, 112), (49.3, 58.6)
INNER, OUTER = (12, 25), (31, 45)
RINGS = [
    simulate.Ring(18, 1.5, 0.4, simulate.aligned(0.55), simulate.linear_probe(0.3, 2)),
    simulate.Ring(38, 1.5, 0.6, simulate.aligned(0.7), simulate.linear_probe(0.3, 2)),
]
STORED_SCAN = Path(__file__).parent / "data" / "released-2" / "scan.h5"
OF_SCANS = {"trace", "carpet", "fourier"}
BASIS = {"r_max": 48, "k_max": 36, "l_max": 8}


def picture(rings, seed, **geometry):
    return simulate.image(simulate.ions(rings, 2e5, seed=seed, **geometry), SHAPE, CENTRE)


@pytest.fixture(scope="module")
def aligned():
    image = picture(RINGS, 1, geometry="perpendicular")
    probe = picture(simulate.probe_only(RINGS), 2)
    return vmijax.align(image, probe, geometry="perpendicular", **BASIS)


@pytest.fixture(scope="module")
def flawed():
    """Uniform detection, with a masked patch, and the centre given two pixels too high."""
    mask = np.zeros(SHAPE, bool)
    mask[40:50, 20:30] = True
    image = picture([replace(ring, probe=None) for ring in RINGS], 3)
    with pytest.warns(vmijax.FitWarning):
        return vmijax.invert(image, centre=(47.3, 58.6), mask=mask, method="svd", **BASIS)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    (found,) = (candidate for candidate in ax.lines if candidate.get_label() == label)
    return np.asarray(found.get_xdata()), np.asarray(found.get_ydata())


def pixels(ax):
    return ax.images[0].get_array().filled(np.nan)


def rendered_text(figure):
    """What the figure says. Mathtext would come out in pieces, a glyph at a time."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream := io.StringIO(), format="svg")
    return stream.getvalue()


def test_matplotlib_is_imported_on_first_use_and_needs_no_display():
    program = (
        "import sys, vmijax\n"
        "assert 'matplotlib' not in sys.modules and not hasattr(vmijax, 'plot')\n"
        "from types import SimpleNamespace\n"
        "ax = vmijax.plots.trace(SimpleNamespace(delays=None), [])\n"
        "ax.figure.canvas.draw()\n"
        "print(ax.get_xlabel())"
    )
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == "frame", done.stderr


def test_an_even_detector_has_no_map_to_draw(aligned, ax):
    with pytest.raises(vmijax.InputError, match="no efficiency map"):
        plots.efficiency(aligned, ax)


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - OF_SCANS - {"report", "efficiency"}))
def test_a_plot_returns_the_axes_it_was_given_with_labels(aligned, ax, name):
    assert getattr(plots, name)(aligned, ax) is ax
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize("probe", [False, True])
def test_data_are_left_of_the_centre_and_the_fit_right(aligned, ax, probe):
    image = aligned.probe_image if probe else aligned.image
    shown = pixels(plots.data_and_fit(aligned, ax, probe=probe))
    np.testing.assert_array_equal(shown[30:70, 25:59], image.data[30:70, 25:59])
    np.testing.assert_array_equal(shown[:, 59:], image.fitted[:, 59:])
    assert ax.yaxis_inverted()


def test_masked_pixels_are_not_drawn(flawed, ax):
    assert np.isnan(pixels(plots.data_and_fit(flawed, ax))[40:50, 20:30]).all()
    assert np.isnan(pixels(plots.residuals(flawed, Figure().add_subplot()))[20:25, 10:15]).all()


def test_hits_are_drawn_in_their_own_coordinates_and_per_pixel(ax):
    ions = simulate.ions([simulate.Ring(38, 2)], 1e5)
    x, y = simulate.hits(ions, (-20.0, 300.0)).T
    plots.data_and_fit(vmijax.invert(vmijax.Hits(x, y), l_max=2), ax)
    left, right, bottom, top = ax.images[0].get_extent()
    area = (right - left) * (bottom - top) / pixels(ax).size
    assert np.nansum(pixels(ax)) * area == pytest.approx(len(ions), rel=0.02)
    assert np.mean(ax.get_xlim()) == pytest.approx(300, abs=4)
    assert np.mean(ax.get_ylim()) == pytest.approx(-20, abs=4)


def test_residuals_are_standard_deviations_and_show_a_wrong_centre(aligned, flawed):
    good, poor = (pixels(plots.residuals(fit, Figure().add_subplot())) for fit in (aligned, flawed))
    disc = np.s_[13:37, 17:41]
    assert np.std(good[disc]) == pytest.approx(1, abs=0.15)
    assert np.nanstd(poor[disc]) > 2


def test_the_slice_has_z_upwards(ax):
    ring = simulate.Ring(38, 2, axes=simulate.anisotropy({1: 0.8}))
    fit = vmijax.invert(
        picture([ring], 4), odd=True, centre=CENTRE, rim=None, **BASIS | {"l_max": 2}
    )
    shown = pixels(plots.density(fit, ax))
    assert ax.images[0].origin == "upper" and not ax.yaxis_inverted()
    half = len(shown) // 2
    assert np.nansum(shown[:half]) > 2 * np.nansum(shown[half:])
    assert not ax.collections


def test_contours_follow_the_detection_function(aligned, ax):
    (contours,) = plots.density(aligned, ax).collections
    assert len(contours.levels) > 1
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(aligned.azimuthal_detection(*path.vertices.T), level, atol=0.02)


@pytest.mark.parametrize("calibration", [None, vmijax.Calibration(2.0, "meV")])
def test_the_area_of_the_spectrum_is_the_counts(aligned, ax, calibration):
    fit = aligned.calibrated(calibration) if calibration else aligned
    plots.spectrum(fit, ax, channels=[OUTER], label="all")
    x, y = line(ax, "all")
    assert np.trapezoid(y, x) == pytest.approx(aligned.channel(0, 48).counts, rel=0.005)
    start = 2.0 * OUTER[0] ** 2 if calibration else OUTER[0]
    assert ax.patches[0].get_x() == pytest.approx(start)
    assert ("meV" if calibration else "pixels") in ax.get_xlabel()


def test_overlaid_fits_differ_in_colour(aligned, flawed, ax):
    for name, fit in (("one", aligned), ("two", flawed)):
        plots.spectrum(fit, ax, normalise=True, label=name)
        assert np.nanmax(line(ax, name)[1]) == 1
    assert len({curve.get_color() for curve in ax.lines}) == 2


@pytest.mark.parametrize(
    ("draw", "label", "truth"),
    [
        (plots.beta, "2", 7.5 * (0.7 - 1 / 3)),
        (plots.probe_beta, "2", 0.875),
        (lambda fit, ax: plots.cos2(fit, ax, label="it"), "it", 0.7),
        (lambda fit, ax: plots.overlap(fit, ax, label="it"), "it", 0.3 + 0.7 * (1 - 0.7) / 2),
    ],
)
def test_curves_are_true_on_a_ring_and_absent_in_the_gap(aligned, ax, draw, label, truth):
    r, values = line(draw(aligned, ax), label)
    assert np.interp(38, r, values) == pytest.approx(truth, rel=0.03)
    assert np.isnan(values[(r > 26) & (r < 30)]).all()


def test_the_band_is_one_standard_deviation(aligned, ax):
    band = plots.beta(aligned, ax, orders=[4]).collections[-1]
    corners = np.concatenate([path.vertices for path in band.get_paths()])
    found = aligned.spectrum([38.0])
    edges = np.unique(corners[np.isclose(corners[:, 0], 38.0), 1])
    np.testing.assert_allclose(edges, found.beta[4] + np.array([-1, 1]) * found.beta_err[4])


def test_a_channel_is_written_with_its_error(aligned, ax):
    channel = replace(aligned.channel(*OUTER), cos2=0.70123, cos2_err=0.00116)
    plots.cos2(aligned, ax, channels=[channel])
    assert [text.get_text() for text in ax.texts] == ["0.7012(12)"]


def test_a_channels_anisotropy_is_marked(aligned, ax):
    channel = aligned.channel(*OUTER)
    dots = plots.beta(aligned, ax, channels=[OUTER]).containers[0][0]
    np.testing.assert_allclose(dots.get_xydata(), [[channel.radius, channel.beta[2]]])


def test_the_chosen_strengths_are_marked(aligned, ax):
    plots.strengths(aligned, ax)
    marks = [mark.get_xdata()[0] for mark in ax.lines if mark.get_linestyle() == ":"]
    assert marks == [curve.chosen for curve in aligned.strengths.values()]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (plots.probe_beta, "uniform detection"),
        (plots.strengths, "chose no strength"),
        (lambda fit, ax: plots.residuals(fit, ax, probe=True), "no probe image"),
        (lambda fit, ax: plots.beta(fit, ax, orders=[3]), "no order 3"),
        (lambda fit, ax: plots.cos2(fit, ax, channels=OUTER), "list of pairs"),
        (lambda fit, ax: plots.angular(vmijax.load(STORED_SCAN), ax), "given a Scan.*carpet"),
        (lambda fit, ax: plots.density(ax=ax, fit=fit.spectrum()), "given a Spectrum"),
    ],
)
def test_what_a_fit_lacks_is_refused(flawed, ax, draw, message):
    with pytest.raises(vmijax.InputError, match=message):
        draw(flawed, ax)


def test_one_channel_needs_no_list(aligned, ax):
    plots.angular(aligned, ax, channels=aligned.channel(*OUTER))
    assert ax.get_legend_handles_labels()[1] == ["31 to 45 pixels"]


def test_the_report_keeps_a_file_name_as_text(aligned):
    named = aligned.calibrated(vmijax.Calibration(1.0, r"$\bad$"))
    named.source = r"run_$\frac$ 5%.tif"
    figure = Figure()
    figure.add_subplot()
    assert plots.report(named, [INNER, OUTER], figure) is figure
    assert len(figure.axes) == 9
    assert r"kinetic energy ($\bad$)" in rendered_text(figure)
    assert figure.get_suptitle().startswith(r"run_\$\frac\$ 5%.tif")


def test_the_report_writes_warnings_and_does_not_issue_them_again(flawed):
    with warnings.catch_warnings(action="error"):
        figure = plots.report(flawed, [OUTER, (60, 70)], Figure())
    assert len(figure.axes) == 6
    text = rendered_text(figure)
    assert "The fit to the image is poor" in text and "Channel 60:70 has no signal" in text


@pytest.mark.parametrize("delays", [None, np.array([2.0, -1.0, 0.5])])
def test_a_trace_runs_in_order_of_delay_with_gaps(aligned, ax, delays):
    cos2 = np.array([0.6, 0.3, np.nan])
    channel = replace(aligned.channel(*OUTER), cos2=cos2, cos2_err=cos2 / 10, cos2_2d=cos2 + 0.1)
    plots.trace(SimpleNamespace(delays=delays, channels=lambda: [channel]), ax=ax, unit="ps")
    _, true, flat = ax.lines
    x, y = ([0, 1, 2], cos2) if delays is None else ([-1, 0.5, 2], cos2[[1, 2, 0]])
    np.testing.assert_array_equal(true.get_data(), (x, y))
    np.testing.assert_array_equal(flat.get_ydata(), y + 0.1)
    assert ax.get_xlabel() == ("frame" if delays is None else "delay (ps)")


def test_values_of_crowded_channels_do_not_overlap(aligned):
    one = aligned.channel(*OUTER)
    crowd = [replace(one, radius=36.0 + i, cos2=0.7 - 0.03 * i, cos2_2d=0.75) for i in range(4)]
    figure = plots.report(aligned, crowd, Figure())
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[5].texts]
    assert len(boxes) == 4
    assert not any(box.count_overlaps(boxes[:i]) for i, box in enumerate(boxes))


def test_the_picture_zooms_to_the_signal_and_shows_what_was_found(ax):
    rows, columns = np.indices(SHAPE)
    live = np.hypot(rows - 50, columns - 55) < 48
    ions = simulate.ions([simulate.Ring(18, 1.5, axes=simulate.aligned(0.55))], 1e5)
    image = simulate.image(ions, SHAPE, CENTRE, axis=30) + np.random.default_rng(0).poisson(
        3 * live
    )
    plots.data_and_fit(vmijax.invert(image, axis=30, r_max=44, k_max=30, l_max=6), ax)
    drawn = {artist.get_gid(): artist for artist in ax.get_children()}
    assert np.ptp(ax.get_xlim()) < 60 and len(ax.child_axes) == 2  # the colour bar and the inset
    assert drawn["rim"].center == pytest.approx((55, 50), abs=1)
    right, down = np.subtract(drawn["axis"].get_xy2(), drawn["axis"].get_xy1())
    assert np.degrees(np.arctan2(right, -down)) == pytest.approx(30)
    assert not drawn["left out"].get_array().mask[~live].any()


@pytest.fixture(scope="module")
def with_and_without_blob():
    ring = simulate.ions([simulate.Ring(38, 2, axes=simulate.anisotropy({2: 1.2}))], 1e5)
    blob = simulate.ions([simulate.Ring(0, 3)], 3e5, seed=1)
    images = (simulate.image(ions, SHAPE, CENTRE) for ions in (np.vstack([ring, blob]), ring))
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        return [vmijax.invert(image, centre=CENTRE, spot=None, **BASIS) for image in images]


@pytest.mark.parametrize("draw", [plots.data_and_fit, plots.density])
def test_a_central_blob_does_not_set_the_colour_scale(with_and_without_blob, draw):
    blob, clean = (draw(fit, Figure().add_subplot()) for fit in with_and_without_blob)
    assert blob.images[0].norm.vmax == pytest.approx(clean.images[0].norm.vmax, rel=0.2)
    assert np.nanmax(pixels(blob)) > 10 * blob.images[0].norm.vmax
    assert blob.get_xlim() == pytest.approx(clean.get_xlim(), abs=3)


def test_a_wild_beta_does_not_set_the_axis(with_and_without_blob, ax, monkeypatch):
    fit = with_and_without_blob[0]
    found, ring = fit.spectrum(), fit.channel(*OUTER)
    wild = np.isclose(found.r, 38)
    assert wild.any()
    beta, error = (np.where(wild, 40.0, table[4]) for table in (found.beta, found.beta_err))
    found = replace(found, beta=found.beta | {4: beta}, beta_err=found.beta_err | {4: error})
    monkeypatch.setattr(fit, "spectrum", lambda: found)
    plots.beta(fit, ax, channels=[ring, replace(ring, beta={2: -30.0}, beta_err={2: 25.0})])
    low, high = ax.get_ylim()
    assert -1.5 < low < 0 and 1.2 < high < 2
