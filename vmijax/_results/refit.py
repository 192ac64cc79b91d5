"""The numbers of a user's model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vmijax._display import with_error
from vmijax._inference.covariance import Covariance
from vmijax._parametric.density import by_name, names_of
from vmijax._parametric.density_fit import DensityTable, ValueTable
from vmijax._results.analysis import Analysis
from vmijax._results.channel import Channel, standard_error
from vmijax._results.summary import Summary


class FittedValues:
    """The parameters of a user's model, be it of one image or of a scan."""

    _table: ValueTable
    if TYPE_CHECKING:  # an `Analysis` has some of these as properties
        source: Any
        converged: Any
        warnings: Any

    @property
    def values(self) -> dict[str, Any]:
        """Like the start. A value that the data do not determine is NaN."""
        return self._named(self._table.values)

    @property
    def values_err(self) -> dict[str, Any]:
        """One standard deviation; infinite for a value that cannot be trusted."""
        return self._named(self._errors)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the rows of `covariance`, such as "kappa" and "height[2]"."""
        return names_of(self._table.shapes)

    @property
    def covariance(self) -> np.ndarray:
        """Of the values, in the order of the start; NaN for those that cannot be trusted."""
        trusted = self._table.trusted
        return np.where(np.outer(trusted, trusted), self._table.covariance.total, np.nan)

    @property
    def misfit(self) -> float:
        """The chi^2 that a free fit would gain, over what noise explains; near 1 if good."""
        return self._table.misfit

    @property
    def describes_data(self) -> bool:
        """Whether the model does so as well as the free fit, within the noise."""
        return self._table.described

    def summary(self) -> str:
        """How well the model does, a line for each value, and the warnings."""
        return self._summarise().text()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={cell}" for name, cell in self._cells().items())
        status = f"converged={self.converged}, warnings={len(self.warnings)}"
        return f"{type(self).__name__}({values}, {status})"

    def _repr_html_(self) -> str:
        return self._summarise().html()

    @property
    def _errors(self) -> np.ndarray:
        errors = standard_error(np.diag(self._table.covariance.total))
        return np.where(self._table.trusted, errors, np.inf)

    def _named(self, flat: np.ndarray) -> dict[str, Any]:
        named = by_name(self._table.shapes, flat.copy())
        return {name: value if value.ndim else value.item() for name, value in named.items()}

    def _cells(self) -> dict[str, str]:
        numbers = zip(self.names, self._table.values, self._errors, strict=True)
        return {
            name: with_error(value, error) + "(?)" * bool(np.isinf(error) and np.isfinite(value))
            for name, value, error in numbers
        }

    def _summarise(self) -> Summary:
        verdict = "as well as" if self.describes_data else "LESS WELL than"
        facts = {
            "fit": "converged" if self.converged else "NOT CONVERGED",
            "misfit": f"{self.misfit:.3g}: it describes the data {verdict} the free fit",
        }
        rows = [{"parameter": name, "value": cell} for name, cell in self._cells().items()]
        title = f"Model of {self.source}" if self.source else "Model"
        return Summary(title, facts, rows, self.warnings)


class RefitAnalysis(FittedValues, Analysis):
    """What a `Refit` knows. Its channels, spectrum and images are in the free fit's basis."""

    _table: DensityTable

    def __init__(self, fit: Analysis, table: DensityTable) -> None:
        estimate = replace(fit._estimate, vector=table.vector, converged=table.converged)
        # Its regularisers did not act on the model.
        estimate = replace(estimate, strengths={}, kept=fit._estimate.measurements)
        super().__init__(estimate, fit._settings, fit.calibration, fit.source, None, table.doubts)
        self._fit, self._table = fit, table

    @property
    def _covariance(self) -> Covariance:
        """The model's for the coefficients, and the free fit's for the apparatus."""
        if self._stored_covariance is None:
            size, slopes = self.coefficients.size, self._table.slopes
            free, own = self._fit._covariance, self._table.covariance
            total, probe = free.total.copy(), free.probe.copy()
            for part, of_values in ((total, own.total), (probe, own.probe)):
                part[:size] = part[:, :size] = 0.0
                part[:size, :size] = slopes @ of_values @ slopes.T
            detector = free.detector
            if detector is not None:
                moves = slopes @ own.detector
                detector = np.vstack([moves, detector[size:, : moves.shape[1]]])
            self._stored_covariance = Covariance(total, probe, detector)
        return self._stored_covariance

    def _channel(self, low: float, high: float) -> Channel:
        channel = super()._channel(low, high)
        return replace(channel, warnings=channel.warnings + self.warnings)
