"""What the estimators look at: patches from all over an image, without its missing pixels."""

import math
from typing import TypeAlias

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, method_axes, numeric, spatial_ndim
from patchops._runtime.lazy import sampled

Clip: TypeAlias = tuple[float, float]
UNCLIPPED: Clip = (-math.inf, math.inf)
# Padding covers at least this share of an image, and lies this share of its range from all else.
_LEAST_PADDING, _PADDING_GAP = 0.005, 0.1


def observed(image: ArrayLike, channel_axis: int | None) -> Array:
    """Return a real image with its channels last, and NaN wherever it is masked."""
    image = sampled(image, channel_axis)
    pixels = numeric(np.ma.getdata(image), "image")
    if np.ma.is_masked(image):
        pixels = np.where(np.ma.getmaskarray(image), np.nan, pixels)
    spatial_ndim(pixels.shape, channel_axis)
    if pixels.dtype.kind == "f" and (count := np.count_nonzero(np.isinf(pixels))):
        raise ValueError(f"image holds {count} infinite values; replace them, or make them NaN.")
    return method_axes(pixels, channel_axis)


def sample_patches(pixels: Array, extent: tuple[int, ...], limit: int) -> Array:
    """Return up to `limit` flat patches without NaN from all over `pixels`, in float64."""
    windows = np.lib.stride_tricks.sliding_window_view(pixels, extent)
    grid, rng = windows.shape[: pixels.ndim], np.random.default_rng(0)
    if pixels.dtype.kind == "f" and np.isnan(pixels.min()):
        spoilt = scipy.ndimage.maximum_filter(np.isnan(pixels), extent)
        corners = tuple(slice(n // 2, n // 2 + m) for n, m in zip(extent, grid, strict=True))
        whole = np.flatnonzero(~spoilt[corners])
        chosen = rng.choice(whole, min(len(whole), limit), replace=False)
    else:
        chosen = rng.choice(math.prod(grid), min(math.prod(grid), limit), replace=False)
    patches = windows[np.unravel_index(np.sort(chosen), grid)]
    return patches.reshape(len(chosen), math.prod(extent)).astype(np.float64)


def padding_value(pixels: Array, missing: Array | None) -> float | None:
    """Return the constant that fills solid margins far outside the data, as around a CT slice."""
    step = 1 + pixels.size // 2**21
    sample = pixels[::step, ::step] if pixels.ndim > 2 else pixels
    values = sample if missing is None else pixels[~missing]
    if values.size == 0:
        return None
    for end in values.min(), values.max():
        at_end = sample == end
        if not _LEAST_PADDING < at_end.mean() < 0.95:
            continue
        rest = values[values != end].astype(np.float64)
        if not rest.size or np.abs(rest - end).min() <= _PADDING_GAP * np.ptp(rest):
            continue
        # Few photons, or a drawing, also leave a gap; but they have few values.
        solid = scipy.ndimage.minimum_filter(at_end, 3, axes=range(sample.ndim - 1))
        if solid.sum() > 0.6 * at_end.sum() and len(np.unique(rest[:: 1 + rest.size // 4000])) > 32:
            return end.item()
    return None
