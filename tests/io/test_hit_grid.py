"""The grid on which hits are counted."""

import numpy as np
import pytest

import vmijax
from vmijax import Hits
from vmijax._api.hit_grid import HitGrid

RNG = np.random.default_rng(0)
ANGLES = RNG.uniform(0, 2 * np.pi, 900)
RING = 55 + RNG.normal(40, 3, (900, 1)) * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def grid_of(xy):
    return HitGrid.around([Hits(*xy.T)])


@pytest.mark.parametrize("ring", [RING, np.rint(RING)], ids=["real", "whole"])
@pytest.mark.parametrize(
    "strays",
    [[[65535, 65535]] * 3, [[-9999, 50]] * 300, [[3e4, 7e4], [-5e3, 1e9], [4e3, 12]]],
    ids=["few marks", "many marks", "garbage"],
)
def test_strays_leave_the_grid_as_it_is(ring, strays):
    assert grid_of(np.r_[strays, ring]) == grid_of(ring)


def test_a_faint_ring_far_from_a_bright_spot_is_kept():
    xy = np.r_[RNG.normal(55, 0.5, (20_000, 2)), RING[:200]]
    assert grid_of(xy).count(Hits(*xy.T)).sum() == len(xy)


@pytest.mark.parametrize("unit", [2**-10, 1e-6, 1e3])
def test_the_number_of_cells_does_not_depend_on_the_unit(unit):
    xy = np.rint(1024 * RING) / 1024 / unit
    grid = grid_of(xy)
    assert 500 < max(grid.shape) < 1200
    assert grid.count(Hits(*xy.T)).sum() == len(xy)


def bright_ring(width=3.0):
    rng = np.random.default_rng(1)
    cosines = rng.uniform(-1, 1, 100_000)
    turns, radii = rng.uniform(0, 2 * np.pi, len(cosines)), rng.normal(45, width, len(cosines))
    return 60.3 + radii[:, None] * np.c_[np.sqrt(1 - cosines**2) * np.cos(turns), cosines]


def drawn_to_pixels(xy):
    return xy - 0.1 * np.sin(2 * np.pi * xy)


def some_on_pixels(xy):
    return np.r_[np.rint(xy[:5000]), xy[5000:]]


@pytest.mark.parametrize("unit", [1, 0.055])
@pytest.mark.parametrize(
    "centroids",
    [drawn_to_pixels, some_on_pixels, lambda xy: np.rint(8 * drawn_to_pixels(xy)) / 8],
)
def test_centroids_that_cling_to_pixels_are_counted_on_those(centroids, unit):
    grid = grid_of(unit * centroids(bright_ring()))
    assert grid.pitch == pytest.approx(unit, rel=2e-3)
    middle = (grid.origin + grid.pitch * (np.array(grid.shape) // 2)) / unit
    np.testing.assert_allclose(middle, np.rint(middle), atol=0.1)


@pytest.mark.parametrize("steps", [2, 3, 10, 64])
def test_rounding_alone_is_not_taken_for_pixels(steps):
    assert grid_of(np.rint(steps * bright_ring()) / steps).pitch < max(1.01 / steps, 0.15)


@pytest.mark.parametrize("unit", [1, 0.055])
def test_the_shadow_of_a_mesh_is_not_taken_for_pixels(unit):
    xy = 8 * bright_ring()
    assert grid_of(unit * xy[(xy % 7 > 0.5).all(axis=1)]).pitch < 1.2 * unit


def test_the_sharpest_ring_is_not_taken_for_pixels():
    assert grid_of(bright_ring(width=1e-3)).pitch < 0.15


@pytest.mark.parametrize("centroids", [drawn_to_pixels, some_on_pixels])
def test_no_ion_is_lost_with_centroids_that_cling_to_pixels(centroids):
    fit = vmijax.invert(Hits(*centroids(bright_ring()).T))
    ring = fit.channel(30, 57)
    assert ring.counts == pytest.approx(100_000, abs=2 * ring.counts_err)
    assert ring.cos2 == pytest.approx(1 / 3, abs=3 * ring.cos2_err)


def test_a_dead_column_of_hits_is_named_by_its_place():
    xy = np.rint(bright_ring()) + 500
    fit = vmijax.invert(Hits(*xy[xy[:, 0] != 570].T))
    assert "column 570" in fit.summary()
