"""Random training patches, drawn from images a batch at a time."""

import math
from collections.abc import Iterable

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, Shape, channels_last, per_axis
from patchops.operators.intensity import intensity_bounds
from patchops.operators.layout import PatchLayout

_SCALES = (1.0, 0.7, 0.5, 0.35)
_CONTRASTS = (0.7, 1.4)
# A patch is drawn in proportion to its contrast, held between these shares of the images' range.
_TEXTURE = (0.006, 0.04)


class PatchSampler:
    """Draws patches from images, with channels last, as rows of float32.

    With `augment`, it draws textured patches more often than smooth ones, from several scales of
    each image, with random flips and contrasts.
    """

    def __init__(
        self,
        images: Iterable[ArrayLike],
        patch_shape: Shape,
        *,
        channel_axis: int | None,
        augment: bool,
        rng: np.random.Generator,
    ) -> None:
        arrays = training_images(images, channel_axis)
        self.channels = arrays[0].shape[-1]
        self.extent = per_axis(patch_shape, "patch_shape", arrays[0].ndim - 1)
        self.patch_shape = self.extent + (() if channel_axis is None else (self.channels,))
        self.span = float(max(np.ptp(intensity_bounds(array)) for array in arrays)) or 1.0
        self._augment, self._rng = augment, rng
        if augment:
            arrays = [_shrink(array, scale) for array in arrays for scale in _SCALES]
        self._draw_from(arrays)

    def _draw_from(self, arrays: list[Array]) -> None:
        self._images = [a for a in arrays if np.greater_equal(a.shape[:-1], self.extent).all()]
        if not self._images:
            raise ValueError(
                f"No training image is as large as a patch of shape {self.extent}; the first has "
                f"shape {arrays[0].shape[:-1]}. Use smaller patches or larger images."
            )
        corners = [math.prod(self._corners(image)) for image in self._images]
        self.n_positions = sum(corners)
        self._shares = np.array(corners) / self.n_positions

    def draw(self, count: int) -> Array:
        """Return `count` patches, shape (count, patch_size)."""
        if not self._augment:
            return self._uniform(count)[0]
        kept: list[Array] = []
        while sum(map(len, kept)) < count:
            patches = self._uniform(count)[0]
            chance = self._chance(patches[:, :: self.channels].std(1))
            kept.append(patches[self._rng.random(count) < chance])
        return self._vary(np.concatenate(kept)[:count])[0]

    def _chance(self, contrast: Array) -> Array:
        low, high = (self.span * limit for limit in _TEXTURE)
        return contrast.clip(low, high) / high

    def _corners(self, image: Array) -> list[int]:
        return [n - p + 1 for n, p in zip(image.shape[:-1], self.extent, strict=True)]

    def _uniform(self, count: int) -> tuple[Array, Array]:
        """Return patches, and the index of each one's image."""
        parts, counts = [], self._rng.multinomial(count, self._shares)
        for image, n in zip(self._images, counts, strict=True):
            if n:
                corner = [self._rng.integers(0, limit, n) for limit in self._corners(image)]
                starts = np.ravel_multi_index(corner, image.shape[:-1]) * self.channels
                layout = PatchLayout(image.shape, (*self.extent, self.channels), starts)
                parts.append(layout.gather(image.ravel()))
        order = self._rng.permutation(count)
        return np.concatenate(parts)[order], np.repeat(np.arange(len(counts)), counts)[order]

    def _vary(self, patches: Array) -> tuple[Array, Array]:
        """Return the patches flipped and with new contrasts, and those gains, shape (count, 1)."""
        blocks = patches.reshape(-1, *self.extent, self.channels)
        # Three channels are flipped too, so that a model serves RGB and BGR alike.
        for axis in range(1, blocks.ndim - (self.channels != 3)):
            chosen = self._rng.random(len(blocks)) < 0.5
            blocks[chosen] = np.flip(blocks[chosen], axis)
        if len(self.extent) > 1 and self.extent[-1] == self.extent[-2]:
            chosen = self._rng.random(len(blocks)) < 0.5
            blocks[chosen] = blocks[chosen].swapaxes(-2, -3)
        low, high = np.log(_CONTRASTS)
        gains = np.exp(self._rng.uniform(low, high, (len(patches), 1))).astype(np.float32)
        means = patches.mean(1, keepdims=True)
        return means + gains * (patches - means), gains


def training_images(images: Iterable[ArrayLike], channel_axis: int | None) -> list[Array]:
    """Return images as float32 with channels last, after checking that they are of one kind."""
    if isinstance(images, np.ndarray) and images.ndim <= 2 + (channel_axis is not None):
        raise ValueError("images must be a list of images; for a single one, pass [image].")
    arrays = [
        np.ascontiguousarray(channels_last(image, channel_axis, f"Image {index}"), np.float32)
        for index, image in enumerate(images)
    ]
    if not arrays:
        raise ValueError("images is empty; pass at least one image.")
    if len({(array.ndim, array.shape[-1]) for array in arrays}) > 1:
        raise ValueError("The images must all have the same number of axes and of channels.")
    return arrays


def _shrink(image: Array, scale: float) -> Array:
    if scale == 1:
        return image
    spatial = image.ndim - 1
    smooth = scipy.ndimage.gaussian_filter(image, [0.3 * math.sqrt(scale**-2 - 1)] * spatial + [0])
    planes = [
        scipy.ndimage.zoom(plane, scale, mode="mirror") for plane in np.moveaxis(smooth, -1, 0)
    ]
    return np.stack(planes, axis=-1)
