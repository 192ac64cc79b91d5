import numpy as np
import pytest

from vmijax import simulate
from vmijax._model.detector import Detector


@pytest.mark.parametrize("axis", [0, 17, -110])
@pytest.mark.parametrize("ellipse", [(1, 0), (1.2, 0), (1.07, 62), (1.5, -40)])
def test_the_detector_undoes_the_simulated_one(axis, ellipse):
    velocities = np.random.default_rng(0).normal(0, 30, (20, 3))
    columns, rows = simulate.hits(velocities, (40.3, 55.8), axis=axis, ellipse=ellipse).T
    detector = Detector(40.3, 55.8, axis).with_ellipse(*ellipse)
    np.testing.assert_allclose(detector.coordinates(rows, columns), velocities.T[1:], atol=1e-11)
    assert detector.ellipse == pytest.approx(ellipse)


def test_motion_is_the_derivative_of_the_coordinates():
    detector, rows, columns = Detector(40, 50), np.array([30.0]), np.array([53.0])
    expected = {"row": (0, 1), "column": (-1, 0), "axis": np.radians([-10, 3]), "shear": (-10, -3)}
    for name, slope in expected.items():
        (((y, z), _),) = detector.motions([name], rows, columns)
        assert np.ravel([y, z]) == pytest.approx(slope, abs=1e-7)
