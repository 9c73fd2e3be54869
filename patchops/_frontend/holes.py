"""Missing pixels: how they are marked, and stand-ins for their values."""

import numbers
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, axis_index, finite, numeric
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


def where_is(image: Any, value: Any) -> Any:
    """Return where an image holds the value that means no data."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"missing is the one value that means no data, not {value!r}.")
    # As a Python number it takes the image's precision, so 0.1 matches in float32 too.
    return image == float(value)


def unmasked(image: Any, stays_lazy: bool) -> tuple[Any, Any]:
    """Return a plain array of numbers, lazy if it may be; and its mask, if it was a masked array."""
    if is_lazy(image) and stays_lazy:
        numeric(np.empty(min(image.size, 1), image.dtype), "image")
        if not isinstance(image._meta, np.ma.MaskedArray):
            return image, None
        import dask.array

        return dask.array.ma.getdata(image), dask.array.ma.getmaskarray(image)
    image = image.compute() if is_lazy(image) else image
    if isinstance(image, np.ma.MaskedArray):
        return numeric(image.data, "image"), np.ma.getmaskarray(image)
    return numeric(image, "image"), None


def remasked(result: Any, mask: Any) -> Any:
    """Return a masked array, whose mask is enlarged if the result was."""
    if is_lazy(result):
        import dask.array

        return dask.array.ma.masked_array(result, mask)
    return np.ma.MaskedArray(result, enlarged_to(mask, result.shape).copy())


def enlarged_to(values: Array, shape: tuple[int, ...]) -> Array:
    """Repeat each entry along each axis, by a whole factor."""
    for axis, (n, wanted) in enumerate(zip(values.shape, shape, strict=True)):
        values = values if n == wanted else np.repeat(values, wanted // n, axis)
    return values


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


def solid_bars(pixels: Array) -> Array:
    """Mark constant bars at the edges of an image with channels last, which end more sharply than blur.

    They were added afterwards, as a letterbox is.
    """
    bars = np.zeros(pixels.shape, bool)
    for axis in range(2) if pixels.ndim == 3 else ():
        for step in 1, -1:
            lines, marks = (np.moveaxis(a, axis, 0)[::step] for a in (pixels, bars))
            count = next((k for k, line in enumerate(lines) if (line != lines[0, 0]).any()), 0)
            if 0 < count < len(lines) - 1:
                jumps = np.abs(np.diff(lines[count - 1 : count + 2].astype(float), axis=0))
                marks[:count] |= np.median(jumps[0]) > 4 * np.median(jumps[1])
    return bars
