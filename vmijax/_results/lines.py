"""The numbers of fitted lines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmijax._display import short_repr
from vmijax._model.legendre import cosine_moments
from vmijax._parametric.line_table import QUANTITIES, LineTable
from vmijax._results.analysis import Analysis
from vmijax._results.channel import AngularMoments, standard_error
from vmijax._results.summary import Summary, beta_cells, value_cells

MEASURED = ("counts", "radius", "width", "energy", "cos2")


@dataclass(frozen=True, eq=False)
class Line(AngularMoments):
    """A Gaussian in the speed distribution, with an angular distribution of its own.

    Each `_err` is one standard deviation. A line that the data do not determine is NaN throughout.

    Attributes:
        beta: beta_l by order l.
        counts: The ions, corrected to uniform detection, in the image's units.
        radius, width: The mean and standard deviation of r in pixels, without a pixel's own blur.
        energy: The mean kinetic energy; NaN without a calibration.
        cos2: <cos^2 theta> of the molecules.
        warnings: Reasons to doubt this line.
    """

    counts: float
    counts_err: float
    radius: float
    radius_err: float
    width: float
    width_err: float
    energy: float
    energy_err: float
    cos2: float
    cos2_err: float
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return short_repr(self, "counts", "radius", "width", "cos2", "warnings")


class LineAnalysis(Sequence[Line]):
    """What `Lines` knows.

    Attributes:
        unlisted: Further lines that had to be fitted, since they reach beneath the listed ones.
        names: Those of the rows of `covariance`, such as "radius[0]" and "beta_2[1]".
        covariance: Of all the numbers of the listed lines.
    """

    def __init__(self, fit: Analysis, table: LineTable) -> None:
        self._fit, self._table = fit, table
        orders, (count, width) = fit.basis.orders, table.values.shape
        blocks = table.covariance.reshape(count, width, count, width)
        values, slopes = zip(
            *(_quoted(fit, row, blocks[i, :, i]) for i, row in enumerate(table.values)), strict=True
        )
        quoted = np.einsum("iqa,iajb,jpb->iqjp", slopes, blocks, slopes, optimize=True)
        lines = [
            _line(orders, values[i], quoted[i, :, i], doubt) for i, doubt in enumerate(table.doubts)
        ]
        self._lines = tuple(lines[: table.listed])
        self.unlisted = tuple(line for line in lines[table.listed :] if line.counts > 0)
        names = [*MEASURED, *(f"beta_{l}" for l in orders[1:])]
        self.names = tuple(f"{name}[{i}]" for i in range(table.listed) for name in names)
        kept = np.delete(np.arange(quoted.shape[1]), len(MEASURED))  # beta_0 is 1
        listed = quoted[: table.listed, kept][:, :, : table.listed, kept]
        self.covariance = listed.reshape(len(self.names), -1)

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, index: Any) -> Any:
        return self._lines[index]

    @property
    def converged(self) -> bool:
        """Whether the fit passed its test of optimality."""
        return self._table.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt any of the lines. The free fit keeps its own."""
        stalled = "The fit of the lines did not converge. List fewer lines, or better radii."
        doubts = [stalled] * (not self.converged) + [w for line in self for w in line.warnings]
        return tuple(dict.fromkeys(doubts))

    def _summarise(self) -> Summary:
        calibration = self._fit.calibration
        facts = {"fit": "converged" if self.converged else "NOT CONVERGED"}
        if self.unlisted:
            radii = sorted(line.radius for line in self.unlisted)
            facts["also fitted"] = "unlisted lines at " + ", ".join(f"{r:.4g}" for r in radii)
        rows = [
            {"line": str(index)} | value_cells(line, MEASURED, calibration) | beta_cells(line)
            for index, line in enumerate(self)
        ]
        title = f"Lines of {self._fit.source}" if self._fit.source else "Lines"
        return Summary(title, facts, rows, self.warnings)


def _quoted(fit: Analysis, row: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
    """`MEASURED` and beta_l from a row of the table, and their slopes along it."""
    orders, first = fit.basis.orders, len(QUANTITIES)
    square, spread = max(row[2], 0.0), standard_error(covariance[2, 2])
    slopes = np.zeros((len(MEASURED) + len(orders), len(row)))
    slopes[0, 0] = slopes[1, 1] = 1.0
    # A secant over one error bar, which stays finite for a line with no width of its own.
    slopes[2, 2] = 1 / (math.sqrt(square + spread) + math.sqrt(square))
    slopes[3, 3] = fit.calibration.constant if fit.calibration else math.nan
    # Without the order 2 the fit has assumed isotropy, not measured it.
    slopes[4, first:] = cosine_moments(2, orders) if 2 in orders else math.nan
    slopes[len(MEASURED) :, first:] = np.eye(len(orders))
    values = slopes @ row
    values[2] = math.sqrt(square)
    return values, slopes


def _line(orders: tuple[int, ...], values: np.ndarray, covariance: np.ndarray, doubt: str) -> Line:
    first, errors = len(MEASURED), standard_error(np.diag(covariance))
    numbers = {"": values.tolist(), "_err": errors.tolist()}
    return Line(
        dict(zip(orders, numbers[""][first:], strict=True)),
        dict(zip(orders, numbers["_err"][first:], strict=True)),
        covariance[first:, first:],
        **{name + end: numbers[end][i] for i, name in enumerate(MEASURED) for end in numbers},
        warnings=(doubt,) * bool(doubt),
    )
