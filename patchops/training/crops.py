"""Training samples for a denoiser: noisy crops, each with the target that it should become."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.cascade.conditioning import PatchNoise
from patchops.operators.channels import LUMA
from patchops.training._torch import torch
from patchops.training.pool import Pool, crop_count, random_places, swappable_axes
from patchops.training.scenes import shrunk

_SCALES = (0.75, 0.55, 0.4)
# A crop is drawn in proportion to its fine contrast, held between these shares of the range.
_TEXTURE = (0.004, 0.03)
# Recorruption adds this share of the noise again. Less makes the target noisier.
_RECORRUPTION = (0.4, 0.8)


class Batch(NamedTuple):
    """Stacks of crops with channels last, over the deviation of the noise in ``inputs[0]``.

    The other inputs are pilots. `levels` are those deviations, as shares of the range, and `excess` is
    the variance of any noise in each target. For coloured noise, `noises` has each crop's at each scale.
    A `variant` is for the model's second use, which has biases of its own.
    """

    inputs: list[torch.Tensor]
    target: torch.Tensor
    levels: torch.Tensor
    excess: torch.Tensor | None = None
    noises: dict[int, PatchNoise] | None = None
    variant: bool = False

    def tensors(self) -> list[torch.Tensor]:
        """Return every tensor that the loss reads."""
        noises = [part for noise in (self.noises or {}).values() for part in noise]
        return [t for t in (*self.inputs, self.target, self.excess, *noises) if t is not None]

    def errors(self, estimates: torch.Tensor) -> torch.Tensor:
        """Return each crop's mean squared error; for noisy targets, an unbiased estimate of it."""
        squares = (estimates - self.target).square().flatten(1).mean(1)
        return squares if self.excess is None else squares - self.excess

    def loss(self, estimates: torch.Tensor) -> torch.Tensor:
        """Return the mean log error, in which plain crops count as they do in a PSNR.

        The logarithm of a noisy error would be biased, so that stays as it is.
        """
        errors = self.errors(estimates)
        return ((errors + 0.02).log() if self.excess is None else errors / 0.2).mean()

    def gain(self, estimates: torch.Tensor) -> float:
        """Return by how many decibels the error falls below the noise."""
        errors = self.errors(estimates)
        return -10 * float(
            (errors if self.excess is None else errors.mean()).clip(1e-3).log10().mean()
        )


class Crops:
    """Draws crops in white noise between `levels`, favouring texture, and scaled by `span`.

    With `augment`, crops are flipped, and clean ones also come at several scales and colourings.
    The share `drawn` comes from `scenes`. `noise` is the deviation of any in the images.
    """

    def __init__(
        self,
        images: Sequence[Array],
        side: tuple[int, ...],
        span: float,
        levels: tuple[float, float],
        rng: np.random.Generator,
        device: torch.device,
        *,
        noise: float = 0.0,
        augment: bool = False,
        scenes: Sequence[Array] = (),
        drawn: float = 0.0,
    ) -> None:
        self.side, self._noise, self._varied = side, noise / span, augment and not noise
        found = [((image - image.mean()) / span).astype(np.float32) for image in images]
        if self._varied:
            sizes = [
                (x, s) for x in found for s in _SCALES if (s * np.array(x.shape[:-1]) > side).all()
            ]
            found += threads.ordered_map(lambda pair: shrunk(*pair), sizes, "scales")
        found = [image for image in found if np.greater_equal(image.shape[:-1], side).all()]
        shares = np.sqrt([image.size for image in found])  # Small scales must not be drowned.
        counts = rng.multinomial(crop_count(found), shares / shares.sum())
        each = -(-counts.sum() // max(len(scenes), 1))
        places = random_places([*found, *scenes], side, [*counts, *[each] * len(scenes)], rng)
        corners = zip(found, np.split(places[:, 1:], counts.cumsum()), strict=False)
        contrasts = threads.ordered_map(
            lambda pair: _contrast(*pair, side), list(corners), "texture"
        )
        chances = np.concatenate(list(contrasts)).clip(*_TEXTURE)
        chances = np.append(
            (1 - drawn) * chances / chances.sum(),
            np.full(n := each * len(scenes), drawn / max(n, 1)),
        )
        swappable = swappable_axes(side) if augment else None
        self._pool = Pool([*found, *scenes], side, places, chances, swappable, device)
        # Most weight goes to the loud third of the levels, where there is most to learn.
        exponents = np.sort(rng.beta(3.0, 1.9, 4096))
        table = levels[0] * (levels[1] / levels[0]) ** exponents
        self._levels = torch.tensor(table, dtype=torch.float32, device=device)

    def clean(self, count: int, generator: torch.Generator) -> torch.Tensor:
        """Return a stack of crops as the images hold them."""
        crops = self._pool.draw(count, generator)[0]
        return _recoloured(crops, generator) if self._varied else crops

    def draw(self, count: int, generator: torch.Generator) -> Batch:
        """Return crops with noise added; or noisy crops, recorrupted.

        Recorruption (Pang, Zheng, Quan and Ji, 2021) splits y into ``y + α σ n`` and ``y - σ n / α``,
        whose noises are independent. So the second is as good a target, on average, as the truth.
        """
        crops = self.clean(count, generator)
        noise = torch.empty_like(crops).normal_(generator=generator)
        if self._noise:
            alpha = _uniform(crops, generator, *_RECORRUPTION)
            level = (1 + alpha**2).sqrt()
            crops = crops / (self._noise * level)
            noisier, target = crops + alpha / level * noise, crops - noise / (alpha * level)
            return Batch([noisier], target, self._noise * level.ravel(), alpha.ravel() ** -2)
        level = self._levels[_uniform(crops, generator, 0, len(self._levels) - 1).long()]
        return Batch([crops / level + noise], crops / level, level.ravel())


def _contrast(image: Array, corners: Array, side: tuple[int, ...]) -> Array:
    grey = image.mean(-1)
    energy = scipy.ndimage.uniform_filter((grey - scipy.ndimage.uniform_filter(grey, 5)) ** 2, side)
    return np.sqrt(energy[*(corners + np.array(side) // 2).T].clip(0))


def _uniform(
    crops: torch.Tensor, generator: torch.Generator, low: float = 0, high: float = 1
) -> torch.Tensor:
    """Return one number for each crop, shaped to broadcast."""
    each = crops.new_empty((len(crops), *(1,) * (crops.ndim - 1)))
    return each.uniform_(low, high, generator=generator)


def _recoloured(crops: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """Vary what cameras vary: sharpness, fine grain, the order of colours, and their resolution."""

    def sometimes(chance: float, low: float = 1, high: float = 1) -> torch.Tensor:
        return (_uniform(crops, generator) < chance) * _uniform(crops, generator, low, high)

    crops = _blurred(crops, sometimes(0.2, 0.4, 0.8))
    grain = torch.empty_like(crops[..., :1]).normal_(generator=generator)
    crops = crops + sometimes(0.2, 0.002, 0.012) * grain
    if crops.shape[-1] != 3:
        return crops
    grey = sum(float(share) * crops[..., c, None] for c, share in enumerate(LUMA))
    crops = grey + _blurred((crops - grey) * sometimes(1, 0.6, 1.3), sometimes(0.5, 0.6, 1.3))
    crops = crops.lerp(crops.flip(-1), sometimes(0.25))
    # Channels need not be colours: let one show another scene.
    odd = sometimes(0.05) * (
        _uniform(crops, generator, 0, 3).long() == torch.arange(3, device=crops.device)
    )
    return crops.lerp(crops.roll(1, 0) * sometimes(1, 0, 1), odd)


def _blurred(crops: torch.Tensor, widths: torch.Tensor, radius: int = 3) -> torch.Tensor:
    """Smooth each crop by a Gaussian of its own width, which may be zero."""
    taps = [math.exp(-(k**2) / 2) ** (widths + 1e-6) ** -2 for k in range(-radius, radius + 1)]
    for axis, n in enumerate(crops.shape[1:-1], 1):
        index = torch.arange(-radius, n + radius, device=crops.device).clip(0, n - 1)
        wider = crops.index_select(axis, index)
        crops = sum(tap * wider.narrow(axis, k, n) for k, tap in enumerate(taps)) / sum(taps)
    return crops
