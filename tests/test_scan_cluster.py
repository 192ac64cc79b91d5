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


def test_a_regulariser_of_ones_own_reaches_the_workers(client, stack):
    steps = vmijax.regularisers.Regulariser(
        lambda p: ((p.coefficients[1:] - p.coefficients[:-1]) ** 2).sum() / p.scale**2, "steps"
    )
    options = {"regulariser": 0.1 * steps, "channels": [OUTER], "rim": None, **BASIS}
    scan = vmijax.invert(stack[:2], client=client, **options)
    assert_same(scan, vmijax.invert(stack[:2], **options))


class Fatal:
    """A frame that any other process dies of."""

    ndim = 2

    def __init__(self, values):
        self.values, self.home = values, os.getpid()

    def __array__(self, *_, **__):
        if os.getpid() != self.home:
            os._exit(1)
        return self.values


def test_a_scan_with_no_probe_image_and_a_spoilt_frame(client):
    stack = frames([1 / 3, 1 / 3, 0.5, 0.6], geometry="parallel")
    stack[2] += np.random.default_rng(0).poisson(200, stack[2].shape)
    options = {"geometry": "parallel", "delays": range(4), "isotropic": (0, 1), **SVD}
    with pytest.warns(vmijax.FitWarning, match="Frame 2: left out"):
        assert_same(*(vmijax.align(stack, client=each, **options) for each in (client, None)))


def test_a_worker_with_another_version_is_refused(client, stack):
    def pretend(version):
        __import__("vmijax._version")._version.__version__ = version

    client.wait_for_workers(2)
    odd = list(client.nthreads())[:1]
    client.run(pretend, "0.0.1", workers=odd)
    try:
        with pytest.raises(vmijax.InputError, match=r"has vmijax 0\.0\.1.*same version"):
            vmijax.invert(stack[:2], client=client, **SVD)
    finally:
        client.run(pretend, vmijax.__version__, workers=odd)


def test_a_frame_that_kills_its_workers_is_marked(client):
    stack = frames([0.3, 0.4, 0.5], 1e4)
    with pytest.warns(vmijax.FitWarning, match="died"):
        scan = vmijax.invert([stack[0], Fatal(stack[1]), stack[2]], client=client, **SVD)
    assert ["died" in reason for reason in scan.reasons] == [False, True, False]
    with pytest.warns(vmijax.FitWarning):
        blank = vmijax.invert([stack[0], 0 * stack[1], stack[2]], **SVD)
    np.testing.assert_allclose(scan.coefficients, blank.coefficients, atol=1e-9)
