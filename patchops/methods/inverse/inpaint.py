"""Filling in missing pixels."""

import functools
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._frame.pieces import Pieces
from patchops._frame.scale import Scale, result_dtype
from patchops._runtime import threads
from patchops._runtime.checks import Array, axis_index, caller_axes, channels_last, finite, numeric
from patchops._runtime.lazy import is_lazy
from patchops.formulations.data_terms import NoiseKind
from patchops.methods.denoising.refinement import Quality
from patchops.methods.inverse.inverse_problem import Options, Problem
from patchops.methods.inverse.ready_made import in_callers_units, noise_in
from patchops.methods.inverse.reconstruction import BRIGHTEST, HALO, reconstruct
from patchops.noise.level import estimate_sigma


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    sigma: ArrayLike = 0.0,
    *,
    prior: Any = None,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    bounds: tuple[float | None, float | None] | None = None,
    slicewise: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Fill in scattered pixels, scratches, text and small holes.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. What the holes hold, NaN too, does not matter. A Dask array
        gives a lazy Dask array.
    mask : array_like
        True, or any non-zero value, marks what is missing. It has the image's shape, with or without
        the channel axis; a mask for each channel gives demosaicking.
    sigma : float or array_like
        The noise on the known pixels: one number, one a channel, or a map. With 0 and Gaussian
        noise they are kept exactly.
    prior, quality, noise, bounds
        As for `restore`.
    slicewise, channel_axis, data_range, workers, progress
        As for `denoise`.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> ramp = np.arange(16.0) + np.zeros((16, 1))
    >>> round(float(po.inpaint(ramp, np.eye(16))[8, 8]))
    8
    """
    if isinstance(image, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(image) | full_mask(mask, np.shape(image), channel_axis)
        image = np.ma.getdata(image)
    if sigma is None:
        raise TypeError(
            "sigma cannot be estimated through holes; pass a number, or 0 for clean data."
        )
    options = Options(prior, quality, noise, bounds, channel_axis)
    if slicewise or is_lazy(image):
        restore = functools.partial(inpaint, progress=progress, **options.for_pieces)
        pieces, shape = (
            Pieces(restore, estimate_sigma, HALO, channel_axis, slicewise),
            np.shape(image),
        )
        return pieces(image, sigma, data_range, workers, full_mask(mask, shape, channel_axis))

    given = numeric(image, "image")
    missing = np.asarray(full_mask(mask, given.shape, channel_axis))
    pixels = channels_last(np.where(missing, 0, given), channel_axis, "image, outside the mask,")
    missing = channels_last(missing, channel_axis)
    if missing.all(tuple(range(missing.ndim - 1))).any():
        raise ValueError(
            "mask leaves nothing known, in one channel at least; True marks what is missing."
        )

    with threads.using(workers, progress):
        levels = noise_in(pixels, sigma, options)
        filled = np.stack(
            [_nearest(pixels[..., c], missing[..., c]) for c in range(pixels.shape[-1])], -1
        )
        scale = Scale.of(filled, float(np.median(levels)), data_range)
        data = scale.to_unit(filled, BRIGHTEST)
        start = _relaxed(data, missing)
        unit = reconstruct(
            Problem(data, None, np.where(missing, np.inf, levels / scale.span), start, scale),
            options,
        )
    result = in_callers_units(unit, scale, options, result_dtype(pixels))
    if noise == "gaussian":
        exact = caller_axes(~missing & (levels == 0), channel_axis)
        result[exact] = (
            given[exact]
            if bounds is None
            else given[exact].astype(result.dtype).clip(*options.limits)
        )
    return result


def full_mask(mask: ArrayLike, shape: tuple[int, ...], channel_axis: int | None) -> Array:
    """Return a Boolean mask of the image's whole shape."""
    missing: Any = (mask if is_lazy(mask) else finite(mask, "mask")) != 0
    if channel_axis is not None and missing.ndim == len(shape) - 1:
        missing = np.repeat(
            np.expand_dims(missing, axis := axis_index(channel_axis, len(shape))), shape[axis], axis
        )
    if missing.shape != shape:
        raise ValueError(f"mask has shape {np.shape(mask)}, but the image has shape {shape}.")
    return missing


def _nearest(plane: Array, missing: Array) -> Array:
    indices = scipy.ndimage.distance_transform_edt(
        missing, return_distances=False, return_indices=True
    )
    return plane[tuple(indices)]


def _relaxed(filled: Array, missing: Array) -> Array:
    """Smooth the holes, from coarse to fine, toward the harmonic fill."""
    for width in (4, 2, 1, 1, 0.7, 0.7):
        smooth = scipy.ndimage.gaussian_filter(filled, width, axes=range(filled.ndim - 1))
        filled = np.where(missing, smooth, filled)
    return filled
