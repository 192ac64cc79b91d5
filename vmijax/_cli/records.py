"""The keys of the JSON document. Programs rely on them, so they may be added to but not changed."""

from collections.abc import Sequence
from typing import Any

from vmijax._api.fit import Fit
from vmijax._results.channel import Channel

_MEASURED = ("counts", "radius", "width", "energy", "cos2", "cos2_2d", "overlap")
_DETECTOR = ("centre", "axis", "ellipse", "background")


def fit_record(fit: Fit, channels: Sequence[Channel]) -> dict[str, Any]:
    basis = fit.basis
    return {
        "source": fit.source,
        "converged": fit.converged,
        **_with_errors(fit, _DETECTOR),
        "likelihood": fit.likelihood,
        "reduced_chi2": fit.reduced_chi2,
        "basis": {
            name: getattr(basis, name) for name in ("l_max", "odd", "r_max", "k_max", "sigma")
        },
        "strengths": {name: curve.chosen for name, curve in fit.strengths.items()},
        "energy_unit": fit.calibration and fit.calibration.unit,
        "channels": [channel_record(channel) for channel in channels],
    }


def channel_record(channel: Channel) -> dict[str, Any]:
    return {
        "range": channel.range,
        **_with_errors(channel, _MEASURED),
        "cos2_probe_err": channel.cos2_probe_err,
        "beta": {l: value for l, value in channel.beta.items() if l},
        "beta_err": {l: error for l, error in channel.beta_err.items() if l},
    }


def _with_errors(result: Fit | Channel, names: Sequence[str]) -> dict[str, Any]:
    return {name + end: getattr(result, name + end) for name in names for end in ("", "_err")}
