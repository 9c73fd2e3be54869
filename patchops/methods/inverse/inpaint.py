"""Filling in missing pixels."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.denoising import Sigma
from patchops._frame.frame import Frame
from patchops._frame.holes import relaxed
from patchops._frame.task import Piece
from patchops._runtime.checks import Array
from patchops.formulations.data_terms import NoiseKind
from patchops.formulations.weight import Weight
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.task import InverseTask
from patchops.methods.tuned import Quality
from patchops.noise.model import NoiseModel


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    sigma: Sigma = 0.0,
    *,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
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
        A signal, image or volume. What the holes hold does not matter. NaN and masked entries are
        holes too. A Dask array
        gives a lazy Dask array.
    mask : array_like
        True, or any non-zero value, marks what is missing. It has the image's shape, with or without
        the channel axis; a mask for each channel gives demosaicking.
    sigma : float, array_like, NoiseModel, str or None
        The noise on the known pixels, as for `denoise`; None estimates it. With 0 and Gaussian
        noise they are kept exactly.
    prior, weight, quality, noise, bounds
        As for `restore`.
    noise_scale, slicewise, channel_axis, data_range, workers, progress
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
    options = Options.of(prior, quality, noise, bounds, sigma, noise_scale)
    frame = Frame(channel_axis, data_range, workers, progress, slicewise, stays_lazy=True)
    return frame.run(_Filling(options), image, options.stated(sigma), weight, mask)


class _Filling(InverseTask):
    fills_holes, meets_padding = True, False

    def problem(self, piece: Piece) -> Problem:
        data = self.measurements(piece)
        start = data.values if piece.missing is None else relaxed(data.values, piece.missing)
        return Problem(data, None, start, piece.scale, self.limits(piece), piece.channel_axis)

    def restore(self, piece: Piece, weight: float) -> Array:
        result = super().restore(piece, weight)
        if self.options.noise == "gaussian" and not isinstance(piece.noise, NoiseModel):
            exact = np.broadcast_to(piece.noise == 0, result.shape)
            exact = exact if piece.missing is None else exact & ~piece.missing
            result[exact] = piece.pixels[exact].astype(result.dtype).clip(*self.options.limits)
        return result
