"""One density from the pilots of several images of one sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vmijax._model.basis import shell_integrals
from vmijax._setup.equations import NormalEquations
from vmijax._setup.pilot import Pilot
from vmijax._setup.prior import AdaptivePrior


def pooled(pilots: Sequence[Pilot], strength: float | None) -> tuple[Pilot, np.ndarray]:
    """The first pilot, with the C and the prior of them all; and each further one's brightness."""
    first = pilots[0]
    if len(pilots) == 1:
        given = first.curve.chosen if first.curve.criterion == "fixed" else None
        tuned = (
            first if given == strength else _tuned(first, first.equations, first.prior, strength)
        )
        return tuned, np.zeros(0)
    basis = first.equations.basis
    volumes = shell_integrals(basis, 0, basis.r_max)
    ions = np.array([abs(volumes @ pilot.cloud.coefficients[:, 0]) for pilot in pilots])
    scaled = list(zip(ions / ions[0], (pilot.equations for pilot in pilots), strict=True))
    equations = replace(
        first.equations,
        normal=np.sum([brightness**2 * each.normal for brightness, each in scaled], axis=0),
        score=np.sum([brightness * each.score for brightness, each in scaled], axis=0),
        ceiling=np.max([each.ceiling / brightness for brightness, each in scaled], axis=0),
    )
    prior = equations.learn(equations.factor(equations.learn(equations.factor(None))))
    return _tuned(first, equations, prior, strength), ions[1:] / ions[0]


def _tuned(
    pilot: Pilot, equations: NormalEquations, prior: AdaptivePrior, strength: float | None
) -> Pilot:
    prior, curve = equations.tuned(prior, strength)
    cloud = pilot.cloud._replace(coefficients=equations.solve(equations.factor(prior))[0])
    return replace(pilot, cloud=cloud, prior=prior, curve=curve, equations=equations)
