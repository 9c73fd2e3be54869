"""The smoothest fills of a hole, in time linear in the pixels. Arrays have their channels last."""

import functools
import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

from patchops._runtime.checks import Array

_SWEEPS = 6


def block_means(values: Array, side: int) -> Array:
    """Return the mean of each block of pixels. Blocks at the far edges may be smaller."""
    values = values.astype(np.float32)
    for axis, n in enumerate(values.shape[:-1] if side > 1 else ()):
        starts = np.arange(0, n, side)
        sizes = np.diff(starts, append=n).astype(np.float32)
        values = np.add.reduceat(values, starts, axis) / sizes.reshape(
            -1, *[1] * (values.ndim - 1 - axis)
        )
    return values


def membrane(values: Array, hole: Array) -> Array:
    """Return `values` with a nearly harmonic fill in the `hole`, relaxed from coarse to fine."""
    if hole.all() or not hole.any():
        return values.astype(np.float32) * ~hole[..., None]
    box = scipy.ndimage.find_objects(scipy.ndimage.maximum_filter(hole, 3).view(np.uint8))[0]
    result, inside = values.astype(np.float32), hole[box][..., None]
    part, shares = result[box], block_means(~inside, 2)
    means = block_means(np.where(inside, 0, part), 2) / shares.clip(1e-6)
    x = membrane(means, shares[..., 0] == 0)
    for axis in range(hole.ndim):
        x = x.repeat(2, axis)
    x = x[tuple(map(slice, part.shape))]
    for _ in range(_SWEEPS):
        x = scipy.ndimage.uniform_filter(np.where(inside, x, part), 3, axes=range(hole.ndim))
    result[box] = np.where(inside, x, part)
    return result


def filled(values: Array, missing: Array) -> Array:
    """Return `values` with a `membrane` over each channel's own holes."""
    planes = [membrane(values[..., [c]], missing[..., c]) for c in range(values.shape[-1])]
    return np.where(missing, np.concatenate(planes, -1), values)


def thin_plate(values: Array, hole: Array, most: int) -> Array:
    """Return `values` with a biharmonic fill, solved on a grid on which the hole has `most` pixels."""
    side = math.ceil((hole.sum() / most) ** (1 / hole.ndim))
    near = scipy.ndimage.maximum_filter(hole, 8 * side + 1)
    box, result = scipy.ndimage.find_objects(near.view(np.uint8))[0], values.astype(np.float32)
    part, inside = result[box], hole[box]
    small, unknown = block_means(part, side), block_means(inside[..., None], side)[..., 0] > 0
    if unknown.all():
        return membrane(values, hole)
    laplacian, free = _laplacian(unknown.shape), unknown.ravel()
    plate, bending = small.reshape(free.size, -1).astype(float), laplacian[:, free]
    rhs = -bending.T @ (laplacian[:, ~free] @ plate[~free])
    plate[free] = scipy.sparse.linalg.splu((bending.T @ bending).tocsc()).solve(rhs)
    zoom = [side] * hole.ndim + [1]
    fine = scipy.ndimage.zoom(
        plate.reshape(small.shape), zoom, order=1, mode="nearest", grid_mode=True
    )
    fine = fine[tuple(map(slice, part.shape))]
    result[box] = np.where(inside[..., None], fine + membrane(part - fine, inside), part)
    return result


def _laplacian(shape: tuple[int, ...]) -> Any:
    """Return the sparse Laplacian of a grid with mirrored borders."""
    steps = [scipy.sparse.eye(n - 1, n, 1) - scipy.sparse.eye(n - 1, n) for n in shape[::-1]]
    return functools.reduce(scipy.sparse.kronsum, (step.T @ step for step in steps)).tocsc()
