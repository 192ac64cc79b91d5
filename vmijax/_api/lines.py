"""`Fit.lines`: what it takes, and what it gives back."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vmijax._errors import InputError
from vmijax._io import export
from vmijax._io.atomic import check_output
from vmijax._io.result_file import FilePath, write_attributes
from vmijax._model.arrays import with_64_bits
from vmijax._parametric.line_table import LineTable, measure_lines
from vmijax._results.lines import LineAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vmijax._api.fit import Fit

_MOST_LINES = 100


class Lines(LineAnalysis):
    """A sequence of `Line`s that were fitted together; made by `Fit.lines`."""

    _fit: "Fit"

    @property
    def fit(self) -> "Fit":
        """The free fit from which they were made."""
        return self._fit

    def summary(self) -> str:
        """A row for each line, and the warnings."""
        return self._summarise().text()

    def plot(self) -> "Figure":
        """The lines over the free fit's spectrum, and their beta_2 over its beta_2(r)."""
        from vmijax.plots._parametric import lines_report

        return lines_report(self)

    def to_csv(self, path: FilePath) -> None:
        """Write a table with a row for each line."""
        check_output(path, [self.fit.source])
        export.write_csv(path, export.line_rows(self))

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file from which `vmijax.load` gives these lines, with their `fit`."""
        with self.fit._saving(path, self._table) as file:
            write_attributes(file, result="lines")

    def __repr__(self) -> str:
        radii = ", ".join(f"{line.radius:.2f}" for line in self)
        return f"Lines([{radii}], converged={self.converged}, warnings={len(self.warnings)})"

    def _repr_html_(self) -> str:
        return self._summarise().html()


@with_64_bits
def line_table(fit: "Fit", radii: Any, earlier: LineTable | None) -> LineTable:
    """The `earlier` table if it is of the same radii, or else a new one."""
    given = np.zeros(0) if radii is None else _checked(radii, fit)
    if earlier is not None and np.array_equal(earlier.given, given):
        return earlier
    starts = given if len(given) else _peaks(fit)
    return measure_lines(fit._estimate, fit._covariance.total, starts, given=bool(len(given)))


def _checked(radii: Any, fit: "Fit") -> np.ndarray:
    remedy = "Give a list of radii in pixels, such as [99.5, 103.7], or none to have them found."
    try:
        given = np.atleast_1d(np.array(radii))
    except ValueError:
        given = np.zeros(0)
    if given.dtype.kind not in "iuf" or given.ndim != 1 or not 0 < len(given) <= _MOST_LINES:
        raise InputError(f"radii is {radii!r}, not 1 to {_MOST_LINES} numbers. {remedy}")
    least, most = 2 * fit._estimate.views[0].frame.pitch, fit.basis.r_max
    for radius in given:
        if not least <= radius <= most:
            raise InputError(
                f"A line at r = {radius:g} lies outside the fit, whose lines may lie from "
                f"{least:g} to {most:g} pixels. Check the radius, or raise r_max."
            )
        if np.sum(given == radius) > 1:
            raise InputError(
                f"r = {radius:g} is listed twice, and the data cannot part two lines that start "
                "alike. List it once, or give each line its own radius."
            )
    return given.astype(float)


def _peaks(fit: "Fit") -> np.ndarray:
    spectrum = fit.spectrum()
    r, speed = spectrum.r, np.nan_to_num(spectrum.speed)
    tops = [r[np.argmax(speed * ((low <= r) & (r <= high)))] for low, high in fit._ranges]
    return np.unique(np.maximum(tops, 2 * fit._estimate.views[0].frame.pitch))
