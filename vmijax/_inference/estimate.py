"""A list of measurements with their parameters, from which every number and error bar follows."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vmijax._data.measurement import Measurement
from vmijax._data.view import View
from vmijax._inference.covariance import Covariance
from vmijax._inference.linear import LinearMethod
from vmijax._inference.posterior import OF_THE_PROBE, Held, Posterior
from vmijax._inference.problem import Problem
from vmijax._inference.strength import LEARNT, StrengthCurve
from vmijax._inference.systematics import Systematics
from vmijax._model.efficiency import Efficiency
from vmijax._model.layout import Layout
from vmijax._model.parameters import Parameters


class Stage(NamedTuple):
    """Blocks that are fitted together, to the measurements with these indices."""

    blocks: tuple[str, ...]
    images: tuple[int, ...]
    method: str


@dataclass(frozen=True, eq=False)
class Estimate:
    layout: Layout
    vector: np.ndarray
    scale: float
    views: tuple[View, ...]
    """One for each of the layout's arrangements."""
    method: str
    joint: bool
    prior: sparse.csr_array
    """The precision of the Gaussian prior under which it was fitted; empty if a file lacks it."""
    penalty: sparse.csr_array
    """The curvature that the error bars count on: a more lenient prior's, and the regularisers'."""
    held: np.ndarray
    """The places of what was found or given beforehand: the detector, a known probe, recoil."""
    held_covariance: np.ndarray
    converged: bool
    steps: int
    settled: bool = True
    """Whether the search for the detector came to rest."""
    stalled: bool = False
    """Whether it stopped for lack of progress. Its warning is stored, and this is not."""
    cutoff: float = 0.0
    strengths: dict[str, StrengthCurve] = field(default_factory=dict)
    kept: tuple[Measurement, ...] = ()
    """From the fit, to save time; otherwise the measurements are rebuilt from the views."""
    efficiency: Efficiency | None = None
    """The detector's, if it is uneven. The views' gains hold its revealed part."""
    held_moves: np.ndarray | None = None
    """How far its hidden modes moved what is held, if that was fitted on this detector."""
    restraint: np.ndarray | None = None
    """The gradient that is left without bounds and under the lenient prior."""

    @property
    def parameters(self) -> Parameters:
        return self.layout.unravel(self.vector, self.scale)

    @property
    def is_shrunk(self) -> bool:
        """The adaptive regulariser follows the signal's own size, and so hardly shrinks it."""
        return bool(set(self.strengths) - set(LEARNT))

    @functools.cached_property
    def measurements(self) -> tuple[Measurement, ...]:
        pairs = zip(self.views, self.layout.arrangements, strict=True)
        return self.kept or tuple(Measurement.of(v, self.layout.basis, a) for v, a in pairs)

    def mean(self, measurement: Measurement) -> np.ndarray:
        return measurement.mean_at(self.layout, self.vector)

    @property
    def stages(self) -> list[Stage]:
        """In the order of the fit: everything at once, or the probe image and then the rest."""
        layout, images = self.layout, tuple(range(len(self.views)))
        free = tuple(b for b in layout.shapes if not np.isin(layout.places(b), self.held).all())
        if self.joint or not layout.has_probe_image:
            return [Stage(free, images, self.method)]
        rest = tuple(block for block in free if block not in OF_THE_PROBE)
        return [Stage(OF_THE_PROBE, images[-1:], "gradient"), Stage(rest, images[:-1], self.method)]

    def problem(self, stage: Stage, lenient: bool = False) -> Problem:
        """That of one stage, from this vector, under the prior or else under the penalty."""
        measurements = [self.measurements[image] for image in stage.images]
        precision = self.penalty if lenient else self.prior
        return Problem.over(stage.blocks, self.layout, measurements, self.vector, precision)

    def posterior(self, flashes: bool = False, plain: bool = False) -> Posterior:
        """With `flashes`, the blur of a camera counts as a fault of the detector."""
        flashes = flashes and any(view.noise.spot for view in self.views)
        systematics, regular = Systematics(self.efficiency, flashes), "adaptive" in self.strengths
        held: Held | Posterior = self.as_held()
        for stage in self.stages:
            linear = LinearMethod("plain" if plain else stage.method, self.cutoff, self.steps)
            method = None if stage.method == "gradient" else linear
            problem = self.problem(stage, lenient=True)
            held = last = Posterior(problem, held, systematics, method, regular, self.restraint)
        return last

    def as_held(self) -> Held:
        layout, moves = self.layout, self.held_moves
        places = [*layout.places("probe_beta")]
        if layout.has_probe_image:
            places += layout.detector_places(layout.arrangements[-1]).values()
        of_probe = np.isin(self.held, places)
        probe = self.held_covariance * np.outer(of_probe, of_probe)
        if moves is not None:
            probe -= moves @ moves.T
        return Held(self.held, Covariance(self.held_covariance, probe, moves))
