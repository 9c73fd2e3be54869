"""Deblurring and upscaling."""

import math
from typing import Any, Literal

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._frame.frame import Frame
from patchops._frame.task import Piece
from patchops._runtime.checks import Array, one_of, spatial_ndim, whole_number
from patchops.formulations.data_terms import NoiseKind
from patchops.formulations.weight import Weight
from patchops.methods.inverse.kernels import KernelLike, as_kernel
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import BRIGHTEST, Problem
from patchops.methods.inverse.task import InverseTask, unit_levels
from patchops.methods.tuned import Quality
from patchops.operators.blur import Blur
from patchops.operators.blur_kernels import bicubic_kernel, is_named


def deblur(
    image: ArrayLike,
    kernel: KernelLike,
    sigma: ArrayLike | None = None,
    *,
    boundary: Literal["unknown", "periodic", "reflect"] = "unknown",
    prior: Any = None,
    weight: Weight = 1.0,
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
    prior, weight, quality, noise, bounds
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
    options = Options.of(prior, quality, noise, bounds)
    ndim = max(spatial_ndim(np.shape(image), channel_axis) - slicewise, 1)
    task = _Deconvolution(options, as_kernel(kernel, ndim, channel_axis), 1, boundary)
    frame = Frame(channel_axis, data_range, workers, progress, slicewise, stays_lazy=True)
    return frame.run(task, image, sigma, weight)


def upscale(
    image: ArrayLike,
    factor: int,
    sigma: ArrayLike | None = None,
    *,
    kernel: KernelLike | None = None,
    prior: Any = None,
    weight: Weight = 1.0,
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
    sigma, prior, weight, quality, noise, bounds, channel_axis, data_range, workers, progress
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
    options = Options.of(prior, quality, noise, bounds)
    ndim, factor = spatial_ndim(np.shape(image), channel_axis), whole_number(factor, "factor")
    taps = as_kernel(
        math.prod(np.ix_(*[bicubic_kernel(factor)] * ndim)) if kernel is None else kernel,
        ndim,
        channel_axis,
    )
    if isinstance(kernel, str) and is_named(kernel) and factor % 2 == 0:
        for axis in range(ndim):  # Interpolate by half a pixel.
            taps = np.apply_along_axis(np.convolve, axis, taps, np.array([-1, 9, 9, -1]) / 16)
    frame = Frame(channel_axis, data_range, workers, progress)
    return frame.run(_Deconvolution(options, taps, factor, "unknown"), image, sigma, weight)


class _Deconvolution(InverseTask):
    def __init__(self, options: Options, kernel: Array, factor: int, boundary: Any) -> None:
        super().__init__(options, max(kernel.shape))
        self._kernel, self._factor, self._boundary = kernel, factor, boundary
        self.periodic = boundary == "periodic"

    def on_part(self) -> InverseTask:
        if self.periodic and self.shape is None:  # A part does not wrap around on itself.
            return _Deconvolution(self.options, self._kernel, self._factor, "unknown")
        return self

    def problem(self, piece: Piece) -> Problem:
        kernel, factor, boundary = self._kernel, self._factor, self._boundary
        start = data = piece.scale.to_unit(piece.pixels, BRIGHTEST)
        if self.options.noise != "gaussian":
            start = scipy.ndimage.median_filter(data, 3, axes=range(data.ndim - 1))
        if factor > 1:
            zoom = [factor] * kernel.ndim + [1]
            start = scipy.ndimage.zoom(start, zoom, order=1, mode="nearest", grid_mode=True)
        picture: tuple[slice, ...] = ()
        if boundary == "unknown":
            # The unknown is everything that the data's pixels saw, and at least the frame itself.
            reach = np.array(
                [((k - 1) // 2 - (factor - 1) // 2, k // 2 - factor // 2) for k in kernel.shape]
            )
            kernel, margins = np.pad(kernel, (-reach).clip(0)[:, ::-1]), reach.clip(0)
            sides = zip(margins[:, 0], start.shape[:-1], strict=True)
            picture = tuple(slice(before, before + n) for before, n in sides)
            start, boundary = np.pad(start, [*margins, (0, 0)], "edge"), "valid"
        A = Blur(start.shape, kernel, boundary=boundary, factor=factor, channel_axis=-1)
        levels = unit_levels(piece)
        return Problem(data, A, levels, start, piece.scale, piece.channel_axis, picture=picture)
