"""The limits of containers and batch jobs, on made-up trees of control groups."""

import os

import pytest

from patchops._runtime import cgroups, memory

TREES = {
    "version 2": (
        "0::/slurm/job/step",
        {
            "slurm/job/memory.max": "3000000000",
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "250000 100000",
            "slurm/job/cpu.max": "max 100000",
        },
    ),
    "version 1": (
        "5:memory:/slurm/job\n3:cpu,cpuacct:/docker/not-mounted",
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job/memory.limit_in_bytes": "3000000000",
            "cpu/cpu.cfs_quota_us": "300000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("tree", TREES)
def test_the_tightest_limit_above_the_process_binds(tree, tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_MOUNTS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (cgroups.usable_cores(), cgroups.memory_limit()) == (64, float("inf"))
    for name, text in {"own": TREES[tree][0], **TREES[tree][1]}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (cgroups.usable_cores(), cgroups.memory_limit()) == (3, 3e9)
    assert memory.available_bytes() < 3e9
