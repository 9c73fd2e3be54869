"""GLIDE: global image denoising, after Talebi and Milanfar (2014)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from patchops._frontend.denoising import Denoising, Recipe, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._runtime.checks import Array, number, whole_number
from patchops.filters.spectral import filter_spectrum, least_risk_filter
from patchops.methods.denoising.nlm import NlmOptions, unit_nlm
from patchops.operators.extraction import PatchExtraction

# The eigenvectors take 8 bytes for each pixel and sample, so "global" stops at this many pixels.
_TILE_PIXELS = 512 * 512
# The probe must be independent of the noise, which users often draw from small seeds.
_SEED = 20140214


def glide(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    n_samples: int = 300,
    patch_size: int = 5,
    h_range: float = 0.3,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise with a global spectral filter: ``z = Σ_{j ≤ m} λ_j^k v_j v_jᵀ y``.

    (λ, v) are the leading eigenpairs of a symmetric NLM filter with no spatial limit, built on an
    NLM pilot. The truncation m and the power k minimise Stein's estimate of the error.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. Signals work too. An image above 512² is done in tiles of that size.
    n_samples : int
        Pixels from which Nyström's method extends the filter: the most eigenvectors.
    patch_size : int
        Pixels a side.
    h_range : float
        The kernel's width, as a root-mean-square difference a pixel over the image's range. For
        patches of d values, that of `NLMKernel` would be √d times the range times this.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Notes
    -----
    Talebi and Milanfar predict the error from the pilot instead. But the eigenvectors fit the noise
    that the pilot keeps, so that prediction retains too many of them. The pilot is
    ``nlm(aggregation="patchwise")``.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.glide(noisy, 10, data_range=255).std() < 3)
    True
    """
    count, width = whole_number(n_samples, "n_samples"), number(h_range, "h_range")

    def run(noisy: Array, level: float) -> Array:
        P = PatchExtraction(noisy.shape, patch_size, boundary="reflect", channel_axis=-1)
        flat = noisy.reshape(-1, noisy.shape[-1])
        mean = flat.mean(0)

        def points(centred: Array) -> Array:
            shifted = (mean + centred).reshape(noisy.shape).astype(np.float32)
            pilot = unit_nlm(shifted, level, NlmOptions(patchwise=True))
            return P @ pilot / (width * math.sqrt(P.patch_size))

        rng = np.random.default_rng(_SEED)
        # Rare patches need samples as much as common ones, so favour those with contrast.
        chances = points(flat - mean).std(1).astype(np.float64) + 0.02
        landmarks = rng.choice(len(flat), min(count, len(flat)), False, chances / chances.sum())
        # A global filter would tint a blank margin, which plainly holds no noise.
        spread = np.ptp((P @ noisy).reshape(len(flat), -1, len(mean)), axis=1)
        blank = ~spread.any(1, keepdims=True) & (patch_size > 1)
        probe = rng.choice([-1.0, 1.0], flat.shape) * ~blank
        filtered = mean + least_risk_filter(
            flat - mean, level, lambda y: filter_spectrum(points(y), landmarks), probe
        )
        filtered = filtered.astype(np.float32)  # The last float64 digits vary between threads.
        return np.where(blank, flat, filtered).reshape(noisy.shape)

    recipe = Recipe(run, 16, whole_number(patch_size, "patch_size"), pad_depth=True)
    front_end = FrontEnd(channel_axis, data_range, workers, progress)
    return front_end.run(Denoising(recipe, tile_pixels=_TILE_PIXELS), image, sigma)
