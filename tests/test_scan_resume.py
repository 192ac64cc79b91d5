"""A run that stops is taken up again from its result file, unless something has changed."""

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scan_scene import BASIS, OUTER, SVD, assert_same, frames

import vmijax
from vmijax import InputError
from vmijax._scan.fitter import Fitter

# Kills itself half way through writing its third version of the result file.
KILLED = """
import os, signal, sys
import numpy as np, vmijax
from vmijax._api import scan_resume
from vmijax._io import scan_file
from scan_scene import SVD

scan_resume._LEAST_SECONDS = scan_resume._WORK_PER_WRITE = 0
write = scan_file._write_fits
def dying(group, fits):
    if len(fits) > 16:
        group.file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    write(group, fits)
scan_file._write_fits = dying
vmijax.invert(np.load(sys.argv[1]), output=sys.argv[2], **SVD)
"""


@pytest.fixture(scope="module")
def stack():
    return frames(np.linspace(0.3, 0.6, 40), 1e4)


@pytest.fixture
def fitted(monkeypatch):
    """The number of frames in each call of the fitter."""
    counts, call = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda s, i: counts.append(len(i)) or call(s, i))
    return counts


@pytest.fixture(scope="module")
def finished(stack, tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "scan.h5"
    vmijax.invert(stack, output=path, **SVD)
    return path


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
def test_run_killed_while_writing_resumes(stack, finished, tmp_path, fitted):
    data, output = tmp_path / "stack.npy", tmp_path / "scan.h5"
    np.save(data, stack)
    command = [sys.executable, "-c", KILLED, data, output]
    assert subprocess.run(command, cwd=Path(__file__).parent, timeout=200).returncode == -9
    partial = vmijax.load(output)
    assert partial.converged.tolist() == [True] * 16 + [False] * 24
    assert "resume" in partial.reasons[-1]
    resumed = vmijax.invert(vmijax.read(data), output=output, **SVD)
    assert sum(fitted) == 24
    assert_same(resumed, vmijax.load(finished))
    assert_same(resumed, vmijax.load(output))


def test_interrupted_gradient_run_keeps_every_finished_frame(stack, tmp_path, monkeypatch, fitted):
    options = {"channels": [OUTER], "output": tmp_path / "scan.h5", **BASIS}
    call = Fitter.__call__

    def interrupted(self, items):
        if any(np.array_equal(items[0], later) for later in stack[2:5]):
            raise KeyboardInterrupt
        return call(self, items)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Fitter, "__call__", interrupted)
        vmijax.invert(stack[:5], **options)
    resumed = vmijax.invert(stack[:5], **options)
    assert sum(fitted) == 5
    assert_same(resumed, vmijax.invert(stack[:5], **options | {"output": None}))


def test_finished_run_is_only_read(stack, finished, fitted):
    before = finished.stat().st_mtime_ns
    assert vmijax.invert(stack, output=finished, **SVD).converged.all()
    assert not fitted and finished.stat().st_mtime_ns == before


@pytest.mark.parametrize(
    "change",
    [
        {"l_max": 6},
        {"centre": (47, 50)},
        {"mask": np.eye(96, 100)},
        {"delays": np.arange(40)},
        {"channels": [OUTER]},
        {"calibration": 1e-3},
        {"method": "landweber"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_options_are_refused(stack, finished, change):
    before = finished.read_bytes()
    with pytest.raises(InputError, match=f"another {next(iter(change))}"):
        vmijax.invert(stack, output=finished, **SVD | change)
    assert finished.read_bytes() == before


def test_other_data_are_refused(stack, finished):
    changed = stack.copy()
    changed[33, 40, 40] += 1
    with pytest.raises(InputError, match=r"1 of the frames changed, the first being frame 33"):
        vmijax.invert(changed, output=finished, **SVD)
    with pytest.raises(InputError, match="40 frames, not 39"):
        vmijax.invert(stack[:-1], output=finished, **SVD)
    with pytest.raises(InputError, match=r"another .*probe"):
        vmijax.align(stack, stack[0], geometry="parallel", output=finished, **SVD)


def test_change_in_a_long_scan_is_seen_beyond_the_surveyed_frames(stack, tmp_path):
    long = np.tile(stack.astype(np.uint8), (12, 1, 1))
    vmijax.invert(long, output=tmp_path / "scan.h5", **SVD)
    long[20, 40, 40] += 1
    with pytest.raises(InputError, match="frame 20"):
        vmijax.invert(long, output=tmp_path / "scan.h5", **SVD)


def test_functions_are_compared_by_what_they_do(stack, tmp_path, fitted):
    def run(power, rate):
        ridge = vmijax.regularisers.Regulariser(lambda p: jnp.sum(p.coefficients**power))
        own = {"regulariser": 0.1 * ridge, "optimiser": optax.sgd(rate)}
        return vmijax.invert(
            stack[:1], output=tmp_path / "scan.h5", channels=[OUTER], **own, **BASIS
        )

    assert_same(run(2, 0.5), run(2, 0.5))
    assert sum(fitted) == 1
    with pytest.raises(InputError, match="another regulariser"):
        run(4, 0.5)
    with pytest.raises(InputError, match="another optimiser"):
        run(2, 0.4)


def test_other_files_are_never_overwritten(stack, finished, tmp_path):
    np.save(tmp_path / "data.npy", stack)
    (tmp_path / "notes.txt").write_text("Realigned the pump.")
    (tmp_path / "cut.h5").write_bytes(finished.read_bytes()[:5000])
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(InputError, match=path.name):
            vmijax.invert(stack, output=path, **SVD)
        assert path.read_bytes() == before
