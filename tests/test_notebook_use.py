"""Short reprs, P(theta), datasets, and the calibration's other scales."""

import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import vmijax
from vmijax import plots, simulate

RING, THETA = (13, 25), np.array([0.0, 30.0, 90.0, 140.0])


def stored(name):
    return vmijax.load(Path(__file__).parent / "data" / "released-2" / f"{name}.h5")


@pytest.fixture(scope="module")
def fit():
    ions = simulate.ions([simulate.Ring(19, 1.5, axes=lambda c, s: c**2)], 1e5)
    image = simulate.image(ions, (60, 60), (29.3, 30.1))
    return vmijax.invert(image, centre=(29.3, 30.1), l_max=4, method="svd", calibration=1e-3)


def test_each_result_prints_as_a_line():
    fit, scan, lines = stored("worn"), stored("scan"), stored("lines")
    parts = [fit.spectrum(), fit.image, fit.efficiency, fit.probe, fit.channel(*RING), lines[0]]
    parts += [fit.parameters, fit.detection, *fit.strengths.values()]
    parts.append(fit.propagate(lambda p: p.speed(np.arange(20.0))))
    parts.append(fit.propagate(lambda p: [p.speed(np.arange(20.0)), {"all": p.coefficients}]))
    for result in (fit, scan, lines, stored("refit"), scan.channel(*RING), *parts):
        text = repr(result)
        assert text.startswith(type(result).__name__) and len(text) < 160 and "\n" not in text
    assert "radius=9.144(99)" in repr(lines[0])


def test_the_angular_distribution_is_the_true_one(fit):
    ring = fit.channel(*RING)
    misses = ring.angular(THETA) - 3 * np.cos(np.radians(THETA)) ** 2
    assert np.all(np.abs(misses) < 4 * ring.angular_err(THETA)) and np.abs(misses).max() < 0.1
    assert ring.angular(30) == pytest.approx(ring.angular(THETA)[1])
    by_autodiff = fit.propagate(lambda p: p.channel(*RING).angular(THETA))
    np.testing.assert_allclose(ring.angular_err(THETA), by_autodiff.err, rtol=1e-6)
    line = plots.angular(fit, Figure().add_subplot(), channels=[RING]).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), ring.angular(line.get_xdata()))


def test_a_fit_as_a_dataset(fit, tmp_path):
    pytest.importorskip("xarray")
    data, spectrum = fit.to_xarray([RING]), fit.spectrum()
    np.testing.assert_array_equal(data.beta_err.sel(l=2), spectrum.beta_err[2])
    np.testing.assert_allclose(data.energy, 1e-3 * data.r**2)
    assert data.channel_cos2.sel(channel="13:25") == fit.channel(*RING).cos2
    data.to_netcdf(tmp_path / "fit.nc", engine="scipy")
    data.speed[:] = 0
    assert np.nanmax(fit.spectrum().speed) > 0


def test_a_scan_as_a_dataset():
    pytest.importorskip("xarray")
    scan = stored("scan")
    data = scan.to_xarray([RING])
    assert data.beta.dims == ("delay", "r", "l")
    np.testing.assert_array_equal(data.delay, scan.delays)
    np.testing.assert_array_equal(data.speed, scan.spectrum().speed)
    np.testing.assert_array_equal(data.channel_beta.sel(l=2)[:, 0], scan.channel(*RING).beta[2])
    scan.delays = None
    assert scan.to_xarray().converged.dims == ("frame",)


def test_a_missing_xarray_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        fit.to_xarray()


@pytest.mark.parametrize(
    ("energy", "unit"), [(1, "eV"), (1e3, "meV"), (8065.544, "cm-1"), (96.48533, "kJ/mol")]
)
def test_an_electron_of_one_electronvolt_moves_at_593_km_per_second(energy, unit):
    line = vmijax.Calibration.from_line(100.0, energy, unit)
    np.testing.assert_allclose(line.speed([50, 100], 5.4858e-4), [296548.5, 593097], rtol=1e-5)
    np.testing.assert_allclose(line.binding_energy([0, 100], 3 * energy), [3 * energy, 2 * energy])


def test_a_speed_needs_known_units():
    with pytest.raises(vmijax.InputError, match="one of eV"):
        vmijax.Calibration(1e-3, "channels").speed(10, 16)
    with pytest.raises(vmijax.InputError, match="daltons"):
        vmijax.Calibration(1e-3).speed(10, 9.1e-31)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_stored_notebook_shows_a_figure(path):
    assert '"image/png"' in path.read_text(encoding="utf-8")
