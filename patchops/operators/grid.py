"""Regular and jittered grids of patch positions, which always cover every pixel."""

import numpy as np

from patchops._runtime.checks import Array


def boundary_padding(patch: int, boundary: str) -> tuple[int, int]:
    """Return how far patches reach past the two ends of an axis."""
    if boundary == "periodic":
        return 0, patch - 1
    return (patch // 2, (patch - 1) // 2) if boundary == "reflect" else (0, 0)


def regular_positions(length: int, patch: int, stride: int) -> Array:
    """Return every `stride`-th position along an axis, and the last one."""
    return np.append(np.arange(0, length - patch, stride), length - patch)


def grid_starts(
    padded_shape: tuple[int, ...],
    patch_shape: tuple[int, ...],
    strides: tuple[int, ...],
    periodic: bool,
    rng: np.random.Generator | None,
) -> Array:
    """Return the flat index of each patch's first pixel in the padded image, shaped like the grid.

    Jitter moves each patch on its own, but never so far that it uncovers its cell of the grid.
    """
    lines, slacks = [], []
    for length, patch, stride in zip(padded_shape, patch_shape, strides, strict=True):
        slack = 0 if rng is None or length == patch else min(stride - 1, patch - stride)
        if periodic:
            line = np.arange(0, length - patch + 1, stride) - slack
        elif slack:
            line = np.arange(0, length, stride) - (patch - stride + slack) // 2
        else:
            line = regular_positions(length, patch, stride)
        lines.append(line)
        slacks.append(slack)

    starts = np.zeros([len(line) for line in lines], np.int64)
    for axis, position in enumerate(np.ix_(*lines)):
        last = padded_shape[axis] - patch_shape[axis]
        if rng is not None and slacks[axis]:
            position = position + rng.integers(0, slacks[axis] + 1, starts.shape, np.int16)
            position = position % (last + 1) if periodic else position.clip(0, last, out=position)
        starts *= padded_shape[axis]
        starts += position
    return starts
