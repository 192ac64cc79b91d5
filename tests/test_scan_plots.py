"""What a scan shows: the trace, the orientation, the carpet and the Fourier spectrum."""

import csv
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scan_scene import CENTRE, OUTER, SHAPE, SVD

import vmijax
from vmijax import plots, simulate

DELAYS = np.array([0.0, 1.0, 2.0, 3.0, 41.0, 40.0])
TILTS = np.array([-0.9, -0.5, 0.0, 0.3, 0.9, 0.6])
"""P(theta) is 1 + tilt cos(theta), so <cos theta> is a third of the tilt."""


@pytest.fixture(scope="module")
def scan():
    rings = (simulate.Ring(34, 2, axes=lambda c, s, a=a: (1 + a * c) / 2) for a in TILTS)
    ions = (simulate.ions([ring], 1e5, seed=seed) for seed, ring in enumerate(rings))
    frames = [simulate.image(each, SHAPE, CENTRE) for each in ions]
    options = SVD | {"l_max": 2, "channels": [OUTER]}
    return vmijax.invert(frames, delays=DELAYS, odd=True, centre=CENTRE, **options)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def made_up(scan, delays, cos2):
    """A scan and its channels, with this trace."""
    channel = replace(scan.channel(*OUTER), cos2=cos2, cos2_err=0 * cos2, cos2_2d=cos2)
    return SimpleNamespace(delays=delays), [channel]


def test_the_report_shows_the_orientation_and_the_carpet(scan):
    figure = plots.report(scan, figure=Figure())
    figure.draw_without_rendering()
    _, orientation, carpet = figure.axes
    delays, values = orientation.lines[-1].get_data()
    np.testing.assert_array_equal(delays, [0, 1, 2, 3, np.nan, 40, 41])
    np.testing.assert_allclose(np.delete(values, 4), np.sort(TILTS) / 3, atol=0.01)

    (mesh,) = carpet.collections
    corners, cells = mesh.get_coordinates(), mesh.get_array()
    np.testing.assert_allclose(corners[0, 6:10, 0], [2.5, 3.5, 39.5, 40.5])
    assert cells.mask[:, 1::2].all()
    cosines = np.cos(np.radians(corners[1:, 0, 1] + corners[:-1, 0, 1]) / 2)
    np.testing.assert_allclose(cells[:, ::2], 1 + np.outer(cosines, np.sort(TILTS)), atol=0.06)


def test_the_legend_of_many_channels_covers_no_curve(scan):
    ax = plots.trace(scan, [(20 + shift, 50) for shift in range(5)], Figure().add_subplot())
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_the_tables_have_the_orientation(scan, tmp_path):
    scan.to_csv(tmp_path / "trace.csv")
    with (tmp_path / "trace.csv").open(encoding="utf-8-sig") as file:
        values, errors = np.array([(r["cos"], r["cos_err"]) for r in csv.DictReader(file)], float).T
    assert np.all(np.abs(values - TILTS / 3) < 4 * errors) and errors.max() < 0.004
    heading, first, *_ = (line.split() for line in scan.summary().split("\n\n")[1].splitlines())
    assert float(first[heading.index("cos")].split("(")[0]) == pytest.approx(-0.3, abs=0.01)


@pytest.mark.parametrize(
    ("delays", "gaps"),
    [
        ([5.0], 0),
        ([0, 9], 0),
        ([0, 0, 0, 1, 1, 1, 2, 2, 2], 0),
        ([0, 1, 2, 4, 5, 6], 0),
        (np.geomspace(0.1, 1e3, 15), 0),
        ([*range(10), *range(10, 100, 10)], 0),
        ([-50, *range(10)], 1),
        ([*range(5), 30, *range(60, 65)], 2),
    ],
)
def test_only_a_gap_in_the_delays_breaks_the_line(scan, ax, delays, gaps):
    plots.trace(*made_up(scan, delays, np.full(len(delays), 0.4)), ax)
    assert [np.isnan(line.get_ydata()).sum() for line in ax.lines[1:]] == [gaps, gaps]


@pytest.mark.parametrize(
    "delays",
    [
        np.arange(0, 100, 0.5),
        np.tile(np.arange(0, 100, 0.5)[::-1], 2),
        np.r_[-500, 0:50:0.25, 50:100:0.7],
        np.r_[0:40:0.5, 70.2:100:0.5],
    ],
)
def test_the_fourier_spectrum_has_a_beat_at_its_frequency_and_amplitude(scan, ax, delays):
    cos2 = 0.4 + 0.07 * np.cos(2 * np.pi * 0.13 * delays + 1)
    cos2[30] = np.nan
    frequency, amplitude = plots.fourier(*made_up(scan, delays, cos2), ax).lines[0].get_data()
    assert frequency[amplitude.argmax()] == pytest.approx(0.13, abs=1e-3)
    assert amplitude.max() == pytest.approx(0.07, rel=0.02)
    assert amplitude[np.abs(frequency - 0.13) > 0.1].max() < 1e-3


def test_a_trace_without_signal_has_no_fourier_spectrum(scan, ax):
    with pytest.raises(vmijax.InputError, match="needs signal"):
        plots.fourier(*made_up(scan, DELAYS, np.full(6, np.nan)), ax)


def test_an_empty_channel_leaves_a_blank_carpet(scan, ax):
    assert plots.carpet(scan, (5, 10), ax).collections[0].get_array().mask.all()


@pytest.mark.parametrize("draw", [plots.trace, plots.carpet, plots.fourier])
def test_a_channel_in_place_of_its_scan_is_refused_by_name(scan, draw):
    with pytest.raises(vmijax.InputError, match="draws one scan, and was given a Channel"):
        draw(scan.channels()[0])
