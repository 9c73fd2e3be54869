"""The motion between frames, by block matching from coarse to fine, and the paths that it gives."""

import itertools

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array

# Each level searches this far, in its own pixels, with blocks of this side.
_SCALES, _REACH, _BLOCK = (8, 4, 2), 2, 7


def estimate_motion(frames: Array, noise: float) -> Array:
    """Return the steps from each grey frame to the next, on a coarse grid, with (down, right) last.

    A step costs the variance `noise` for each squared pixel by which it leaves the coarser level's,
    so what shows no motion moves with its surroundings.
    """
    flow = np.zeros((len(frames) - 1, 1, 1, 2), np.float32)
    offsets = sorted(itertools.product(range(-_REACH, _REACH + 1), repeat=2), key=np.linalg.norm)
    for scale in (scale for scale in _SCALES if min(frames.shape[1:]) >= _BLOCK * scale):
        small = scipy.ndimage.uniform_filter(frames, scale, axes=(1, 2))
        small = small[:, scale // 2 :: scale, scale // 2 :: scale]
        time, rows, columns = np.indices(small[1:].shape, sparse=True)
        flow = flow[
            time, rows * flow.shape[1] // rows.size, columns * flow.shape[2] // columns.size
        ]
        places = np.broadcast_arrays(
            time, rows + flow[..., 0] / scale, columns + flow[..., 1] / scale
        )
        later = scipy.ndimage.map_coordinates(small[1:], places, order=1, mode="nearest")
        later = np.pad(later, [(0, 0), (_REACH, _REACH), (_REACH, _REACH)], "edge")
        least, steps = np.full(flow.shape[:-1], np.inf, np.float32), np.zeros_like(flow)
        for i, j in offsets:
            moved = later[:, _REACH + i :, _REACH + j :][:, : rows.size, : columns.size]
            costs = scipy.ndimage.uniform_filter((moved - small[:-1]) ** 2, _BLOCK, axes=(1, 2))
            costs += noise * (i**2 + j**2)
            steps[costs < least], least = (i, j), np.minimum(costs, least)
        flow = flow + scale * scipy.ndimage.uniform_filter(steps, _BLOCK // 2, axes=(1, 2))
    return flow


def followed(
    motion: Array, shape: tuple[int, ...], centres: Array, own: Array, first: Array, count: int
) -> Array:
    """Return how far each of `centres` has moved from its `own` frame, in `count` frames from `first`."""
    paths, each = np.zeros((len(own), count, 2)), np.arange(len(own))
    cells = np.array(motion.shape[1:3])
    for direction in 1, -1:
        moved = np.zeros((len(own), 2))
        for distance in range(1, count):
            frame = own + direction * distance
            at = ((centres[:, 1:] + moved) * cells / shape[1:]).astype(int).clip(0, cells - 1)
            moved += direction * motion[(frame - (direction > 0)).clip(0, len(motion) - 1), *at.T]
            inside = (first <= frame) & (frame < first + count)
            paths[each[inside], (frame - first)[inside]] = moved[inside]
    return paths
