"""Training samples that are made once and kept: noisy recordings, pilots, or a solver's iterates."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from patchops._runtime.checks import Array
from patchops.cascade.conditioning import PatchNoise
from patchops.cascade.design import Design
from patchops.operators.spectrum import NoiseSpectrum, lag_covariances, lag_table
from patchops.training._torch import torch
from patchops.training.crops import Batch
from patchops.training.pool import Pool, crop_count, random_places, swappable_axes, turns


class Recording(NamedTuple):
    """The target, the noisy image and any pilots, over `level`; and any spectrum, of variance 1."""

    images: list[Array]
    level: float
    spectrum: NoiseSpectrum | None = None

    @classmethod
    def of(cls, clean: Array, noisy: Array, spectrum: NoiseSpectrum) -> Self:
        """Return the recording of a pair whose noise has this spectrum."""
        level = math.sqrt(spectrum.variances.mean())
        images = [((image - noisy.mean()) / level).astype(np.float32) for image in (clean, noisy)]
        return cls(images, level, spectrum.scaled(1 / level))


class Recordings:
    """Draws crops of recordings, each with the covariance of its noise if they have spectra.

    If `remixed`, half of the crops get their noise on another's target, so that none is learned by heart.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        design: Design,
        side: tuple[int, ...],
        rng: np.random.Generator,
        device: torch.device,
        *,
        augment: bool = True,
        variant: bool = False,
        remixed: bool = False,
    ) -> None:
        def on_device(array: Array, dtype: torch.dtype = torch.float32) -> torch.Tensor:
            return torch.tensor(np.asarray(array), dtype=dtype, device=device)

        self.side, self._channels, self._variant = side, design.channels, variant
        self._remixed = remixed
        stacks = [np.concatenate(recording.images, -1) for recording in recordings]
        places = random_places(
            stacks, side, [crop_count(stacks) // len(stacks) + 1] * len(stacks), rng
        )
        swappable = swappable_axes(side, design.extent)
        self._pool = Pool(
            stacks, side, places, np.ones(len(places)), swappable if augment else None, device
        )
        self._levels = on_device(np.array([recording.level for recording in recordings]))
        spectra = [recording.spectrum for recording in recordings if recording.spectrum]
        self._lags = {
            scale: on_device(np.stack([lag_covariances(s, design.extent, scale) for s in spectra]))
            for scale in (set(design.scales) if spectra else ())
        }
        # A crop's noise turns with it. These are the lags between a patch's pixels, under each turn.
        box = [2 * n - 1 for n in design.extent]
        turned = np.ravel_multi_index(tuple(turns(box, swappable).T), box).T
        self._between = on_device(turned[:, lag_table(design.extent)], torch.int64)

    def draw(self, count: int, generator: torch.Generator) -> Batch:
        """Return a batch."""
        crops, owners, turn = self._pool.draw(count, generator)
        target, *inputs = (part.contiguous() for part in crops.split(self._channels, -1))
        levels, half = self._levels[owners], count // 2 * self._remixed
        if half:
            ratios = (levels[-half:] / levels[:half]).reshape(half, *[1] * (target.ndim - 1))
            other = ratios * target[-half:].flip(1)
            inputs[0][:half] += other - target[:half]
            target[:half] = other
        noises = {}
        for scale, lags in self._lags.items():
            blocks = lags[owners[:, None, None], self._between[turn]].transpose(2, 3)
            noises[scale] = PatchNoise.of(blocks.flatten(3).flatten(1, 2), self._channels)
        return Batch(inputs, target, levels, None, noises or None, self._variant)
