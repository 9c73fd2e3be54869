"""Priors given only as a denoiser: plug-and-play."""

import math
from collections.abc import Callable

import numpy as np
import pyproximal

from patchops._runtime.checks import Array, Shape, floating, number, per_axis
from patchops.priors.base import PatchPrior


class PatchDenoiserPrior(PatchPrior):
    """A prior whose prox is ``denoiser(patches, √τ)``. It has no value.

    Parameters
    ----------
    denoiser : callable
        Takes patches of shape (m, patch_size) and their noise's standard deviation, and returns the
        same shape.
    patch_shape : int or tuple of int
        Shape of one patch.

    Examples
    --------
    >>> prior = po.PatchDenoiserPrior(lambda patches, sigma: patches / (1 + sigma**2), 2)
    >>> prior.prox(np.array([4.0, 8.0]), 3.0)
    array([1., 2.])
    """

    def __init__(self, denoiser: Callable[[Array, float], Array], patch_shape: Shape) -> None:
        super().__init__(patch_shape)
        self.denoiser = denoiser

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Denoise each row."""
        return self.denoiser(patches, math.sqrt(tau))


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
        result = np.asarray(self.denoiser(image.copy(), math.sqrt(number(np.squeeze(tau), "tau"))))
        if result.shape != self.shape:
            raise ValueError(
                f"The denoiser returned shape {result.shape} for an image of shape {self.shape}."
            )
        return result.astype(image.dtype, copy=False).reshape(np.shape(x))
