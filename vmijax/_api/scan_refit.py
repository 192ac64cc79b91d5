"""What `Scan.refit` gives back."""

from dataclasses import replace
from typing import TYPE_CHECKING

from vmijax._io import export, result_parametric
from vmijax._io.atomic import check_output
from vmijax._io.result_file import FilePath, create_result
from vmijax._io.scan_file import write_record
from vmijax._parametric.trace_fit import TraceTable
from vmijax._results.refit import FittedValues

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vmijax._api.scan import Scan


class ScanRefit(FittedValues):
    """A user's model, fitted to one channel of a scan; made by `Scan.refit`.

    Attributes:
        scan: The scan from which it was made. Its warnings are among this result's.
    """

    _table: TraceTable

    def __init__(self, scan: "Scan", table: TraceTable) -> None:
        self.scan, self._table = scan, table
        self.converged, self.warnings = table.converged, (*table.doubts, *scan.warnings)
        self.source = "channel {:g}:{:g}".format(*table.channel)

    def plot(self) -> "Figure":
        """The counts and the lowest order with the model, and their normalised residuals."""
        from vmijax.plots._parametric import trace_report

        return trace_report(self.scan, self, self._table)

    def to_csv(self, path: FilePath) -> None:
        """Write a table with a row for each value."""
        check_output(path, self.scan.sources)
        export.write_csv(path, export.value_rows(self, ()))

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file from which `vmijax.load` gives this result. It holds no code."""
        check_output(path, self.scan.sources)
        with create_result(path, "scan") as file:
            write_record(file, replace(self.scan._record, fingerprint=None))
            result_parametric.write_trace_refit(file, self._table)
