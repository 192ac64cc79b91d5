"""A small simulated experiment for the tests of scans."""

import numpy as np

from vmijax import simulate

SHAPE, CENTRE = (96, 100), (47.3, 50.6)
INNER, OUTER = WINDOWS = [(13.0, 27.0), (27.0, 42.0)]
BASIS = {"r_max": 44, "k_max": 22, "l_max": 8}
SVD = {"method": "svd", "channels": WINDOWS, "rim": None, **BASIS}


def rings(cos2, probed=False):
    probes = simulate.linear_probe(0.35, 2), simulate.linear_probe(0.25, 4)
    return [
        simulate.Ring(radius, 2.0, axes=simulate.aligned(cos2), probe=probe if probed else None)
        for radius, probe in zip((20, 34), probes, strict=True)
    ]


def frames(truths, count=3e4, geometry=None, centre=CENTRE, seed=0, **detector):
    """A frame for each true <cos^2 theta>; with a geometry, seen through the probe."""
    drawn = (
        simulate.ions(rings(cos2, bool(geometry)), count, geometry=geometry, seed=seed + index)
        for index, cos2 in enumerate(truths)
    )
    return np.array([simulate.image(ions, SHAPE, centre, **detector) for ions in drawn])


def probe_image(count=1e5, seed=999, **detector):
    ions = simulate.ions(simulate.probe_only(rings(0.5, probed=True)), count, seed=seed)
    return simulate.image(ions, SHAPE, CENTRE, **detector)


def assert_same(scan, other, window=(15.0, 39.0)):
    """To the last digits, in a window that neither run was told of."""
    assert scan.reasons == other.reasons and scan.warnings == other.warnings
    np.testing.assert_allclose(scan.coefficients, other.coefficients, rtol=1e-9, atol=1e-11)
    for first, second in zip(*(s._measured([OUTER, window]) for s in (scan, other)), strict=True):
        for name in ("cos2", "cos2_err", "cos2_probe_err", "cos2_2d", "cos2_2d_err", "counts_err"):
            np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-7)
