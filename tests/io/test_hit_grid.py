"""The grid on which hits are counted."""

import numpy as np
import pytest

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
