"""The factor that frees Python's lock, against NumPy's."""

import numpy as np
import pytest

from vmijax._model import cholesky


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(7,), (7, 1), (7, 3), (7, 0)])
def test_factor_and_solves_are_numpys(order, shape):
    rng = np.random.default_rng(0)
    columns, values = rng.normal(size=(9, 20)), rng.normal(size=shape)
    matrix, kept = (columns @ columns.T)[:7, :7], values.copy()
    root = cholesky.factorise(np.array(columns @ columns.T, order=order))[:7, :7]
    np.testing.assert_allclose(np.tril(root), np.linalg.cholesky(matrix))
    np.testing.assert_allclose(cholesky.solve(root, values), np.linalg.solve(matrix, values))
    np.testing.assert_allclose(np.tril(root) @ cholesky.whiten(root, values), values)
    np.testing.assert_array_equal(values, kept)


def test_what_has_no_factor_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.factorise(np.diag([1.0, -1.0]))
    with pytest.raises(ValueError, match="no Cholesky factor"):
        cholesky.factorise(np.ones((2, 3)))
    with pytest.raises(ValueError, match="do not suit"):
        cholesky.solve(np.eye(2), np.ones(3))
