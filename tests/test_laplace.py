"""The Gaussian at the heart of every fit, and the score test, against their definitions."""

import numpy as np
import pytest
from scipy import stats

from vmijax._inference.laplace import Laplace, NormalEquations
from vmijax._inference.score_test import ScoreTest

RNG = np.random.default_rng(0)
DESIGN, DATA = RNG.normal(size=(20, 7)), RNG.normal(size=20)
EQUATIONS = NormalEquations(DESIGN.T @ DESIGN, DATA @ DESIGN)


def misfit(design):
    return np.linalg.lstsq(design, DATA)[1].item()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(7,), (7, 1), (7, 3)])
def test_solves_are_numpys(order, shape):
    values, matrix = RNG.normal(size=shape), EQUATIONS.fisher
    laplace, kept = Laplace(np.array(matrix, order=order)), values.copy()
    np.testing.assert_allclose(laplace.solve(values), np.linalg.solve(matrix, values))
    np.testing.assert_allclose(np.linalg.cholesky(matrix) @ laplace.whiten(values), values)
    np.testing.assert_allclose(laplace.covariance(4), np.linalg.inv(matrix)[4:, 4:])
    np.testing.assert_allclose(laplace.curvature(4) @ laplace.covariance(4), np.eye(3), atol=1e-9)
    np.testing.assert_array_equal(values, kept)


def test_what_is_not_positive_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Laplace(np.diag([1.0, -1.0]))


def test_the_cost_is_that_of_the_marginal_likelihood():
    precision = np.diag(RNG.uniform(0.5, 2, 7))
    cost = EQUATIONS.posterior(precision).cost - np.linalg.slogdet(precision)[1]
    marginal = stats.multivariate_normal(cov=np.eye(20) + DESIGN / np.diag(precision) @ DESIGN.T)
    assert cost == pytest.approx(2 * (stats.norm.logpdf(DATA).sum() - marginal.logpdf(DATA)))


def test_the_score_test_gains_what_a_refit_gains():
    test = ScoreTest.of(EQUATIONS.marginal(np.arange(4, 7)))
    gain = misfit(DESIGN[:, :4]) - misfit(DESIGN)
    assert test.chi2 == pytest.approx(gain, rel=1e-4)
    assert test.chance == pytest.approx(stats.chi2.sf(gain, 3), rel=1e-4)
    assert test.amplitudes == pytest.approx(np.linalg.lstsq(DESIGN, DATA)[0][4:], rel=1e-4)
    assert EQUATIONS.posterior(np.zeros((7, 7))).gains[4:].sum() == pytest.approx(gain)
