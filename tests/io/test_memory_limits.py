"""The memory that a process may really use."""

from types import SimpleNamespace

import psutil
import pytest

from vmijax import InputError, _limits

MB = 2**20
JOB = {
    "proc/self/cgroup": "0::/queue/job/step",
    "cgroup/queue/job/step/memory.max": "max",
    "cgroup/queue/job/step/memory.current": MB,
    "cgroup/queue/job/memory.max": 200 * MB,
    "cgroup/queue/job/memory.current": 90 * MB,
    "cgroup/queue/job/memory.stat": f"active_file 7\ninactive_file {20 * MB}",
}
OLD_JOB = {
    "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/job",
    "cgroup/memory/job/memory.limit_in_bytes": 200 * MB,
    "cgroup/memory/job/memory.usage_in_bytes": 80 * MB,
}


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    memory = SimpleNamespace(total=900 * MB, available=500 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)


@pytest.mark.skipif(not psutil.LINUX, reason="these limits are Linux's")
@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 500),
        ({"RLIMIT_AS": 300 * MB}, 200),
        ({"RLIMIT_DATA": 300 * MB}, 260),
        (JOB, 130),
        (JOB | {"cgroup/queue/job/memory.current": 230 * MB}, 0),
        (OLD_JOB, 120),
        ({"cgroup/memory.max": 100 * MB, "cgroup/memory.current": 30 * MB}, 70),
    ],
    ids=["none", "ulimit -v", "ulimit -d", "job", "full job", "cgroup v1", "container"],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, files, left):
    ulimits = {getattr(psutil, name): n for name, n in files.items() if name.startswith("RLIMIT")}
    process = SimpleNamespace(
        memory_info=lambda: SimpleNamespace(vms=100 * MB, data=40 * MB),
        rlimit=lambda which: (ulimits.get(which, psutil.RLIM_INFINITY), psutil.RLIM_INFINITY),
    )
    monkeypatch.setattr(psutil, "Process", lambda: process)
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path / "cgroup")
    assert _limits.available_memory() == left * MB
    with pytest.raises(InputError, match="GB is available"):
        _limits.require_memory((left + 20) * MB, "A fit", "Lower k_max.")


@pytest.mark.parametrize(("macos", "left"), [(False, 500), (True, 900)], ids=["Windows", "macOS"])
def test_other_systems_have_a_check_too(monkeypatch, macos, left):
    monkeypatch.setattr(psutil, "LINUX", False)
    monkeypatch.setattr(psutil, "MACOS", macos)
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    assert _limits.available_memory() == left * MB
