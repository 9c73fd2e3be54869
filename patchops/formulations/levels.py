"""A caller's sigma, as a number or as a map."""

import math
from typing import Any

import numpy as np

from patchops._runtime.checks import finite, number


def noise_map(sigma: Any, shape: tuple[int, ...], channel_axis: int | None = None) -> Any:
    """Return sigma as a float, or spread over `shape` from one value a channel or a pixel."""
    if np.ndim(sigma) == 0:
        return number(sigma, "sigma", allow_zero=True)
    levels = finite(sigma, "sigma").astype(np.float64)
    if levels.shape[-len(shape) :] == shape and levels.size == math.prod(shape):
        levels = levels.reshape(shape)  # Another framework's map may have a batch axis.
    if channel_axis is not None and levels.shape != shape:
        axis = channel_axis % len(shape)
        if levels.shape == (shape[axis],):
            levels = np.expand_dims(levels, [other for other in range(len(shape)) if other != axis])
        elif levels.shape == shape[:axis] + shape[axis + 1 :]:
            levels = np.expand_dims(levels, axis)
    fits = levels.ndim == len(shape) and all(
        a in (1, b) for a, b in zip(levels.shape, shape, strict=True)
    )
    if not fits or levels.min() < 0:
        raise ValueError(
            f"sigma must be zero or more: one number, one a channel, or a map that fits shape {shape}; "
            f"it has shape {np.shape(sigma)}, and its least value is {levels.min()}."
        )
    return np.broadcast_to(levels, shape)
