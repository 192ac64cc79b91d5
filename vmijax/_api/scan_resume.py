"""The result file of a run: kept up to date as the frames come in, and checked before resuming."""

import contextlib
import hashlib
import time
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np
import optax

from vmijax._data.probe import KnownProbe
from vmijax._errors import InputError
from vmijax._io.own_files import check_replaceable, result_kind
from vmijax._io.scan_file import Fingerprint, ScanRecord, read_scan, write_scan
from vmijax._io.series import is_path
from vmijax._options.regularisers import is_adaptive
from vmijax._options.settings import Settings
from vmijax._results.calibration import Calibration
from vmijax._scan.plan import Plan
from vmijax._sources import FilePath, Hits, UnsavedWarning, absolute
from vmijax._version import __version__

_NO_EFFECT = ("image", "sources", "output", "client", "progress", "joint", "geometry")
_LEAST_SECONDS = 2.0
_WORK_PER_WRITE = 20
_REMEDY = "Repeat the first run's call to resume it; to start afresh, delete it or name another."


class Checkpoint:
    """Replaces the whole file atomically, so a kill leaves the last version, and seldom enough
    that this takes a twentieth of the time at most."""

    def __init__(self, path: FilePath | None, record: ScanRecord, written: bool) -> None:
        self._path, self._record = path, record
        self._written, self._due = len(record.outcomes) if written else -1, 0.0

    def write(self) -> None:
        """A failure ends a run that has fitted nothing. After that, it must not cost the fits."""
        try:
            self._write()
        except InputError as error:
            if not self._record.outcomes:
                raise
            note = "It holds an earlier stage of the scan, from which a repeated call resumes."
            warnings.warn(f"{error} {note}", UnsavedWarning, stacklevel=2)

    def write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            with contextlib.suppress(InputError):  # the next write may find the file free
                self._write()

    def _write(self) -> None:
        if self._path is not None and self._written < len(self._record.outcomes):
            start = time.monotonic()
            try:
                write_scan(self._path, self._record)
                self._written = len(self._record.outcomes)
            finally:
                end = time.monotonic()
                self._due = end + max(_LEAST_SECONDS, _WORK_PER_WRITE * (end - start))


def earlier_run(
    path: FilePath | None, settings: Settings, options: dict[str, Any]
) -> ScanRecord | None:
    """The run in the file, if there is one, provided that it had these options."""
    if path is None:
        return None
    if not is_path(path):
        raise InputError(f"output is a {type(path).__name__}. Give the name of a file.")
    check_replaceable(path)
    if not absolute(path).exists() or absolute(path).stat().st_size == 0:
        return None
    record = read_scan(path) if result_kind(path) == "scan" else None
    if record is None or record.fingerprint is None:
        raise InputError(
            f"{path} exists, and is not a scan that can be resumed. Name another file."
        )
    # The file cannot hold the user's own functions.
    record.plan = replace(record.plan, settings=settings)
    before, now = record.fingerprint.options, digests(options, record.plan)
    if changed := sorted(name for name in before | now if before.get(name) != now.get(name)):
        raise InputError(f"{path} holds a scan with another {', '.join(changed)}. {_REMEDY}")
    return record


def require_same_frames(path: FilePath, record: ScanRecord, checksums: list[int]) -> None:
    assert record.fingerprint is not None
    before = record.fingerprint.frames
    if len(before) != len(checksums):
        raise InputError(
            f"{path} holds a scan of {len(before)} frames, not {len(checksums)}. {_REMEDY}"
        )
    if len(changed := np.flatnonzero(before != checksums)):
        raise InputError(
            f"{path} holds a scan of other data: {len(changed)} of the frames changed, the first "
            f"being {record.sources[changed[0]]}. {_REMEDY}"
        )


def fingerprint(options: dict[str, Any], plan: Plan, checksums: list[int]) -> Fingerprint:
    return Fingerprint(digests(options, plan), np.array(checksums, dtype=np.uint32))


def digests(options: dict[str, Any], plan: Plan) -> dict[str, str]:
    values = {name: value for name, value in options.items() if name not in _NO_EFFECT}
    recoil = plan.settings.given_recoil
    values |= {
        "regulariser": _regulariser_values(plan),
        "optimiser": _optimiser_steps(plan.settings.optimiser),
        "recoil": np.c_[recoil.channels, recoil.squares] if recoil.channels else None,
        "measured recoil": np.array(recoil.measured) if recoil.measured else None,
        "version of vmijax": __version__,
    }
    return {name: _digest(value) for name, value in values.items() if value is not None}


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    if isinstance(value, Hits):
        for chunk in value.chunks():
            digest.update(chunk.tobytes())
    elif isinstance(value, KnownProbe):
        parts = [getattr(value, item.name) for item in fields(value)]
        digest.update("".join(map(_digest, parts)).encode())
    elif isinstance(value, str | Calibration | None):
        digest.update(repr(value).encode())
    else:
        array: np.ndarray = np.ma.asarray(value, dtype=float).filled(np.nan)
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:16]


def _regulariser_values(plan: Plan) -> str:
    """A function is known by what it does, since its code says nothing of the values it uses."""
    parameters = plan.layout.unravel(np.cos(np.arange(plan.layout.size)) + 1.5)
    terms = plan.settings.terms
    values = ["adaptive" if is_adaptive(t) else _rounded(t.function(parameters)) for t in terms]
    return f"{values} {[term.strength for term in terms]}"


def _optimiser_steps(optimiser: optax.GradientTransformation | None) -> str | None:
    if optimiser is None:
        return None
    optimiser, point = optax.with_extra_args_support(optimiser), np.array([0.3, -0.7])
    state = optimiser.init(point)
    for _ in range(3):
        extra = {"value": _quartic(point), "grad": 4 * point**3, "value_fn": _quartic}
        step, state = optimiser.update(extra["grad"], state, point, **extra)
        point = point + step
    return _rounded(point)


def _quartic(point: Any) -> Any:
    return (point**4).sum()


def _rounded(values: Any) -> str:
    return " ".join(f"{value:.8g}" for value in np.ravel(values))
