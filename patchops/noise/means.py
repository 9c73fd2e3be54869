"""Giving a denoised image back the local means of its data."""

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel
from patchops.noise.terms import dark_point

# In pixels: wide enough to bring back next to no noise, and narrow enough for a tile's halo.
_WIDTHS = {1: 24.0, 2: 6.0, 3: 3.0}


def local_mean(image: Array, width: float) -> Array:
    """Smooth each channel. The filter is symmetric, and keeps the sum."""
    return scipy.ndimage.gaussian_filter(image, width, truncate=3, axes=range(image.ndim - 1))


def with_local_means(estimate: Array, data: Array, model: NoiseModel) -> Array:
    """Return ``estimate + w G(G r / G w)``, where r is the residual and G is `local_mean`.

    Its sum is exactly the data's. The share w is the light, so for counts this is a step of
    Richardson and Lucy: nothing turns negative, and a star's light goes back to the star.
    """
    width, dark = _WIDTHS[data.ndim - 1], dark_point(model)
    deviations = np.sqrt(model.variance(estimate))
    residual = data - estimate
    if np.isfinite(model.clip).any():  # Near a limit, the data's mean is not the intensity.
        room = np.minimum(estimate - model.clip[0], model.clip[1] - estimate)
        residual *= (room / (deviations + 1e-30) - 1.5).clip(0, 1)
    light = np.where(np.isfinite(dark), (estimate - np.nan_to_num(dark, neginf=0)).clip(0), 1.0)
    shares = light + 0.1 * np.abs(local_mean(residual, width)) * np.isfinite(dark) + 1e-30
    ratios = local_mean(residual, width) / local_mean(shares, width)
    return estimate + shares * local_mean(ratios, width)
