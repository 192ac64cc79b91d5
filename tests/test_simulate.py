import numpy as np
import pytest
from scipy.integrate import quad

from vmijax import InputError, simulate
from vmijax._model.detection import GEOMETRIES
from vmijax.simulate import Ring, aligned, anisotropy, circular_probe, linear_probe

RING = Ring(30, 2)
ONE_ION = np.array([[5.0, 0.0, 10.0]])


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


def directions(velocities):
    return (velocities / np.linalg.norm(velocities, axis=1, keepdims=True)).T


@pytest.mark.parametrize(
    ("cos2", "cos1"),
    [(0.001, 0), (0.1, 0), (1 / 3, 0), (0.9, 0), (0.999, 0), (0.6, -0.4), (0.9, 0.94), (0.26, 0.5)],
)
def test_aligned_has_the_moments_asked_for(cos2, cos1):
    curve = aligned(cos2, cos1)
    norm, first, second = (
        quad(lambda c, n: c**n * curve(c), -1, 1, (n,), points=[-0.99, 0, 0.5, 0.99])[0]
        for n in range(3)
    )
    assert [first / norm, second / norm] == pytest.approx([cos1, cos2], abs=1e-8)
    ring = Ring(30, 2, axes=curve)
    assert [ring.moment(1), ring.moment()] == pytest.approx([cos1, cos2], abs=1e-10)


@pytest.mark.parametrize("beta2", [-1, 0.5, 2])
def test_anisotropy_gives_the_known_moment(beta2):
    ring = Ring(30, 2, axes=anisotropy({2: beta2}))
    assert ring.moment() == pytest.approx(1 / 3 + 2 * beta2 / 15, abs=1e-12)


def test_probe_curves():
    cosine = np.array([-1, 0, 0.6])
    assert linear_probe(0.2, 3)(cosine) == pytest.approx([1, 0.2, 0.2 + 0.8 * 0.6**3])
    assert circular_probe(0.2, 3)(cosine) == pytest.approx([0.2, 1, 0.2 + 0.8 * 0.8**3])


@pytest.mark.parametrize(
    ("axes", "probe", "omega", "alpha"),
    [
        (aligned(0.97), linear_probe(0, 6), 90, 0),
        (aligned(0.5, 0.3), linear_probe(0.1, 4), 50, 35),
        (aligned(0.2), circular_probe(0.2, 3), 90, 90),
        (anisotropy({2: 1}), lambda c: 1.0 * (c > 0.5), 0, 0),
    ],
)
def test_directions_follow_axes_times_probe(axes, probe, omega, alpha):
    ring = Ring(30, 2, axes=axes, probe=probe)
    x, y, z = directions(simulate.ions([ring], 200_000, omega=omega, alpha=alpha))

    cos, phi = np.meshgrid((np.arange(4000) + 0.5) / 2000 - 1, np.arange(64) * np.pi / 32)
    sin, omega, alpha = np.sqrt(1 - cos**2), np.radians(omega), np.radians(alpha)
    weight = axes(cos) * probe(np.cos(omega) * cos + np.sin(omega) * sin * np.cos(phi - alpha))
    for i, j, k in [(1, 0, 0), (0, 0, 1), (0, 0, 2), (2, 0, 0), (1, 1, 0), (0, 1, 1), (0, 4, 0)]:
        exact = (sin * np.cos(phi)) ** i * (sin * np.sin(phi)) ** j * cos**k
        assert_mean(x**i * y**j * z**k, np.average(exact, weights=weight))


def test_speeds_are_gaussian():
    speed = np.linalg.norm(simulate.ions([RING], 100_000), axis=1)
    assert_mean(speed, 30)
    assert_mean((speed - 30) ** 2, 4)


def test_shares_hold_for_an_isotropic_sample_and_shift_with_alignment():
    axes = aligned(0.8)
    rings = [Ring(20, 1, 1, axes), Ring(40, 1, 3, axes, linear_probe(0, 2))]

    def outer(rings):
        return np.linalg.norm(simulate.ions(rings, 100_000), axis=1) > 30

    assert_mean(outer(simulate.probe_only(rings)), 3 / 4)
    gain = 0.8 / (1 / 3)
    assert_mean(outer(rings), 3 * gain / (1 + 3 * gain))
    assert_mean(outer(rings)[:5000], 3 * gain / (1 + 3 * gain))  # any slice is a fair sample


def test_the_count_is_poisson():
    ring = Ring(30, 2, axes=aligned(0.9), probe=linear_probe(0.05, 4))
    counts = np.array([len(simulate.ions([ring], 400, omega=90, seed=s)) for s in range(100)])
    assert_mean(counts, 400)
    assert_mean((counts - 400) ** 2, 400)
    assert abs(len(simulate.ions([ring], 400_000, omega=50)) - 400_000) < 4 * 400_000**0.5
    assert simulate.ions([ring], 0).shape == (0, 3)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_seed_and_a_geometry_fix_the_ions(name):
    rings, (omega, alpha) = [Ring(30, 2, probe=linear_probe(0.1, 2))], GEOMETRIES[name]
    named = simulate.ions(rings, 100, geometry=name, seed=3)
    assert np.array_equal(named, simulate.ions(rings, 100, omega=omega, alpha=alpha, seed=3))
    assert not np.array_equal(named, simulate.ions(rings, 100, geometry=name, seed=4))


def test_hits_are_column_and_row():
    along_z_and_y = [[7, 0, 10], [7, 10, 0]]

    def landed(**options):
        return simulate.hits(along_z_and_y, (50, 60), **options)

    assert landed() == pytest.approx(np.array([[60, 40], [70, 50]]))
    assert landed(axis=90) == pytest.approx(np.array([[70, 50], [60, 60]]))
    assert landed(ellipse=(4, 0)) == pytest.approx(np.array([[60, 30], [65, 50]]))
    assert landed(axis=90, ellipse=(4, 90)) == pytest.approx(np.array([[80, 50], [60, 55]]))


def test_image_counts_the_nearest_pixel_and_loses_what_misses():
    velocities = [[0, 0.4, 1.4], [9, -0.4, 0.6], [0, 2.4, -1], [0, 2.6, 0], [0, 0, 1.6]]
    counts = simulate.image(velocities, (3, 4), (1, 1))
    assert counts.dtype.kind == "i"
    assert counts.tolist() == [[0, 2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ring(-1, 2), "radius"),
        (lambda: Ring(30, np.nan), "width"),
        (lambda: Ring(30, 2, axes=0.9), "axes cannot be evaluated"),
        (lambda: Ring(30, 2, probe=lambda c: c), "probe is negative"),
        (lambda: Ring(30, 2, axes=lambda c: 0 * c), "zero everywhere"),
        (lambda: RING.moment(0.5), "whole number"),
        (lambda: aligned(1.0), "too sharp"),
        (lambda: aligned(0.3, 0.6), "impossible"),
        (lambda: anisotropy({2: 2.1}), "cannot be negative"),
        (lambda: anisotropy({0: 2}), "order"),
        (lambda: anisotropy([1, 0, 2]), "orders and their values"),
        (lambda: linear_probe(1.5, 2), "floor"),
        (lambda: circular_probe(0.5, -2), "power"),
        (lambda: simulate.ions([], 10), "one Ring or more"),
        (lambda: simulate.ions([RING], -1), "count"),
        (lambda: simulate.ions([RING], 1e15), "memory"),
        (lambda: simulate.ions([RING], 10, seed=-1), "seed"),
        (lambda: simulate.ions([Ring(30, 2, 0)], 10), "No ion can be detected"),
        (lambda: simulate.ions([RING], 10, geometry="skew"), "perpendicular"),
        (lambda: simulate.ions([RING], 10, geometry="parallel", omega=0), "name or the angles"),
        (lambda: simulate.hits(np.zeros((4, 2)), (0, 0)), "shape"),
        (lambda: simulate.hits(ONE_ION * np.nan, (0, 0)), "not finite"),
        (lambda: simulate.hits(ONE_ION, 5), "row, column"),
        (lambda: simulate.hits(ONE_ION, (0, 0), ellipse=(0.9, 0)), "long to short"),
        (lambda: simulate.image(ONE_ION, (10, 0), (0, 0)), "side"),
        (lambda: simulate.image(ONE_ION, (10, 10**6), (0, 0)), "limit"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
