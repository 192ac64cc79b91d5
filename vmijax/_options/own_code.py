"""A user's own regulariser or optimiser, where a result must outlive or leave its process."""

import importlib
import pickle
from dataclasses import dataclass
from typing import Any, NoReturn

import optax

from vmijax._errors import InputError


@dataclass(frozen=True)
class Missing:
    """Stands for a function whose code was not kept."""

    what: str

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"This fit was made with {self.what}, whose code a stored result does not keep, so it "
            "cannot be refitted. Fit the image again, and use that fit."
        )


NO_OPTIMISER = optax.GradientTransformation(*[Missing("a custom optimiser")] * 2)


class Portable:
    """Pickles as the code that it holds. Plain pickle refuses a closure, as any optax optimiser is.

    cloudpickle takes those, and comes with Dask. Without it the `stand_in` is kept instead.
    """

    def __init__(self, code: Any, stand_in: Any) -> None:
        self._code, self._stand_in = code, stand_in

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            dumps = importlib.import_module("cloudpickle").dumps
        except ImportError:
            dumps = pickle.dumps
        try:
            return pickle.loads, (dumps(self._code),)
        except (AttributeError, TypeError, pickle.PicklingError):
            return pickle.loads, (pickle.dumps(self._stand_in),)
