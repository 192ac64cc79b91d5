"""The step within bounds, against SciPy's non-negative least squares."""

import numpy as np
import pytest
from scipy import optimize

from vmijax._inference.constraints import Bound, Inequalities
from vmijax._inference.newton import newton_step


@pytest.mark.parametrize("is_factor", [False, True])
@pytest.mark.parametrize("distance", [1e2, 1e4])
def test_step_nears_the_bounded_minimum_however_far_outside_the_free_one_lies(distance, is_factor):
    rng, size = np.random.default_rng(0), 12
    design = rng.normal(size=(size, size)) * np.geomspace(1, 1e3, size)[:, None]
    data = design @ (distance * rng.normal(size=size))
    above_minus_one = Inequalities((Bound(0, np.eye(size), np.ones((1, 1)), 1.0, is_factor),))
    step = newton_step(
        design.T @ design, above_minus_one, np.zeros(size), -data @ design, 5e-3
    ).step
    _, least = optimize.nnls(design, data + design.sum(axis=1))
    assert step.min() > -1
    assert data @ data - np.sum((design @ step - data) ** 2) > 0.95 * (data @ data - least**2)
