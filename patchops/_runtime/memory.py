"""Refusing work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the free memory, or what a container's limit leaves of it."""
    available = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit) - psutil.Process().memory_info().rss)
    return available


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if `n_bytes` are not available."""
    if n_bytes > (available := available_bytes()):
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:.3g} GB, but only {available / 1e9:.3g} GB is free. {remedy}"
        )
