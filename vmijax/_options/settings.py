"""The options of a fit, checked once."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmijax._errors import InputError
from vmijax._limits import MAX_ORDER
from vmijax._model.recoil import ByChannel, by_channel
from vmijax._options.own_code import NO_OPTIMISER, Portable
from vmijax._options.regularisers import Summand, is_adaptive, terms_of

METHODS = ("gradient", "svd", "landweber")
POSITIVITIES = ("auto", "none", "projected", "softplus")
EFFICIENCIES = ("auto", "uniform")
LIKELIHOODS = ("auto", "poisson", "gaussian")
_PLAIN_CUTOFF = 1e-7
"""The error bars come from the squares of the singular values, which keep no smaller one."""


@dataclass(frozen=True)
class Settings:
    """How to fit. The keywords of `invert` and `align` describe each field."""

    l_max: int | None = None
    odd: bool = False
    r_max: float | None = None
    k_max: int | None = None
    sigma: float | None = None
    method: str = "gradient"
    positivity: str = "auto"
    likelihood: str = "auto"
    regulariser: Any = "auto"
    optimiser: Any = None
    max_steps: int | None = None
    cutoff: float | None = None
    keep_blemishes: bool = False
    distortion: str | None = None
    efficiency: str = "auto"
    joint: bool = True
    probe_l_max: int | None = None
    probe_odd: bool = False
    probe_smoothness: float | None = None
    recoil: Any = None
    plain: bool = False

    def __post_init__(self) -> None:
        for name, choices in (
            ("method", METHODS),
            ("positivity", POSITIVITIES),
            ("likelihood", LIKELIHOODS),
            ("efficiency", EFFICIENCIES),
        ):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} is {getattr(self, name)!r}; choose from {', '.join(choices)}."
                )
        if not (self.distortion is None or np.array_equal(self.distortion, "auto")):
            raise InputError(f"distortion is {self.distortion!r}; give 'auto', or leave it out.")
        check_number("l_max", self.l_max, 0, MAX_ORDER, whole=True)
        check_number("probe_l_max", self.probe_l_max, 0, MAX_ORDER, whole=True)
        check_number("k_max", self.k_max, 2, math.inf, whole=True)
        check_number("max_steps", self.max_steps, 1, math.inf, whole=True)
        check_number("r_max", self.r_max, 1e-6, math.inf)
        check_number("sigma", self.sigma, 1e-6, math.inf)
        check_number("cutoff", self.cutoff, _PLAIN_CUTOFF if self.plain else 1e-6, 0.999)
        check_number("probe_smoothness", self.probe_smoothness, 0, math.inf)
        for order, odd in (("l_max", "odd"), ("probe_l_max", "probe_odd")):
            value = getattr(self, order)
            if value is not None and value % 2 and not getattr(self, odd):
                raise InputError(f"{order} is {value}, an odd order. Make it even, or set {odd}.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError(
                "optimiser is not an optax optimiser; pass one such as optax.adam(0.05)."
            )
        if sum(map(is_adaptive, self.terms)) > 1:
            raise InputError(
                "The adaptive regulariser appears twice. Give it once, with a strength."
            )
        self._refuse_what_the_method_ignores()
        if self.plain and (self.recoil is not None or self.distortion):
            raise InputError("plain is pBasex alone, with no recoil or distortion. Leave one out.")
        if measured := self.given_recoil.measured:  # the function itself may not pickle
            object.__setattr__(self, "recoil", measured)

    def __getstate__(self) -> dict[str, Any]:
        optimiser = None if self.optimiser is None else Portable(self.optimiser, NO_OPTIMISER)
        return vars(self) | {"optimiser": optimiser}

    def _refuse_what_the_method_ignores(self) -> None:
        linear = self.method != "gradient"
        regularised = self.regulariser != "auto" and bool(self.terms)
        ignored = {
            "a regulariser": (linear and regularised, "gradient"),
            "an optimiser": (linear and self.optimiser is not None, "gradient"),
            "softplus positivity": (linear and self.positivity == "softplus", "gradient"),
            "positivity": (self.method == "svd" and self.bound != "none", "gradient"),
            "max_steps": (self.method == "svd" and self.max_steps is not None, "landweber"),
            "plain": (self.method != "svd" and self.plain, "svd"),
            "a cutoff": (self.method != "svd" and self.cutoff is not None, "svd"),
        }
        for option, (given, method) in ignored.items():
            if given:
                raise InputError(
                    f"The {self.method} method cannot use {option}. Leave it out, or use the "
                    f"{method} method."
                )

    def require_joint_fit(self, images: int, no_probe: bool) -> None:
        """Refuse another method for what only the joint gradient fit can do."""
        linear = self.method != "gradient"
        lacking = {
            "Fitting several geometries": images > 1 and linear,
            "A fit with no probe image": no_probe and not self.joint,
            "recoil='auto'": self.fits_recoil and (linear or not self.joint),
        }
        for what in filter(lacking.get, lacking):
            raise InputError(f"{what} takes the joint gradient fit. Leave out method and joint.")

    @property
    def terms(self) -> tuple[Summand, ...]:
        return terms_of(self.regulariser)

    @property
    def bound(self) -> str:
        """The positivity that is used. The linear methods have none unless it is asked for."""
        if self.positivity != "auto":
            return self.positivity
        return "projected" if self.method == "gradient" else "none"

    @property
    def for_the_probe(self) -> "Settings":
        """Where its image is fitted on its own."""
        return Settings(positivity="none" if self.bound == "none" else "auto")

    @property
    def fits_recoil(self) -> bool:
        return isinstance(self.recoil, str) and self.recoil == "auto"

    @property
    def given_recoil(self) -> ByChannel:
        return by_channel(None if self.fits_recoil else self.recoil)

    @property
    def is_adaptive(self) -> bool:
        return self.method == "gradient" and any(map(is_adaptive, self.terms))

    @property
    def is_default_fit(self) -> bool:
        """With at most another strength."""
        plain = self.positivity != "softplus" and self.optimiser is None and not self.max_steps
        return plain and self.is_adaptive and len(self.terms) == 1

    @property
    def adaptive_strength(self) -> float | None:
        return next((term.strength for term in self.terms if is_adaptive(term)), None)

    @property
    def least_singular_value(self) -> float:
        return (self.cutoff or (_PLAIN_CUTOFF if self.plain else 1e-5)) * (self.method == "svd")


def check_number(name: str, value: Any, low: float, high: float, whole: bool = False) -> None:
    """Refuse anything but None or a finite number in the range."""
    if value is None:
        return
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (real and low <= value <= high and not (whole and value % 1)):
        kind = "a whole number" if whole else "a finite number"
        span = f" from {low:g}" * (low > -math.inf) + f" to {high:g}" * (high < math.inf)
        raise InputError(f"{name} is {value!r}; give {kind}{span}.")
