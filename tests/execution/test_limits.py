"""A container's limits, read from made-up copies of the kernel's files."""

import os
from pathlib import Path

import pytest

from streamcore.execution import cgroups, memory

UNLIMITED = str(2**63 - 4096)
LAYOUTS = {
    "version 2, in its own namespace": (
        "0::/",
        [("/", "fs", "cgroup2 cgroup2 rw")],
        {"fs/cpu.max": "250000 100000", "fs/memory.max": "800000000", "fs/memory.high": "max"},
    ),
    "version 2, limited further up": (
        "0::/pod/job",
        [("/", "fs", "cgroup2 cgroup2 rw")],
        {
            "fs/pod/cpu.max": "150000 50000",
            "fs/pod/memory.high": "800000000",
            "fs/pod/job/cpu.max": "max 100000",
            "fs/pod/job/memory.max": "900000000",
            "fs/other/memory.max": "1000",
        },
    ),
    "version 1, part of the tree mounted": (
        "5:memory:/docker/a/job\n3:cpu,cpuacct:/docker/a\n2:cpuset:/elsewhere\n0::/",
        [
            ("/docker/a", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
            ("/docker/a", "memory", "cgroup cgroup rw,memory"),
            ("/", "unified", "cgroup2 cgroup2 rw"),
        ],
        {
            "cpu/cpu.cfs_quota_us": "300000",
            "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/job/memory.limit_in_bytes": "800000000",
        },
    ),
}


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cgroups, "_PROCESS", Path("self"))

    def make(groups, mounts, files):
        lines = (f"1 0 0:1 {root} {Path(top).absolute()} rw - {kind}" for root, top, kind in mounts)
        for name, text in {
            "self/cgroup": groups,
            "self/mountinfo": "\n".join(lines),
            **files,
        }.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(f"{text}\n")

    return make


@pytest.mark.parametrize("layout", LAYOUTS)
def test_threads_fit_within_a_containers_cores_and_memory(machine, layout):
    machine(*LAYOUTS[layout])
    small, large = (memory.Estimate(0, worker, 0, 0, 0) for worker in (1e3, 2e8))
    assert memory.workers_within(None, None, small) == memory.cores() == 3
    assert memory.workers_within(None, None, large) == 2
    assert memory.workers_within(10**12, 16, large) == 4


def test_without_limits_or_without_control_groups_the_machine_counts(machine):
    assert (memory.cores(), cgroups.memory_limit()) == (64, None)
    groups, mounts, files = LAYOUTS["version 1, part of the tree mounted"]
    lifted = {"cpu/cpu.cfs_quota_us": "-1", "memory/job/memory.limit_in_bytes": UNLIMITED}
    machine(groups, mounts, files | lifted)
    assert (memory.cores(), cgroups.memory_limit()) == (64, None)
