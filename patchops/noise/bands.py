"""The noise in each of many channels, as what the other channels cannot predict."""

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.level import white_level
from patchops.noise.samples import Clip, sample_patches

_MOST_PIXELS = 20_000
# If neighbours' residuals agree by more than this, they still hold some of the picture.
_MOST_CORRELATION = 0.1


def band_variances(pixels: Array, clip: Clip) -> Array:
    """Return the variance of each channel's white noise.

    See Bioucas-Dias and Nascimento (2008), *Hyperspectral subspace identification*.
    """
    count, extent = pixels.shape[-1], [1] * (pixels.ndim - 1)
    extent[int(np.argmax(pixels.shape[:-1]))] = min(2, max(pixels.shape[:-1]))
    pairs = sample_patches(pixels, (*extent, count), _MOST_PIXELS)
    variances, unsure = np.zeros(count), np.ones(count, bool)
    if len(pairs) > 2 * count and (live := np.ptp(pairs[:, :count], axis=0) > 0).any():
        first, second = (pairs[:, part][:, live] for part in (slice(count), slice(-count, None)))
        variances[live], unsure[live] = _unpredicted(first - first.mean(0), second - second.mean(0))
    for c in np.flatnonzero(unsure):
        alone = white_level(pixels[..., c], clip) ** 2
        variances[c] = min(variances[c], alone) or alone
    return variances


def _unpredicted(values: Array, neighbours: Array) -> tuple[Array, Array]:
    """Regress each column on the rest. Return the noise variances, and which are not to be trusted."""
    (size, count), spreads = values.shape, values.std(0)
    values, neighbours = values / spreads, neighbours / spreads
    precision = np.linalg.inv(values.T @ values / size + 1e-12 * np.eye(count))
    weights = precision / np.diag(precision)
    residuals = values @ weights
    left = (residuals**2).sum(0) / (size - count)
    # The predictors bring their own noise along. Part of their weights is mere sampling error.
    brought = left @ (weights - np.eye(count)) ** 2 / (left + 1e-300) - count / (size - count)
    agreement = (residuals * (neighbours @ weights)).mean(0)
    # A band that was copied or interpolated from others is predicted with its noise.
    unsure = (agreement > _MOST_CORRELATION * left) | (left < 1e-9)
    return np.where(left < 1e-9, 0, left) * spreads**2 / (1 + brought.clip(0)), unsure
