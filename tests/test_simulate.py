import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm, truncnorm

from vmijax import InputError, simulate
from vmijax.simulate import Ring, aligned, anisotropy, circular_probe, linear_probe

GEOMETRIES = {"parallel": (0, 0), "perpendicular": (90, 0), "circular": (90, 90)}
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
    total, first, second = (
        quad(lambda c, n: c**n * curve(c), -1, 1, (n,), points=[-0.99, 0, 0.5, 0.99])[0]
        for n in range(3)
    )
    assert [first / total, second / total] == pytest.approx([cos1, cos2], abs=1e-8)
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


def test_a_seed_gives_the_ions_that_it_gave_in_the_first_release():
    rings = [Ring(30, 2, 0.4, aligned(0.8, 0.2), linear_probe(0.1, 4)), Ring(50, 3)]
    velocities = simulate.ions(rings, 1e5, omega=50, alpha=35, seed=4)
    assert len(velocities) == 99933
    assert velocities[0] == pytest.approx([-13.00267565048, 46.39046465430, -5.64792220021], 1e-9)


def sloping(beta, slope):
    """1 + (beta + slope s) P_2, whose mean over directions is 1 at every s."""
    return lambda cosine, s: 1 + (beta + slope * s) * (1.5 * cosine**2 - 0.5)


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (20, 30), (31, 34.5)])
def test_alignment_that_changes_across_a_line(low, high):
    ring = Ring(30, 2, axes=sloping(0.5, 0.18))
    exact = 1 / 3 + 2 / 15 * (0.5 + 0.18 * truncnorm.mean((low - 30) / 2, (high - 30) / 2))
    assert simulate.moment([ring], low, high) == pytest.approx(exact, abs=1e-10)
    velocities = simulate.ions([ring], 400_000)
    speed = np.linalg.norm(velocities, axis=1)
    assert_mean(directions(velocities)[2][(low < speed) & (speed < high)] ** 2, exact)
    assert_mean((speed - 30) ** 2, 4)


def test_a_probe_that_changes_across_a_line():
    rings = [Ring(30, 2, 1, probe=sloping(0.5, 0.18)), Ring(80, 2, 3)]
    velocities = simulate.ions(rings, 1e6, omega=50, alpha=35)
    assert abs(len(velocities) - 1e6) < 4e3
    s = (np.linalg.norm(velocities, axis=1) - 30) / 2
    assert_mean(s < 10, 1 / 4)
    omega, alpha = np.radians([50, 35])
    pointing = [np.sin(omega) * np.cos(alpha), np.sin(omega) * np.sin(alpha), np.cos(omega)]
    p2 = 1.5 * (pointing @ directions(velocities[s < 10])) ** 2 - 0.5
    assert_mean(p2, 0.5 / 5)
    assert_mean(p2 * s[s < 10], 0.18 / 5)


def test_sharp_curves_give_the_same_ions_with_or_without_s():
    axes, probe = aligned(0.97), linear_probe(0, 6)
    rings = [Ring(30, 2, 1, axes, probe), Ring(80, 2, 1, lambda c, s: 7 * axes(c), probe)]
    velocities = simulate.ions(rings, 400_000, geometry="perpendicular")
    outer, cos2 = np.linalg.norm(velocities, axis=1) > 55, directions(velocities)[2] ** 2
    assert abs(len(velocities) - 400_000) < 4 * 400_000**0.5
    assert_mean(outer, 1 / 2)
    assert_mean(np.where(outer, cos2, -cos2), 0)


def test_an_optional_second_argument_is_not_s():
    assert Ring(30, 2, axes=lambda c, power=2: c**power).moment() == pytest.approx(3 / 5)


def test_the_truth_counts_each_radius_with_the_probes_yield():
    """A yield of exp(s) moves the Gaussian out by one width, and keeps the ring's share."""
    ring = Ring(30, 2, 1, sloping(0.5, 0.18), lambda c, s: c**2 * np.exp(s))
    assert ring.moment() == pytest.approx(1 / 3 + 2 / 15 * 0.68, abs=1e-10)
    both = simulate.moment([ring, Ring(80, 2, 3)], 0, 200)
    assert both == pytest.approx((ring.moment() + 3 / 3) / 4, abs=1e-10)
    assert_mean(np.linalg.norm(simulate.ions(simulate.probe_only([ring]), 1e5), axis=1), 32)


def test_the_truth_of_lines_that_overlap_fold_back_or_have_no_width():
    rings = [Ring(1, 3, 2, aligned(0.8)), Ring(6, 2, 1, aligned(0.2), linear_probe(0, 4))]
    rings += [Ring(4, 0, 0.5, aligned(0.5)), Ring(6, 0, 9)]
    folded = [np.diff(norm.cdf([-5, -2, 2, 5], r.radius, r.width))[::2].sum() for r in rings[:2]]
    parts = [2 * folded[0], folded[1], 0.5]
    for n in (2, 4):
        exact = np.average([ring.moment(n) for ring in rings[:3]], weights=parts)
        assert simulate.moment(rings, 2, 5, n) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("recoil", [8, 17, 70])
def test_recoil_blurs_the_molecules_that_the_probe_picked(recoil):
    """It scales each harmonic of degree L by <P_L(cos gamma)>, and leaves the speeds."""
    kappa = np.radians(recoil) ** -2
    first = 1 / np.tanh(kappa) - 1 / kappa
    second = 1 - 3 * first / kappa
    ring = Ring(30, 0, probe=lambda c: (1 + c) ** 2, recoil=recoil)  # <P_1> = 1/2, <P_2> = 1/10
    velocities = simulate.ions(simulate.probe_only([ring]), 400_000, omega=90, alpha=45)
    assert np.allclose(np.linalg.norm(velocities, axis=1), 30, rtol=1e-12)
    x, y, z = directions(velocities)
    assert_mean((x + y) / 2**0.5, first / 2)
    assert_mean(1.5 * z**2 - 0.5, -second / 20)

    ring = Ring(30, 2, axes=aligned(0.95), recoil=recoil)
    x, y, z = directions(simulate.ions([ring], 200_000))
    assert_mean(z**2, 1 / 3 + second * (0.95 - 1 / 3))
    assert_mean(x**2 - y**2, 0)
    assert simulate.moment([ring], 0, 60) == pytest.approx(0.95)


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


def test_distortion_scales_the_radius_by_the_angle_on_the_detector():
    up, right = [[7, 0, 10]], [[7, 10, 0]]
    bulge = {"distortion": {1: (0.1, 90), 4: (0.02, 45)}}
    assert simulate.hits(up, (50, 60), **bulge)[0] == pytest.approx([60, 50 - 9.8])
    assert simulate.hits(right, (50, 60), **bulge)[0] == pytest.approx([60 + 10.8, 50])
    assert simulate.hits(up, (50, 60), axis=90, **bulge)[0] == pytest.approx([60 + 10.8, 50])
    assert simulate.image(right, (99, 99), (50, 60), **bulge)[50, 71] == 1


def test_efficiency_thins_each_pixel_and_each_image_independently():
    efficiency = np.tile(np.linspace(0.2, 0.8, 60), (50, 1))
    pulls = []
    for seed in range(2):
        velocities = simulate.ions([Ring(45, 4)], 500_000, seed=seed)
        landed = simulate.image(velocities, (50, 60), (25, 30))
        seen = simulate.image(velocities, (50, 60), (25, 30), efficiency=efficiency)
        pull = (seen - landed * efficiency) / np.sqrt(landed * efficiency * (1 - efficiency))
        pulls.append(pull.ravel())
    assert_mean(pulls[0], 0)
    assert_mean(pulls[0] ** 2, 1)
    assert_mean(pulls[0] * pulls[1], 0)


def test_wear_has_the_depth_and_length_asked_for():
    efficiency = simulate.worn((900, 1000), rms=0.08, length=4)
    field = np.log(efficiency) - np.log(efficiency).mean()
    assert efficiency.shape == (900, 1000) and efficiency.max() == 1
    assert field.std() == pytest.approx(0.08, rel=0.04)
    for side in (field, field.T):  # the correlation is exp(-distance^2 / 4 length^2)
        assert np.mean(side[8:] * side[:-8]) / field.var() == pytest.approx(np.exp(-1), abs=0.04)
    assert not np.array_equal(simulate.worn((9, 9)), simulate.worn((9, 9), seed=1))


def test_a_photograph_keeps_the_light_and_spreads_it():
    counts = np.zeros((41, 41), dtype=int)
    counts[20, 17] = 3
    light = simulate.photograph(counts, spot=2, brightness=1e6, spread=0, read_noise=0) - 100
    assert light.sum() == pytest.approx(3e6, rel=1e-4)
    assert np.average((np.arange(41) - 17) ** 2, weights=light.sum(0)) == pytest.approx(4, 1e-3)


def test_a_photograph_has_the_noise_of_unequal_flashes():
    counts = np.random.default_rng(0).poisson(5, (300, 300))
    sharp = simulate.photograph(counts, spot=0, read_noise=0).ravel()
    assert_mean(sharp, 100 + 5 * 200)
    assert_mean((sharp - 1100) ** 2, 5 * 200**2 * (1 + 0.7**2))
    dark = simulate.photograph(0 * counts, offset=7, read_noise=3).ravel()
    assert_mean((dark - 7) ** 2, 9 + 1 / 12)


def spike(cosine, s):
    return 1 + 9.0 * (np.abs(s) < 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ring(-1, 2), "radius"),
        (lambda: Ring(30, np.nan), "width"),
        (lambda: Ring(30, 2, axes=0.9), "axes cannot be evaluated"),
        (lambda: Ring(30, 2, probe=lambda c: c), "probe is negative"),
        (lambda: Ring(30, 2, axes=lambda c: 0 * c), "zero everywhere"),
        (lambda: Ring(30, 2, axes=sloping(0.5, 0.5)), "axes is negative.*s from -8 to 8"),
        (lambda: Ring(30, 2, recoil=-1), "recoil"),
        (lambda: simulate.ions([Ring(30, 2, axes=spike)], 1e5), "too narrow"),
        (lambda: simulate.moment([RING], 60, 70), "No ring has ions"),
        (lambda: simulate.moment([RING], 35, 25), "upper radius"),
        (lambda: simulate.hits(ONE_ION, (0, 0), distortion=(0.01, 0)), "size, angle"),
        (lambda: simulate.hits(ONE_ION, (0, 0), distortion={4: (2, 0)}), "inside out"),
        (lambda: simulate.image(ONE_ION, (4, 4), (0, 0), efficiency=1.1), "from 0 to 1"),
        (lambda: simulate.image(ONE_ION, (4, 4), (0, 0), efficiency=np.ones(4)), "shape"),
        (lambda: simulate.worn((4, 4), rms=5), "fraction"),
        (lambda: simulate.photograph(np.full((4, 4), 0.5)), "whole numbers"),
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
