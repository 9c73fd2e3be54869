"""Draws of noise that follow a model."""

from typing import Any

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel
from patchops.noise.terms import spectrum_of
from patchops.operators.spectrum import cell_means


def draw_noise(noise: Any, image: Array, rng: np.random.Generator) -> Array:
    """Return Gaussian noise for an image with channels last, given a level, a map or a model."""
    if not isinstance(noise, NoiseModel):
        return noise * rng.standard_normal(image.shape)
    deviations, shape = np.sqrt(noise.variance(image)), image.shape[:-1]
    if (spectrum := spectrum_of(noise, image.shape)) is None:
        return deviations * rng.standard_normal(image.shape)
    amplitudes, axes = np.sqrt(cell_means(spectrum.power, shape)), range(len(shape))
    waves = scipy.fft.fftn(rng.standard_normal(amplitudes.shape), axes=axes) * amplitudes
    return deviations * (scipy.fft.ifftn(waves, axes=axes).real @ spectrum.mixing.T)
