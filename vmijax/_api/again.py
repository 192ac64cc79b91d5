"""The last steps of a fit, which can be taken again with other options."""

from dataclasses import replace
from typing import Any, NamedTuple

from vmijax._data.probe import UnknownProbe
from vmijax._errors import InputError
from vmijax._inference.estimate import Estimate
from vmijax._inference.solve import solve
from vmijax._model.arrays import with_64_bits
from vmijax._model.efficiency import Efficiency
from vmijax._options.regularisers import as_of_now
from vmijax._options.settings import Settings
from vmijax._setup.preparation import Preparation

_OF_THE_SOLVER = (
    "method",
    "positivity",
    "regulariser",
    "optimiser",
    "max_steps",
    "cutoff",
    "joint",
)


class Groundwork(NamedTuple):
    """All that a fit finds before it is solved."""

    preparation: Preparation
    efficiency: Efficiency | None

    def solved(self, settings: Settings) -> Estimate:
        preparation = self.preparation
        if preparation.strength != settings.adaptive_strength:
            preparation = replace(preparation, strength=settings.adaptive_strength)
        return replace(solve(preparation, settings), efficiency=self.efficiency)


@with_64_bits
def solved_again(
    groundwork: Groundwork | None, settings: Settings, options: dict[str, Any]
) -> tuple[Estimate, Settings]:
    if groundwork is None:
        raise InputError("A result file does not keep a fit's first steps. Fit the image anew.")
    for name in options.keys() - _OF_THE_SOLVER:
        raise InputError(
            f"again cannot change {name}; it takes {', '.join(_OF_THE_SOLVER)}. Fit the image anew."
        )
    if "regulariser" in options:
        options = options | {"regulariser": as_of_now(options["regulariser"])}
    settings, preparation = replace(settings, **options), groundwork.preparation
    settings.require_joint_fit(
        len(preparation.samples), isinstance(preparation.probe, UnknownProbe)
    )
    return groundwork.solved(settings), settings
