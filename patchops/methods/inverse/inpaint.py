"""Filling in missing pixels."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.frame import Frame
from patchops._frame.holes import full_mask, relaxed
from patchops._frame.task import Piece
from patchops._runtime.checks import Array
from patchops.formulations.data_terms import NoiseKind
from patchops.formulations.weight import Weight
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import BRIGHTEST, Problem
from patchops.methods.inverse.task import InverseTask, unit_levels
from patchops.methods.tuned import Quality


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    sigma: ArrayLike = 0.0,
    *,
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
    task = _Filling(Options.of(prior, quality, noise, bounds))
    frame = Frame(channel_axis, data_range, workers, progress, slicewise, stays_lazy=True)
    return frame.run(task, image, sigma, weight, mask)


class _Filling(InverseTask):
    def problem(self, piece: Piece) -> Problem:
        assert piece.missing is not None
        data = piece.scale.to_unit(piece.pixels, BRIGHTEST)
        levels = np.where(piece.missing, np.inf, unit_levels(piece))
        start = relaxed(data, piece.missing)
        return Problem(data, None, levels, start, piece.scale, piece.channel_axis)

    def restore(self, piece: Piece, weight: float) -> Array:
        assert piece.missing is not None
        result = super().restore(piece, weight)
        if self.options.noise == "gaussian":
            exact = ~piece.missing & (piece.noise == 0)
            result[exact] = piece.pixels[exact].astype(result.dtype).clip(*self.options.limits)
        return result
