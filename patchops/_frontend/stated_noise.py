"""A warning for a sigma that cannot be the image's, as when it is in other units."""

import warnings
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, RestorationWarning
from patchops.noise.level import estimate_sigma

_SAMPLE = 64 * 64
# The image plainly holds noise if it shows this many times sigma, and this share of its range.
_UNDERSTATED, _PLAIN = 4.0, 0.03
# Noise cannot be this many times wider than all the image's values.
_OVERSTATED = 2.0


def check_sigma(pixels: Array, sigma: Any) -> None:
    """Compare one number with an image that has its channels last. Zero asks for no change."""
    if not isinstance(sigma, float) or not sigma or min(pixels.shape[:-1]) < 8:
        return
    step = 1 + round((pixels.size / _SAMPLE / 4) ** (1 / (pixels.ndim - 1)))
    sample = pixels[(slice(None, None, step),) * (pixels.ndim - 1)].astype(float)
    low, high = np.percentile(sample, [0.1, 99.9])
    side = round(_SAMPLE ** (1 / (pixels.ndim - 1)))
    middle = pixels[
        tuple(slice(at := max((n - side) // 2, 0), at + side) for n in pixels.shape[:-1])
    ]
    least = max(_UNDERSTATED * sigma, _PLAIN * (high - low))
    if low < high and sigma > _OVERSTATED * (high - low):
        seen = f"the image's values span only {high - low:.3g}"
    # The differences are a cheap bound, which spares most images the estimate.
    elif np.median(np.abs(np.diff(middle.astype(float), axis=-2))) > 0.8 * least and (
        (level := estimate_sigma(middle, channel_axis=-1)) > least
    ):
        seen = f"the image shows noise of about {level:.3g}"
    else:
        return
    warnings.warn(
        f"sigma is {sigma:.3g}, but {seen}. Give sigma in the image's own units, or leave it out.",
        RestorationWarning,
        stacklevel=2,
    )
