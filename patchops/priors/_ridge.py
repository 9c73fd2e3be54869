"""The ridge filter of a group, which NL-Bayes applies across pixels and NL-Ridge across patches."""

import numpy as np

from patchops._checks import Array
from patchops._simd import LANES, aligned
from patchops._simd_blocks import BLOCK
from patchops.priors._ridge_kernels import ridge_filter


def ridge(
    groups: Array, pilots: Array, strength: Array | float, across_patches: bool
) -> tuple[Array, Array]:
    """Return filtered groups (m, k, n), and the squared norm of each row of each group's filter."""
    n_groups, count, size = groups.shape
    noisy, clean = (
        np.ascontiguousarray(part, groups.dtype).reshape(n_groups, -1) for part in (groups, pilots)
    )
    if spare := -n_groups % LANES:
        noisy, clean = (np.pad(part, ((0, spare), (0, 0))) for part in (noisy, clean))
    order = count if across_patches else size
    side = order + -order % BLOCK
    # Odd pitches keep the rows of a block out of each other's cache sets.
    matrix, square = (
        (count + -count % BLOCK, size + -size % LANES + 1, LANES),
        (side, side + 1, LANES),
    )
    zero = np.zeros((), groups.dtype)
    work = tuple(
        aligned(np.broadcast_to(zero, shape))
        for shape in (matrix, matrix, square, square, (1, size, LANES))
    )
    out, leaks = np.empty_like(noisy), np.empty((len(noisy) // LANES, order, LANES), groups.dtype)
    ridges = np.ones(len(noisy), groups.dtype)
    ridges[:n_groups] = strength
    ridge_filter(noisy, clean, count, across_patches, ridges, work, out, leaks)
    return out[:n_groups].reshape(groups.shape), np.ascontiguousarray(leaks.mT).reshape(-1, order)[
        :n_groups
    ]
