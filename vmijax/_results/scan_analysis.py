"""The numbers of a scan: those of one image, with a leading axis."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from vmijax._errors import InputError
from vmijax._inference.score_test import ScoreTest
from vmijax._model.arrays import Array, with_64_bits
from vmijax._model.basis import Basis
from vmijax._model.recoil import Window
from vmijax._results import diagnostics, flat
from vmijax._results.analysis import Analysis, issue
from vmijax._results.calibration import Calibration
from vmijax._results.channel import (
    Channel,
    averages_of,
    check_range,
    mapped,
    measure_channel,
    one_frame,
)
from vmijax._results.efficiency_map import EfficiencyMap
from vmijax._results.spectrum import Spectrum
from vmijax._scan.annulus_sums import SUSPECT
from vmijax._scan.batch import BatchSolver
from vmijax._scan.errors import batch_covariances, frame_covariances, frame_moves
from vmijax._scan.moments import LinearFit
from vmijax._scan.plan import FrameFit, Outcome, Plan
from vmijax._threads import in_threads, thread_count

_T = TypeVar("_T")
_MOST_LISTED = 8
_COVARYING = ("cos2", "counts", "radius", "width", "overlap")


class ScanAnalysis:
    """What a `Scan` knows. A frame that is marked has NaN in every array.

    Attributes:
        delays: One for each frame, or None.
        sources: The name of each frame.
        reasons: Why each frame is marked; empty for a frame that was fitted.
    """

    def __init__(
        self,
        plan: Plan,
        outcomes: Sequence[Outcome],
        delays: np.ndarray | None,
        sources: Sequence[str],
        calibration: Calibration | None,
    ) -> None:
        self._plan, self._outcomes = plan, outcomes
        self.delays, self.sources, self.calibration = delays, tuple(sources), calibration
        self.reasons = tuple(item if isinstance(item, str) else "" for item in outcomes)
        self._fits = [item for item in outcomes if not isinstance(item, str)]
        self._fitted = np.flatnonzero([not reason for reason in self.reasons])
        self._covariances: dict[Window, np.ndarray] = {}
        self._moves: dict[Window, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._outcomes)

    @property
    def basis(self) -> Basis:
        return self._plan.layout.basis

    @property
    def coefficients(self) -> np.ndarray:
        """C[frame, k, l]."""
        return self._in_frames([fit.coefficients for fit in self._fits])

    @property
    def converged(self) -> np.ndarray:
        """Whether each frame passed its test of optimality; False for a marked one."""
        return self._in_frames([fit.converged for fit in self._fits])

    @property
    def centre(self) -> np.ndarray:
        """(row, column) of each frame. They share it, as they do the axis and the ellipse."""
        detector = self._plan.view.detector
        return self._shared((detector.row, detector.column))

    @property
    def axis(self) -> np.ndarray:
        return self._shared(self._plan.view.detector.axis)

    @property
    def ellipse(self) -> np.ndarray:
        return self._shared(self._plan.view.detector.ellipse)

    @property
    def background(self) -> np.ndarray:
        """Each frame's own background at the centre, per pixel."""
        glow = self._plan.view.detector.having({"background": 0.0}).level
        return self._in_frames([float(fit.background + glow) for fit in self._fits])

    @property
    def efficiency(self) -> EfficiencyMap | None:
        """The detector's unevenness; None if none was seen, or if it was taken to be uniform."""
        return self._analysis(self._fits[0]).efficiency

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the scan, or frames of it, which are numbered from 0."""
        frames: dict[str, list[int]] = {}
        for index in range(len(self)):
            for doubt in self._doubts(index):
                frames.setdefault(doubt, []).append(index)
        # Unreadable files each have a reason of their own, and may be thousands.
        unlisted = [doubt for doubt, found in frames.items() if self.reasons[found[0]]]
        others = sorted(i for doubt in unlisted[_MOST_LISTED:] for i in frames.pop(doubt))
        frames |= {"left out too; see their reasons.": others} if others else {}
        messages = (f"{self._named(found)}: {doubt}" for doubt, found in frames.items())
        return (*self._plan.warnings, *messages)

    def channel(self, low: float, high: float) -> Channel:
        """All ions with low <= r <= high, as arrays over the frames. Doubts are issued as warnings.

        Off the SVD path, the errors of a window that was not among the run's `channels` take up to
        half as long as the frames' fits did.
        """
        check_range(low, high)
        (channel,) = self._channels([(low, high)])
        issue(channel.warnings)
        return channel

    def channels(self) -> list[Channel]:
        """The run's `channels`, or one for each peak in the mean of the frames."""
        channels = self._channels(self._plan.windows)
        issue([message for channel in channels for message in channel.warnings])
        return channels

    @with_64_bits
    def spectrum(self, r: Array | None = None) -> Spectrum:
        """Everything that depends on the radius, as arrays of (frames, radii).

        Each frame's covariance is rebuilt for this, which takes far longer than an SVD scan does.
        """
        spectra = self._in_threads(lambda fit: self._spectrum(fit, r), self._fits)
        stacked = mapped(lambda *rows: self._in_frames(rows), *spectra)
        return replace(stacked, energy=spectra[0].energy)

    def _doubts(self, index: int) -> Iterator[str]:
        fit = self._outcomes[index]
        if isinstance(fit, str):
            yield f"left out. {fit}"
            return
        if not fit.converged:
            yield "the fit did not converge. Raise max_steps, or use the default optimiser."
        if fit.saturated:
            yield (
                f"saturated at {self._plan.saturation:g}. The pixels at or near that value were "
                "left out, so the fit stands in for the brightest parts. Take a shorter exposure."
            )
        if fit.higher_orders > SUSPECT and self._plan.settings.l_max is not None:
            yield f"l_max = {self.basis.l_max} is too low for the angular structure. Raise it."
        elif max(fit.misfit, fit.higher_orders) > SUSPECT:
            yield (
                "the fit is poor, so the error bars may be too small. Look for a centre that "
                "drifts, a hot spot, orientation without odd orders, or too coarse a basis."
                + " The noise of the frames' own detection function can do this too."
                * (self._plan.unaligned is not None)
            )

    @with_64_bits
    def _channels(self, windows: Sequence[Window]) -> list[Channel]:
        self._find_covariances([w for w in dict.fromkeys(windows) if w not in self._covariances])
        plan, fits, channels = self._plan, self._fits, []
        coefficients = np.array([fit.coefficients for fit in fits])
        parameters = plan.layout.unravel(plan.vector(coefficients[0]))
        parameters = replace(parameters, coefficients=coefficients)
        one_ion = np.array([fit.noise.slope for fit in fits])
        for window in windows:
            covariances = self._covariances[window]
            in_2d = flat.of_frames(plan, fits, window, plan.efficiency)
            trace = measure_channel(
                parameters, covariances, window, one_ion, in_2d, self.calibration
            )
            doubts = tuple(self._channel_warnings(trace))
            trace = replace(trace, warnings=doubts, _across=self._across)
            channels.append(mapped(self._in_frames, trace))
        return channels

    @with_64_bits
    def _across(self, trace: Channel, name: str) -> np.ndarray:
        """`Channel.covariance`."""
        plan, rows = self._plan, self._plan.totals_slopes(trace.range).density
        sums = np.array([rows @ fit.coefficients.ravel() for fit in self._fits])
        _, slopes = averages_of(self.basis.orders, sums)
        known = {n: (getattr(trace, f"{n}_err"), getattr(slopes, n)) for n in _COVARYING}
        if self.calibration:
            known["energy"] = trace.energy_err, self.calibration.constant * slopes.square_radius
        for index, (l, errors) in enumerate(trace.beta_err.items()):
            known[f"beta_{l}"] = errors, slopes.beta[:, index]
        if name not in known:
            raise InputError(f"There is no covariance of {name!r}; choose from {', '.join(known)}.")
        if trace.range not in self._moves:
            linear = LinearFit(plan)
            influences = linear.influences(rows)

            def of_frame(fit: FrameFit) -> np.ndarray:
                if fit.covariances is not None:
                    return frame_moves(plan, fit, trace.range)
                return plan.shared_moves(linear.cells, fit.coefficients, trace.range, influences)

            self._moves[trace.range] = moves = np.array(self._in_threads(of_frame, self._fits))
            moves[self._unaligned, 1 : len(trace.beta)] = 0.0
        errors, along = known[name]
        shared = self._in_frames(np.einsum("ft,fte->fe", along, self._moves[trace.range]))
        covariance = shared @ shared.T
        np.fill_diagonal(covariance, errors**2)
        return covariance + np.add.outer(0 * errors, 0 * errors)

    @property
    def _unaligned(self) -> np.ndarray:
        """Of the fitted frames. D was chosen to make these isotropic, so it cannot move them."""
        unaligned = self._plan.unaligned
        return np.zeros(len(self._fits), bool) if unaligned is None else unaligned[self._fitted]

    def _find_covariances(self, windows: Sequence[Window]) -> None:
        plan = self._plan
        batched = [fit for fit in self._fits if fit.covariances is None]
        new = [window for window in windows if window not in plan.windows]

        def of_frame(fit: FrameFit) -> dict[Window, np.ndarray]:
            assert fit.covariances is not None
            more = frame_covariances(plan, fit, new) if new else ()
            return dict(zip([*plan.windows, *new], [*fit.covariances, *more], strict=True))

        found = self._in_threads(of_frame, [f for f in self._fits if f.covariances is not None])
        for window in windows:
            together = iter(batch_covariances(self._solver, batched, window) if batched else [])
            alone = (by_window[window] for by_window in found)
            self._covariances[window] = np.array(
                [next(together if fit.covariances is None else alone) for fit in self._fits]
            )

    @functools.cached_property
    def _solver(self) -> BatchSolver:
        return BatchSolver(self._plan)

    def _channel_warnings(self, trace: Channel) -> Iterator[str]:
        """What holds even for the best frame holds for all; the rest is said frame by frame."""
        best = int(np.lexsort((-trace.counts, trace.cos2_err))[0])  # NaN sorts last
        analysis = self._analysis(self._fits[best])
        covered = analysis._covered(*trace.range)
        yield from diagnostics.channel_warnings(analysis._estimate, one_frame(trace, best), covered)
        pulls = ((trace.cos2 - 1 / 3) / trace.cos2_err)[self._unaligned]
        pulls = pulls[np.isfinite(pulls)]
        if len(pulls) and ScoreTest.of_chi2(np.sum(pulls**2), len(pulls)).significant:
            yield (
                "Channel {:g}:{:g} is not unaligned at all the isotropic delays, so the whole "
                "trace may be off. Narrow them.".format(*trace.range)
            )
        excess = np.abs(trace.cos2 - 0.5) - 0.5
        for doubt, where in (
            ("has no signal, and so no beta", np.isnan(trace.radius)),
            ("has a beta that is all but undetermined", trace.cos2_err > 0.1),
            ("has a <cos^2 theta> outside 0 to 1", excess > 4 * trace.cos2_err),
        ):
            if where.any() and not where[best]:
                name = "{:g}:{:g}".format(*trace.range)
                yield f"{self._named(self._fitted[where].tolist())}: channel {name} {doubt}."

    def _spectrum(self, fit: FrameFit, r: Array | None) -> Spectrum:
        estimate = self._plan.estimate(fit)
        covariance = estimate.posterior().covariance()
        return Analysis(estimate, self._plan.settings, self.calibration, "", covariance).spectrum(r)

    def _in_threads(self, function: Callable[[FrameFit], _T], fits: Sequence[FrameFit]) -> list[_T]:
        """The first frame goes alone, since it makes what they all share."""
        function, threads = with_64_bits(function), thread_count(self._plan.working_memory)
        return [*map(function, fits[:1]), *in_threads(function, fits[1:], threads)]

    def _analysis(self, fit: FrameFit) -> Analysis:
        return Analysis(self._plan.estimate(fit), self._plan.settings, self.calibration)

    def _in_frames(self, rows: Any) -> np.ndarray:
        """From the fitted frames to all of them."""
        rows = np.asarray(rows)
        whole = np.full((len(self), *rows.shape[1:]), False if rows.dtype == bool else np.nan)
        whole[self._fitted] = rows
        return whole

    def _shared(self, value: Any) -> np.ndarray:
        return self._in_frames(np.array([value] * len(self._fits), dtype=float))

    def _named(self, indices: Sequence[int]) -> str:
        if len(indices) == 1:
            index, source = indices[0], self.sources[indices[0]]
            return f"Frame {index}" + f" ({source})" * (not source.endswith(f"frame {index}"))
        more = len(indices) - _MOST_LISTED
        listed = ", ".join(map(str, indices[:_MOST_LISTED]))
        return f"Frames {listed}" + f" and {more} more" * (more > 0)
