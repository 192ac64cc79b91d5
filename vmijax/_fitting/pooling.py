"""One density from the pilots of several images of one sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vmijax._fitting.pilot import Pilot
from vmijax._inference.laplace import NormalEquations
from vmijax._model.basis import shell_integrals


def pooled(pilots: Sequence[Pilot], strength: float | None) -> tuple[Pilot, np.ndarray]:
    """The first pilot, with the C and the prior of them all; and each further one's brightness."""
    first = pilots[0]
    if len(pilots) == 1:
        return first if first.given_strength == strength else first.tuned(strength), np.zeros(0)
    basis = first.equations.basis
    volumes = shell_integrals(basis, 0, basis.r_max)
    ions = np.array([abs(volumes @ pilot.cloud.coefficients[:, 0]) for pilot in pilots])
    scaled = list(zip(ions / ions[0], (pilot.equations for pilot in pilots), strict=True))
    equations = replace(
        first.equations,
        data=NormalEquations(
            np.sum([brightness**2 * each.data.fisher for brightness, each in scaled], axis=0),
            np.sum([brightness * each.data.score for brightness, each in scaled], axis=0),
        ),
        ceiling=np.max([each.ceiling / brightness for brightness, each in scaled], axis=0),
    )
    prior = equations.learn(equations.posterior(equations.learn(equations.posterior(None))))
    return replace(first, equations=equations, prior=prior).tuned(strength), ions[1:] / ions[0]
