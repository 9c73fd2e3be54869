"""Mini-batch k-means."""

from collections.abc import Callable

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array


def half_distances(points: Array, centres: Array) -> Array:
    """Return ``|x - c|² / 2 - |x|² / 2`` for each point and centre, shape (m, k)."""
    return (centres**2).sum(1) / 2 - points @ centres.T


def k_means(
    draw: Callable[[int], Array], count: int, batch_size: int, n_batches: int
) -> tuple[Array, Array]:
    """Return at most `count` centres, and how many points each drew."""
    centres, sizes = draw(count).copy(), np.zeros(count)
    for _ in threads.tracked(range(n_batches), "k-means"):
        points = draw(batch_size)
        parts = [points[rows] for rows in threads.chunks(batch_size, count, 1 << 20)]
        labels = np.concatenate(
            list(threads.ordered_map(lambda p: half_distances(p, centres).argmin(1), parts))
        )
        sizes += np.bincount(labels, minlength=count)
        np.add.at(centres, labels, (points - centres[labels]) / (1 + sizes[labels, None]))
    return centres[sizes > 0], sizes[sizes > 0]
