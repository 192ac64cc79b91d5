"""The detection function, from a scan's own frames.

Unaligned frames show D as a probe image does. So do aligned ones under a probe along the
detector's normal, since the radial shape of each harmonic tells how the ions are spread in depth.
That holds only as far as g and D keep their angular shapes across a channel.

Frames that are alike are averaged into a few groups. Each has C[k, l] = profile[k] shape[k, l], and
they share beta' and the profile. That is free: no gap is taken to be empty. In each channel, the
shapes and beta' have a level, a slope and a bend. The evidence says how large the last two may be.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._data.pooled import Pooled
from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._fitting.pilot import Pilot, fit_pilot
from vmijax._fitting.preparation import refined
from vmijax._inference.constraints import Inequalities
from vmijax._inference.laplace import Laplace, NormalEquations
from vmijax._inference.local_model import TOLERANCE
from vmijax._inference.newton import newton_step
from vmijax._inference.problem import congruence
from vmijax._inference.score_test import ScoreTest
from vmijax._inference.systematics import Systematics
from vmijax._limits import MAX_ORDER
from vmijax._scan.plan import Plan

_SLOPES = 0.005 * 2.0 ** np.arange(8)
"""To choose from: the part by which an order may change over one width of a channel."""
_DECAYS = (0.1, 0.2, 0.4, 0.8)
"""To choose from: the size of each even order of D, over that of the one before."""
_FIRST_ORDER = 2.0
"""The size of beta'_2: that of a cos^2 probe."""
_WINGS = 2.5
"""Widths from a channel's middle, beyond which its shapes change no more."""
_BEND = 0.3
"""The size of a bend, over that of a slope."""
_PLAUSIBLE = 2.0
"""Of minus twice the log evidence. The loosest prior within this of the best is taken."""
_SLOPING = 9.0
"""The same, by which slopes must win to count as seen."""
_FURTHER_ORDERS = 4
_MOST_ROUNDS, _AT_REST = 60, 0.02
_UNDETERMINED = 0.5
"""An error of beta'_2 at which error bars that are linear in it no longer hold."""


class Group(NamedTuple):
    """The mean of so many frames."""

    view: View
    frames: int
    isotropic: bool


class _Prior(NamedTuple):
    slope: float
    decay: float


def _pilot(plan: Plan, view: View) -> Pilot:
    for _ in range(1 if view.exact_noise else 2):
        measurement = Measurement.of(view, plan.layout.basis, plan.layout.arrangements[0])
        view = refined(pilot := fit_pilot(measurement, plan.cloud))
    return pilot


class _Joint:
    """The fit of all the groups, the largest first.

    `probe`, `profile`, `shapes` and `detectors` are places in its vector x. Those of beta' and of
    a shape are amplitudes of the `modes`, as [channel, level or slope or bend, order].
    """

    def __init__(self, plan: Plan, groups: Sequence[Group]) -> None:
        self.plan, pilots = plan, [_pilot(plan, group.view) for group in groups]
        self.cells = [Pooled.from_pixels(pilot.measurement) for pilot in pilots]
        self.first, basis = pilots[0], plan.layout.basis
        self.smooth = self.first.cloud.coefficients[:, 0]
        self.modes, self.shares = _modes(plan, self.smooth)
        starts = [self._levels(self.shares @ plan.cloud.beta[:, 1:]), self.smooth]
        volumes = self.modes[:, ::3].T * basis.radii**2
        for group, pilot in zip(groups, pilots, strict=True):
            sums = volumes @ pilot.cloud.coefficients[:, : 1 if group.isotropic else None]
            levels = self._levels(sums / (volumes @ self.smooth)[:, None])
            starts += [levels, np.zeros(len(plan.layout.detector_names))]
        self.x = np.concatenate([start.ravel() for start in starts])
        places = np.split(np.arange(len(self.x)), np.cumsum([start.size for start in starts]))
        places = [at.reshape(start.shape) for at, start in zip(places, starts, strict=False)]
        self.probe, self.profile, self.shapes, self.detectors = *places[:2], places[2::2], places[3::2]
        self.sizes = self.x.copy()
        """An x whose levels set the scale of the slopes."""

    @staticmethod
    def _levels(levels: np.ndarray) -> np.ndarray:
        return levels[:, None] * np.eye(3, 1)

    def along(self, places: np.ndarray, profile: np.ndarray | float = 1.0) -> np.ndarray:
        """From the amplitudes at these places to profile[k] x their function of (k, l)."""
        return np.kron(np.c_[profile] * self.modes, np.eye(places.shape[-1]))

    def linearise(self) -> None:
        """The Fisher matrix, and the scores of the data and then of the efficiency's modes."""
        plan, layout, x = self.plan, self.plan.layout, self.x
        systematics, count = Systematics(plan.efficiency), len(self.profile)
        self.fisher, self.scores = np.zeros((len(x),) * 2), np.zeros((1 + systematics.modes, len(x)))
        self.free = []
        for cells, own, detector in zip(self.cells, self.shapes, self.detectors, strict=True):
            places = layout.places("coefficients").reshape(count, -1)[:, : own.shape[-1]]
            shape = self.modes @ x[own].reshape(-1, own.shape[-1])
            vector = plan.vector(plan.cloud.coefficients)
            vector[layout.places("probe_beta")] = self.along(self.probe) @ x[self.probe].ravel()
            vector[places] = x[self.profile, None] * shape
            residual = cells.data - cells.mean_at(layout, vector)
            # The free profile's noise would pass for information, so all else takes a smooth one.
            vector[places] = self.smooth[:, None] * shape
            mean = cells.mean_at(layout, vector)
            jacobian = cells.linearise(layout, vector, ("probe_beta", "detector"))
            weights, cloud = cells.weights(mean), cells.arrangement.cloud(layout.unravel(vector))
            normal, scores = jacobian.normal(weights), jacobian.pull_back((weights * residual)[None])
            hidden = systematics.scores(cells, cloud, mean - cells.background, jacobian, weights)

            directions = np.zeros((layout.size, len(x)))
            directions[places, self.profile[:, None]] = shape
            directions[places.reshape(-1, 1), own.ravel()] = self.along(own, self.smooth)
            directions[layout.places("probe_beta")[:, None], self.probe.ravel()] = self.along(self.probe)
            directions[layout.places("detector"), detector] = 1.0
            self.fisher += congruence(directions[jacobian.places].T, normal)
            self.scores += np.vstack([scores, hidden]) @ directions[jacobian.places]
            size = plan.cloud.coefficients.size
            self.free.append(NormalEquations(normal[:size, :size], scores[0, :size]))

    def move(self, step: np.ndarray) -> None:
        """The detector stays, so its steps are found afresh in each round."""
        self.x += step
        self.x[self.detectors] = 0.0
        fisher = self.fisher[np.ix_(self.profile, self.profile)]
        precision = self.first.prior.lenient.profile_precision()
        self.smooth = Laplace(fisher + precision, fisher @ self.x[self.profile]).mean

    def equations(self, prior: _Prior) -> tuple[NormalEquations, float]:
        """For a step under this prior, and minus twice the log of its evidence."""
        plan, width, centre = self.plan, np.zeros(len(self.x)), np.zeros(len(self.x))
        for places in (self.probe, *self.shapes):
            levels = np.abs(self.sizes[places[:, 0]])
            unit = 1.0 if places is self.probe else levels[:, :1] + 1e-3
            # An order that happens to be small counts with those above it.
            levels = np.maximum.accumulate(levels[:, ::-1], axis=1)[:, ::-1] + 0.1 * unit
            width[places] = prior.slope * levels[:, None]
            width[places[:, 0]] = 10 * unit
        steps = np.maximum(np.array(plan.layout.probing.orders[1:]) / 2 - 1, 0)
        width[self.probe] = np.minimum(width[self.probe], _FIRST_ORDER * prior.decay**steps)
        width[self.profile] = 10 * self.first.equations.ceiling
        # The profile is the first group's.
        width[self.shapes[0][..., 0]], centre[self.shapes[0][:, 0, 0]] = 1e-5, 1.0
        # Each group gets its share of what is known of the detector, and its own flat background.
        known = np.sqrt(np.diag(plan.detector_covariance) * len(self.cells)) + 1e-100
        for places, cells in zip(self.detectors, self.cells, strict=True):
            width[places] = [*known, *[np.abs(cells.data).max()] * plan.fits_background]
        pulls = (self.x - centre) / width
        fisher, score = self.fisher + np.diag(width**-2.0), self.scores[0] - pulls / width
        cost = Laplace(fisher.copy(), score).cost + np.sum(pulls**2 + 2 * np.log(width))
        return NormalEquations(fisher, score), cost


def _modes(plan: Plan, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's level, slope and bend as [k, mode]; and its ions' shares, [channel, k]."""
    basis, windows = plan.layout.basis, np.array(sorted(plan.windows))
    channel = np.digitize(basis.radii, (windows[1:, 0] + windows[:-1, 1]) / 2)
    modes, shares = [], []
    for index in np.unique(channel):
        inside = (basis.radii >= windows[index, 0]) & (basis.radii <= windows[index, 1])
        ions = (channel == index) * (inside * np.maximum(profile, 0.0) * basis.radii**2 + 1e-200)
        shares.append(share := ions / ions.sum())
        offset = basis.radii - share @ basis.radii
        s = np.clip(offset / np.sqrt(share @ offset**2 + basis.sigma**2), -_WINGS, _WINGS)
        modes += [(channel == index) * shape for shape in (1.0, s, _BEND * (s**2 - 1))]
    return np.transpose(modes), np.array(shares)


def with_own_probe(plan: Plan, groups: Sequence[Group]) -> Plan:
    """The plan with the D of these groups. Its windows are the channels, and its D the start."""
    layout, orders = plan.layout, plan.layout.probing.orders
    # D's higher orders would stand in for any that g lacks.
    further = 0 if all(group.isotropic for group in groups) else _FURTHER_ORDERS
    basis = replace(layout.basis, l_max=min(layout.basis.l_max + further, MAX_ORDER))
    groups = sorted(groups, key=lambda group: -group.frames)
    joint = _Joint(replace(plan, layout=replace(layout, basis=basis)), groups)
    bound, probe = Inequalities.of_detection(joint.modes, orders), joint.probe.ravel()
    prior, tried = _Prior(_SLOPES[1], _DECAYS[2]), []
    for done in range(_MOST_ROUNDS):
        joint.linearise()
        equations, _ = joint.equations(prior)
        step = newton_step(equations.fisher, bound, joint.x, -equations.score, TOLERANCE).step
        change = step[probe] @ equations.marginal(probe).fisher @ step[probe]
        if DEBUG: print(done, prior, round(change,3), joint.x[joint.probe[:,0]].round(2).tolist())
        if done and change < _AT_REST:
            joint.sizes = joint.x.copy()
            costs = np.array([[joint.equations(_Prior(s, d))[1] for d in _DECAYS] for s in _SLOPES])
            costs -= costs.min()
            slope = np.flatnonzero(costs.min(axis=1) < _PLAUSIBLE)[-1]
            decay = np.flatnonzero(costs[slope] < costs[slope].min() + _PLAUSIBLE)[-1]
            tried.append(prior)
            if DEBUG: print(costs.round(1).T)
            if (prior := _Prior(_SLOPES[slope], _DECAYS[decay])) in tried:
                break
        joint.move(step if done < 20 else step / 2)
    if DEBUG2: print('   ',done, [*map(float,tried[-1])], costs[0].min().round(1), [round(ScoreTest.of(f).significance,1) for f in joint.free], joint.x[joint.probe[:,0]].round(2).tolist())
    posterior, count = Laplace(equations.fisher.copy()), len(joint.modes)
    along = joint.along(joint.probe)
    moves = along @ posterior.solve(joint.scores[1:].T)[probe]
    covariance = congruence(along, posterior.covariance()[np.ix_(probe, probe)])
    beta = np.c_[np.ones(count), (along @ joint.x[probe]).reshape(count, -1)]
    assert plan.probe is not None
    found = replace(
        plan.probe, radii=plan.layout.basis.radii, beta=beta, covariance=covariance + moves @ moves.T
    )
    return replace(plan, probe=found, probe_moves=moves.reshape(count, len(orders) - 1, -1) if plan.efficiency else None)

DEBUG = False
DEBUG2 = True
