"""Gaussian lines, against ions that were drawn one by one."""

import csv
import functools
import math
import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from scene import CENTRE, KNOWN, PROBES, SHAPE, doubted, draw

import vmijax
from vmijax import simulate
from vmijax._cli.records import line_records
from vmijax._data.pooled import Pooled
from vmijax._model.basis import gaussian
from vmijax._model.harmonics import Harmonics
from vmijax._parametric.line_kernel import line_kernel


def ring(radius, width, beta, share=1.0):
    return simulate.Ring(radius, width, share, simulate.anisotropy({2: beta}))


PAIR = [ring(36, 1.5, 1.5), ring(39, 1.5, -0.6)]


@functools.cache
def blend():
    """Two lines two widths apart, and a third four widths on."""
    return vmijax.invert(draw([*PAIR, ring(45, 1.5, 0.5)], 6e5))


@functools.cache
def lone():
    return vmijax.invert(draw([ring(40, 2, 1.0)], 1e5), centre=CENTRE, r_max=60)


def assert_line(line, ring, beta, counts=None):
    found = [line.radius, line.width, line.beta[2], line.counts]
    errors = [line.radius_err, line.width_err, line.beta_err[2], line.counts_err]
    truth = [ring.radius, ring.width, beta, counts or line.counts]
    assert np.all(np.abs(np.subtract(found, truth)) < 3.5 * np.array(errors)), (found, errors)


@pytest.mark.parametrize(("width", "share"), [(4, 2.5), (5.5, 6)])
def test_a_line_does_not_swallow_the_broad_ring_beneath_it(width, share):
    sharp = ring(36, 1.6, 1.4)
    lines = vmijax.invert(draw([sharp, ring(37, width, -0.3, share)], 6e5)).lines([36])
    assert_line(lines[0], sharp, 1.4, 6e5 / (1 + share))


def test_wings_that_pass_for_a_continuum_are_named():
    winged = [ring(36, width, 1.0, share) for width, share in ((1.5, 1), (3, 0.3), (7, 0.25))]
    doubted("continuum peaks beneath", vmijax.invert(draw(winged, 1e5)).lines, [36])


def test_a_continuum_that_ends_beneath_a_line_is_named():
    plateau = [ring(radius, 1.5, 0.0, radius / 100) for radius in range(10, 40, 2)]
    fit = vmijax.invert(draw([ring(37, 2, 1.0), *plateau], 6e4), rim=None)
    doubted("continuum seems to end", fit.lines, [37])


def test_the_kernel_holds_one_ion_and_its_own_slopes():
    def profile(radius, sigma, term=0):
        return 2 * line_kernel(radius, sigma, 0.5, 80, 4, False)[term, ::4, 0]

    middles = (np.arange(80) + 0.5) * 0.5
    x = np.linspace(-40, 40, 8001)[:, None]
    r = np.hypot(x, middles)
    exact = np.sum(gaussian(r - 20, 1.2) / (4 * np.pi * r**2), axis=0) * 0.01
    assert profile(20.0, 1.2) == pytest.approx(exact, abs=1e-3 * exact.max())
    for term, step in ((1, (0.02, 0)), (2, (0, 0.02))):
        slope = (profile(*np.add((20, 1.2), step)) - profile(*np.subtract((20, 1.2), step))) / 0.04
        assert profile(20.0, 1.2, term) / 1.2 == pytest.approx(slope, abs=1e-3 * exact.max())


@pytest.mark.parametrize("split", [1, 3])
def test_finer_annuli_hold_the_measurements_own_image(split):
    measurement = lone()._estimate.measurements[0]
    cells = Pooled.from_pixels(measurement, split, Harmonics(12, odd=True))
    fine, (_, z) = cells.fine, measurement.coordinates
    # z = R cos(Theta) is a straight line across each annulus, in the first harmonic.
    cubics = np.zeros((fine.count, 4, fine.harmonics.count))
    cubics[:, 0, 1], cubics[:, 1, 1] = (np.arange(fine.count) + 0.5) * fine.width, fine.width / 2
    sums = cells.renderer.gain * fine.evaluate(cubics).reshape(cells.live.shape)
    assert sums == pytest.approx(cells.gather(measurement.image(z)), abs=1e-9)


def test_overlapping_lines_beside_one_that_is_not_listed():
    lines = blend().lines([39.4, 35.6])
    assert lines.converged
    assert_line(lines[1], PAIR[0], 1.5, 2e5)
    assert_line(lines[0], PAIR[1], -0.6, 2e5)
    assert max(line.radius_err for line in lines) < 0.08
    assert [round(line.radius) for line in lines.unlisted] == [45]
    at = [lines.names.index(f"counts[{line}]") for line in (0, 1)]
    errors = [line.counts_err for line in lines]
    assert np.sqrt(lines.covariance[at, at]) == pytest.approx(errors)
    assert lines.covariance[*at] < 0


def test_lines_are_found_where_the_spectrum_shows_one_peak():
    assert [line.radius for line in blend().lines()] == pytest.approx([36, 39, 45], abs=0.2)


def test_a_line_on_a_continuum_with_another_beta():
    sample = [ring(35, 1.5, 2.0), ring(30, 9, -0.8, share=4)]
    (line,) = vmijax.invert(draw(sample, 5e5, seed=1), centre=CENTRE).lines([35])
    assert_line(line, sample[0], 2.0, 1e5)
    assert 0.08 < line.beta_err[2] < 0.12  # replicas scatter by about 0.1


@pytest.mark.parametrize("spread", [4.5, 5.0])
def test_a_line_in_the_tail_of_a_bright_blob_that_is_no_gaussian_line(spread):
    sample = [ring(22, 1.5, 1.5), ring(38, 2, -0.7)]
    thermal = np.random.default_rng(0).normal(0, spread, (400_000, 3))
    image = draw(sample, 6e4) + simulate.image(thermal, SHAPE, CENTRE)
    lines = vmijax.invert(image, centre=CENTRE, r_max=54, k_max=40, l_max=4).lines([22, 38])
    assert lines.converged and not lines.warnings and not lines.unlisted
    for line, true, beta in zip(lines, sample, (1.5, -0.7), strict=True):
        assert_line(line, true, beta, 3e4)
        assert line.counts_err < 3e3


def test_a_line_narrower_than_the_basis_and_the_pixel():
    narrow = ring(40.3, 0.4, 1.0)
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        fit = vmijax.invert(draw([narrow], 5e4), centre=CENTRE, r_max=60, k_max=30)
    (line,) = fit.lines(40)
    assert_line(line, narrow, 1.0, 5e4)
    assert line.width_err < 0.04


def test_each_line_has_its_own_detection():
    sample = [
        simulate.Ring(radius, 4.5, axes=simulate.aligned(cos2), probe=probe)
        for radius, cos2, probe in zip((30, 41), (0.5, 0.75), PROBES, strict=True)
    ]
    images = draw(sample, 4e5, 1, "perpendicular"), draw(simulate.probe_only(sample), 4e5, 2)
    options = KNOWN | {"l_max": 12, "geometry": "perpendicular"}
    fit = doubted("overlap", vmijax.align, *images, **options)
    for line, cos2 in zip(fit.lines([30, 41]), (0.5, 0.75), strict=True):
        assert line.cos2 == pytest.approx(cos2, abs=3.5 * line.cos2_err)
        assert line.cos2_err < 0.008


def test_a_continuum_does_not_keep_the_detection_of_the_line_on_it():
    line = simulate.Ring(28, 2, 1, simulate.aligned(0.8), simulate.linear_probe(0.15, 4))
    continuum = [
        simulate.Ring(r, 4, 0.35, simulate.aligned(0.45), simulate.linear_probe(0.9, 2))
        for r in range(10, 50, 4)
    ]
    sample, misses = [line, *continuum], []
    for seed in (0, 2):
        images = (
            draw(sample, 2e5, seed, "perpendicular"),
            draw(simulate.probe_only(sample), 2e5, seed + 1),
        )
        with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
            (found,) = vmijax.align(*images, geometry="perpendicular", centre=CENTRE).lines([28])
        misses.append((found.cos2 - 0.8) / found.cos2_err)
    assert abs(np.mean(misses)) < 1.0


def test_a_line_without_a_bump_of_its_own_does_not_keep_a_part_of_the_continuum():
    line, rng = ring(38, 2.6, 2.0), np.random.default_rng(0)
    directions = rng.normal(size=(600_000, 3))
    dome = 55 * rng.beta(3, 2.5, (len(directions), 1)) * directions
    dome /= np.linalg.norm(directions, axis=1, keepdims=True)
    image = draw([line], 8e4) + simulate.image(dome, SHAPE, CENTRE)
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        (found,) = vmijax.invert(image, centre=CENTRE).lines([38])
    assert_line(found, line, 2.0, 8e4)


@pytest.mark.parametrize("radius", [26, 45])
def test_a_faint_line_on_the_flank_of_a_broad_ring_is_found(radius):
    line = ring(radius, 1.5, -0.5)
    image = draw([ring(35, 8, 0.7)], 6e5) + draw([line], 1.2e4, 1)
    (found,) = vmijax.invert(image, centre=CENTRE).lines([radius])
    assert_line(found, line, -0.5, 1.2e4)


def test_a_listed_line_that_ends_as_a_broad_ring_elsewhere_says_so():
    fit = vmijax.invert(draw([ring(35, 8, 0.7)], 2e5), centre=CENTRE)
    (found,) = doubted("came out as a broad ring", fit.lines, [27])
    assert found.radius == pytest.approx(35, abs=0.2)


def test_lines_that_cannot_be_parted_have_no_numbers():
    lines = doubted("cannot part", lone().lines, [39.7, 40.3])
    assert all(math.isnan(line.radius) and math.isnan(line.beta[2]) for line in lines)


def test_a_radius_without_a_line_spoils_no_other():
    nothing, line = doubted("no significant line at r = 20", lone().lines, [20, 41])
    assert math.isnan(nothing.counts)
    assert_line(line, ring(40, 2, 1.0), 1.0, 1e5)


def test_a_line_that_is_no_gaussian_says_so():
    sample = [ring(40, 1, 1.0), ring(40, 2.2, 1.0)]
    doubted("do not describe", vmijax.invert(draw(sample, 1e6), centre=CENTRE).lines, [40])


@pytest.mark.parametrize("radii", [[], [40, 40], [0], [900], [np.nan], "40", [[30, 40]], [True]])
def test_bad_radii(radii):
    with pytest.raises(vmijax.InputError):
        lone().lines(radii)


def test_tables_files_and_figure(tmp_path):
    fit = lone().calibrated(vmijax.Calibration(1e-3))
    lines = fit.lines([40])
    (line,) = lines
    assert line.energy == pytest.approx(1e-3 * (40**2 + 2**2), abs=3.5 * line.energy_err)
    assert "energy/eV" in lines.summary()
    assert line_records(lines)[0]["beta"][2] == line.beta[2]
    lines.to_csv(tmp_path / "lines.csv")
    with (tmp_path / "lines.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert float(row["width_err"]) == pytest.approx(line.width_err)

    lines.save(tmp_path / "lines.h5")
    fit.save(tmp_path / "fit.h5")
    for loaded in (
        vmijax.load(tmp_path / "lines.h5"),
        vmijax.load(tmp_path / "fit.h5").lines([40]),
    ):
        assert loaded.summary() == lines.summary()
        assert np.array_equal(loaded.covariance, lines.covariance)

    figure = lines.plot()
    radii, total = figure.axes[0].lines[-1].get_data()
    pyplot.close(figure)
    assert np.sum(total) * (radii[1] - radii[0]) == pytest.approx(1e5, rel=0.02)
