import csv
import math
from pathlib import Path

import numpy as np
import pytest

import vmijax
from vmijax._display import with_error

RING, EMPTY = (12, 28), (40, 50)


@pytest.fixture
def fit():
    return vmijax.load(Path(__file__).parent / "data" / "version-1.h5")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.90614, 0.00031, "0.90614(31)"),
        (0.90614, 0.00099999, "0.9061(10)"),
        (12.34, 1.52, "12.3(1.5)"),
        (449871.2, 812.0, "449870(810)"),
        (-0.00001, 0.02, "0.000(20)"),
        (1.2345e-9, 2.5e-12, "1.2345(25)e-9"),
        (3.21e12, 4.4e10, "3.210(44)e12"),
        (27.0, 0.0, "27"),
        (math.nan, math.nan, "-"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_summary_has_the_choices_the_numbers_and_the_warnings(fit):
    text, ring = fit.summary([RING, EMPTY]), fit.channel(*RING)
    for fact in ("poisson", "l_max 4", "r_max 30", "row 29.43(11)", "probe 100", "converged"):
        assert fact in text
    line = next(line.split() for line in text.splitlines() if line.split()[:1] == ["12:28"])
    assert line[4:6] == [
        with_error(ring.cos2, ring.cos2_err),
        with_error(ring.cos2_2d, ring.cos2_2d_err),
    ]
    assert line[-1] == f"{(ring.cos2_probe_err / ring.cos2_err) ** 2:.0%}"
    assert "Warning: Channel 40:50 has no signal" in text
    assert "nan" not in text


@pytest.mark.parametrize("channels", [RING, [], 5, "12:28", [(1, 2, 3)], [(28, 12)]])
def test_senseless_channels_are_refused(fit, channels):
    with pytest.raises(vmijax.InputError, match="channel"):
        fit.summary(channels)


def test_html_escapes_the_users_text(fit):
    fit = fit.calibrated(vmijax.Calibration(1.0, "<i>"))
    fit.source = "<script>&.tif"
    page = fit._repr_html_()
    assert "&lt;script&gt;&amp;.tif" in page
    assert "<script>" not in page and "<i>" not in page
    assert with_error(fit.channels()[0].cos2, fit.channels()[0].cos2_err) in page


def test_repr_is_one_line(fit):
    assert repr(fit) == (
        "Fit('simulated.tif', centre=(29.43, 32.26), l_max=4, converged=True, warnings=0)"
    )


def test_the_channel_table_holds_the_numbers_and_leaves_unknowns_empty(fit, tmp_path):
    fit.to_csv(tmp_path / "channels.csv", [RING, EMPTY])
    (full, empty), ring = rows_of(tmp_path / "channels.csv"), fit.channel(*RING)
    for name in ("counts", "energy", "cos2", "cos2_err", "cos2_probe_err", "cos2_2d", "overlap"):
        assert float(full[name]) == pytest.approx(getattr(ring, name), rel=1e-11)
    assert float(full["beta_4_err"]) == pytest.approx(ring.beta_err[4], rel=1e-11)
    assert (full["r_low"], full["converged"], full["warnings"]) == ("12", "TRUE", "")
    assert empty["cos2"] == "" and "no signal" in empty["warnings"]


def test_the_spectrum_table_holds_the_spectrum(fit, tmp_path):
    for _ in range(2):  # an earlier table is replaced
        fit.spectrum_to_csv(tmp_path / "spectrum.csv")
    rows, spectrum = rows_of(tmp_path / "spectrum.csv"), fit.spectrum()
    for name, expected in {
        "r": spectrum.r,
        "speed_err": spectrum.speed_err,
        "energy_distribution": spectrum.energy_distribution,
        "beta_2": spectrum.beta[2],
        "probe_beta_2_err": spectrum.probe_beta_err[2],
    }.items():
        np.testing.assert_allclose([float(row[name] or "nan") for row in rows], expected, 1e-11)


@pytest.mark.parametrize("source", ["=1+1.tif", "+5ps.tif", "-5ps.tif", "@a.tif", "\t=1.tif"])
def test_a_name_is_never_a_formula(fit, source, tmp_path):
    fit.source = source
    fit.to_csv(tmp_path / "channels.csv")
    assert rows_of(tmp_path / "channels.csv")[0]["source"] == "'" + source


def test_an_awkward_name_stays_in_one_cell(fit, tmp_path):
    fit.source = 'größe, "neu"\n.tif'
    fit.to_csv(tmp_path / "channels.csv")
    assert (tmp_path / "channels.csv").read_bytes().startswith(b"\xef\xbb\xbfsource,")
    assert [row["source"] for row in rows_of(tmp_path / "channels.csv")] == [fit.source]


def test_plot_draws_the_report(fit):
    from matplotlib import pyplot

    figure = fit.plot([RING])
    assert "simulated.tif" in figure.get_suptitle()
    pyplot.close(figure)
