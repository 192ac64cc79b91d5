"""The fast form on pixels, against brute force and against `project`."""

import numpy as np
import pytest

from vmijax import Basis, Detection, project
from vmijax._model.annuli import POWERS, Annuli, annulus_kernel, annulus_width
from vmijax._model.harmonics import Harmonics, angular_table, radial_kernel

Z, Y = np.mgrid[20:-21:-1, -22:23] + np.array([0.3, -0.4])[:, None, None]
HARMONICS = [Harmonics(0), Harmonics(6), Harmonics(6, sines=True), Harmonics(5, True, True)]


@pytest.fixture(params=HARMONICS, ids=str)
def annuli(request):
    used = np.random.default_rng(0).random(Y.shape) > 0.1
    return Annuli.sort(Y, Z, used, 24.0, 4.0, request.param)


def test_every_used_pixel_within_reach_is_held_once():
    used = Y + Z < 15
    annuli = Annuli.sort(Y, Z, used, 19.0, 4.0, Harmonics(2))
    kept = used & (np.hypot(Y, Z) < 19)
    assert np.array_equal(np.sort(annuli.pixel[annuli.pixel >= 0]), np.flatnonzero(kept))
    assert np.array_equal(annuli.scatter(annuli.gather(Y), Y.shape, 99.0), np.where(kept, Y, 99))
    assert annuli.scatter(annuli.radius, Y.shape, 0.0) == pytest.approx(np.hypot(Y, Z) * kept)


def test_sums_is_the_adjoint_of_evaluate(annuli):
    rng = np.random.default_rng(1)
    cubics = rng.normal(size=(annuli.count, POWERS, annuli.harmonics.count))
    values = annuli.gather(rng.normal(size=Y.shape))
    forward = np.vdot(annuli.evaluate(cubics), values)
    assert forward == pytest.approx(np.vdot(cubics, annuli.sums(values)), rel=1e-12)


def test_gram_matches_brute_force(annuli):
    weights = annuli.gather(np.random.default_rng(2).random(Y.shape))
    terms = np.eye(POWERS * annuli.harmonics.count).reshape(-1, 1, POWERS, annuli.harmonics.count)
    images = np.array([annuli.evaluate(term.repeat(annuli.count, axis=0)) for term in terms])
    for ring, gram in enumerate(annuli.gram(weights)):
        expected = np.einsum(
            "ats,bts,ts->ab", images, images, weights * (annuli.annulus == ring)[:, None]
        )
        np.testing.assert_allclose(gram, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("odd", "detection"),
    [
        pytest.param(False, Detection([1.0]), id="uniform"),
        pytest.param(False, Detection([1, 0, 0.9], 90, 0), id="perpendicular"),
        pytest.param(False, Detection([1, 0, 0.9], 50, 35), id="oblique"),
        pytest.param(True, Detection([1, 0, 0.9], 90, 35), id="odd sample"),
        pytest.param(False, Detection([1, 0.4, 0.9], 90, 90), id="odd probe"),
    ],
)
def test_the_separated_form_matches_project(odd, detection):
    basis = Basis(r_max=20, k_max=10, l_max=6, sigma=1.5, odd=odd)
    probe_orders = np.flatnonzero(detection.beta).tolist()
    geometry = (basis.orders, probe_orders, detection.omega, detection.alpha)
    harmonics = Harmonics.of(*geometry)
    annuli = Annuli.sort(Y, Z, np.ones(Y.shape, bool), 32.0, annulus_width(basis), harmonics)
    kernel = annulus_kernel(basis, annuli.count, harmonics.degree, harmonics.odd)
    table = np.tensordot(detection.beta[probe_orders], angular_table(*geometry, harmonics), (0, 1))
    angular = 0.8 ** np.array(basis.orders)
    single = np.outer(basis.radii == 14, angular)
    broad = np.outer(np.exp(-0.5 * ((basis.radii - 14) / 2.5) ** 2), angular)
    y, z = Y.ravel(), Z.ravel()
    at_pixels = radial_kernel(basis, np.hypot(y, z), harmonics)
    for coefficients, cubic_error in [(single, 3e-3), (broad, 3e-4)]:
        expected = project(coefficients, basis, y, z, detection)
        shells = np.tensordot(coefficients, table, 1)
        direct = np.sum(np.tensordot(at_pixels, shells, 2) * harmonics.at(y, z).T, axis=1)
        assert np.abs(direct - expected).max() < 1e-6 * expected.max()
        image = annuli.scatter(annuli.evaluate(np.tensordot(kernel, shells, 2)), y.shape, np.nan)
        assert np.abs(image - expected).max() < cubic_error * expected.max()
