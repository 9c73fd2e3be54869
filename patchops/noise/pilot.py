"""A rough, unbiased estimate of an image whose noise is too skewed for any transform."""

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.means import local_mean
from patchops.noise.model import NoiseModel
from patchops.noise.terms import dark_point, is_white

_WIDTHS = (0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)
# Errors are compared over a neighbourhood this wide, and count as this many pixels' evidence.
_NEIGHBOURHOOD, _EVIDENCE = 49, 400.0
# Noise is skewed if its variance changes by this share of itself over one deviation.
_SKEWED = 0.48


def is_skewed(model: NoiseModel, intensity: float) -> bool:
    """Tell whether this is white speckle, or a few photons, in every channel."""
    usable = is_white(model) and np.isinf(model.clip[0]) and model.curvature.min() >= 0
    rising = usable and np.isfinite(dark_point(model)).all()
    return bool(rising and (_skew(model, np.array(intensity)) > _SKEWED).all())


def data_shares(model: NoiseModel, pilot: Array) -> tuple[float, float]:
    """Return the share of the data to mix with the pilot, in each of two passes.

    The mixture's noise is that much less skewed. See Azzari and Foi (2016), *Variance stabilization
    for noisy+estimate combination in iterative Poisson denoising*.
    """
    if model.curvature.any():
        return 0.55, 0.55
    light = (pilot - dark_point(model)).clip(0).reshape(-1, pilot.shape[-1]) / model.gain
    photons = (light**2).sum() / (light.sum() + 1e-30)  # Where the light is.
    first = float(np.clip(0.45 * np.sqrt(photons), 0.15, 0.6))
    return first, min(1.4 * first, 0.6)


def _skew(model: NoiseModel, x: Array) -> Array:
    return (2 * model.curvature * x + model.gain) / (np.sqrt(model.variance(x)) + 1e-300)


def smooth_pilot(data: Array, model: NoiseModel) -> Array:
    """Blend Gaussian filters, each by how well it predicts nearby pixels that it leaves out."""
    ndim, risks = data.ndim - 1, []
    impulse = np.pad([[1.0]], ((32, 32), (0, 0)))
    smooth = [local_mean(data, width) for width in _WIDTHS]
    for width, image in zip(_WIDTHS, smooth, strict=True):
        own = local_mean(impulse, width).max() ** ndim
        errors = ((data - image) / (1 - own)) ** 2
        for _ in range(2):
            errors = scipy.ndimage.uniform_filter(errors, _NEIGHBOURHOOD, axes=range(ndim))
        risks.append(errors.clip(0))
    least = np.min(risks, axis=0) + 1e-30
    weights = [np.exp(_EVIDENCE * (1 - risk / least).clip(-1, 0)) for risk in risks]
    # Filters spread a lamp over its dim surroundings, whose own values rule that out.
    dark, peaks = dark_point(model), scipy.ndimage.grey_closing(data, (5,) * ndim + (1,))
    ceiling = (
        dark + 2 * (peaks - dark).clip(0) + 3 * np.abs(model.gain + 2 * model.curvature * dark)
    )
    return np.minimum(np.average(smooth, axis=0, weights=weights), ceiling)
