"""A denoising method, wrapped for callers: any noise, any units, any size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.scale import Scale, levels_last, mirrored_out, result_dtype
from patchops._frame.tiles import tiles
from patchops._runtime import threads
from patchops._runtime.checks import Array, caller_axes, channels_last
from patchops.noise.level import estimate_sigma
from patchops.noise.model import NoiseModel
from patchops.noise.stabilisation import Stabiliser
from patchops.noise.whitening import Whitener
from patchops.operators import pyramid

Sigma: TypeAlias = ArrayLike | NoiseModel | None

# A noise level below this share of the range is lost in float32, so there is nothing to remove.
_NEGLIGIBLE = 1e-7
# A noise map is met by blending the results at levels this far apart.
_LEVEL_RATIO, _MOST_LEVELS = 1.4, 8
# An image with a shorter side than this is not halved.
_LEAST_HALVED = 32


@dataclass(frozen=True)
class Denoiser:
    """A method, with what must be known to run it.

    `run` takes an image in unit scale and its level of white noise. No side of that image is shorter
    than `min_size`, save a volume's shortest unless `pad_depth`. `halo` is how far a pixel's
    influence reaches.
    """

    run: Callable[[Array, float], Array]
    min_size: int
    halo: int
    pad_depth: bool = False
    tile_pixels: int | None = None

    def __call__(
        self,
        image: ArrayLike,
        sigma: Sigma,
        channel_axis: int | None,
        data_range: float | None,
        workers: int | None,
        progress: bool,
    ) -> Array:
        """Denoise a caller's image."""
        pixels = channels_last(image, channel_axis)
        with threads.using(workers, progress):
            noise = _as_noise(pixels, sigma, channel_axis)
            scale = Scale.of(pixels, noise, data_range)
            result: Array = pixels.astype(result_dtype(pixels), order="C")
            for tile in threads.tracked(
                tiles(pixels.shape[:-1], self.halo, self.tile_pixels), "tiles"
            ):
                noisy = pixels[tile.outer]
                if isinstance(noise, NoiseModel):
                    change = self._modelled_change(noisy, noise, scale)
                elif np.ndim(noise):
                    change = self._mapped_change(noisy, noise[tile.outer], scale)
                else:
                    change = self._change(noisy, noise, scale)
                # Adding only the change keeps the digits that float32 could not carry.
                result[tile.inner] += change[tile.kept]
        return caller_axes(result, channel_axis)

    def _change(self, pixels: Array, sigma: float, scale: Scale) -> Array:
        """Return what denoising white noise adds to the pixels."""
        noisy = scale.to_unit(pixels)
        if sigma <= _NEGLIGIBLE * scale.span or (noisy == noisy[(0,) * (noisy.ndim - 1)]).all():
            return np.zeros_like(noisy)
        padded = mirrored_out(noisy, self.min_size, self.pad_depth)
        restored = self.run(padded, sigma / scale.span)[tuple(map(slice, noisy.shape))]
        return (restored - noisy) * np.float64(scale.span)

    def _modelled_change(self, pixels: Array, model: NoiseModel, scale: Scale) -> Array:
        stabiliser = Stabiliser(model, pixels.shape[-1], scale.centre, scale.span)
        if stabiliser.sigma <= _NEGLIGIBLE * scale.span:
            return np.zeros(pixels.shape, np.float32)
        bounded = scale.without_outliers(pixels)
        even, centred = stabiliser.forward(bounded), Scale(0.0, scale.span)
        if model.spectrum is None:
            change = self._change(even, stabiliser.sigma, centred)
        else:
            whitener = Whitener(model.spectrum)
            change = self._correlated_change(even, stabiliser.sigma, whitener, centred)
        if not change.any():
            return change
        return stabiliser.inverse(even + change, bounded.min()) - bounded

    def _correlated_change(
        self, pixels: Array, sigma: float, whitener: Whitener, scale: Scale
    ) -> Array:
        """Whiten and denoise. Blotches wider than a patch are found on a halved image."""

        def change(image: Array, whitener: Whitener) -> Array:
            white = whitener.forward(image)
            return whitener.inverse(self._change(white, sigma * whitener.level, scale))

        fine = change(pixels, whitener)
        if min(pixels.shape[:-1][-2:]) < _LEAST_HALVED:
            return fine
        return pyramid.merge(fine, change(pyramid.halve(pixels), whitener.halved(pixels.ndim - 1)))

    def _mapped_change(self, pixels: Array, levels: Array, scale: Scale) -> Array:
        total, top = np.zeros(pixels.shape), float(levels.max())
        if top == 0:
            return total
        bottom = max(float(levels[levels > 0].min()), top / 100)
        count = min(math.ceil(math.log(top / bottom, _LEVEL_RATIO)) + 1, _MOST_LEVELS)
        rungs = np.append(0, np.geomspace(bottom, top, count))
        for rung, tent in zip(rungs[1:], np.eye(count + 1)[1:], strict=True):
            if (shares := np.interp(levels, rungs, tent)).any():
                total += shares * self._change(pixels, rung, scale)
        return total


def _as_noise(pixels: Array, sigma: Sigma, channel_axis: int | None) -> Any:
    """Return the simplest of a float, a model, or a map with channels last."""
    if sigma is None:
        return estimate_sigma(pixels, channel_axis=-1)
    if isinstance(sigma, NoiseModel):
        # A model from another frame may name a limit that this one plainly passes.
        low, high = sigma.clip
        sigma = replace(
            sigma,
            clip=(
                low if pixels.min() >= low else -np.inf,
                high if pixels.max() <= high else np.inf,
            ),
        )
        plain = (
            sigma.gain.size == 1
            and not sigma.gain.any()
            and sigma.spectrum is None
            and np.isinf(sigma.clip).all()
        )
        return math.sqrt(sigma.offset[0]) if plain else sigma
    levels = levels_last(sigma, pixels, channel_axis)
    if np.ndim(levels) == 0 or levels.min() == levels.max():
        return float(np.max(levels))
    first = levels[(0,) * (levels.ndim - 1)]
    return NoiseModel(offset=first**2) if first.all() and (levels == first).all() else levels
