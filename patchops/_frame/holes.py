"""Missing pixels: their mask, and stand-ins for their values."""

from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, axis_index, finite
from patchops._runtime.lazy import is_lazy


def full_mask(mask: ArrayLike, shape: tuple[int, ...], channel_axis: int | None) -> Array:
    """Return a Boolean mask of the image's whole shape."""
    missing: Any = (mask if is_lazy(mask) else finite(mask, "mask")) != 0
    if channel_axis is not None and missing.ndim == len(shape) - 1:
        axis = axis_index(channel_axis, len(shape))
        missing = np.repeat(np.expand_dims(missing, axis), shape[axis], axis)
    if missing.shape != shape:
        raise ValueError(f"mask has shape {np.shape(mask)}, but the image has shape {shape}.")
    return missing


def nearest_known(pixels: Array, missing: Array) -> Array:
    """Give each missing pixel the nearest known value of its channel, if that has any."""
    filled, nearest = pixels.copy(), ()
    for c in range(pixels.shape[-1]):
        holes = missing[..., c]
        if holes.any() and not holes.all():
            if not (nearest and np.array_equal(holes, missing[..., c - 1])):
                found = scipy.ndimage.distance_transform_edt(
                    holes, return_distances=False, return_indices=True
                )
                nearest = tuple(found)
            filled[..., c] = pixels[..., c][nearest]
    return filled


def relaxed(filled: Array, missing: Array) -> Array:
    """Smooth the holes, from coarse to fine, toward the harmonic fill."""
    for width in (4, 2, 1, 1, 0.7, 0.7):
        smooth = scipy.ndimage.gaussian_filter(filled, width, axes=range(filled.ndim - 1))
        filled = np.where(missing, smooth, filled)
    return filled
