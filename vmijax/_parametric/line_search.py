"""Fitting lines, and the search for whatever else lies beneath them."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from vmijax._inference.estimate import Estimate
from vmijax._inference.laplace import NormalEquations
from vmijax._inference.posterior import Posterior
from vmijax._inference.score_test import ScoreTest
from vmijax._inference.systematics import Systematics
from vmijax._model.complex_step import values_and_jacobians
from vmijax._parametric.line_model import LineModel
from vmijax._parametric.line_start import DISTINCT, SOUGHT, Bumps, find_bumps
from vmijax._parametric.line_surroundings import (
    REACH,
    SMOOTHING,
    Cluster,
    clusters_of,
    surroundings,
)
from vmijax._parametric.model_fit import Solution, linearised, settle, solve_model
from vmijax._parametric.nuisance import Nuisance, apparatus, density_places, prior_widths

CLEAR = 3.0
"""Error bars by which the counts of a line must exceed zero."""
_MOST_PASSES = 5
_MOST_BENDS = 3
_ROUGH = {"tolerance": 0.5, "max_steps": 10}
"""Of a fit that only has to show what is missing."""
_NEW_BEND = 2.5
"""The significance that a bend in the continuum needs. A needless one costs little."""
_EXPLAINED = 0.75
_BROAD = 3.0
"""An unlisted line that is this much wider than a listed one is a continuum to it."""
_SHRUNK = 2.0
"""A line that ends this much narrower than it began was started on the bump of something else."""
_FLANK = 2.5
"""Widths from its middle within which a broad ring lies beneath a line."""
_SWOLLEN = 1.5
"""The width in pixels below which a line has no room for a sharper one."""


class LineFit(NamedTuple):
    """The listed lines come first. `misfits` holds the test of each line's cluster."""

    model: LineModel
    solution: Solution
    covariance: np.ndarray
    misfits: list[ScoreTest]

    def fault(self, listed: int) -> float:
        """The significance of the worst misfit; zero if there is none, infinite with no optimum."""
        found = [test.significance for test in self.misfits[:listed] if test.significant]
        return max(found, default=0.0) if self.solution.converged else np.inf

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii and the widths."""
        values = self.solution.values
        return self.model.columns(values).radius, self.model.sigmas(values)

    @property
    def signal_to_noise(self) -> np.ndarray:
        """Each line's counts in error bars."""
        values, variances = map(
            self.model.columns, (self.solution.values, np.diag(self.covariance))
        )
        return values.ions[:, 0] / np.sqrt(variances.ions[:, 0])

    @property
    def drawn_away(self) -> np.ndarray:
        """Whether each line is a broad ring, with its crest plainly not at its start."""
        (radii, sigmas), least = self.places, _BROAD * self.model.estimate.layout.basis.spacing
        moved = np.abs(radii - self.model.radii)
        return (sigmas > least) & (moved > np.maximum(sigmas / _BROAD, least))


@dataclass(frozen=True, eq=False)
class _Scene:
    """The lines so far, of which the first are `listed`.

    Attributes:
        signal_to_noise: Each line's counts in error bars.
        bends: Those of the continuum beneath each listed line.
        closed: Whether a line that was sought beside it came to nothing.
        tails: Whether the free density between the lines may trail off beneath them.
    """

    model: LineModel
    values: np.ndarray
    signal_to_noise: np.ndarray
    bends: np.ndarray
    closed: np.ndarray
    tails: bool = False

    @property
    def listed(self) -> int:
        return len(self.bends)

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii and the widths."""
        return self.model.columns(self.values).radius, self.model.sigmas(self.values)

    @property
    def clusters(self) -> list[Cluster]:
        bends = np.pad(self.bends, (0, len(self.model.radii) - self.listed))
        # A line that is lost in the noise may stray anywhere, and must not take its cluster along.
        held = self.model.radii, np.clip(self.places[1], self.model.widths, 2 * self.model.widths)
        radii, sigmas = np.where(self.signal_to_noise > CLEAR, self.places, held)
        return clusters_of(self.model.estimate.layout.basis, radii, sigmas, bends)

    def with_lines(self, radii: np.ndarray, widths: np.ndarray) -> "_Scene":
        model = self.model
        model = replace(model, radii=np.r_[model.radii, radii], widths=np.r_[model.widths, widths])
        values = np.r_[self.values, model.prior[0][len(self.values) :]]
        return replace(
            self, model=model, values=values, signal_to_noise=np.r_[self.signal_to_noise, 0 * radii]
        )

    def with_found(self, line: tuple[float, float]) -> "_Scene":
        """One that is found within a line of like width splits it, about the same moments."""
        (radius, width), (radii, sigmas) = line, self.places
        host = np.argmin(np.abs(radii - radius) / sigmas)
        if abs(radii[host] - radius) > DISTINCT * sigmas[host] or width > DISTINCT * sigmas[host]:
            return self.with_lines(np.array([radius]), np.array([width]))
        half = sigmas[host] / np.sqrt(2)
        step = np.copysign(half, radius - radii[host])
        scene = self.with_lines(radii[[host]] + step, np.array([half]))
        lines = scene.model.columns(scene.values)
        lines.radius[host] -= step
        lines.log_width[host] = np.log(half)
        return scene

    def keeping(self, lines: np.ndarray) -> "_Scene":
        """These lines, in this order. The priors of the unlisted ones follow them."""
        count, model = self.listed, self.model
        radii, widths = (each[lines[count:]] for each in self.places)
        values = self.values.reshape(len(model.radii), -1)[lines].ravel()
        radii, widths = np.r_[model.radii[:count], radii], np.r_[model.widths[:count], widths]
        model = replace(model, radii=radii, widths=widths)
        return replace(
            self, model=model, values=values, signal_to_noise=self.signal_to_noise[lines]
        )

    def with_free_neighbours(self) -> "_Scene":
        """With tails in place of the unlisted lines that do not lie beneath a listed one."""
        radii, sigmas = self.places
        beneath = np.abs(radii[:, None] - radii[: self.listed]) < REACH * sigmas[: self.listed]
        return replace(self.keeping(np.flatnonzero(beneath.any(axis=1))), tails=True)

    def on_broad_rings(self, fit: LineFit, lines: np.ndarray) -> "_Scene":
        """Each of these lines starts narrow, on a ring as wide as it grew in the fit."""
        (radii, sigmas), widths = (each[lines] for each in fit.places), self.model.widths.copy()
        widths[lines] = np.minimum(widths[lines], sigmas / _BROAD)
        model = replace(self.model, widths=widths).resolving(widths / 1.5)
        return replace(self, model=model, values=model.prior[0]).with_lines(radii, 1.2 * sigmas)

    def matching(self) -> np.ndarray:
        """The order that gives each listed line the fitted one that is most like its start."""
        radii, sigmas = self.places
        start, width = self.model.radii[: self.listed, None], self.model.widths[: self.listed, None]
        # A start is as wide as the bump that it lies on, but was aimed far better than that.
        aim = np.clip(2 * self.model.estimate.layout.basis.spacing, width / _BROAD, width)
        unlike = ((radii - start) / aim) ** 2 + np.log(sigmas / width) ** 2 / 2
        chosen = optimize.linear_sum_assignment(unlike)[1]
        return np.r_[chosen, np.setdiff1d(np.arange(len(radii)), chosen)]


def fit_lines(estimate: Estimate, covariance: np.ndarray, radii: np.ndarray) -> LineFit:
    """Fit lines that start at these radii, given the free fit and its covariance."""
    bumps = find_bumps(estimate, covariance)
    # A blend looks wider than its parts. One that starts too wide tends to swallow its neighbour.
    gaps = np.abs(radii[:, None] - radii) + np.diag(np.full(len(radii), np.inf))
    widths = bumps.widths_at(radii, 2 * estimate.layout.basis.sigma)
    widths = np.minimum(widths, np.maximum(gaps.min(axis=1) / 2, widths / 3))
    fit = _best_fit(_first_scene(estimate, bumps, radii, widths), covariance)
    # A faint line has no bump of its own. It starts as wide as its continuum, and keeps a part.
    sigmas = fit.places[1][: len(radii)]
    began_broad = widths > _BROAD * estimate.layout.basis.spacing
    if (shrunk := began_broad & (sigmas < widths / _SHRUNK)).any():
        widths = np.where(shrunk, sigmas / 1.5, widths)
        other = _best_fit(_first_scene(estimate, bumps, radii, widths), covariance)
        fit = min(other, fit, key=lambda each: each.fault(len(radii)))
    return _on_domes(fit, bumps, widths, covariance) or fit


def _on_domes(
    fit: LineFit, bumps: Bumps, widths: np.ndarray, covariance: np.ndarray
) -> LineFit | None:
    """A fit that finds a missed line, once the broad bump beneath it is taken for a Gaussian.

    A free continuum can stand in for most of a faint line, and a broad ring can draw it away.
    """
    estimate, radii = fit.model.estimate, fit.model.radii[: (listed := len(widths))]
    missed = ((fit.signal_to_noise < CLEAR) | fit.drawn_away)[:listed]
    widths = np.where(missed, np.minimum(widths, 2 * estimate.layout.basis.sigma), widths)
    places, spreads = (each[:, None] for each in bumps)
    beneath = missed & (spreads > _BROAD * widths) & (np.abs(places - radii) < _FLANK * spreads)
    if not beneath.any():
        return None
    scene = _first_scene(estimate, bumps, radii, widths)
    domes = np.unique(np.argmax(beneath * spreads, axis=0)[beneath.any(axis=0)])
    domes = domes[~np.isin(bumps.radii[domes], scene.model.radii[listed:])]
    scene = scene.with_lines(bumps.radii[domes], bumps.widths[domes])
    other = _Search(estimate, covariance, scene.model).completed(scene)
    # If the bump takes several Gaussians, or none that is far broader, the line may be one of them.
    middles, sigmas = (each[listed:, None] for each in other.places)
    under = sigmas * (np.abs(middles - radii) < REACH * sigmas)
    apart = (np.count_nonzero(under, 0) == 1) & (under.sum(0) > _BROAD * other.places[1][:listed])
    if other.fault(listed) or not apart[missed].all():
        return None
    clear = other.signal_to_noise[:listed] > np.where(missed, SOUGHT, CLEAR)
    found = clear & ~other.drawn_away[:listed]
    return other if found[missed].any() and found[~missed].all() else None


def _best_fit(scene: _Scene, covariance: np.ndarray) -> LineFit:
    """From this scene, or from a rival if that does not describe the data."""
    search = _Search(scene.model.estimate, covariance, scene.model)
    fit = search.completed(scene)
    if not fit.fault(scene.listed):
        return fit
    # A bright neighbour that is no Gaussian bends all that shares its continuum. Leave it free.
    other = search.completed(scene.with_free_neighbours())
    fit = min(fit, other, key=lambda each: each.fault(scene.listed))
    # A sharp line and the broad ring beneath it make one bump, which the line may have swallowed.
    broad = fit.places[1] > _SWOLLEN * fit.model.pitch
    faulty = [test.significant for test in fit.misfits]
    if not len(swollen := np.flatnonzero((broad & faulty)[: scene.listed])):
        return fit
    other = search.completed(scene.on_broad_rings(fit, swollen))
    return fit if other.fault(scene.listed) else other


def _first_scene(estimate: Estimate, bumps: Bumps, radii: np.ndarray, widths: np.ndarray) -> _Scene:
    """The listed lines, and the other bumps of the spectrum that reach beneath them."""
    basis = estimate.layout.basis
    model = LineModel(estimate, radii, widths).resolving(widths / 1.5)
    others, spreads = (each[:, None] for each in bumps.single())
    apart = np.abs(others - radii)
    near = np.any(apart < REACH * widths + 3 * spreads + 2 * basis.sigma, axis=1)
    unlisted = near & np.all(apart > DISTINCT * spreads, axis=1)
    nothing = np.zeros(len(radii), bool)
    scene = _Scene(model, model.prior[0], 0 * radii, nothing.astype(int), nothing)
    return scene.with_lines(others[unlisted, 0], spreads[unlisted, 0])


class _Search:
    """Rough fits at the free fit's weights. Its fitted D stays, until the lines have their own."""

    def __init__(self, estimate: Estimate, covariance: np.ndarray, model: LineModel) -> None:
        self.estimate, self.basis = estimate, estimate.layout.basis
        self.places, self.widths = (
            density_places(estimate.layout),
            prior_widths(estimate, covariance),
        )
        self.smooth = prior_widths(estimate, covariance, SMOOTHING)
        blocks = [b for b in estimate.layout.shapes if b != "probe_beta" or not model.has_own_probe]
        self.images = linearised(estimate, model, None, estimate.vector, blocks)
        self.apparatus = apparatus(estimate, with_fitted_probe=False)

    def nuisance(self, scene: _Scene, with_fitted_probe: bool = False) -> Nuisance:
        rest = surroundings(self.basis, scene.clusters, self.places, self.widths, self.smooth)
        if scene.tails:
            rest += [tail for c in scene.clusters for tail in c.tails(self.places, self.widths)]
        others = apparatus(self.estimate) if with_fitted_probe else self.apparatus
        return Nuisance.of(self.estimate, rest + others)

    def completed(self, scene: _Scene) -> LineFit:
        """With whatever else the data ask for, and then solved in full."""
        scene, solution = self.pruned(scene)
        scene = replace(scene, closed=np.zeros_like(scene.closed))
        for _ in range(_MOST_PASSES):
            if (amended := self.amended(scene, solution)) is None:
                break
            scene, solution = self.pruned(amended)
        scene = scene.keeping(scene.matching())

        def renew(values: np.ndarray) -> tuple[LineModel, Nuisance]:
            model = scene.model.resolving(scene.model.sigmas(values))
            return model, self.nuisance(scene, with_fitted_probe=True)

        solution = settle(solution, scene.values, renew)
        misfits: dict[int, ScoreTest] = {}
        for cluster, efficient in self.efficient_scores(scene, solution.posterior):
            test = ScoreTest.of(efficient, self.widths[cluster.rows].ravel())
            misfits |= dict.fromkeys(cluster.lines.tolist(), test)
        scatter = solution.covariance().total
        return LineFit(scene.model, solution, scatter, [misfits[line] for line in sorted(misfits)])

    def pruned(self, scene: _Scene) -> tuple[_Scene, Solution]:
        """Solved, and again without the unlisted lines that prove to be no lines of their own."""
        scene, solution = self.solved(scene)
        order = scene.matching()
        radii, sigmas = (each[order, None] for each in scene.places)
        apart, listed = np.abs(radii - radii[: scene.listed].T), sigmas[: scene.listed].T
        distinct = (apart > DISTINCT * (sigmas + listed) / 2) | (sigmas > _BROAD * listed)
        # One that is less broad may be the wings of a line, unless its ions go other ways.
        unlike = _unlike(scene.model, solution)[np.ix_(order, order[: scene.listed])]
        distinct |= (sigmas > DISTINCT * listed) & (unlike > SOUGHT)
        failed = ~((scene.signal_to_noise[order] > CLEAR) & distinct.all(axis=1))
        failed[: scene.listed] = False
        if not failed.any():
            return scene, solution
        # One from each cluster, since a needless line can make a real one look doubtful.
        kept = np.ones(len(order), bool)
        for cluster in scene.clusters:
            if len(doubtful := np.flatnonzero(failed & np.isin(order, cluster.lines))):
                kept[doubtful[scene.signal_to_noise[order[doubtful]].argmin()]] = False
        closed = scene.closed.copy()
        closed[apart[~kept].argmin(axis=1)] = True
        return self.pruned(replace(scene.keeping(order[kept]), closed=closed))

    def solved(self, scene: _Scene) -> tuple[_Scene, Solution]:
        """The surroundings follow the lines, so a fit that moves them much is made again."""
        for _ in range(3):
            model, nuisance = scene.model, self.nuisance(scene)
            ions = model.columns(np.arange(len(scene.values))).ions.ravel()
            solution = solve_model(
                self.estimate, self.images, model, nuisance, scene.values, ions, **_ROUGH
            )
            values = solution.values
            signal_to_noise = model.columns(values).ions[:, 0] / _count_errors(model, solution)
            before, scene = scene, replace(scene, values=values, signal_to_noise=signal_to_noise)
            old, new = ({k for c in each.clusters for k in c.rows} for each in (before, scene))
            if max(len(new - old), len(old - new) / 4) <= len(scene.clusters):
                break
        return scene, solution

    def efficient_scores(
        self, scene: _Scene, posterior: Posterior
    ) -> list[tuple[Cluster, NormalEquations]]:
        """For each cluster, those of the density beneath it."""
        places = [self.places[cluster.rows].ravel() for cluster in scene.clusters]
        fisher, score = posterior.efficient_score_at(np.concatenate(places))
        ends = np.cumsum([0, *map(len, places)])
        parts = [NormalEquations(fisher[at, at], score[at]) for at in map(slice, ends, ends[1:])]
        return list(zip(scene.clusters, parts, strict=True))

    def amended(self, scene: _Scene, solution: Solution) -> _Scene | None:
        """With the line or the bend that each cluster's data ask for most; None if all are met."""
        found, bends = [], scene.bends.copy()
        errors = _count_errors(scene.model, solution)
        rest = scene.model.volumes * solution.vector[self.places[:, 0]]
        rough = replace(solution.posterior, systematics=Systematics())
        for cluster, efficient in self.efficient_scores(scene, rough):
            listed = cluster.lines[cluster.lines < scene.listed]
            if not len(listed):
                continue
            whole = ScoreTest.of(efficient, self.widths[cluster.rows].ravel())
            line, line_merit = self._best_line(scene, cluster, efficient)
            bend_merit = self._bend_merit(cluster, efficient, whole)
            # A continuum that is there at all is seldom straight, so it gets one bend untested.
            present = rest[cluster.rows].sum() > SOUGHT * errors[listed].max()
            untested = present and not (bends[listed].any() or whole.significant)
            if line_merit > max(SOUGHT, bend_merit) and not scene.closed[listed].any():
                found.append(line)
            elif (bend_merit > _NEW_BEND or untested) and bends[listed].sum() < _MOST_BENDS:
                bends[listed[0]] += 1
        if not found and np.array_equal(bends, scene.bends):
            return None
        scene = replace(scene.keeping(scene.matching()), bends=bends)
        return functools.reduce(_Scene.with_found, found, scene)

    def _best_line(
        self, scene: _Scene, cluster: Cluster, efficient: NormalEquations
    ) -> tuple[tuple[float, float], float]:
        """The radius and width of the further line that would gain most, and its significance."""
        r, typical = self.basis.radii[cluster.rows], np.median(scene.places[1][cluster.lines])
        stride, low = max(typical / 2, self.basis.spacing), 2 * self.basis.spacing
        middles = np.arange(max(r[0] - typical, low), max(r[-1] + typical, 2 * low), stride)
        trials = [(at, factor * typical) for at in middles for factor in (0.5, 1.0, 2.0)]
        shapes = scene.model.shapes(*np.transpose(trials))[cluster.rows]
        sizes = self.widths[cluster.rows].max(axis=0)
        tests = [_test_of_shape(shape, sizes, efficient) for shape in shapes.T]
        merits = [test.significance if test.amplitudes[0] > 0 else 0.0 for test in tests]
        return trials[np.argmax(merits)], max(merits)

    def _bend_merit(self, cluster: Cluster, efficient: NormalEquations, whole: ScoreTest) -> float:
        """Its significance, or zero if it would only hide that a line is no Gaussian.

        Such a bend leaves much unexplained, or is taller than the continuum beside the lines.
        """
        bend = cluster.continuum(self.basis, cluster.degree + 1)[:, -1]
        sizes = cluster.prior_widths(self.smooth)
        test = _test_of_shape(bend, sizes, efficient)
        explains = test.chi2 > _EXPLAINED * (whole.chi2 - whole.expected - 3 * whole.scatter)
        return test.significance if explains and abs(test.amplitudes[0]) < sizes[0] else 0.0


def _test_of_shape(shape: np.ndarray, widths: np.ndarray, efficient: NormalEquations) -> ScoreTest:
    """For adding this radial shape, with any angular one."""
    directions = np.kron(shape[:, None] / np.abs(shape).max(), np.eye(len(widths)))
    return ScoreTest.of(efficient.along(directions), widths)


def _unlike(model: LineModel, solution: Solution) -> np.ndarray:
    """[line, line]: the error bars by which they differ in either of their two lowest beta_l."""
    end = min(len(model.estimate.layout.basis.orders), 3)

    def differences(values: np.ndarray) -> np.ndarray:
        ions = np.array([model.columns(each).ions for each in values[0]])[None]
        beta = ions[..., 1:end] / ions[..., :1]
        return beta[..., None, :] - beta[..., None, :, :]

    (apart,), (slopes,) = values_and_jacobians(differences, solution.values[None])
    variances = np.abs(np.sum(slopes @ solution.rough_covariance * slopes, axis=-1))
    return np.max(np.abs(apart) / np.sqrt(variances + 1e-300), axis=-1, initial=0.0)


def _count_errors(model: LineModel, solution: Solution) -> np.ndarray:
    return model.columns(solution.rough_errors).ions[:, 0]
