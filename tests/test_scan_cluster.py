"""Scans on a real Dask cluster of this machine's own."""

import logging
import os
import signal

import numpy as np
import pytest
from scan_scene import BASIS, OUTER, SVD, assert_same, frames, probe_image

import vmijax
from vmijax._api import scan_resume

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def stack():
    return frames(np.linspace(0.3, 0.6, 40), 1e4, geometry="perpendicular")


def test_files_by_the_schedulers_address(client, stack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{index}.npy" for index in range(len(stack))]
    for name, frame in zip(names, stack, strict=True):
        np.save(name, frame)
    options = SVD | {"probe": probe_image(), "geometry": "perpendicular"}
    with distributed.get_task_stream(client) as stream:
        scan = vmijax.align(names, client=client.scheduler.address, **options)
    assert sum("apply" in task["key"] for task in stream.data) >= 3
    assert_same(scan, vmijax.align(names, **options))


def test_gradient_scan_survives_the_death_of_a_worker(client, stack, monkeypatch):
    options = {"channels": [OUTER], **BASIS}
    serial = vmijax.invert(stack[:12], **options)
    before, batches = set(client.run(os.getpid).values()), []

    def kill_after_the_second_frame(checkpoint):
        batches.append(checkpoint)
        if len(batches) == 2:
            os.kill(min(before), getattr(signal, "SIGKILL", signal.SIGTERM))

    monkeypatch.setattr(scan_resume.Checkpoint, "write_if_due", kill_after_the_second_frame)
    scan = vmijax.invert(stack[:12], client=client, **options)
    assert min(before) not in client.run(os.getpid, on_error="ignore").values()
    assert_same(scan, serial)
