"""Refusing work that cannot fit in memory, before it starts."""

import psutil

from patchops._runtime import cgroups


def available_bytes() -> float:
    """Return the free memory, or what the limit of a container or a job leaves of it."""
    allowed = cgroups.memory_limit() - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, allowed)


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if `n_bytes` are not available."""
    if n_bytes > (available := available_bytes()):
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:.3g} GB, but only {available / 1e9:.3g} GB is free. {remedy}"
        )
