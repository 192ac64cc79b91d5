"""The memory that a process may really use."""

import pytest

from vmijax import InputError, _limits

MB = 2**20
LIMITS = "Max data size {} unlimited bytes\nMax address space {} unlimited bytes"
FREE = {
    "proc/meminfo": f"MemTotal: 9999999 kB\nMemAvailable: {500 * 1024} kB",
    "proc/self/status": f"VmSize:\t{100 * 1024} kB\nVmData:\t{40 * 1024} kB",
    "proc/self/limits": LIMITS.format("unlimited", "unlimited"),
}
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


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 500),
        ({"proc/self/limits": LIMITS.format("unlimited", 300 * MB)}, 200),
        ({"proc/self/limits": LIMITS.format(300 * MB, "unlimited")}, 260),
        (JOB, 130),
        (JOB | {"cgroup/queue/job/memory.current": 230 * MB}, 0),
        (OLD_JOB, 120),
        ({"cgroup/memory.max": 100 * MB, "cgroup/memory.current": 30 * MB}, 70),
    ],
    ids=["none", "ulimit -v", "ulimit -d", "job", "full job", "cgroup v1", "container"],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, files, left):
    for name, content in (FREE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path / "cgroup")
    assert _limits.available_memory() == left * MB
    with pytest.raises(InputError, match="GB is available"):
        _limits.require_memory((left + 20) * MB, "A fit", "Lower k_max.")
