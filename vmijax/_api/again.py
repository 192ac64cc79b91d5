"""The steps of a fit after the first look, which can be taken again with other options."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from vmijax._data.probe import KnownProbe, UnknownProbe
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._fitting.approach import approached
from vmijax._fitting.pilot import Pilot
from vmijax._fitting.preparation import Angles, Preparation, prepare
from vmijax._fitting.solve import solve
from vmijax._fitting.start import starting_point
from vmijax._fitting.unevenness import allow_for_efficiency
from vmijax._inference.estimate import Estimate
from vmijax._model.arrays import with_64_bits
from vmijax._model.efficiency import Efficiency
from vmijax._options.regularisers import as_of_now
from vmijax._options.settings import Settings
from vmijax._results.analysis import Analysis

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
    """All that a fit finds before it is solved, and the views from which it found that."""

    samples: Sequence[tuple[View, Angles]]
    probe: View | KnownProbe | UnknownProbe | None
    preparation: Preparation
    efficiency: Efficiency | None

    @classmethod
    def of(
        cls,
        samples: Sequence[tuple[View, Angles]],
        probe: View | KnownProbe | UnknownProbe | None,
        settings: Settings,
        report: Callable[[str], None] = lambda stage: None,
    ) -> "Groundwork":
        # In one expression, so that nothing here keeps the pilots that are replaced.
        preparation, efficiency = allow_for_efficiency(
            approached(prepare(samples, probe, settings, report), settings, _channels), settings
        )
        report("fitting")
        # Copies, since a view holds on to the coordinates of every pixel once it has made them.
        samples = [(replace(view), angles) for view, angles in samples]
        probe = replace(probe) if isinstance(probe, View) else probe
        return cls(samples, probe, preparation, efficiency)

    @with_64_bits
    def solved(self, settings: Settings) -> Estimate:
        preparation = self.preparation
        if preparation.strength != settings.adaptive_strength:
            preparation = replace(preparation, strength=settings.adaptive_strength)
        return replace(solve(preparation, settings), efficiency=self.efficiency)


@with_64_bits
def with_options(
    groundwork: Groundwork | None, settings: Settings, options: dict[str, Any]
) -> tuple[Groundwork, Settings]:
    if groundwork is None:
        raise InputError("A result file does not keep a fit's first steps. Fit the image anew.")
    for name in options.keys() - _OF_THE_SOLVER:
        raise InputError(
            f"again cannot change {name}; it takes {', '.join(_OF_THE_SOLVER)}. Fit the image anew."
        )
    if "regulariser" in options:
        options = options | {"regulariser": as_of_now(options["regulariser"])}
    before, settings = settings, replace(settings, **options)
    samples, probe, *_ = groundwork
    settings.require_joint_fit(len(samples), isinstance(probe, UnknownProbe))
    # Without a prior, the basis must stop short of the shells that the detector hardly shows.
    if (before.method == "gradient") != (settings.method == "gradient") and not (
        settings.r_max or settings.k_max
    ):
        groundwork = Groundwork.of(samples, probe, settings)
    return groundwork, settings


def _channels(preparation: Preparation) -> list[tuple[float, float]]:
    """From one pilot alone: the probe image's if there is one, since it needs no recoil."""
    if isinstance(preparation.probe, Pilot):
        alone = Preparation((preparation.probe,))
    else:
        alone = replace(preparation, samples=preparation.samples[:1])
    return Analysis(starting_point(alone, Settings()), Settings())._peaks
