"""`render` against `project`, and recoil against ions drawn one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vmijax import Basis, Detection, InputError, project, render, simulate
from vmijax._model.recoil import damping

BASIS, SHAPE = Basis(r_max=30, k_max=15, l_max=4, sigma=1.5), (25, 61)
RING = np.outer(np.exp(-0.5 * ((BASIS.radii - 18) / 3) ** 2), [1, 0.8, 0.3])
SLOPING = np.stack([np.ones(16), np.zeros(16), 0.3 + BASIS.radii / 30], axis=1)
POINT = {"C": RING, "beta": SLOPING[9], "omega": 50.0, "alpha": 35.0, "axis": 12.0, "recoil": 9.0}
POINT["centre"] = np.array([11.3, 30.6])


def rendered(p):
    detection = Detection(p["beta"], p["omega"], p["alpha"])
    return render(p["C"], BASIS, SHAPE, p["centre"], detection, p["axis"], recoil=p["recoil"])


def projected(p):
    rows, columns = np.indices(SHAPE)[:, ::3, ::2]
    right, up, turn = columns - p["centre"][1], p["centre"][0] - rows, jnp.radians(p["axis"])
    y, z = right * jnp.cos(turn) - up * jnp.sin(turn), right * jnp.sin(turn) + up * jnp.cos(turn)
    detection = Detection(p["beta"], p["omega"], p["alpha"])
    return project(p["C"], BASIS, y, z, detection, nodes=32, recoil=p["recoil"])


@pytest.mark.parametrize(
    "detection", [None, Detection([1, 0.3, 0.9], 90, 90), Detection(SLOPING, 90, 0, BASIS)]
)
def test_it_follows_project(detection):
    rows, columns = np.indices(SHAPE)
    expected = project(RING, BASIS, columns - 30.0, 12.0 - rows, detection)
    image = render(RING, BASIS, SHAPE, (12, 30), detection)
    assert isinstance(image, np.ndarray)
    assert np.abs(image - expected).max() < 1e-3 * expected.max()


def test_its_derivatives_follow_those_of_project(x64):
    ours, theirs = (
        jax.jit(lambda t, f=f: jax.jvp(f, (POINT,), (t,))) for f in (rendered, projected)
    )
    for name, value in POINT.items():
        tangent = jax.tree.map(np.zeros_like, POINT) | {name: 1 + 0.1 * value}
        (image, slope), (expected_image, expected) = ours(tangent), theirs(tangent)
        assert np.abs(image[::3, ::2] - expected_image).max() < 1e-3 * expected_image.max()
        assert np.abs(slope[::3, ::2] - expected).max() < 0.02 * np.abs(expected).max(), name


def test_batches_and_gradients_with_a_pixel_on_the_centre(x64):
    def top_half(centre):
        return render(RING, BASIS, SHAPE, centre)[:9].sum()

    # The step is long beside the tiny jumps between annuli, on which these pixels lie.
    centres = np.array([[12.0, 30.0], [11.97, 30.0], [12.03, 30.0]])
    _, before, after = jax.vmap(top_half)(centres).tolist()
    assert jax.grad(top_half)(centres[0])[0] == pytest.approx((after - before) / 0.06, rel=1e-3)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"shape": (25.0, 61)}, "whole numbers"),
        ({"centre": (1, 2, 3)}, "one centre"),
        ({"recoil": -3}, "degrees from 0"),
        ({"recoil": "auto"}, "degrees from 0"),
        ({"recoil": {(0, 20): 5, (15, 30): 5}}, "overlap"),
    ],
)
def test_bad_arguments_are_refused(changed, words):
    with pytest.raises(InputError, match=words):
        render(RING, BASIS, **{"shape": SHAPE, "centre": (12, 30)} | changed)


@pytest.mark.parametrize("degrees", [0.0, 3.0, 17.0, 45.0])
def test_recoil_damps_the_first_orders_as_the_closed_form_says(degrees):
    variance = np.radians(degrees) ** 2
    first = 1 / np.tanh(1 / max(variance, 1e-9)) - variance
    expected = [1, first, 1 - 3 * variance * first]
    assert damping(degrees**2, (0, 1, 2)) == pytest.approx(expected, abs=1e-10)


def test_recoil_blurs_the_product_as_it_does_for_ions():
    basis, beta = Basis(r_max=24, k_max=2, l_max=2, sigma=2.0), [1, 0, 1.2]
    axes, probe = simulate.anisotropy({2: 1.5}), simulate.anisotropy({2: 1.2})
    ions = simulate.ions([simulate.Ring(12, 2, 1, axes, probe, recoil=20)], 1e6, omega=50, alpha=35)
    angle = np.arctan2(ions[:, 1], ions[:, 2])
    rows, columns = np.indices((60, 60)) - 29.5
    shell = np.outer([0, 1, 0], [1, 1.5])
    image = project(shell, basis, columns, -rows, Detection(beta, 50, 35), nodes=24, recoil=20)
    for m in (2, 4):
        waves = np.exp(1j * m * np.arctan2(columns, -rows))
        expected = np.exp(1j * m * angle).mean()
        assert np.sum(image * waves) / image.sum() == pytest.approx(expected, abs=0.003)
