"""The limits that a container or a batch scheduler sets through Linux's control groups."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _MOUNTS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """Yield this process's group and those above it, since the limit of any one binds."""
    for line in ["0::/", f"0:{controller}:/", *_words(_MEMBERSHIP)]:
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        # Version 2 has one tree; version 1 has one for each controller.
        if not controllers or controller in controllers.split(","):
            mount, own = _MOUNTS / controller if controllers else _MOUNTS, PurePosixPath(group)
            yield from (mount / str(path).lstrip("/") for path in (own, *own.parents))


def memory_limit() -> float:
    """Return the bytes that this process's group may hold."""
    names = "memory.max", "memory.limit_in_bytes"
    found = (word for f in set(_folders("memory")) for name in names for word in _words(f / name))
    return min((int(word) for word in found if word.isdigit()), default=math.inf)


def usable_cores() -> int:
    """Return the cores that this process may run on, or fewer if its quota of time is smaller."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for folder in set(_folders("cpu")):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        match [word for name in names for word in _words(folder / name)]:
            case [quota, period] if quota.isdigit() and period.isdigit() and int(period):
                cores = min(cores, max(math.ceil(int(quota) / int(period)), 1))
    return cores
