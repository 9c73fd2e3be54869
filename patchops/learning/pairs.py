"""Training examples from pairs of a clean image and a noisy one, in noise of any spectrum."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.learning.crops import Batch
from patchops.operators.spectrum import NoiseSpectrum

# Each crop has its own spectrum, and so its own weights: small crops would not repay folding those.
_CROP_SIDES = {1: 2048, 2: 96, 3: 20}
_HELD_EVERY, _HELD_CROPS = 10, 96


class _Pair(NamedTuple):
    """The target, the noisy image and any pilots, over `level`; and a spectrum of variance 1."""

    images: list[Array]
    spectrum: NoiseSpectrum
    level: float


class Pairs:
    """Batches of crops, each with its spectrum, and a batch that is held out.

    Crops have sides that are multiples of `block`, and at least `least`.
    """

    def __init__(
        self,
        clean: Sequence[Array],
        noisy: Sequence[Array],
        spectra: Sequence[NoiseSpectrum] | None,
        least: int,
        block: int,
        augment: bool,
    ) -> None:
        if [x.shape for x in clean] != [y.shape for y in noisy] or len(spectra or noisy) != len(
            noisy
        ):
            raise ValueError("noisy, and any spectra, need one entry for each image, of its shape.")
        room = np.min([x.shape[:-1] for x in clean], axis=0)
        self._side = np.minimum(room, max(_CROP_SIDES[len(room)], least)) // block * block
        if self._side.min() < least:
            raise ValueError(f"Training on pairs needs {least} pixels along every axis of each.")
        self._augment, self._pairs = augment, []
        for index, (x, y) in enumerate(zip(clean, noisy, strict=True)):
            spectrum = spectra[index] if spectra else NoiseSpectrum.of(y - x)
            if (spectrum.ndim, len(spectrum.mixing)) != (x.ndim - 1, x.shape[-1]):
                raise ValueError("Each of spectra needs the axes and the channels of its image.")
            if not (level := math.sqrt(spectrum.variances.mean())):
                raise ValueError(
                    f"Image {index} has no noise; leave it out, or state its spectrum."
                )
            images = [((image - y.mean()) / level).astype(np.float32) for image in (x, y)]
            self._pairs.append(_Pair(images, spectrum.scaled(1 / level), level))
        count = len(self._pairs)
        self._held = list(range(_HELD_EVERY - 1, count, _HELD_EVERY))[:_HELD_CROPS]
        self._taught = np.setdiff1d(range(count), self._held)

    @property
    def held_out(self) -> Batch:
        """Crops that are not taught, unless the pairs are too few."""
        return self._batch(self._held or self._taught, np.random.default_rng(0))

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """Return a training batch, of about as many pixels as `count` ordinary crops."""
        return self._batch(rng.choice(self._taught, count // 2), rng)

    def add_pilots(self, pilots: Callable[[Array, float, NoiseSpectrum], list[Array]]) -> None:
        """Run earlier stages on each noisy image, once."""

        def add(pair: _Pair) -> None:
            found = pilots(pair.level * pair.images[1], pair.level, pair.spectrum)
            pair.images.extend(pilot / pair.level for pilot in found)

        threads.for_each(add, self._pairs, "pilots")

    def _batch(self, picks: Sequence[int] | Array, rng: np.random.Generator) -> Batch:
        crops, spectra, ndim = [], [], len(self._side)
        for images, spectrum, _ in (self._pairs[pick] for pick in picks):
            corner = rng.integers(0, images[0].shape[:-1] - self._side + 1)
            window = tuple(map(slice, corner, corner + self._side))
            flip = tuple(np.flatnonzero(self._augment & (rng.random(ndim) < 0.5)).tolist())
            order = (
                rng.permutation(ndim) if self._augment and not np.ptp(self._side) else range(ndim)
            )
            crops.append([np.flip(x[window], flip).transpose(*order, ndim) for x in images])
            spectra.append(spectrum.turned(flip, list(order)))
        target, *inputs = (np.ascontiguousarray(stack) for stack in zip(*crops, strict=True))
        levels = np.array([self._pairs[pick].level for pick in picks])
        return Batch(inputs, target, np.zeros(len(picks)), levels, spectra)
