"""Random patches of noisy images, varied only in ways that keep their noise white and known."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, Shape, finite
from patchops.learning.mixture import Mixture
from patchops.learning.sampling import PatchSampler, training_images
from patchops.operators.intensity import intensity_bounds

# Means of whole blocks stand in for the clean sampler's scales: interpolation colours the noise.
_BLOCK_SIDES = (1, 2, 3)
# How much noise has widened a range, over how much as much again widens it further: 1 / (√2 - 1)
# if the histogram ends in peaks, and 1 if it ends in long tails. This is midway.
_WIDENINGS = 1.7


class NoisyPatchSampler(PatchSampler):
    """Draws patches with the variance of each one's noise. `span` is that of the clean images.

    Choosing patches by their contrast would choose loud noise, so `augment` favours texture only
    afterwards, in `favour_texture`.
    """

    def __init__(
        self,
        images: Iterable[ArrayLike],
        sigma: ArrayLike,
        patch_shape: Shape,
        *,
        channel_axis: int | None,
        augment: bool,
        remove_mean: bool,
        rng: np.random.Generator,
    ) -> None:
        arrays = training_images(images, channel_axis)
        levels = finite(sigma, "sigma").astype(np.float64)
        if levels.shape not in ((), (len(arrays),)) or levels.min() < 0:
            raise ValueError(
                f"sigma must be zero or more: one number, or one for each of the {len(arrays)} "
                f"images; it has shape {levels.shape}, and its least value is {levels.min()}."
            )
        noisy = list(zip(arrays, np.broadcast_to(levels, len(arrays)), strict=True))
        last_axis = None if channel_axis is None else -1
        arrays = [array[..., 0] for array in arrays] if last_axis is None else arrays
        super().__init__(arrays, patch_shape, channel_axis=last_axis, augment=False, rng=rng)
        self._varied, self._remove_mean = augment, remove_mean
        self.span = max(_clean_span(image, level, rng) for image, level in noisy) or 1.0
        versions = [
            (_block_means(image, side), level**2 / side ** len(self.extent))
            for image, level in noisy
            for side in (_BLOCK_SIDES if augment else (1,))
            if all(n // side >= p for n, p in zip(image.shape, self.extent, strict=False))
        ]
        self._draw_from([image for image, _ in versions])
        self._variances = np.array([variance for _, variance in versions])

    def draw_in_unit_scale(self, count: int) -> tuple[Array, Array]:
        """Return patches (count, patch_size) over `span`, and their noise's variances (count,)."""
        patches, sources = self._uniform(count)
        variances = self._variances[sources]
        if self._varied:
            patches, gains = self._vary(patches)
            # A gain scales the noise of everything but the patch's mean.
            of_mean, variances = variances, variances * gains[:, 0] ** 2
            if not self._remove_mean:
                patches, variances = self._evened(patches, of_mean, variances)
        return patches / np.float32(self.span), variances / self.span**2

    def favour_texture(self, mixture: Mixture) -> Mixture:
        """Weigh each component, in unit scale, by the chance that `draw` gives its contrast."""
        if not self._varied:
            return mixture
        first = slice(None, None, self.channels)
        covariances = mixture.covariances[:, first, first]
        spread = np.einsum("kii->ki", covariances).mean(1) - covariances.mean((1, 2))
        contrast = np.sqrt(spread.clip(0) + mixture.means[:, first].var(1))
        weights = mixture.weights * self._chance(contrast * self.span)
        return dataclasses.replace(mixture, weights=weights / weights.sum())

    def _evened(self, patches: Array, of_mean: Array, of_rest: Array) -> tuple[Array, Array]:
        """Add noise to each patch's mean, or to the rest, until both carry the same."""
        variances = np.maximum(of_mean, of_rest)
        extra = self._rng.standard_normal(patches.shape, np.float32)
        means = extra.mean(1, keepdims=True)
        patches += np.sqrt(variances - of_mean)[:, None] * means
        patches += np.sqrt(variances - of_rest)[:, None] * (extra - means)
        return patches, variances


def _clean_span(image: Array, sigma: float, rng: np.random.Generator) -> float:
    """Return the range without its noise: see how more noise widens it, and go back to none."""
    seen = np.ptp(intensity_bounds(image))
    louder = image + np.float32(sigma) * rng.standard_normal(image.shape, np.float32)
    widening = max(np.ptp(intensity_bounds(louder)) - seen, 0)
    # A range below that of the noise cannot be measured.
    return float(max(seen - _WIDENINGS * widening, 2 * sigma))


def _block_means(image: Array, side: int) -> Array:
    if side == 1:
        return image
    counts = [n // side for n in image.shape[:-1]]
    whole = image[tuple(slice(n * side) for n in counts)]
    blocks = whole.reshape(*(length for n in counts for length in (n, side)), -1)
    return blocks.mean(tuple(range(1, blocks.ndim, 2)))
