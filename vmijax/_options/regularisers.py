"""Regularisers that add and scale, and the ones that are built in."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmijax._errors import InputError
from vmijax._model.arrays import Array, refuse_tracers
from vmijax._model.parameters import Parameters
from vmijax._options.own_code import Missing, Portable

Penalty = Callable[[Parameters], Array]


class Summand(NamedTuple):
    name: str
    function: Penalty
    strength: float | None


class Regulariser:
    """A sum of penalties, each a twice differentiable function from `Parameters` to a scalar."""

    __array_ufunc__ = None  # so that a NumPy number times a regulariser comes to __rmul__

    def __init__(self, function: Penalty, name: str | None = None) -> None:
        if not callable(function):
            raise InputError(
                f"The regulariser {function!r} is not a function. Give a JAX function of the "
                f"parameters, one from vmijax.regularisers, or one of {', '.join(NAMED)}."
            )
        name = name or getattr(function, "__name__", "custom").strip("<>_")
        self._terms = getattr(function, "_terms", (Summand(name, function, None),))

    def __call__(self, parameters: Parameters) -> Array:
        """The penalty, with a strength of 1 for any that is yet to be chosen."""
        return sum(_or_one(term.strength) * term.function(parameters) for term in self._terms)

    def __add__(self, other: "Regulariser | Penalty") -> "Regulariser":
        return self._with(self._terms + Regulariser(other)._terms)

    def __radd__(self, other: Any) -> "Regulariser":
        return self if other == 0 else self + other  # sum() starts from 0

    def __mul__(self, factor: float) -> "Regulariser":
        refuse_tracers(factor)
        if not 0 <= factor < math.inf:
            raise InputError(f"A regulariser's strength is {factor}; give a number from 0.")
        scaled = [t._replace(strength=float(factor) * _or_one(t.strength)) for t in self._terms]
        return self._with(tuple(scaled))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " + ".join(
            term.name if term.strength is None else f"{term.strength:.3g} * {term.name}"
            for term in self._terms
        )

    def _with(self, terms: tuple[Summand, ...]) -> "Regulariser":
        combined = Regulariser(self)
        combined._terms = terms
        return combined


def adaptive() -> Regulariser:
    """The default: no signal where none is seen, and beta_l(r) smooth within each ring.

    It is scaled to a first fit, so it has no value outside one. Its strength is about the square
    of the length, in Gaussians, over which beta_l is smoothed.
    """
    return Regulariser(_adaptive)


def ridge() -> Regulariser:
    """The integral of g^2 over radius and angle."""
    return Regulariser(_ridge)


def smoothness() -> Regulariser:
    """The squared second differences of C along the radius."""
    return Regulariser(_smoothness)


def angular_damping() -> Regulariser:
    """The squared Laplacian of g on the sphere: order l is weighted by (l (l + 1))^2."""
    return Regulariser(_angular_damping)


def total_variation() -> Regulariser:
    """The sum of the sizes of the radial steps, rounded below 0.3% of the peak. It keeps edges."""
    return Regulariser(_total_variation)


def entropy() -> Regulariser:
    """Minus the entropy of C relative to a level of 1% of the peak.

    A value of either sign is written as the difference of two positive ones with the greatest
    entropy, so the penalty is convex and defined with or without positivity.
    """
    return Regulariser(_entropy)


def _or_one(strength: float | None) -> float:
    return 1.0 if strength is None else strength


def _normalised(parameters: Parameters) -> Array:
    """C in units of the peak, in terms of orthonormal Legendre polynomials."""
    norms = np.sqrt(2 * np.array([parameters.basis.orders]) + 1.0)
    return parameters.coefficients / (parameters.scale * norms)


def _adaptive(parameters: Parameters) -> Array:
    raise InputError("The adaptive regulariser has a value only within a fit.")


def _ridge(parameters: Parameters) -> Array:
    return jnp.sum(_normalised(parameters) ** 2)


def _smoothness(parameters: Parameters) -> Array:
    return jnp.sum(jnp.diff(_normalised(parameters), 2, axis=0) ** 2)


def _angular_damping(parameters: Parameters) -> Array:
    l = np.array([parameters.basis.orders])
    return jnp.sum((l * (l + 1) * _normalised(parameters)) ** 2)


def _total_variation(parameters: Parameters) -> Array:
    steps = jnp.diff(_normalised(parameters), axis=0)
    return jnp.sum(jnp.sqrt(jnp.sum(steps**2, axis=1) + 0.003**2) - 0.003)


def _entropy(parameters: Parameters) -> Array:
    twice_level = 0.02
    x = _normalised(parameters) / twice_level
    return twice_level * jnp.sum(x * jnp.arcsinh(x) - jnp.sqrt(1 + x**2) + 1)


NAMED = {
    maker.__name__.replace("_", "-"): maker
    for maker in (adaptive, ridge, smoothness, angular_damping, total_variation, entropy)
}


def terms_of(regulariser: Any) -> tuple[Summand, ...]:
    """The terms of whatever a user passed as `regulariser`."""
    if regulariser is None or regulariser == "none":
        return ()
    if isinstance(regulariser, str):
        name = "adaptive" if regulariser == "auto" else regulariser.replace("_", "-")
        if name in NAMED:
            return NAMED[name]()._terms
    return Regulariser(regulariser)._terms


class _Tied:
    """A function that is traced once, and can be pickled."""

    def __init__(self, function: Penalty) -> None:
        self._function, self._traced = function, jax.jit(functools.partial(function))

    def __call__(self, parameters: Parameters) -> Array:
        return self._traced(parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Tied, (Portable(self._function, Missing("a custom regulariser")),)


def as_of_now(regulariser: Any) -> Any:
    """With a user's functions tied to the values that they read when a fit first calls them.

    JAX knows a compiled function by its identity, so it would otherwise reuse an earlier fit's.
    """
    terms, built_in = terms_of(regulariser), [make()._terms[0].function for make in NAMED.values()]
    if all(term.function in built_in for term in terms):
        return regulariser

    def tied(function: Penalty) -> Penalty:
        return function if function in built_in else _Tied(function)

    return Regulariser(regulariser)._with(
        tuple(t._replace(function=tied(t.function)) for t in terms)
    )


def is_adaptive(term: Summand) -> bool:
    return term.function is _adaptive
