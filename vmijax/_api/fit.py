"""The objects that users get back: the numbers, and the means to show and keep them."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import h5py

from vmijax._api.again import Groundwork, with_options
from vmijax._api.forecast import expected_groundwork
from vmijax._api.lines import Lines, line_table
from vmijax._api.refit import Refit
from vmijax._api.request import as_calibration, probe_angles
from vmijax._data.probe import KnownProbe
from vmijax._errors import InputError
from vmijax._fitting.preparation import Preparation
from vmijax._io import export, image_file, result_estimate, result_parametric, result_setup
from vmijax._io.atomic import check_output
from vmijax._io.dataset import to_dataset
from vmijax._io.result_file import FilePath, create_result, read_attributes, write_attributes
from vmijax._model.arrays import with_64_bits
from vmijax._options.settings import Settings
from vmijax._parametric.density import DensityFunction
from vmijax._parametric.density_fit import fit_density
from vmijax._parametric.line_table import LineTable
from vmijax._results.analysis import issue
from vmijax._results.assumptions import agreement
from vmijax._results.calibration import Calibration
from vmijax._results.channel import Channel, Channels, windows_of
from vmijax._results.summary import summarise
from vmijax._results.uncertainty import UncertainAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Probe(KnownProbe):
    """A fitted detection function with its uncertainty, to pass to `align` as its `probe`."""

    def __repr__(self) -> str:
        return f"Probe(orders={self.orders}, r_max={self.radii[-1]:g})"

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file for `vmijax.load`."""
        with create_result(path, "probe") as file:
            result_setup.write_probe(file, self)


class Fit(UncertainAnalysis):
    """One fitted image; made by `invert`, `align` and `load`.

    Lengths are in pixels, angles in degrees, and each `_err` is one standard deviation. Where a
    method takes `channels`, they are pairs of radii, and by default those that `channels()` finds.
    """

    _line_table: LineTable | None = None
    _groundwork: Groundwork | None = None

    @property
    def probe(self) -> Probe:
        """The detection function with its uncertainty, to use with other images."""
        known = self._known_probe
        if known is None:
            raise InputError("This fit has uniform detection, and so no probe. Use align.")
        return Probe._of(known)

    def calibrated(self, calibration: Calibration | float) -> "Fit":
        """The same fit with an energy scale."""
        other = copy.copy(self)
        other.calibration = as_calibration(calibration)
        for name in ("_spectrum", "_measured_channels"):
            vars(other).pop(name, None)
        return other

    def again(self, **options: Any) -> "Fit":
        """Solve with other options, reusing the detector, noise, basis and first fit of this one.

        It takes `regulariser`, `positivity`, `optimiser`, `max_steps`, `method`, `cutoff` and
        `joint`, and gives what the first call would have given with them.
        """
        groundwork, settings = with_options(self._groundwork, self._settings, options)
        other = Fit(groundwork.solved(settings), settings, self.calibration, self.source)
        other._groundwork = groundwork
        issue(with_64_bits(lambda: other.warnings)())
        return other

    @with_64_bits
    def forecast(
        self,
        ions: float | None = None,
        probe_ions: float | None = None,
        geometry: str | None = None,
        *,
        omega: float | None = None,
        alpha: float | None = None,
    ) -> "Fit":
        """The fit of the images that this sample is expected to give, for its error bars.

        `ions` and `probe_ions` are those detected in each image. None keeps this fit's.
        """
        angles = probe_angles(geometry, omega, alpha)
        groundwork = expected_groundwork(self, ions, probe_ions, angles)
        doubts = tuple(f"In the fit that this is forecast from: {each}" for each in self.warnings)
        issue(doubts, stacklevel=4)
        other = Fit(
            groundwork.solved(self._settings), self._settings, self.calibration, doubts=doubts
        )
        other._groundwork = groundwork
        return other

    @property
    def _preparation(self) -> Preparation | None:
        if self._groundwork is None:
            return None
        return replace(self._groundwork.preparation, strength=self._settings.adaptive_strength)

    @functools.cached_property
    @with_64_bits
    def agreement(self) -> float:
        """The chance that noise alone parts the geometries as far as they are; NaN for one."""
        if len(self._estimate.layout.places("brightness")) == 0:
            return math.nan
        return agreement(self._estimate, self._posterior, self._peaks)

    def lines(self, radii: Sequence[float] | None = None) -> Lines:
        """Gaussian lines near these radii, in the order given, fitted to the pixels.

        Without `radii` they are found from the spectrum. All else in the image stays free, and
        in an alignment fit each line has its own detection function. Doubts are issued as
        warnings. The fit keeps its latest lines, and saves them with itself.
        """
        self._line_table = line_table(self, radii, self._line_table)
        lines = Lines(self, self._line_table)
        issue(lines.warnings)
        return lines

    @with_64_bits
    def refit(
        self, density: DensityFunction, start: Mapping[str, Any], *, optimiser: Any = None
    ) -> Refit:
        """Fit the parameters of your own density to the pixels. Doubts are issued as warnings.

        The images, detector, noise, probe and recoil are this fit's, with their uncertainty.

        Args:
            density: `density(p, r, cos_theta)` is g at one point, in ions per cubic pixel,
                written with `jax.numpy`. It must describe all the ions within `basis.r_max`.
            start: The first `p`: numbers or arrays by name.
            optimiser: Any optax optimiser; by default Levenberg-Marquardt steps.
        """
        Settings(optimiser=optimiser)  # which checks it
        table = fit_density(self._estimate, self._covariance.total, density, start, optimiser)
        issue(table.doubts, stacklevel=4)
        return Refit(self, table)

    def summary(self, channels: Channels = None) -> str:
        """What was chosen, a line for each channel, and the warnings."""
        return summarise(self, self._measured(channels)).text()

    def plot(self, channels: Channels = None) -> "Figure":
        """The report figure of `vmijax.plots.report`."""
        from vmijax import plots

        return plots.report(self, channels, figure=None)

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file from which `vmijax.load` gives the same fit, images included."""
        with self._saving(path, self._line_table):
            pass

    def to_csv(self, path: FilePath, channels: Channels = None) -> None:
        """Write a table with a row for each channel."""
        check_output(path, [self.source])
        rows = [
            {"source": self.source, "converged": self.converged}
            | export.channel_columns(channel, self.calibration)
            | {"warnings": " ".join(self.warnings + channel.warnings)}
            for channel in self._measured(channels)
        ]
        export.write_csv(path, rows)

    def to_xarray(self, channels: Channels = None) -> "Dataset":
        """The spectrum over `r` and `l`, and the channels, as a dataset. It needs xarray."""
        return to_dataset(self, self._measured(channels))

    def spectrum_to_csv(self, path: FilePath) -> None:
        """Write a table with a row for each radius of `spectrum()`."""
        check_output(path, [self.source])
        export.write_csv(path, export.spectrum_rows(self.spectrum(), self.calibration))

    def save_fitted(self, path: FilePath) -> None:
        """Write the fitted image as a TIFF or a .npy file."""
        check_output(path, [self.source])
        image_file.write_image(path, self.image.fitted)

    def save_slice(self, path: FilePath) -> None:
        """Write the 3D slice, on the image's own pixels, as a TIFF or a .npy file."""
        check_output(path, [self.source])
        image_file.write_image(path, image_file.density_slice(self))

    def __repr__(self) -> str:
        source = f"{self.source!r}, " if self.source else ""
        row, column = self.centre
        return (
            f"Fit({source}centre=({row:.2f}, {column:.2f}), l_max={self.basis.l_max}, "
            f"converged={self.converged}, warnings={len(self.warnings)})"
        )

    def _repr_html_(self) -> str:
        return summarise(self, self._measured(None)).html()

    def _measured(self, channels: Channels) -> list[Channel]:
        """Their warnings are not issued, since each table carries them."""
        ranges = self._ranges if channels is None else windows_of(channels)
        return [self._channel(*window) for window in ranges]

    @contextlib.contextmanager
    def _saving(self, path: FilePath, lines: LineTable | None) -> Iterator[h5py.File]:
        """Yield the fit's file, for what was made from the fit to add itself."""
        check_output(path, [self.source])
        with create_result(path, "fit") as file:
            write_attributes(file, source=self.source, warnings=self.warnings)
            result_setup.write_settings(file, self._settings)
            result_setup.write_calibration(file, self.calibration)
            result_estimate.write_estimate(file, self._estimate)
            result_estimate.write_covariance(file, self._covariance)
            if lines is not None:
                result_parametric.write_lines(file, lines, self.basis.orders)
            yield file

    @classmethod
    def _read(cls, file: h5py.File) -> Any:
        """The fit, or whatever was made from it and wrote the file."""
        header, estimate = read_attributes(file), result_estimate.read_estimate(file)
        fit = cls(
            estimate,
            result_setup.read_settings(file),
            result_setup.read_calibration(file),
            header["source"],
            result_estimate.read_covariance(file, estimate.layout.size),
            header["warnings"],
        )
        fit._line_table = result_parametric.read_lines(file)
        if header.get("result") == "lines" and fit._line_table is not None:
            return Lines(fit, fit._line_table)
        if header.get("result") == "refit":
            return Refit(fit, result_parametric.read_refit(file, estimate.layout))
        return fit
