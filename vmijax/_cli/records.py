"""The keys of the JSON document. Programs rely on them, so they may be added to but not changed."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from vmijax._api.fit import Fit
from vmijax._api.scan import Scan
from vmijax._io.export import with_errors
from vmijax._results.channel import AngularMoments, Channel, one_frame
from vmijax._results.lines import MEASURED, LineAnalysis

_MEASURED = ("counts", "radius", "width", "energy", "cos2", "cos2_2d", "overlap", "recoil")
_DETECTOR = ("centre", "axis", "ellipse", "background")
_BASIS = ("l_max", "odd", "r_max", "k_max", "sigma")


def fit_record(fit: Fit, channels: Sequence[Channel]) -> dict[str, Any]:
    return {
        "source": fit.source,
        "converged": fit.converged,
        **with_errors(fit, [*_DETECTOR, "distortion"]),
        "efficiency": fit.efficiency
        and {n: getattr(fit.efficiency, n) for n in ("depth", "length")},
        "flaws": asdict(fit.flaws),
        "agreement": fit.agreement,
        "likelihood": fit.likelihood,
        "reduced_chi2": fit.reduced_chi2,
        "strengths": {name: curve.chosen for name, curve in fit.strengths.items()},
        **_scales(fit),
        "channels": [_channel_record(channel) for channel in channels],
    }


def scan_records(scan: Scan, channels: Sequence[Channel]) -> list[dict[str, Any]]:
    columns = {name: getattr(scan, name) for name in ("converged", *_DETECTOR)}
    return [
        {
            "source": source,
            "delay": None if scan.delays is None else scan.delays[index],
            "reason": scan.reasons[index] or None,
            **{name: column[index] for name, column in columns.items()},
            **_scales(scan),
            "channels": [_channel_record(one_frame(channel, index)) for channel in channels],
        }
        for index, source in enumerate(scan.sources)
    ]


def line_records(lines: LineAnalysis) -> list[dict[str, Any]]:
    return [
        with_errors(line, MEASURED)
        | _betas(line)
        | {"converged": lines.converged, "warnings": list(line.warnings)}
        for line in lines
    ]


def _scales(result: Fit | Scan) -> dict[str, Any]:
    return {
        "basis": {name: getattr(result.basis, name) for name in _BASIS},
        "energy_unit": result.calibration and result.calibration.unit,
    }


def _channel_record(channel: Channel) -> dict[str, Any]:
    return {
        "range": channel.range,
        **with_errors(channel, _MEASURED),
        "cos2_probe_err": channel.cos2_probe_err,
        "cos2_detector_err": channel.cos2_detector_err,
        "budget": channel.budget,
        **_betas(channel),
    }


def _betas(result: AngularMoments) -> dict[str, Any]:
    tables = with_errors(result, ["beta"])
    return {name: {l: v for l, v in table.items() if l} for name, table in tables.items()}
