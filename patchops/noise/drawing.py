"""Draws of noise that follow a model."""

from typing import Any

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel
from patchops.noise.terms import spectrum_of
from patchops.operators.spectrum import NoiseSpectrum, cell_means


def draw_noise(noise: Any, image: Array, rng: np.random.Generator) -> Array:
    """Return Gaussian noise for an image with channels last, given a level, a map or a model."""
    if not isinstance(noise, NoiseModel):
        return noise * rng.standard_normal(image.shape)
    deviations = np.sqrt(noise.variance(image))
    if (
        spectrum := spectrum_of(noise, image.shape)
    ) and spectrum.ndim < image.ndim - 1:  # A series.
        return np.stack([draw_noise(noise, frame, rng) for frame in image])
    return deviations * stationary_noise(spectrum, image.shape, rng)


def stationary_noise(
    spectrum: NoiseSpectrum | None, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Return Gaussian noise of this spectrum, or white, for a shape with channels last."""
    if spectrum is None:
        return rng.standard_normal(shape)
    amplitudes, axes = np.sqrt(cell_means(spectrum.power, shape[:-1])), range(len(shape) - 1)
    waves = scipy.fft.fftn(rng.standard_normal(amplitudes.shape), axes=axes) * amplitudes
    return scipy.fft.ifftn(waves, axes=axes).real @ spectrum.mixing.T
