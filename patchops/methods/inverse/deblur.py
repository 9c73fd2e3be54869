"""Deblurring and upscaling."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from patchops._frontend.denoising import Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._frontend.holes import where_is
from patchops._frontend.outliers import OUTLIERS, Outliers
from patchops._runtime.checks import Array, method_axes, number, one_of, spatial_ndim, whole_number
from patchops._runtime.lazy import is_lazy
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.weight import Weight
from patchops.methods.blind.estimation import error_of_found, estimate_kernel
from patchops.methods.inverse.deconvolution import Deconvolution
from patchops.methods.inverse.kernels import KernelLike, as_kernel, check_kernel
from patchops.methods.inverse.options import Options
from patchops.methods.tuned import Quality
from patchops.operators.blur_kernels import bicubic_kernel, is_named


def deblur(
    image: ArrayLike,
    kernel: KernelLike | None,
    sigma: Sigma = None,
    *,
    kernel_error: float | None = None,
    boundary: Literal["unknown", "periodic", "reflect"] = "unknown",
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
    bounds: tuple[float | None, float | None] | None = None,
    outliers: Outliers = "remove",
    missing: float | None = None,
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
    kernel : array_like, str, path or None
        An array; an image or text file; or "gaussian:SIGMA", "disc:RADIUS" or
        "motion:LENGTH,DEGREES". It is scaled to sum to 1, unless its sum is negative or near zero. With
        None, `estimate_kernel` finds it; under `slicewise`, in the middle slice.
    sigma : float, array_like, NoiseModel or str, optional
        As for `denoise`. By default a model is estimated.
    kernel_error : float, optional
        How far an inexact kernel moves the blurred image, as a share of its range. That adds to the
        noise, and so holds ringing down. The default is 0 for a stated kernel, and 0.004 for a found one.
    boundary : {"unknown", "periodic", "reflect"}
        What lay outside the frame. "unknown", as in a real photograph, estimates those pixels too.
    prior, weight, quality, noise, bounds
        As for `restore`.
    outliers : {"remove", "keep"}
        Pixels that are sharper than the kernel allows, such as hot ones, never enter the fit. They are
        replaced by its result, or keep their values.
    noise_scale, missing, slicewise, channel_axis, data_range, workers, progress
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
    options = Options.of(prior, quality, noise, bounds, sigma, noise_scale)
    ndim = max(spatial_ndim(np.shape(image), channel_axis) - slicewise, 1)
    if kernel is None:
        plane, level, axis = (
            _middle_slice(image, sigma, channel_axis) if slicewise else (image, sigma, channel_axis)
        )
        if missing is not None:
            plane = plane if is_lazy(plane) else np.asanyarray(plane)
            plane = np.where(where_is(plane, missing), np.nan, plane)
        kernel = estimate_kernel(
            plane, level, channel_axis=axis, workers=workers, progress=progress
        )
        kernel_error = error_of_found(kernel) if kernel_error is None else kernel_error
    task = deblurring(options, kernel, boundary, ndim, channel_axis, outliers, kernel_error or 0.0)
    front_end = FrontEnd(
        channel_axis, data_range, workers, progress, slicewise, stays_lazy=True, missing=missing
    )
    return front_end.run(task, image, options.stated(sigma), weight)


def _middle_slice(image: Any, sigma: Any, channel_axis: int | None) -> tuple[Any, Any, int]:
    """Return a volume's middle slice with channels last, its sigma unless that is a map, and -1."""
    slices = method_axes(image if hasattr(image, "shape") else np.asarray(image), channel_axis)
    return slices[len(slices) // 2], None if np.ndim(sigma) else sigma, -1


def upscale(
    image: ArrayLike,
    factor: int,
    sigma: Sigma = None,
    *,
    kernel: KernelLike | None = None,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
    bounds: tuple[float | None, float | None] | None = None,
    missing: float | None = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Recover x from ``image = convolve(x, kernel)[(factor - 1) // 2 :: factor] + noise``.

    Each input pixel is centred on the block of output pixels that it becomes. In a small image, dense
    texture can pass for noise and be smoothed, so state ``sigma=0`` if the image is clean.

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
    sigma, prior, weight, quality, noise, noise_scale, bounds, missing
        As for `deblur`.
    channel_axis, data_range, workers, progress
        As for `denoise`.

    Returns
    -------
    ndarray
        In the image's units.

    Examples
    --------
    >>> po.upscale(np.eye(9), 2, 0.0, quality="fast").shape
    (18, 18)
    """
    options = Options.of(prior, quality, noise, bounds, sigma, noise_scale)
    task = upscaling(
        options, kernel, factor, spatial_ndim(np.shape(image), channel_axis), channel_axis
    )
    front_end = FrontEnd(channel_axis, data_range, workers, progress, missing=missing)
    return front_end.run(task, image, options.stated(sigma), weight)


def deblurring(
    options: Options,
    kernel: KernelLike,
    boundary: str,
    ndim: int,
    channel_axis: int | None,
    outliers: Outliers = "remove",
    kernel_error: float = 0.0,
) -> Deconvolution:
    """Return the task of `deblur`."""
    one_of(boundary, "boundary", ("unknown", "periodic", "reflect"))
    one_of(outliers, "outliers", OUTLIERS)
    taps = as_kernel(kernel, ndim, channel_axis)
    task = Deconvolution(options, taps, 1, boundary)
    task.kernel_error = number(kernel_error, "kernel_error", allow_zero=True)
    if task.keeps_brightness and not kernel_error:
        check_kernel(taps)
    task.keeps_outliers = outliers == "keep"
    return task


def upscaling(
    options: Options, kernel: KernelLike | None, factor: int, ndim: int, channel_axis: int | None
) -> Deconvolution:
    """Return the task of `upscale`."""
    factor = whole_number(factor, "factor")
    taps = as_kernel(
        math.prod(np.ix_(*[bicubic_kernel(factor)] * ndim)) if kernel is None else kernel,
        ndim,
        channel_axis,
    )
    if isinstance(kernel, str) and is_named(kernel) and factor % 2 == 0:
        for axis in range(ndim):  # Interpolate by half a pixel.
            taps = np.apply_along_axis(np.convolve, axis, taps, np.array([-1, 9, 9, -1]) / 16)
    return Deconvolution(options, taps, factor, "unknown")
