"""What `Fit.refit` gives back."""

from typing import TYPE_CHECKING

from vmijax._io import export, result_parametric
from vmijax._io.atomic import check_output
from vmijax._io.result_file import FilePath, write_attributes
from vmijax._results.refit import RefitAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vmijax._api.fit import Fit


class Refit(RefitAnalysis):
    """A user's density, fitted to the pixels; made by `Fit.refit`.

    Beside its `values`, it has a `Fit`'s channels, spectrum and images, and `vmijax.plots` draws
    it like one.
    """

    _fit: "Fit"

    @property
    def fit(self) -> "Fit":
        """The free fit from which it was made."""
        return self._fit

    def plot(self) -> "Figure":
        """The image and the residuals, and the model's curves over the free fit's."""
        from vmijax.plots._parametric import refit_report

        return refit_report(self)

    def to_csv(self, path: FilePath) -> None:
        """Write a table with a row for each value."""
        check_output(path, [self.source])
        export.write_csv(path, export.value_rows(self, self.fit.warnings))

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file from which `vmijax.load` gives this result. It holds no code."""
        with self.fit._saving(path, None) as file:
            write_attributes(file, result="refit")
            result_parametric.write_refit(file, self._table)
