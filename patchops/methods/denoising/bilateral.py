"""The bilateral filter."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from patchops._frontend.denoising import Denoising, Recipe, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._runtime.checks import Array, number, one_of
from patchops.filters.kernels import BilateralKernel
from patchops.filters.lifted import bilateral_grid
from patchops.filters.smoothing import SmoothingFilter
from patchops.methods import tuned


def bilateral(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    bandwidth: float | None = None,
    h_space: float = 1.5,
    form: Literal["direct", "grid"] = "direct",
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise with the weights of `BilateralKernel`, where ``h_range = bandwidth · σ``.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. Signals work too.
    bandwidth : float, optional
        The width in intensity, over σ. The default rises with the noise, from 1.6.
    h_space : float
        The width in pixels.
    form : {"direct", "grid"}
        Sum over a window; or blur on a coarse grid in position and intensity, which is
        approximate but gets quicker as `h_space` grows. The grid weighs channels by their mean.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> po.bilateral([0.0, 1.0, 100.0, 101.0], 1.0).round()
    array([  0.,   1., 100., 101.])
    """
    one_of(form, "form", ("direct", "grid"))
    factor = None if bandwidth is None else number(bandwidth, "bandwidth")

    def run(noisy: Array, level: float) -> Array:
        h_range = (
            factor or tuned.BILATERAL_BANDWIDTH[0] + tuned.BILATERAL_BANDWIDTH[1] * level
        ) * level
        if form == "direct":
            return (
                SmoothingFilter(
                    noisy, BilateralKernel(h_range=h_range, h_space=h_space), channel_axis=-1
                )
                @ noisy
            )
        guide = noisy.sum(-1) / math.sqrt(noisy.shape[-1])
        return np.moveaxis(
            bilateral_grid(guide, np.moveaxis(noisy, -1, 0), h_range, h_space), 0, -1
        )

    recipe = Recipe(run, math.ceil(4 * number(h_space, "h_space")))
    return FrontEnd(channel_axis, data_range, workers, progress).run(
        Denoising(recipe), image, sigma
    )
