"""Deblurring and upscaling."""

import functools
import math
from typing import Any, Literal

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._frame.pieces import Pieces
from patchops._frame.scale import Scale, result_dtype
from patchops._runtime import threads
from patchops._runtime.checks import Array, channels_last, one_of, spatial_ndim, whole_number
from patchops._runtime.lazy import is_lazy
from patchops.formulations.data_terms import NoiseKind
from patchops.methods.denoising.refinement import Quality
from patchops.methods.inverse.inverse_problem import Options, Problem
from patchops.methods.inverse.ready_made import KernelLike, as_kernel, in_callers_units, noise_in
from patchops.methods.inverse.reconstruction import BRIGHTEST, HALO, reconstruct
from patchops.noise.level import estimate_sigma
from patchops.operators.blur import Blur
from patchops.operators.blur_kernels import bicubic_kernel, is_named


def deblur(
    image: ArrayLike,
    kernel: KernelLike,
    sigma: ArrayLike | None = None,
    *,
    boundary: Literal["unknown", "periodic", "reflect"] = "unknown",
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
    """Recover x from ``image = scipy.ndimage.convolve(x, kernel) + noise``.

    Parameters
    ----------
    image : array_like
        A blurred signal, image or volume. A Dask array gives a lazy Dask array.
    kernel : array_like, str or path
        An array; an image or text file; or "gaussian:SIGMA", "disc:RADIUS" or
        "motion:LENGTH,DEGREES". It is scaled to sum to 1.
    sigma : float or array_like, optional
        The noise's standard deviation: one number, one a channel, or a map. By default it is estimated.
    boundary : {"unknown", "periodic", "reflect"}
        What lay outside the frame. "unknown", as in a real photograph, estimates those pixels too.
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
    >>> sharp = np.kron(np.eye(2), np.ones((16, 16)))
    >>> blurred = po.Blur((32, 32), np.ones((3, 3)) / 9, boundary="reflect") @ sharp
    >>> bool(np.abs(po.deblur(blurred, np.ones((3, 3)), 0.0) - sharp).mean() < 0.01)
    True
    """
    one_of(boundary, "boundary", ("unknown", "periodic", "reflect"))
    options = Options(prior, quality, noise, bounds, channel_axis)
    if slicewise or is_lazy(image):
        ndim = spatial_ndim(np.shape(image), channel_axis) - slicewise
        taps = as_kernel(kernel, ndim, channel_axis)
        # A tile of a periodic image gets its halo from the far side, and then has no known boundary.
        wrap, halo = boundary == "periodic" and is_lazy(image), HALO + max(taps.shape)
        restore = functools.partial(
            deblur,
            kernel=taps,
            boundary="unknown" if wrap else boundary,
            progress=progress,
            **options.for_pieces,
        )
        pieces = Pieces(restore, estimate_sigma, halo, channel_axis, slicewise, wrap)
        level = 0.0 if sigma is None and noise == "poisson" else sigma
        return pieces(image, level, data_range, workers)

    pixels = channels_last(image, channel_axis)
    taps = as_kernel(kernel, pixels.ndim - 1, channel_axis)
    with threads.using(workers, progress):
        return _deconvolve(pixels, taps, 1, boundary, sigma, data_range, options)


def upscale(
    image: ArrayLike,
    factor: int,
    sigma: ArrayLike | None = None,
    *,
    kernel: KernelLike | None = None,
    prior: Any = None,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    bounds: tuple[float | None, float | None] | None = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Recover x from ``image = convolve(x, kernel)[(factor - 1) // 2 :: factor] + noise``.

    Each input pixel is centred on the block of output pixels that it becomes.

    Parameters
    ----------
    image : array_like
        A signal, image or volume.
    factor : int
        How many times longer each axis becomes.
    kernel : array_like, str or path, optional
        The blur on the fine grid, as for `deblur`. The default is the antialiased bicubic kernel by
        which Pillow shrinks. A named shape is centred on the block. An array is used as in the
        formula, so a symmetric one is centred if its size is even for an even factor, or odd for an odd.
    sigma, prior, quality, noise, bounds, channel_axis, data_range, workers, progress
        As for `deblur`.

    Returns
    -------
    ndarray
        In the image's units.

    Examples
    --------
    >>> po.upscale(np.eye(9), 2, 0.0, quality="fast").shape
    (18, 18)
    """
    options = Options(prior, quality, noise, bounds, channel_axis)
    pixels = channels_last(image, channel_axis)
    ndim, factor = pixels.ndim - 1, whole_number(factor, "factor")
    taps = as_kernel(
        math.prod(np.ix_(*[bicubic_kernel(factor)] * ndim)) if kernel is None else kernel,
        ndim,
        channel_axis,
    )
    if isinstance(kernel, str) and is_named(kernel) and factor % 2 == 0:
        for axis in range(ndim):  # Interpolate by half a pixel.
            taps = np.apply_along_axis(np.convolve, axis, taps, np.array([-1, 9, 9, -1]) / 16)
    with threads.using(workers, progress):
        return _deconvolve(pixels, taps, factor, "unknown", sigma, data_range, options)


def _deconvolve(
    pixels: Array,
    kernel: Array,
    factor: int,
    boundary: Any,
    sigma: ArrayLike | None,
    data_range: float | None,
    options: Options,
) -> Array:
    levels = noise_in(pixels, sigma, options)
    scale = Scale.of(pixels, float(np.median(levels)), data_range)
    data = scale.to_unit(pixels, BRIGHTEST)
    start = (
        data
        if options.noise == "gaussian"
        else scipy.ndimage.median_filter(data, 3, axes=range(data.ndim - 1))
    )
    if factor > 1:
        start = scipy.ndimage.zoom(
            start, [factor] * kernel.ndim + [1], order=1, mode="nearest", grid_mode=True
        )
    frame = [slice(None)] * kernel.ndim
    if boundary == "unknown":
        # The unknown is everything that the data's pixels saw, and at least the frame itself.
        reach = np.array(
            [((k - 1) // 2 - (factor - 1) // 2, k // 2 - factor // 2) for k in kernel.shape]
        )
        kernel, margins = np.pad(kernel, (-reach).clip(0)[:, ::-1]), reach.clip(0)
        frame = [
            slice(before, before + n)
            for (before, _), n in zip(margins, start.shape[:-1], strict=True)
        ]
        start, boundary = np.pad(start, [*margins, (0, 0)], "edge"), "valid"
    A = Blur(start.shape, kernel, boundary=boundary, factor=factor, channel_axis=-1)
    unit = reconstruct(Problem(data, A, levels / scale.span, start, scale), options)
    return in_callers_units(unit[tuple(frame)], scale, options, result_dtype(pixels))
