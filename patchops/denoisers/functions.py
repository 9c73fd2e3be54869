"""A plain function of an image and its sigma, as a solver's term: plug-and-play."""

import math
from collections.abc import Callable

import numpy as np
import pyproximal

from patchops._runtime.checks import Array, Shape, floating, per_axis, scalar
from patchops.solvers import copied, followed


class ImageDenoiserPrior(pyproximal.ProxOperator):
    """A prior on whole images whose prox is ``denoiser(image, √τ)``. It has no value.

    Pass it to `analysis_map` with ``P=None``, or to `restore`.

    Parameters
    ----------
    denoiser : callable
        Takes an image and its noise's standard deviation, and returns the same shape.
    shape : tuple of int
        The image's shape.

    Examples
    --------
    >>> po.ImageDenoiserPrior(po.denoise, (16, 16)).prox(np.ones(256), 0.1).shape
    (256,)
    """

    def __init__(self, denoiser: Callable[[Array, float], Array], shape: Shape) -> None:
        super().__init__()
        self.denoiser, self.shape = denoiser, per_axis(shape, "shape")

    def __call__(self, x: Array) -> float:
        """Return NaN: a denoiser has no value."""
        return math.nan

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an image, flat or not, that carries white noise of variance `tau`."""
        image = floating(x).reshape(self.shape)
        result = followed(
            self.denoiser(copied(image), scalar(tau, "tau") ** 0.5), image, "the denoiser"
        )
        if result.shape != self.shape:
            raise ValueError(
                f"The denoiser returned shape {result.shape} for an image of shape {self.shape}."
            )
        return result.reshape(np.shape(x))
