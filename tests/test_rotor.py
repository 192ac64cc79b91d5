"""The rotor against closed forms, and against Schrödinger's equation integrated by SciPy."""

import jax
import numpy as np
import pytest
from scipy import constants, integrate, special

from vmijax import InputError, rotor

OCS = {"b": 6.0815, "temperature": 2.0, "kick": 4.0, "duration": 0.3}
DELAYS = np.array([-2.0, -0.31, 0.0, 0.17, 0.74, 0.76, 3.0, 40.3])
COSINES, WEIGHTS = np.polynomial.legendre.leggauss(100)


def cos2(beta):
    return 1 / 3 + 2 / 15 * beta[2]


def integrated(delays, b, temperature, kick, duration, spin_weights=(1, 1), j_max=30):
    """The density over COSINES at each of the ascending delays."""
    density = np.zeros((len(delays), len(COSINES)))
    width = duration / np.sqrt(8 * np.log(2))
    for m in range(j_max):
        j = np.arange(m, j_max + 1)
        energies = constants.h * 1e9 * b * j * (j + 1)
        shares = np.take(spin_weights, j % 2) * np.exp(-energies / (constants.k * temperature))
        if not (filled := shares > 1e-8).any():
            break
        waves = special.lpmv(m, j[:, None], COSINES)
        waves /= np.sqrt(waves**2 @ WEIGHTS)[:, None]
        coupling, rates = waves * WEIGHTS * COSINES**2 @ waves.T, 1e-12 * energies / constants.hbar

        def slope(t, y, coupling=coupling, rates=rates):
            depth = kick * np.exp(-0.5 * (t / width) ** 2) / (width * np.sqrt(2 * np.pi))
            turn = np.exp(-1j * rates * t)[:, None]
            return (1j * depth / turn * (coupling @ (turn * y.reshape(len(rates), -1)))).ravel()

        start, edge = np.eye(len(j), dtype=complex)[:, filled], 7 * width
        path = integrate.solve_ivp(
            slope, (-edge, edge), start.ravel(), "DOP853", dense_output=True, rtol=1e-9, atol=1e-10
        ).sol
        for row, t in zip(density, delays, strict=True):
            states = path(np.clip(t, -edge, edge)).reshape(start.shape).T * np.exp(-1j * rates * t)
            row += (2 if m else 1) * shares[filled] @ np.abs(states @ waves) ** 2
    return density / (density @ WEIGHTS)[:, None]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"temperature": 0.5, "kick": 10.0},
        {"kick": -3.0},
        {"b": 59.6, "temperature": 50.0, "duration": 0.1, "spin_weights": (2, 1)},
        {"b": 43.1, "temperature": 5.0, "kick": 20.0, "duration": 1.0, "spin_weights": (0, 1)},
    ],
)
def test_it_solves_schroedingers_equation_before_during_and_after_the_pulse(changes):
    beta, density = rotor.beta(DELAYS, **OCS | changes), integrated(DELAYS, **OCS | changes)
    np.testing.assert_allclose(cos2(beta), density @ (WEIGHTS * COSINES**2), atol=1e-5, rtol=0)
    assert list(beta) == list(range(0, 17, 2))
    for l, values in beta.items():
        truth = density @ (WEIGHTS * special.eval_legendre(l, COSINES))
        np.testing.assert_allclose(values / (2 * l + 1), truth, atol=2e-5, rtol=0)


def test_a_sudden_kick_of_the_ground_state():
    delays, j = np.array([0.01, 2.0, 33.0]), np.arange(40)[:, None]
    waves = np.sqrt(j + 0.5) * special.eval_legendre(j, COSINES)
    amplitudes = waves @ (WEIGHTS * waves[0] * np.exp(7j * COSINES**2))
    later = amplitudes * np.exp(-2e-3j * np.pi * 6.0 * np.outer(delays, j * (j + 1))) @ waves
    truth = np.abs(later) ** 2 @ (WEIGHTS * COSINES**2)
    np.testing.assert_allclose(cos2(rotor.beta(delays, 6.0, 0, 7.0, 0)), truth, atol=1e-7)


def test_at_any_temperature_a_sudden_kick_starts_the_alignment_at_the_classical_rate(x64):
    # d<cos^2>/dt = 2 (2 pi B) P <sin^2 2 theta>, and that mean is 8/15.
    slope = jax.grad(lambda t: cos2(rotor.beta(t, 6.0, 20.0, 4.0, 0.0)))(1e-7)
    assert slope == pytest.approx(2 * 2e-3 * np.pi * 6.0 * 4.0 * 8 / 15, rel=1e-5)


def test_revivals():
    period, delays = 1e3 / (2 * OCS["b"]), np.linspace(1, 80, 8)
    first, later = (rotor.beta(delays + n * period, **OCS) for n in (0, 1000))
    np.testing.assert_allclose([*first.values()], [*later.values()], atol=1e-8)
    # With J of one parity, a quarter of a period turns each beat by the same quarter of a cycle.
    quarters = delays + period / 4 * np.arange(4)[:, None]
    even = rotor.beta(quarters, **OCS, spin_weights=(1, 0))[2]
    assert np.ptp(even) > 1
    np.testing.assert_allclose(even[:2] + even[2:], even[0, 0] + even[2, 0], atol=1e-8)


def test_the_kick_in_atomic_units():
    # The well is alpha E^2 / 4 deep; a unit field is 35,094.45 TW/cm^2.
    depth = 4.67 / 0.1481847 * (1.35 / 35094.45) / 4
    time = 0.3 / 2.4188843e-5 * 1.064467
    assert rotor.kick(4.67, 1.35, 0.3) == pytest.approx(depth * time, rel=1e-5)


def test_derivatives_in_both_modes_match_differences(x64):
    def trace(p):
        return rotor.beta(DELAYS - p[0], *p[1:], j_max=40)[4]

    p = np.array([0.0, *OCS.values()])
    forward = jax.jit(jax.jacfwd(trace))(p)
    differences = [(trace(p + h) - trace(p - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(forward.T, differences, atol=2e-4, rtol=1e-4)
    backward = jax.jit(jax.grad(lambda p: trace(p).sum()))(p)
    np.testing.assert_allclose(backward, forward.sum(axis=0), rtol=1e-9)


def test_kicks_can_be_mapped(x64):
    kicks = np.array([0.0, 4.0])
    none, some = jax.vmap(lambda kick: rotor.beta(DELAYS, **OCS | {"kick": kick})[2])(kicks)
    np.testing.assert_allclose(none, 0, atol=1e-9)
    np.testing.assert_allclose(some, rotor.beta(DELAYS, **OCS)[2], atol=1e-6)


def test_what_a_traced_call_cannot_hold_is_nan(x64):
    @jax.jit
    def with_slope(*physics):
        return jax.jvp(lambda *p: rotor.beta(3.0, *p)[2], physics, (1.0, 1.0, 1.0, 1.0))

    warm = OCS | {"temperature": 30.0}
    assert abs(with_slope(*warm.values())[0] - rotor.beta(3.0, **warm)[2]) < 1e-6
    for bad in ({"temperature": 100.0}, {"temperature": -1.0}, {"kick": 90.0}, {"duration": 9.0}):
        assert np.isnan(with_slope(*(OCS | bad).values())).all()


def test_32_bit_mode_is_left_alone():
    with jax.enable_x64(False):
        assert rotor.beta(DELAYS, **OCS)[2].dtype == np.float64
        assert not jax.config.jax_enable_x64
        with pytest.raises(InputError, match="jax_enable_x64"):
            jax.jit(lambda kick: rotor.beta(DELAYS, **OCS | {"kick": kick}))(4.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"temperature": -1}, "temperature is -1"),
        ({"temperature": np.nan}, "temperature is nan"),
        ({"duration": None}, "duration must be one number"),
        ({"b": 0.0}, "b is 0"),
        ({"kick": [1.0, 2.0]}, "vmap"),
        ({"spin_weights": (0, 0)}, "even and odd J"),
        ({"temperature": 3000.0}, "too warm"),
        ({"duration": 1e5}, "too long"),
        ({"j_max": 20}, r"needs j_max = \d\d. Raise"),
        ({"duration": 5.0, "steps": 50}, r"needs steps = \d+. Raise"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        rotor.beta(DELAYS, **OCS | changes)
