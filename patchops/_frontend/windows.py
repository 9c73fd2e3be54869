"""Small parts of an image that stand for all of it, for searches that run a method many times."""

import itertools
import math

import numpy as np

from patchops._runtime.checks import Array

_COUNT, _PIXELS_EACH, _CANDIDATES = 4, 128**2, 36


def typical_windows(pixels: Array) -> list[tuple[slice, ...]]:
    """Return windows from plain to busy; or none, if the image is hardly larger than they are."""
    shape = pixels.shape[:-1]
    if math.prod(shape) <= 1.1 * _COUNT * _PIXELS_EACH:
        return []
    sides, left = [0] * len(shape), float(_PIXELS_EACH * (2 if len(shape) == 3 else 1))
    for done, axis in enumerate(np.argsort(shape)):
        sides[axis] = min(shape[axis], round(left ** (1 / (len(shape) - done))))
        left /= sides[axis]
    most = round(_CANDIDATES ** (1 / len(shape)))
    starts = [
        np.linspace(0, n - side, min(-(-n // side), most)).astype(int)
        for n, side in zip(shape, sides, strict=True)
    ]
    windows = [
        tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))
        for corner in itertools.product(*starts)
    ]
    windows.sort(key=lambda window: _activity(pixels[window]))
    picks = np.unique(((np.arange(_COUNT) + 0.5) / _COUNT * len(windows)).astype(int))
    return [windows[pick] for pick in picks]


def _activity(pixels: Array) -> float:
    values = np.moveaxis(pixels, int(np.argmax(pixels.shape[:-1])), 0).astype(np.float64)
    return float(np.mean((values[2:] - values[:-2]) ** 2))
