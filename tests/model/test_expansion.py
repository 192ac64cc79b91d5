import numpy as np
import pytest
from scipy.special import eval_legendre

from vmijax import Basis, Detection, InputError
from vmijax._model.basis import shell_integrals
from vmijax._model.detection import GEOMETRIES, probe_beta, probe_cosines
from vmijax._model.legendre import cosine_moments, legendre


def test_legendre_is_stable_at_high_order():
    x, orders = np.linspace(-1, 1, 41), (0, 1, 7, 60, 100)
    np.testing.assert_allclose(legendre(x, orders), eval_legendre(orders, x[:, None]), atol=1e-12)


def test_cos2_of_an_isotropic_sample_is_a_third():
    assert cosine_moments(2, (0, 1, 2, 4)) == pytest.approx([1 / 3, 0, 2 / 15, 0])


def test_shell_integrals_count_a_whole_gaussian():
    basis = Basis(r_max=40, k_max=2, l_max=0, sigma=1.5)
    assert shell_integrals(basis, 0, 100)[1:] == pytest.approx(4 * np.pi * np.r_[402.25, 1602.25])
    assert shell_integrals(basis, 0, 20, power=-2) == pytest.approx([2 * np.pi, 2 * np.pi, 0])


@pytest.mark.parametrize(
    ("name", "axis"),
    [("perpendicular", (1, 0, 0)), ("circular", (0, 1, 0)), ("parallel", (0, 0, 1))],
)
def test_named_geometries_point_along_their_axes(name, axis):
    assert probe_cosines(*GEOMETRIES[name], *np.eye(3))[0] == pytest.approx(axis)


def test_each_order_of_the_probe_has_its_own_ratio():
    basis = Basis(r_max=40, k_max=20, l_max=2, sigma=1.2)
    rows, r = 1 + np.random.default_rng(0).random((21, 3)), np.linspace(0, 50, 77)
    sums = np.exp(-0.5 * ((r[:, None] - basis.radii) / 1.2) ** 2) @ rows
    detection = Detection(rows, basis=basis)
    np.testing.assert_allclose(probe_beta(detection, r), sums / sums[:, :1], rtol=1e-10)
    assert probe_beta(detection, 1000.0) == pytest.approx(rows[-1] / rows[-1, 0])


def test_detection_is_uniform_where_the_probe_is_empty():
    basis = Basis(r_max=40, k_max=20, l_max=2, sigma=1.2)
    detection = Detection(np.outer(basis.radii > 30, [2, 0, 1]), basis=basis)
    expected = [[1, 0, 0], [1, 0, 0.5]]
    np.testing.assert_allclose(probe_beta(detection, np.array([5.0, 35.0])), expected)


@pytest.mark.parametrize(
    ("name", "value"), [("r_max", 0), ("sigma", np.nan), ("k_max", 2.5), ("l_max", 101)]
)
def test_a_senseless_basis_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        Basis(**{"r_max": 10, "k_max": 5, "l_max": 2, "sigma": 1, name: value})
