"""Figures of a fit or a scan.

Each function draws on the matplotlib axes `ax`, or on new ones, and returns them; `report` fills a
whole figure. Bands and bars are one standard deviation, and what the data leave undetermined is
not drawn. A calibrated fit is drawn against kinetic energy.
"""

from vmijax.plots._images import data_and_fit, density, efficiency, residuals
from vmijax.plots._radial import angular, beta, cos2, overlap, probe_beta, spectrum
from vmijax.plots._report import report
from vmijax.plots._strengths import strengths
from vmijax.plots._trace import carpet, fourier, trace

__all__ = [
    "angular",
    "beta",
    "carpet",
    "cos2",
    "data_and_fit",
    "density",
    "efficiency",
    "fourier",
    "overlap",
    "probe_beta",
    "report",
    "residuals",
    "spectrum",
    "strengths",
    "trace",
]
