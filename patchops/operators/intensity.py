"""The range of intensities that an image uses, which gives a learned prior its scale."""

import math

import numpy as np

from patchops._runtime.checks import Array

_SAMPLES = 1 << 14
_TAIL = 0.5  # Per cent.


def intensity_bounds(pixels: Array) -> tuple[float, float]:
    """Return the low and high intensity of an image with channels last, ignoring outliers.

    Each sample is the median of five pixels in a cross (or a row), which drops hot pixels and
    most of the noise.
    """
    shape = np.array(pixels.shape[:-1])
    step = max(1, round((math.prod(shape) / _SAMPLES) ** (1 / len(shape))))
    lines = [np.arange(0, n, min(step, max(1, n // 8))) for n in shape]
    long_axes = np.argsort(-shape, kind="stable")[:2]
    moves = [(axis, by) for axis in long_axes for by in (-1, 1)]
    if len(shape) == 1:
        moves += [(0, -2), (0, 2)]
    neighbours = [pixels[np.ix_(*lines)]]
    for axis, by in moves:
        moved = list(lines)
        moved[axis] = (lines[axis] + by) % shape[axis]
        neighbours.append(pixels[np.ix_(*moved)])
    medians = _median_of_five(*neighbours).astype(np.float64)
    low, high = np.percentile(medians, [_TAIL, 100 - _TAIL])
    if low == high:  # Nearly all background.
        return float(pixels.min()), float(pixels.max())
    return float(low), float(high)


def _median_of_five(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Drop the least and the greatest of four, and clip the fifth to the other two."""
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return e.clip(np.minimum(one, other), np.maximum(one, other))
