"""The ridge filter of a group, which NL-Bayes applies across pixels and NL-Ridge across patches."""

import numpy as np

from patchops._runtime.arrays import inverse
from patchops._runtime.checks import Array
from patchops._runtime.simd import aligned_empty
from patchops._runtime.simd_blocks import BLOCK, WIDTH
from patchops.priors._ridge_kernels import ridge_filter
from patchops.solvers import cast, detached, eps_of, namespace, placed, suits_numpy


def ridge(
    groups: Array, pilots: Array, strength: Array | float, across_patches: bool
) -> tuple[Array, Array]:
    """Return filtered groups (m, k, n), and the squared norm of each row of each group's filter."""
    if suits_numpy(groups, pilots, strength):
        found = _fused(detached(groups), detached(pilots), detached(strength), across_patches)
        return placed(found[0], groups), placed(found[1], groups)
    clean = pilots - pilots.mean(1)[:, None]
    mean = (groups if across_patches else pilots).mean(1)[:, None]
    gram = clean @ clean.mT if across_patches else clean.mT @ clean
    xp, identity = namespace(gram), cast(np.eye(len(gram[0])), gram)
    # The factorisation must survive rounding.
    shift = xp.maximum(
        8 * eps_of(gram) * xp.linalg.trace(gram)[:, None, None], cast(strength, gram)
    )
    T = identity - shift * inverse(gram + shift * identity)
    return mean + (T @ (groups - mean) if across_patches else (groups - mean) @ T), (T**2).sum(2)


def _fused(
    groups: Array, pilots: Array, strength: Array | float, across_patches: bool
) -> tuple[Array, Array]:
    n_groups, count, size = groups.shape
    dtype, width, order = groups.dtype, count * size, count if across_patches else size
    noisy, clean = (np.ascontiguousarray(g, dtype).reshape(-1, width) for g in (groups, pilots))
    spare = (0, -n_groups % WIDTH), (0, max(0, WIDTH - width))
    if spare != ((0, 0), (0, 0)):
        noisy, clean = np.pad(noisy, spare), np.pad(clean, spare)
    ridges = np.ones(len(noisy), dtype)
    ridges[:n_groups] = np.ravel(strength)

    side = order + -order % BLOCK
    # Uneven pitches keep the rows of a matrix out of each other's cache sets.
    squares = aligned_empty((2, side, side | 1, WIDTH), dtype)
    pitch = size + 2 * (size % 32 == 0)
    stacks = aligned_empty((2, count + BLOCK + WIDTH // size + 1, pitch, WIDTH), dtype)
    stacks[:, :, size:] = 0
    out, leaks = np.empty_like(noisy), np.empty((len(noisy) // WIDTH, order, WIDTH), dtype)
    ridge_filter(noisy, clean, count, size, across_patches, ridges, *stacks, *squares, out, leaks)
    return out[:n_groups, :width].reshape(groups.shape), leaks.mT.reshape(-1, order)[:n_groups]
