"""The object that users get back from a scan: the numbers, and the means to show and keep them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vmijax._api.fit import Probe
from vmijax._api.request import as_calibration
from vmijax._api.scan_refit import ScanRefit
from vmijax._errors import InputError
from vmijax._io import export
from vmijax._io.atomic import check_output
from vmijax._io.dataset import to_dataset
from vmijax._io.result_file import FilePath
from vmijax._io.scan_file import ScanRecord, read_scan, write_scan
from vmijax._model.arrays import with_64_bits
from vmijax._options.settings import Settings
from vmijax._parametric.trace_fit import TraceFunction, TraceModel, fit_trace
from vmijax._results.analysis import issue
from vmijax._results.calibration import Calibration
from vmijax._results.channel import Channel, Channels, one_frame, windows_of
from vmijax._results.scan_analysis import ScanAnalysis
from vmijax._results.summary import Summary, channel_cells
from vmijax._scan.moments import Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_UNFINISHED = "The run stopped before this frame. Repeat the call, with the same output, to resume."
_NOT_LINEAR = (
    "An earlier vmijax saved this scan, without what keeps a model of faint frames unbiased. If "
    "they have under a few thousand ions each, fit the frames again."
)
_SHOWN_IN_NOTEBOOKS = 10


class Scan(ScanAnalysis):
    """Many fitted frames; made by `invert`, `align` and `load`.

    Each result of a `Fit` has a leading axis over the frames. A blank, unreadable or spoilt frame
    is marked: it has NaN in every array, and a text in `reasons`. Where a method takes `channels`,
    they are pairs of radii, and by default those of `channels()`.
    """

    def __init__(self, record: ScanRecord) -> None:
        if all(isinstance(outcome, str) for outcome in record.outcomes):
            reason = record.outcomes[0] if record.outcomes else _UNFINISHED
            raise InputError(f"No frame of the scan is fitted. {record.sources[0]}: {reason}")
        outcomes = record.outcomes + [_UNFINISHED] * (len(record.sources) - len(record.outcomes))
        super().__init__(record.plan, outcomes, record.delays, record.sources, record.calibration)
        self._record = record

    @property
    def probe(self) -> Probe:
        """The detection function with its uncertainty, to use with other images."""
        if self._plan.probe is None:
            raise InputError("This scan has uniform detection, and so no probe. Use align.")
        return Probe._of(self._plan.probe)

    def calibrated(self, calibration: Calibration | float) -> "Scan":
        """The same scan with an energy scale."""
        other = Scan(
            replace(self._record, calibration=as_calibration(calibration), fingerprint=None)
        )
        other._covariances = self._covariances
        return other

    @with_64_bits
    def refit(
        self,
        model: TraceFunction,
        start: Mapping[str, Any],
        *,
        channel: tuple[float, float] | Channel | None = None,
        optimiser: Any = None,
    ) -> ScanRefit:
        """Fit the parameters of your own model to all the frames. Doubts are issued as warnings.

        The errors of the probe and of the detector, which the frames share, are allowed for.

        Args:
            model: `model(p, delays)`, written with `jax.numpy`, returns any of "counts", "cos2" and
                "beta" ({l: values}), with a value for each frame. What it leaves out stays free,
                and orders that the scan lacks are ignored. Without delays it gets 0, 1, 2, ...
            start: The first `p`: numbers or arrays by name.
            channel: Its radii. They may be left out if the scan has one channel.
            optimiser: Any optax optimiser; by default Levenberg-Marquardt steps.
        """
        Settings(optimiser=optimiser)  # which checks it
        window, *others = self._plan.windows if channel is None else windows_of([channel])
        if others:
            listed = ", ".join("({:g}, {:g})".format(*each) for each in self._plan.windows)
            raise InputError(f"The scan has several channels: {listed}. Choose one with channel=.")
        delays = np.arange(float(len(self))) if self.delays is None else self.delays
        own = TraceModel(model, start, delays, self._fitted, self.basis.orders)
        moments = Moments(self._plan, self._fits, window, self._unaligned)
        table = fit_trace(self._plan.layout, moments, own, window, optimiser)
        if any(fit.linear is None and fit.penalty is not None for fit in self._fits):
            table = replace(table, doubts=(*table.doubts, _NOT_LINEAR))
        issue(table.doubts, stacklevel=4)
        return ScanRefit(self, table)

    def summary(self, channels: Channels = None) -> str:
        """What was chosen, a line for each frame and channel, and the warnings."""
        return self._summary(self._measured(channels)).text()

    def plot(self, channels: Channels = None) -> "Figure":
        """The report figure of `vmijax.plots.report`."""
        from vmijax import plots

        return plots.report(self, self._measured(channels))

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file from which `vmijax.load` gives the same scan. It holds no frames."""
        check_output(path, self.sources)
        write_scan(path, self._record)

    def to_csv(self, path: FilePath, channels: Channels = None) -> None:
        """Write a table with a row for each frame and channel."""
        check_output(path, self.sources)
        converged = self.converged
        rows = [
            {"source": self.sources[index]}
            | ({} if self.delays is None else {"delay": self.delays[index]})
            | {"converged": converged[index]}
            | export.channel_columns(channel, self.calibration)
            | {"warnings": " ".join(self._doubts(index))}
            for index, channel in _rows(self._measured(channels), range(len(self)))
        ]
        export.write_csv(path, rows)

    def to_xarray(self, channels: Channels = None) -> "Dataset":
        """As for a `Fit`, and over `delay` or `frame`. It takes as long as `spectrum` does."""
        return to_dataset(self, self._measured(channels))

    def __repr__(self) -> str:
        return (
            f"Scan(frames={len(self)}, marked={len(self) - len(self._fits)}, "
            f"l_max={self.basis.l_max}, warnings={len(self.warnings)})"
        )

    def _repr_html_(self) -> str:
        return self._summary(self._measured(None), _SHOWN_IN_NOTEBOOKS).html()

    def _measured(self, channels: Channels) -> list[Channel]:
        """Their warnings are not issued, since each table carries them."""
        return self._channels(self._plan.windows if channels is None else windows_of(channels))

    def _summary(self, channels: Sequence[Channel], most: int | None = None) -> Summary:
        shown, rows = range(len(self))[:most], []
        for index, channel in _rows(channels, shown):
            labels = {"frame": str(index)}
            if self.delays is not None:
                labels["delay"] = f"{self.delays[index]:g}"
            rows.append(labels | channel_cells(channel, self.calibration, bool(self._plan.probe)))
        return Summary(
            f"Scan of {len(self)} frames" + f", the first {most}" * (len(shown) < len(self)),
            dict(self._facts()),
            rows,
            [*self.warnings, *(message for channel in channels for message in channel.warnings)],
        )

    def _facts(self) -> Iterator[tuple[str, str]]:
        plan, basis, detector = self._plan, self.basis, self._plan.view.detector
        likelihoods = " or ".join(sorted({fit.noise.likelihood for fit in self._fits}))
        noise = "" if plan.shared_noise else " with each frame's own noise"
        yield "fit", f"{plan.settings.method}, {likelihoods} likelihood{noise}"
        yield "frames", f"{self.converged.sum()} converged, {len(self) - len(self._fits)} marked"
        placed = (
            f"centre row {detector.row:.2f}, column {detector.column:.2f}, axis {detector.axis:.4g}"
        )
        if detector.ellipse[0] != 1:
            placed += ", ellipse {:.4f} at {:.1f}".format(*detector.ellipse)
        yield "detector", placed + ", a background for each frame" * plan.fits_background
        if flaws := plan.view.frame.left_out:
            yield "left out", flaws
        if (field := plan.efficiency) is not None:
            yield "efficiency", f"uneven by {field.depth:.1%} over {field.length:.0f} pixels"
        if (recoil := plan.settings.given_recoil).channels:
            yield "recoil", ", ".join(f"{square**0.5:g}" for square in recoil.squares) + " degrees"
        names = ("l_max", "r_max", "k_max", "sigma")
        sizes = ", ".join(f"{name} {getattr(basis, name):.4g}" for name in names)
        yield "basis", sizes + ", with odd orders" * basis.odd
        if plan.probe is not None:
            angles = f"omega {plan.layout.probing.omega:g}, alpha {plan.layout.probing.alpha:g}"
            yield "probe", f"{angles}, l_max {max(plan.probe.orders)}"


def load_scan(path: FilePath) -> Scan:
    """The frames that an unfinished run had not reached are marked."""
    return Scan(read_scan(path))


def _rows(channels: Sequence[Channel], frames: range) -> Iterator[tuple[int, Channel]]:
    return ((index, one_frame(channel, index)) for index in frames for channel in channels)
