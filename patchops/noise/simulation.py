"""Draws of noise that follow a model."""

from typing import Any

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.noise.model import FREQUENCIES, NoiseModel
from patchops.operators.channels import from_planes, to_planes
from patchops.operators.pyramid import in_plane_axes, radial_frequencies


def draw_noise(noise: Any, image: Array, rng: np.random.Generator) -> Array:
    """Return Gaussian noise for an image with channels last, given a level, a map or a model."""
    white = rng.standard_normal(image.shape)
    if not isinstance(noise, NoiseModel):
        return noise * white
    if noise.spectrum is not None:
        planes, axes = to_planes(white), in_plane_axes(image.ndim - 1)
        radii = radial_frequencies(image.shape[:-1])
        for plane, levels in zip(planes, noise.spectrum, strict=True):
            spectrum = scipy.fft.dctn(plane, axes=axes) * np.interp(radii, FREQUENCIES, levels)
            plane[...] = scipy.fft.idctn(spectrum, axes=axes)
        white = from_planes(planes)
    return np.sqrt(noise.variance(image)) * white
