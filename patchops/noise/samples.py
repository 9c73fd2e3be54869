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


def levels_in_use(pixels: Array) -> Array:
    """Return the distinct known values in a sample of an image, sorted."""
    values = np.unique(pixels.flat[:: 1 + 2 * (pixels.size // 400_000)].astype(np.float64))
    return values[~np.isnan(values)]


def without_padding(pixels: Array) -> Array:
    """Return the image with NaN for a constant that fills much of it, far below all other values."""
    levels = levels_in_use(pixels)
    if len(levels) < 32 or levels[1] - levels[0] < 0.25 * (np.quantile(levels, 0.9) - levels[1]):
        return pixels
    padding = pixels == levels[0]
    return np.where(padding, np.float32(np.nan), pixels) if padding.mean() > 0.01 else pixels


def piled_ends(pixels: Array) -> Clip:
    """Return the extreme values if pixels pile up on them, and else infinities."""
    ends, least = [], 8 + 5e-4 * np.count_nonzero(pixels == pixels)
    for value, none in zip((np.nanmin(pixels), np.nanmax(pixels)), UNCLIPPED, strict=True):
        piled = int(np.count_nonzero(pixels == value))
        if piled > least and none > 0:
            # The last step of a tail of counts is no pile, and nor are lone hot pixels.
            below = np.max(pixels, where=pixels < value, initial=np.nanmin(pixels))
            top = np.flatnonzero((pixels == value).any(-1))
            if 2 * piled < np.count_nonzero(pixels == below) or np.mean(np.diff(top) == 1) < 0.02:
                piled = 0
        ends.append(float(value) if piled > least else none)
    return ends[0], ends[1]


def telling(patches: Array, clip: Clip, share: float = 0.04) -> Array:
    """Return which flat patches are not blank, hit by a hot pixel, or clipped in over this `share`."""
    ordered = np.sort(patches, axis=1)
    lowest, third, highest = ordered[:, 0], ordered[:, -3], ordered[:, -1]
    lead = highest - third
    # A lone photon leads as far as a hot pixel does, but then so do most others.
    usual = np.median(lead[lead > 0]) if lead.any() else 0.0
    allowed = int(share * patches.shape[1])
    clear = (ordered[:, allowed] > clip[0]) & (ordered[:, -1 - allowed] < clip[1])
    return (highest > lowest) & clear & (lead <= 2 * (third - lowest) + 6 * usual)
