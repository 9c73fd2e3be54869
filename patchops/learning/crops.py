"""Training examples for a denoiser: noisy crops, each with the target that it should become."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.learning.scenes import drawn_scenes, drawn_signals
from patchops.learning.volumes import drawn_volumes
from patchops.operators.intensity import intensity_bounds
from patchops.operators.spectrum import NoiseSpectrum

_SCALES = (0.75, 0.55, 0.4)
_CANDIDATES, _N_SCENES = 60_000, 160
# A crop is drawn in proportion to its fine contrast, held between these shares of the range.
_TEXTURE = (0.004, 0.03)
# Recorruption adds this share of the noise again. Less makes the target noisier.
_RECORRUPTION = (0.4, 0.8)
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Batch(NamedTuple):
    """Stacks of crops with channels last, over the deviation of the noise in ``inputs[0]``.

    The other inputs are pilots. `excess` is the variance of the noise in each crop's target, and
    `levels` are those deviations, as shares of the range. Without `spectra`, the noise is white.
    """

    inputs: list[Array]
    target: Array
    excess: Array
    levels: Array
    spectra: Sequence[NoiseSpectrum] = ()

    def part(self, rows: slice) -> "Batch":
        """Return some of the crops."""
        inputs = [stack[rows] for stack in self.inputs]
        return Batch(
            inputs, self.target[rows], self.excess[rows], self.levels[rows], self.spectra[rows]
        )


class Crops:
    """Draws crops with channels last, favouring texture, and scaled to a range of about 1.

    With `augment`, crops are flipped, and clean ones also come at several scales and colourings.
    The share `drawn` comes from drawn scenes. `noise` is the deviation of any in the images.
    """

    def __init__(
        self,
        images: Sequence[Array],
        side: tuple[int, ...],
        span: float,
        rng: np.random.Generator,
        *,
        noise: float = 0.0,
        augment: bool = False,
        drawn: float = 0.0,
    ) -> None:
        self.side, self._noise, self._augment = side, noise / span, augment
        self._images = [((i - i.mean()) / span).astype(np.float32) for i in images]
        if augment and not noise:
            self._images += [shrunk(image, s) for image in self._images for s in _SCALES]
        self._images = [i for i in self._images if np.greater_equal(i.shape[:-1], side).all()]
        self._places, self._chances = self._candidates(self._images, rng)
        self._drawn, self._scenes = drawn, []
        if drawn:
            self._scenes = (drawn_signals, drawn_scenes, drawn_volumes)[len(side) - 1](
                _N_SCENES, rng
            )
        if images[0].shape[2:] == (1,):
            self._scenes = [scene @ LUMA[:, None] for scene in self._scenes]

    def _candidates(self, images: list[Array], rng: np.random.Generator) -> tuple[Array, Array]:
        """Return (image, *corner) of many crops, and the running sum of their chances."""
        places, chances = [], []
        sizes = np.sqrt([image.size for image in images])  # Small scales must not be drowned.
        counts = rng.multinomial(_CANDIDATES, sizes / sizes.sum())
        for index, (image, count) in enumerate(zip(images, counts, strict=True)):
            grey = image.mean(-1)
            detail = (grey - scipy.ndimage.uniform_filter(grey, 5)) ** 2
            energy = scipy.ndimage.uniform_filter(detail, self.side)
            corners = rng.integers(0, np.subtract(grey.shape, self.side) + 1, (count, grey.ndim))
            contrast = np.sqrt(energy[*(corners + np.array(self.side) // 2).T].clip(0))
            places.append(np.column_stack([np.full(count, index), corners]))
            chances.append(contrast.clip(*_TEXTURE))
        total = np.cumsum(np.concatenate(chances), dtype=np.float64)
        return np.vstack(places), total / total[-1]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return a stack of crops as the images hold them."""
        return np.stack([self._one(rng) for _ in range(count)])

    def batch(self, count: int, levels: tuple[float, float], rng: np.random.Generator) -> Batch:
        """Return crops in noise between `levels`; or noisy crops, recorrupted.

        Recorruption (Pang, Zheng, Quan and Ji, 2021) splits y into ``y + α σ n`` and ``y - σ n / α``,
        whose noises are independent. So the second is as good a target, on average, as the truth.
        """
        crops, each = self.draw(count, rng), (count, *(1,) * (len(self.side) + 1))
        noise = rng.standard_normal(crops.shape, np.float32)
        if self._noise:
            alpha = rng.uniform(*_RECORRUPTION, each).astype(np.float32)
            level = np.sqrt(1 + alpha**2)
            crops /= self._noise * level
            excess = ((1 + alpha**-2) / level**2).ravel()
            noisier, target = crops + alpha / level * noise, crops - noise / (alpha * level)
            return Batch([noisier], target, excess, self._noise * level.ravel())
        # Most weight goes to the loud third of the levels, where there is most to learn.
        low, high = np.log(levels)
        level = np.exp(low + (high - low) * rng.beta(3.0, 1.9, each)).astype(np.float32)
        crops /= level
        return Batch([crops + noise], crops, np.zeros(count), level.ravel())

    def _one(self, rng: np.random.Generator) -> Array:
        if rng.random() < self._drawn:
            image = self._scenes[rng.integers(len(self._scenes))]
            corner = rng.integers(0, np.subtract(image.shape[:-1], self.side) + 1)
        else:
            index, *corner = self._places[np.searchsorted(self._chances, rng.random())]
            image = self._images[index]
        crop = image[tuple(slice(at, at + n) for at, n in zip(corner, self.side, strict=True))]
        if not self._augment:
            return crop
        crop = turned(crop, rng)
        return crop if self._noise else _recoloured(crop, rng)


def turned(crop: Array, rng: np.random.Generator) -> Array:
    """Return a crop with channels last, flipped and transposed at random."""
    crop = np.flip(crop, tuple(np.flatnonzero(rng.random(crop.ndim - 1) < 0.5)))
    if crop.ndim == 4 and len(set(crop.shape[:-1])) == 1:
        return crop.transpose(*rng.permutation(3), 3)
    square = crop.ndim > 2 and crop.shape[-2] == crop.shape[-3]
    return crop.swapaxes(-2, -3) if square and rng.random() < 0.5 else crop


def _recoloured(crop: Array, rng: np.random.Generator) -> Array:
    """Vary what cameras vary: sharpness, grain, the order of colours, and their resolution."""
    space, luck = range(crop.ndim - 1), rng.random(5)
    if luck[0] < 0.2:
        crop = scipy.ndimage.gaussian_filter(crop, rng.uniform(0.4, 0.8), axes=space)
    if luck[1] < 0.2:
        grain = rng.standard_normal((*crop.shape[:-1], 1), np.float32)
        crop = crop + rng.uniform(0.002, 0.012) * grain
    if crop.shape[-1] == 3:
        grey = crop @ LUMA[:, None]
        tint = (crop - grey) * rng.uniform(0.6, 1.3)
        if luck[2] < 0.5:
            tint = scipy.ndimage.gaussian_filter(tint, rng.uniform(0.6, 1.3), axes=space)
        crop = (grey + tint)[..., :: -1 if luck[3] < 0.25 else 1]
        if luck[4] < 0.05:  # Channels need not be colours: let one show another scene.
            channel = rng.integers(3)
            crop[..., channel] = np.flip(crop[..., channel]) * rng.random()
    return crop


def shrunk(image: Array, scale: float) -> Array:
    """Return an image with channels last at a smaller size, without aliasing."""
    width = 0.3 * math.sqrt(scale**-2 - 1)
    smooth = scipy.ndimage.gaussian_filter(image, width, axes=range(image.ndim - 1))
    planes = [scipy.ndimage.zoom(p, scale, mode="mirror") for p in np.moveaxis(smooth, -1, 0)]
    return np.stack(planes, axis=-1)


def typical_span(images: Sequence[Array]) -> float:
    """Return the range of the image that has most."""
    return float(max(np.ptp(intensity_bounds(image)) for image in images)) or 1.0
