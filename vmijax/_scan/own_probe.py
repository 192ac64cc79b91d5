"""The detection function, from a scan's own frames.

Unaligned frames show D as a probe image does. So do aligned ones under a probe along the
detector's normal, since the radial shape of each harmonic tells how the ions are spread in depth.
That holds only as far as g and D keep their angular shapes across a channel.

Frames that are alike are averaged into a few groups. Each has C[k, l] = profile[k] shape[k, l], and
they share beta' and the profile. That is free: no gap is taken to be empty. In each channel, the
shapes and beta' have a level, a slope and a bend. The evidence says how large the last two may be.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmijax._data.measurement import Measurement
from vmijax._data.pooled import Pooled
from vmijax._data.probe import KnownProbe
from vmijax._data.view import View
from vmijax._errors import InputError
from vmijax._inference.constraints import Inequalities
from vmijax._inference.laplace import Laplace, NormalEquations
from vmijax._inference.local_model import TOLERANCE
from vmijax._inference.newton import newton_step
from vmijax._inference.problem import congruence
from vmijax._inference.score_test import ScoreTest
from vmijax._inference.systematics import Systematics
from vmijax._limits import MAX_ORDER
from vmijax._model.basis import Basis
from vmijax._model.recoil import Window
from vmijax._scan.groups import pilot_of
from vmijax._scan.plan import Plan
from vmijax._scan.survey import RANKING_ROWS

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
"""Of g, beyond the frames' own. D's higher orders would stand in for any that it lacked."""
_MOST_ROUNDS, _AT_REST = 60, 0.02
"""The second is the square of a step of D, in error bars."""
_ROUNDS_ON_TRIAL = 20
"""Where two channels cannot share their shapes, the fit is slow to rest. It is not waited for."""
_PLAINLY_ALIGNED = 100.0
"""The chi^2 of a channel's anisotropy. Below it, what seems to tell D is noise."""
_FLAT = 0.05
"""A beta'_2 that changes <cos^2 theta> by under 0.005."""
_DOUBTFUL, _UNDETERMINED = 0.25, 0.5
"""Errors of beta'_2: at which error bars that are linear in it begin to fail, and fail."""


class Group(NamedTuple):
    """The mean of so many frames."""

    view: View
    frames: int
    isotropic: bool


class _Prior(NamedTuple):
    """One of the `_SLOPES`, and one of the `_DECAYS`."""

    slope: float
    decay: float


class _Solution(NamedTuple):
    """With the cost that slopes save, and whether the search came to rest."""

    covariance: np.ndarray
    gain: float
    at_rest: bool


def _cells(pixels: Measurement, group: Group) -> Pooled:
    """Less the rows that put a frame in its group, whose noise would pass for signal."""
    ranking = np.zeros_like(pixels.view.frame.used)
    ranking[RANKING_ROWS] = not group.isotropic
    view = replace(pixels.view, frame=pixels.view.frame.without(ranking))
    return Pooled.from_pixels(pixels.seeing(view))


class _Joint:
    """The fit of all the groups.

    `probe`, `profile`, `shapes` and `detectors` are places in its vector x. Those of beta' and of
    a shape are amplitudes of the `modes`, as [channel, level or slope or bend, order].
    """

    def __init__(self, plan: Plan, groups: Sequence[Group]) -> None:
        self.groups, self.aligned = groups, not all(group.isotropic for group in groups)
        l_max = min(plan.layout.basis.l_max + _FURTHER_ORDERS * self.aligned, MAX_ORDER)
        layout = replace(plan.layout, basis=replace(plan.layout.basis, l_max=l_max))
        self.plan = replace(plan, layout=layout)
        self.pilots = [pilot_of(self.plan, group.view) for group in groups]
        self.cells = [_cells(p.measurement, g) for p, g in zip(self.pilots, groups, strict=True)]

    def start(self, windows: Sequence[Window]) -> None:
        """From the pilots and the plan's D, with these channels."""
        plan, groups, pilots = self.plan, self.groups, self.pilots
        basis, frames = plan.layout.basis, np.array([group.frames for group in groups])
        profiles = np.array([pilot.cloud.coefficients[:, 0] for pilot in pilots])
        self.smooth = np.average(profiles, axis=0, weights=frames)
        envelope = np.average([pilot.prior.envelope for pilot in pilots], axis=0, weights=frames)
        self.smoothing = replace(pilots[frames.argmax()].prior.lenient, envelope=envelope)
        self.ceiling = np.max([pilot.equations.ceiling for pilot in pilots], axis=0)
        self.modes, self.shares = _modes(basis, windows, self.smooth)
        starts = [self._levels(self.shares @ plan.cloud.beta[:, 1:]), self.smooth]
        volumes = self.modes[:, ::3].T * basis.radii**2
        self.brightest = np.argmax(volumes @ profiles.T * frames, axis=1)
        """The group with the most ions in each channel."""
        for group, pilot in zip(groups, pilots, strict=True):
            sums = volumes @ pilot.cloud.coefficients[:, : 1 if group.isotropic else None]
            levels = self._levels(sums / (volumes @ self.smooth)[:, None])
            starts += [levels, np.zeros(len(plan.layout.detector_names))]
        self.x = np.concatenate([start.ravel() for start in starts])
        places = np.split(np.arange(len(self.x)), np.cumsum([start.size for start in starts]))
        places = [at.reshape(start.shape) for at, start in zip(places, starts, strict=False)]
        self.probe, self.profile = places[:2]
        self.shapes, self.detectors = places[2::2], places[3::2]
        self.sizes = self.x.copy()
        """An x whose levels set the scale of the slopes."""

    @staticmethod
    def _levels(levels: np.ndarray) -> np.ndarray:
        return levels[:, None] * np.eye(3, 1)

    def detection(self, solution: _Solution) -> KnownProbe:
        """D at the present x, with the covariance that the frames' noise gives it."""
        assert self.plan.probe is not None
        radii, places = self.plan.layout.basis.radii, self.probe.ravel()
        along = self.along(self.probe)
        beta = np.c_[np.ones(len(radii)), (along @ self.x[places]).reshape(len(radii), -1)]
        covariance = congruence(along, solution.covariance[np.ix_(places, places)])
        return replace(self.plan.probe, radii=radii, beta=beta, covariance=covariance)

    def along(self, places: np.ndarray, profile: np.ndarray | float = 1.0) -> np.ndarray:
        """From the amplitudes at these places to profile[k] x their function of (k, l)."""
        return np.kron(np.c_[profile] * self.modes, np.eye(places.shape[-1]))

    def linearise(self) -> None:
        """Set `fisher`, the `scores` of the data and then of the efficiency's hidden modes, and
        each group's equations for a `free` C."""
        plan, layout, x = self.plan, self.plan.layout, self.x
        systematics, count = Systematics(plan.efficiency), len(self.profile)
        of_probe, along_probe = layout.places("probe_beta"), self.along(self.probe)
        self.fisher, self.free = np.zeros((len(x),) * 2), []
        self.scores = np.zeros((1 + systematics.modes, len(x)))
        for cells, own, detector in zip(self.cells, self.shapes, self.detectors, strict=True):
            places = layout.places("coefficients").reshape(count, -1)[:, : own.shape[-1]]
            shape = self.modes @ x[own].reshape(-1, own.shape[-1])
            vector = plan.vector(plan.cloud.coefficients)
            vector[of_probe] = along_probe @ x[self.probe].ravel()
            vector[places] = x[self.profile, None] * shape
            residual = cells.data - cells.mean_at(layout, vector)
            # The free profile's noise would pass for information, so all else takes a smooth one.
            vector[places] = self.smooth[:, None] * shape
            mean = cells.mean_at(layout, vector)
            jacobian = cells.linearise(layout, vector, ("probe_beta", "detector"))
            weights, cloud = cells.weights(mean), cells.arrangement.cloud(layout.unravel(vector))
            normal = jacobian.normal(weights)
            scores = jacobian.pull_back((weights * residual)[None])
            hidden = systematics.scores(cells, cloud, mean - cells.background, jacobian, weights)

            directions = np.zeros((layout.size, len(x)))
            directions[places, self.profile[:, None]] = shape
            directions[places.reshape(-1, 1), own.ravel()] = self.along(own, self.smooth)
            directions[of_probe[:, None], self.probe.ravel()] = along_probe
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
        precision = self.smoothing.profile_precision()
        self.smooth = Laplace(fisher + precision, fisher @ self.x[self.profile]).mean

    def equations(self, prior: _Prior) -> tuple[NormalEquations, float]:
        """For a step under this prior, and minus twice the log of its evidence."""
        plan, width, centre = self.plan, np.zeros(len(self.x)), np.zeros(len(self.x))
        for places in (self.probe, *self.shapes):
            levels = np.abs(self.sizes[places[:, 0]])
            unit = 1.0 if places is self.probe else levels[:, :1] + 0.1
            # An order that happens to be small counts with those above it.
            levels = np.maximum.accumulate(levels[:, ::-1], axis=1)[:, ::-1] + 0.1 * unit
            width[places] = prior.slope * levels[:, None]
            width[places[:, 0]] = 10 * unit
        steps = np.maximum(np.array(plan.layout.probing.orders[1:]) / 2 - 1, 0)
        width[self.probe] = np.minimum(width[self.probe], _FIRST_ORDER * prior.decay**steps)
        width[self.profile] = 10 * self.ceiling
        # One group's order 0 is held, or it could trade with the profile.
        held = np.array([self.shapes[g][channel, :, 0] for channel, g in enumerate(self.brightest)])
        width[held], centre[held] = 1e-5, self.x[held]
        width[self.detectors] = 1.0  # they are at their centre, and get a precision of their own
        pulls = (self.x - centre) / width
        precision = np.diag(width**-2.0)
        # Each group gets its share of what is known of the detector, and its own flat background.
        for places, cells in zip(self.detectors, self.cells, strict=True):
            known = plan.detector_covariance * len(self.cells) + 1e-200 * np.eye(len(places))
            if plan.fits_background:
                known[-1, -1] += np.abs(cells.data).max() ** 2
            precision[np.ix_(places, places)] = Laplace(known).covariance()
        fisher, score = self.fisher + precision, self.scores[0] - pulls / width
        cost = Laplace(fisher.copy(), score).cost + np.sum(pulls**2 + 2 * np.log(width))
        return NormalEquations(fisher, score), cost


def _modes(
    basis: Basis, channels: Sequence[Window], profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's level, slope and bend as [k, mode]; and its ions' shares, [channel, k]."""
    windows = np.array(sorted(channels))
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


def first_probe(plan: Plan, groups: Sequence[Group]) -> KnownProbe:
    """A first D, from a plan for uniform detection.

    Ions that fly towards the detector land inside their ring. If the probe favours them, such a
    plan makes a false channel of them, which then hides D. So the innermost channel shares the next
    one's shapes, unless that leaves any doubt. A true one keeps its ions, and the next plan finds
    it again.
    """
    joint = _Joint(plan, groups)
    if len(plan.windows) > 1 and joint.aligned:
        with contextlib.suppress(InputError):
            joint.start(sorted(plan.windows)[1:])
            if not _doubts(joint, solution := _solve(joint, _ROUNDS_ON_TRIAL)):
                return joint.detection(solution)
    joint.start(plan.windows)
    _doubts(joint, solution := _solve(joint))  # only to refuse; the last fit tells of the rest
    return joint.detection(solution)


def with_own_probe(plan: Plan, groups: Sequence[Group]) -> Plan:
    """The plan with the D of these groups. Its windows are the channels, and its D the start."""
    joint = _Joint(plan, groups)
    joint.start(plan.windows)
    solution = _solve(joint)
    doubts, probe = _doubts(joint, solution), joint.detection(solution)
    moves = joint.along(joint.probe) @ solution.covariance[joint.probe.ravel()] @ joint.scores[1:].T
    probe = replace(probe, covariance=probe.covariance + moves @ moves.T)
    moves = moves.reshape(len(joint.modes), joint.probe.shape[-1], moves.shape[1])
    return replace(
        plan,
        probe=probe,
        probe_moves=None if plan.efficiency is None else moves,
        warnings=(*plan.warnings, *doubts),
    )


def _doubts(joint: _Joint, solution: _Solution) -> list[str]:
    """The warnings that a fit deserves. One that tells nothing of D is refused."""
    layout, aligned = joint.plan.layout, joint.aligned
    remedy = "Give the image of an isotropic sample as probe."
    errors = np.sqrt(np.diag(solution.covariance))
    beta_2 = joint.probe[:, 0, layout.probing.orders.index(2) - 1]
    loose = errors[beta_2] > _UNDETERMINED
    if aligned:
        levels = np.hstack([places[:, 0, 1:] for places in joint.shapes])
        loose |= np.sum((joint.x / errors)[levels] ** 2, axis=1) < _PLAINLY_ALIGNED
    if loose.all():
        cause = "the sample is barely aligned" if aligned else "the isotropic ones are too few"
        raise InputError(
            f"The frames do not determine the detection function: they have too few ions, or "
            f"{cause}. {remedy}"
        )
    doubts = [
        f"The frames do not determine the detection function near r = {radius:.0f}, so the error "
        f"bars there may be too small. {remedy}"
        for radius in (joint.shares @ layout.basis.radii)[loose | (errors[beta_2] > _DOUBTFUL)]
    ]
    if not solution.at_rest or any(ScoreTest.of(free).significant for free in joint.free):
        doubts.append(
            "No smooth detection function was found that describes all the frames, so the whole "
            "trace may be off by more than its error bars. A channel whose radius changes with the "
            f"delay does this. {remedy}"
        )
    elif aligned and solution.gain > _SLOPING:
        doubts.append(
            "The alignment or the detection function slopes across a channel, and a scan can "
            f"hardly part the two. The error bars allow for a smooth slope only. {remedy}"
        )
    flat = np.abs(joint.x[beta_2]) < _FLAT + 3 * errors[beta_2]
    if flat[~loose].all() and not any(group.isotropic for group in joint.groups):
        doubts.append(
            "The detection function comes out flat, within its errors. A probe that is not "
            "perpendicular gives that too, and the whole trace is then off: check the geometry."
        )
    return doubts


def _solve(joint: _Joint, rounds: int = _MOST_ROUNDS) -> _Solution:
    """Gauss-Newton steps that keep D positive. Whenever D is at rest, the prior is chosen again."""
    bound = Inequalities.of_detection(joint.modes, joint.plan.layout.probing.orders)
    prior, tried, gain, probe = _Prior(_SLOPES[1], _DECAYS[2]), [], 0.0, joint.probe.ravel()
    for done in range(rounds):
        joint.linearise()
        equations, _ = joint.equations(prior)
        step = newton_step(equations.fisher, bound, joint.x, -equations.score, TOLERANCE).step
        if done and step[probe] @ equations.marginal(probe).fisher @ step[probe] < _AT_REST:
            joint.sizes = joint.x.copy()
            costs = np.array([[joint.equations(_Prior(s, d))[1] for d in _DECAYS] for s in _SLOPES])
            gain = costs[0].min() - costs.min()
            slope = np.flatnonzero(costs.min(axis=1) < costs.min() + _PLAUSIBLE)[-1]
            decay = np.flatnonzero(costs[slope] < costs[slope].min() + _PLAUSIBLE)[-1]
            tried.append(prior)
            if (prior := _Prior(_SLOPES[slope], _DECAYS[decay])) in tried:
                return _Solution(Laplace(equations.fisher).covariance(), gain, True)
        joint.move(step if done < _MOST_ROUNDS / 4 else step / 2)  # lest it swing to and fro
    return _Solution(Laplace(equations.fisher).covariance(), gain, False)
