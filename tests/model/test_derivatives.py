"""Each form that is derived by hand for speed, against autodiff of the mean image."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from vmijax import Basis, Detection, render
from vmijax._data.frame import Frame
from vmijax._data.measurement import Measurement
from vmijax._data.noise import Noise
from vmijax._data.view import View
from vmijax._inference.problem import Problem
from vmijax._model import fisher
from vmijax._model.detector import Detector
from vmijax._model.layout import Arrangement, Layout
from vmijax._model.probing import Probing
from vmijax._model.renderer import Cloud

pytestmark = pytest.mark.usefixtures("x64")
BASIS = Basis(r_max=16, k_max=8, l_max=4, sigma=1.5)
ORDERS = (0, 2, 4)
LAYOUT = Layout(
    BASIS,
    (
        Arrangement(Probing(ORDERS, 90, 0)),
        Arrangement(Probing(ORDERS, 50, 35), number=1),
        Arrangement(Probing(ORDERS), isotropic=True),
    ),
    recoil_channels=((0, 7), (7, 16)),
)
BLOCKS = tuple(LAYOUT.shapes)
RNG = np.random.default_rng(0)
PROFILE = 1 + 3 * np.exp(-0.5 * ((BASIS.radii - 9) / 3) ** 2)
VECTOR = LAYOUT.join(
    {
        "coefficients": PROFILE[:, None] * RNG.uniform([1, 0, 0], [1.2, 0.5, 0.2], BASIS.shape),
        "probe_beta": RNG.uniform(0, 0.4, (9, 2)),
        "probe_profile": PROFILE,
        "brightness": [0.7],
        "recoil_squared": [30.0, 150.0],
    }
)


def measured(arrangement, detector=None, likelihood="poisson"):
    rng = np.random.default_rng(1)
    values = np.where(rng.random((33, 35)) < 0.1, np.nan, rng.poisson(40, (33, 35)))
    frame = Frame(values, gain=rng.uniform(0.8, 1.2, values.shape))
    view = View(frame, detector or Detector(16.3, 17.4, background=2.0), Noise(likelihood, 1.0))
    return Measurement.of(view, BASIS, arrangement)


@pytest.mark.parametrize("arrangement", LAYOUT.arrangements, ids=lambda each: each.name)
def test_the_adjoint_and_the_fisher_matrix(arrangement):
    measurement = measured(arrangement)
    dense = jax.jit(jax.jacfwd(lambda v: measurement.mean(arrangement.cloud(LAYOUT.unravel(v)))))
    dense = np.array(dense(VECTOR)).reshape(-1, LAYOUT.size)
    jacobian = measurement.linearise(LAYOUT, VECTOR, BLOCKS)
    places = jacobian.places
    assert not np.delete(dense, places, axis=1).any()
    dense, weights = dense[:, places], measurement.live * RNG.random(measurement.live.shape)
    np.testing.assert_allclose(jacobian.pull_back(weights[None])[0], weights.ravel() @ dense, 1e-6)
    steps = RNG.normal(size=(2, len(places)))
    pushed = jacobian.push(steps).reshape(2, -1)
    np.testing.assert_allclose(pushed, steps @ dense.T, atol=1e-6 * np.abs(pushed).max())
    expected = dense.T * weights.ravel() @ dense
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(jacobian.normal(weights) / scale, expected / scale, atol=1e-6)


@pytest.mark.parametrize("likelihood", ["poisson", "gaussian"])
def test_the_gradient_of_the_objective(likelihood):
    measurements = tuple(measured(each, likelihood=likelihood) for each in LAYOUT.arrangements)
    precision = RNG.random(LAYOUT.size)
    problem = Problem.over(
        BLOCKS, LAYOUT, measurements, VECTOR, sparse.diags_array(precision).tocsr()
    )
    pairs = list(zip(problem.likelihoods, measurements, strict=True))

    def objective(vector):
        misfits = (each.misfit(measured.mean_at(LAYOUT, vector)) for each, measured in pairs)
        return sum(misfits) + precision @ vector**2 / 2

    value, gradient = jax.jit(jax.value_and_grad(objective))(VECTOR)
    assert problem.first.value == pytest.approx(float(value))
    np.testing.assert_allclose(problem.first.gradient, gradient, rtol=1e-6)


def test_the_detectors_slopes():
    ripples = {"ripple_cos3": 0.01, "ripple_sin4": -0.02}
    detector = Detector(16.3, 17.4, 20.0, 0.02, -0.01, further=ripples)
    measurement = measured(Arrangement(Probing(ORDERS, 50, 35)), detector)
    cloud = Cloud(np.outer(PROFILE, [1, 0.5, 0.2]), np.tile([1, 0.6, 0.1], (9, 1)))
    annuli, cubics = measurement.annuli, measurement.renderer.cubics(cloud)
    efficiency = annuli.gather(measurement.view.frame.gain)

    def signal(values):
        moved = detector.having(values)
        y, z = moved.coordinates(*measurement.positions)
        offset = 2 * (jnp.hypot(y, z) / annuli.width - annuli.annulus[:, None]) - 1
        angles = jnp.arctan2(y, z)[:, None] * annuli.harmonics.orders[None, :, None]
        waves = jnp.concatenate([jnp.cos(angles), jnp.sin(angles[:, 1:])], axis=1)
        image = replace(annuli, offset=offset, waves=waves).evaluate(cubics)
        return image * efficiency / moved.magnification(*measurement.positions) ** 2

    names = ("row", "column", "axis", "stretch", "shear", "ripple_cos3", "ripple_sin5")
    expected = jax.jit(jax.jacfwd(signal))({name: detector[name] for name in names})
    for name, slope in zip(names, measurement.detector_slopes(names, cloud), strict=True):
        np.testing.assert_allclose(slope, expected[name], atol=1e-6 * np.abs(slope).max())


def test_render_is_the_model_of_the_fits():
    measurement = measured(LAYOUT.arrangements[1], Detector(16.3, 17.4, 20.0))
    p = LAYOUT.unravel(VECTOR)
    fitted = measurement.mean(Cloud(p.coefficients, p.probe_beta, p.recoil_squared))
    fitted = measurement.image(fitted) / measurement.view.frame.gain
    detection, recoil = (
        Detection(p.detection.beta, 50, 35, BASIS),
        {(0, 7): 30**0.5, (7, 16): 150**0.5},
    )
    image = render(
        p.coefficients, BASIS, fitted.shape, (16.3, 17.4), detection, 20.0, recoil=recoil
    )
    assert np.nanmax(np.abs(image - fitted)) < 1e-10 * image.max()


@pytest.mark.parametrize("arrangement", LAYOUT.arrangements, ids=lambda each: each.name)
def test_a_large_fisher_matrix_is_made_in_parts_with_the_same_result(arrangement, monkeypatch):
    measurement = measured(arrangement)
    jacobian = measurement.linearise(LAYOUT, VECTOR, BLOCKS)
    whole = jacobian.normal(measurement.live)
    for name, value in (("_WORTH_THREADS", 0), ("_AT_ONCE", 100), ("_BAND", 5)):
        monkeypatch.setattr(fisher, name, value)
    scale = np.sqrt(np.outer(np.diag(whole), np.diag(whole)))
    np.testing.assert_allclose(jacobian.normal(measurement.live) / scale, whole / scale, atol=1e-8)


def test_many_images_at_once_are_as_each_alone():
    measurement = measured(LAYOUT.arrangements[1])
    jacobian = measurement.linearise(LAYOUT, VECTOR, BLOCKS)
    steps = np.random.default_rng(2).normal(size=(6, len(jacobian.places)))
    images = jacobian.push(steps)
    for step, image, pulled in zip(steps, images, jacobian.pull_back(images), strict=True):
        np.testing.assert_allclose(image, jacobian.push(step[None])[0], atol=1e-9)
        np.testing.assert_allclose(pulled, jacobian.pull_back(image[None])[0], rtol=1e-8)


@pytest.mark.parametrize("block", ["probe_beta", "recoil_squared"])
def test_a_jacobian_within_some_places_has_their_part_of_the_fisher_matrix(block):
    measurement = measured(LAYOUT.arrangements[1])
    whole, places = (
        measurement.linearise(LAYOUT, VECTOR, BLOCKS),
        LAYOUT.places("coefficients", block),
    )
    part, kept = whole.within(places), np.isin(whole.places, places)
    np.testing.assert_array_equal(part.places, places)
    expected = whole.normal(measurement.live)[np.ix_(kept, kept)]
    np.testing.assert_allclose(part.normal(measurement.live), expected, atol=1e-9 * expected.max())
