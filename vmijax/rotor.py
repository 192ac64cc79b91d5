"""The alignment of a thermal gas of rigid linear molecules by one Gaussian laser pulse.

The Hamiltonian over hbar is 2 pi B J^2 - P f(t) cos^2 theta, where P is the kick and f is the
pulse's intensity, scaled to unit area. Times are in ps, and B is in GHz.

>>> strength = kick(polarisability=4.67, intensity=1.35, duration=0.3)
>>> trace = beta([-5.0, 2.0, 40.0], b=6.0815, temperature=2.0, kick=strength, duration=0.3)
>>> cos2 = 1 / 3 + 2 / 15 * trace[2]
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants

from vmijax._errors import InputError
from vmijax._model.arrays import Array, in_64_bits, is_traced, namespace
from vmijax._model.legendre import legendre
from vmijax._options.settings import check_number

__all__ = ["beta", "kick"]

_RATE_PER_GHZ = 2e-3 * math.pi  # in radians per ps
_KELVIN_PER_GHZ = 1e9 * constants.h / constants.k
_GAUSSIAN_AREA = math.sqrt(math.pi / math.log(16))  # of unit height and unit FWHM
_PULSE_SPAN = 5.0  # in FWHM; it holds all but 4e-9 of the fluence
_EMPTY = 1e-7  # a level with a smaller share of the molecules is left out
_TINY = 1e-9  # stands for a temperature or a duration of zero
_STEP_PHASE = 0.4  # radians by which the fastest beat of <cos^2 theta> advances in a step
_STENCIL = 6  # the steps through which a polynomial interpolates
_LIMITS = {"j_max": (16, 256), "steps": (48, 20_000)}
_TRACED_J_MAX, _TRACED_STEPS = 64, 128


def kick(polarisability: Array, intensity: Array, duration: Array) -> Array:
    """The pulse's strength P: the time integral of the well's depth, over hbar.

    Args:
        polarisability: The anisotropy, parallel minus perpendicular, in cubic angstroms.
        intensity: At the peak, in TW/cm^2.
        duration: The FWHM of the intensity, in ps.
    """
    fluence = 1e4 * _GAUSSIAN_AREA * intensity * duration  # in J/m^2
    return 2e-30 * math.pi / (constants.c * constants.hbar) * polarisability * fluence


@in_64_bits
def beta(
    delays: Array,
    b: Array,
    temperature: Array,
    kick: Array,
    duration: Array,
    *,
    spin_weights: tuple[float, float] = (1.0, 1.0),
    l_max: int = 16,
    j_max: int | None = None,
    steps: int | None = None,
) -> dict[int, Array]:
    """beta_l = (2 l + 1) <P_l(cos theta)> of the molecular axes, as {l: values} for even l from 0.

    Pure, and differentiable in the first five arguments. Where JAX traces them, the sizes cannot
    follow their values. Then `j_max` is 64 unless it is given, and whatever it or
    `steps` cannot hold is NaN, from which a line search can step back.

    Args:
        delays: In ps from the pulse's peak, of any shape; the values have that shape too.
        b: The rotational constant in GHz.
        temperature: In kelvin.
        kick: The pulse's strength, as `kick` gives it.
        duration: The FWHM of the intensity, in ps.
        spin_weights: The nuclear-spin weights of even and of odd J, such as (2, 1) for N2.
        l_max: The highest order to give.
        j_max, steps: The highest J, and the number of steps through the pulse.

    Raises:
        InputError: If the values are known, and are invalid or need more states or steps.
    """
    physics = {"b": b, "temperature": temperature, "kick": kick, "duration": duration}
    for name, value in physics.items():
        if value is None or np.ndim(value):
            raise InputError(f"{name} must be one number. For several, use jax.vmap.")
        if not is_traced(value):
            least = {"b": _TINY, "kick": -math.inf}.get(name, 0)
            check_number(name, np.asarray(value).item(), least, math.inf)
    check_number("l_max", l_max, 0, 100, whole=True)
    weights = np.asarray(spin_weights, dtype=float)
    if weights.shape != (2,) or weights.min() < 0 or not 0 < weights.sum() < math.inf:
        raise InputError(
            f"spin_weights is {spin_weights!r}; give those of even and odd J, such as (2, 1)."
        )

    xp = namespace(*physics.values())
    valid = (b > 0) & (temperature >= 0) & (duration >= 0)
    highest = _highest_level(b, temperature + _TINY, xp.abs(kick), duration + _TINY)
    levels = highest + l_max / 2  # P_l reaches beyond the occupied ones
    j_max = _size("j_max", j_max, levels, _TRACED_J_MAX)
    # J and J + 2 beat at about 4 J times the rate of B.
    per_level = _PULSE_SPAN * duration * 4 * _RATE_PER_GHZ * b / _STEP_PHASE
    ample = _TRACED_STEPS if is_traced(per_level) else per_level * j_max
    steps = _size("steps", steps, per_level * highest, ample)
    valid &= (levels <= j_max) & (per_level * highest <= steps)

    orders = tuple(range(0, int(l_max) + 1, 2))
    numbers = (jnp.asarray(value, dtype=float) for value in (delays, *physics.values()))
    values = _trace(*numbers, weights, _eigenstates(j_max), orders=orders, steps=steps)
    values *= jnp.where(valid, 1.0, jnp.nan)  # as a factor, so that derivatives are NaN too
    return {l: values[..., index] for index, l in enumerate(orders)}


def _highest_level(b: Array, temperature: Array, kick: Array, duration: Array) -> Array:
    """The highest J that matters: the thermal tail, plus what the pulse adds."""
    xp = namespace(b, temperature, kick, duration)
    thermal = xp.sqrt(-math.log(_EMPTY) * temperature / (_KELVIN_PER_GHZ * b))
    # A classical rotor gains at most the kick in J, and at most the well's depth in energy.
    depth = kick / (_GAUSSIAN_AREA * duration * _RATE_PER_GHZ * b)
    gained = xp.minimum(kick, xp.sqrt(depth))
    # Beyond that bound, the wave function falls off as an Airy function.
    return thermal + gained + 4 * xp.cbrt(gained) + 3


def _size(name: str, given: int | None, needed: Array, if_traced: float) -> int:
    """A number of states or steps: the one given, or enough, rounded up so that programs recur."""
    fewest, most = _LIMITS[name]
    check_number(name, given, fewest, most, whole=True)
    if is_traced(needed):
        needed = if_traced
    elif needed > most:
        raise InputError(
            f"This rotor needs {name} = {np.ceil(needed):.0f}, but {most} is the most. The gas is "
            "too warm, or the pulse too strong or too long. Check the units: GHz, K and ps."
        )
    elif given and needed > given:
        raise InputError(
            f"This rotor needs {name} = {np.ceil(needed):.0f}. Raise it, or leave it out."
        )
    return int(given or np.clip(16 * math.ceil(needed / 16), fewest, most))


@functools.lru_cache(maxsize=4)
def _eigenstates(j_max: int) -> tuple[np.ndarray, ...]:
    """J[parity, level], and the values[m, parity, i] and vectors[m, parity, level, i] of cos^2.

    The pulse conserves m and the parity of J. In each such block cos^2 theta is tridiagonal. Levels
    with J < m are padding, coupled to nothing.
    """
    j = np.arange(2 * (j_max // 2 + 1)).reshape(-1, 2).T
    m = np.arange(j_max + 1)[:, None, None]

    def cosine(j: np.ndarray) -> np.ndarray:
        """<J - 1, m| cos theta |J, m>."""
        return np.sqrt(np.maximum(j**2 - m**2, 0) / np.abs(4 * j**2 - 1))

    diagonal, below = cosine(j) ** 2 + cosine(j + 1) ** 2, cosine(j) * cosine(j - 1)
    size = j.shape[1]
    matrix = diagonal[..., None] * np.eye(size) + below[..., None] * np.eye(size, k=-1)
    values, vectors = np.linalg.eigh(matrix * ((j >= m)[..., None, :]), UPLO="L")
    return j, np.maximum(values, 0.0), vectors


@functools.partial(jax.jit, static_argnames=("orders", "steps"))
def _trace(
    delays: Array,
    b: Array,
    temperature: Array,
    kick: Array,
    duration: Array,
    weights: Array,
    eigenstates: tuple[Array, ...],
    orders: tuple[int, ...],
    steps: int,
) -> Array:
    """beta[delay, l]: interpolated between the steps within the pulse, and exact after it."""
    j, values, vectors = eigenstates
    rates = _RATE_PER_GHZ * b * j * (j + 1)
    energies = _KELVIN_PER_GHZ * b * j * (j + 1) / (temperature + _TINY)
    shares = jax.nn.softmax(jnp.log(weights[:, None] * (2 * j + 1)) - energies, axis=None)
    populations = jnp.where(shares > _EMPTY, shares / (2 * j + 1), 0.0)
    span = _PULSE_SPAN * (duration + _TINY)
    pulse = 16.0 ** -(np.linspace(-_PULSE_SPAN / 2, _PULSE_SPAN / 2, steps + 1) ** 2)
    kicks, step = kick * pulse / pulse.sum(), span / steps

    @jax.checkpoint
    def of_m(m: Array) -> tuple[Array, Array]:
        filled = jnp.where(j >= m, populations, 0.0) * jnp.where(m > 0, 2, 1)  # -m is as m
        return _through_pulse(
            filled, values[m], vectors[m], j, _RATE_PER_GHZ * b * step, kicks, orders
        )

    def add(sums: tuple[Array, ...], m: Array) -> tuple[tuple[Array, ...], None]:
        occupied = jnp.any((j >= m) & (populations > 0))
        return jax.lax.cond(
            occupied, lambda: jax.tree.map(jnp.add, sums, of_m(m)), lambda: sums
        ), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_m, 0))
    (at_steps, coherences), _ = jax.lax.scan(add, zeros, jnp.arange(len(values)))

    during = _interpolate(at_steps, jnp.clip(delays / step + steps / 2, 0, steps))
    phases = jnp.exp(-1j * jnp.tensordot(delays - span / 2, rates, axes=0))
    after = jnp.einsum("...pj,pjkl,...pk->...l", phases, coherences, phases.conj()).real
    means = jnp.where(delays[..., None] < span / 2, during, after)
    beta = means / means[..., :1] @ np.diag(2.0 * np.array(orders) + 1)
    return jnp.where(delays[..., None] <= -span / 2, np.equal(orders, 0).astype(float), beta)


def _through_pulse(
    populations: Array,
    cos2: Array,
    vectors: Array,
    j: Array,
    turn: Array,
    kicks: Array,
    orders: tuple[int, ...],
) -> tuple[Array, Array]:
    """For one m, <P_l> at [step, l], and its terms rho_JK <K|P_l|J> at the end: [parity, J, K, l].

    The split-operator method alternates free rotation, by the phase `turn` J (J + 1), with small
    kicks. It runs in the eigenbasis of cos^2 theta, where those and each even P_l are diagonal.
    """
    rotation = vectors.mT @ (jnp.exp(-1j * turn * j * (j + 1))[..., None] * vectors)
    # Takahashi and Imada's correction, to the kicks and to the angles at which the steps are read,
    # makes the method one of fourth order.
    correction = turn / 3 * kicks[:, None, None] * (1 - cos2)
    phases = kicks[:, None, None] * cos2 * (1 + correction)
    polynomials = legendre(jnp.sqrt(cos2) * (1 + correction), orders)

    def advance(waves: Array, phase: Array) -> tuple[Array, Array]:
        waves = jnp.exp(1j * phase)[..., None] * (rotation @ waves)
        return waves, jnp.sum((waves.real**2 + waves.imag**2) * populations[:, None], axis=-1)

    waves, densities = jax.lax.scan(advance, vectors.mT.astype(complex), phases)
    waves = vectors @ waves
    mixture = (waves * populations[:, None]) @ waves.conj().mT
    elements = jnp.einsum("pji,pil,pki->pjkl", vectors, polynomials[-1], vectors)
    return jnp.einsum("spi,spil->sl", densities, polynomials), mixture[..., None] * elements


def _interpolate(table: Array, places: Array) -> Array:
    """Between the rows of a table, by the polynomial through the nearest ones."""
    nodes = np.arange(_STENCIL)
    first = jnp.clip(places.astype(int) - _STENCIL // 2 + 1, 0, len(table) - _STENCIL)
    from_nodes = np.linalg.inv(legendre(nodes / _STENCIL, range(_STENCIL)))
    weights = legendre((places - first) / _STENCIL, range(_STENCIL)) @ from_nodes
    return jnp.einsum("...s,...sl->...l", weights, table[jnp.add.outer(first, nodes)])
