"""`vmijax demo`: a simulated experiment whose truth is known, analysed three ways."""

import itertools
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
import tifffile

from vmijax import simulate
from vmijax._api.calls import align, invert
from vmijax._api.fit import Fit
from vmijax._cli.outputs import write_figure
from vmijax._cli.printing import show, wants_progress
from vmijax._cli.records import fit_record
from vmijax._display import with_error
from vmijax._errors import InputError
from vmijax._io.atomic import atomic_write
from vmijax._results.channel import Channel
from vmijax._results.summary import Summary, summarise

_SHAPE, _CENTRE, _IONS = (256, 256), (126.3, 129.6), 300_000
_GEOMETRY = "parallel"
_RANGES = ((45.0, 75.0), (80.0, 110.0))


def demo(arguments: Namespace) -> bool:
    """Returns whether the fit converged."""
    folder, progress = _new_folder(), wants_progress(arguments)
    rings = [
        simulate.Ring(60, 4, 0.55, simulate.aligned(0.55), simulate.linear_probe(0.25, 2)),
        simulate.Ring(95, 4, 0.45, simulate.aligned(0.65), simulate.linear_probe(0.1, 4)),
    ]
    probe_file, aligned_file = folder / "probe.tif", folder / "aligned.tif"
    try:
        probe = _expose(simulate.probe_only(rings), 1, probe_file)
    except InputError:
        folder.rmdir()  # or the next run would take another name than the manual's
        raise
    aligned = _expose(rings, 2, aligned_file)

    fit = cast(Fit, align(aligned, probe, geometry=_GEOMETRY, progress=progress))
    fit.source = str(aligned_file)
    channels = fit._measured(_RANGES)
    ignoring = invert(aligned, centre=fit.centre, progress=progress)._measured(_RANGES)

    record, rows = fit_record(fit, channels), []
    for ring, channel, ignored, entry in zip(
        rings, channels, ignoring, record["channels"], strict=True
    ):
        entry |= {"cos2_true": ring.moment(2), "cos2_probe_ignored": ignored.cos2}
        rows.append(_row(ring, channel, ignored))
    facts = {
        "simulated": f"{_IONS:,} ions an image, in two channels, with a {_GEOMETRY} probe",
        "written": f"{folder}/: probe.tif, aligned.tif, result.h5, report.png",
        "now try": f"vmijax align {aligned_file} --probe {probe_file} --geometry {_GEOMETRY}",
    }
    title = "<cos^2 theta> of a simulated experiment"
    summary = Summary(title, facts, rows, summarise(fit, channels).warnings)
    try:
        show(summary, {"frames": [record], "folder": str(folder)}, arguments)
    finally:
        fit.save(folder / "result.h5")
        write_figure(fit, channels, folder / "report.png")
    return fit.converged


def _new_folder() -> Path:
    for n in itertools.count(1):
        folder = Path(f"vmijax-demo-{n}" if n > 1 else "vmijax-demo")
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(
                f"{folder} cannot be made ({error.strerror}). Run the demo in a writable folder."
            ) from error
    return folder


def _expose(rings: Sequence[simulate.Ring], seed: int, path: Path) -> np.ndarray:
    ions = simulate.ions(rings, _IONS, geometry=_GEOMETRY, seed=seed)
    image = simulate.image(ions, _SHAPE, _CENTRE).astype(np.uint16)
    with atomic_write(path) as buffer:
        tifffile.imwrite(buffer, image)
    return image


def _row(ring: simulate.Ring, recovered: Channel, ignored: Channel) -> dict[str, str]:
    return {
        "channel": "{:g}:{:g}".format(*recovered.range),
        "truth": f"{ring.moment(2):.4f}",
        "2D value": with_error(recovered.cos2_2d, recovered.cos2_2d_err),
        "probe ignored": with_error(ignored.cos2, ignored.cos2_err),
        "recovered": with_error(recovered.cos2, recovered.cos2_err),
    }
