"""A denoiser of white noise in unit scale, made to remove any noise from an image of any size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.scale import Scale, result_dtype
from patchops._frame.task import Piece, Task
from patchops._frame.tiles import tiles
from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.formulations.weight import PROBE_SEED, Risk, stein_risk
from patchops.noise.estimation import estimate_noise
from patchops.noise.level import estimate_sigma
from patchops.noise.model import NoiseModel
from patchops.noise.simulation import draw_noise
from patchops.noise.stabilisation import Stabiliser
from patchops.noise.whitening import Whitener
from patchops.operators import pyramid
from patchops.operators.padding import mirrored_out

Sigma: TypeAlias = ArrayLike | NoiseModel | None

# A noise level below this share of the range is lost in float32, so there is nothing to remove.
_NEGLIGIBLE = 1e-7
# A noise map is met by blending the results at levels this far apart.
_LEVEL_RATIO, _MOST_LEVELS = 1.4, 8
# An image with a shorter side than this is not halved.
_LEAST_HALVED = 32


class Recipe(Denoiser):
    """A function of an image in unit scale and its sigma.

    No side of that image is shorter than `min_size`, save a volume's shortest unless `pad_depth`.
    """

    def __init__(
        self,
        function: Callable[[Array, float], Array],
        halo: int,
        min_size: int = 1,
        pad_depth: bool = False,
    ) -> None:
        super().__init__()
        self._function, self.halo, self._padding = function, halo, (min_size, pad_depth)

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Run the function on the image, mirrored out if it is too small."""
        padded = mirrored_out(image, *self._padding)
        return self._function(padded, sigma)[tuple(map(slice, image.shape))]


class Denoising(Task):
    """Removing noise with `denoiser`. Unless it is told, it takes the noise for white, or `models` it."""

    def __init__(
        self, denoiser: Denoiser, models: bool = False, tile_pixels: int | None = None
    ) -> None:
        self._denoiser, self._models, self._tile_pixels = denoiser, models, tile_pixels
        self.halo, self.shape = denoiser.halo, denoiser.shape

    def estimate(self, pixels: Array) -> Any:
        """Return a model or a level."""
        return (estimate_noise if self._models else estimate_sigma)(pixels, channel_axis=-1)

    def restore(self, piece: Piece, weight: float) -> Array:
        """Denoise tile by tile."""
        piece = replace(piece, noise=_simplest(piece.noise, piece.pixels))
        result: Array = piece.pixels.astype(result_dtype(piece.pixels), order="C")
        limit = piece.pixels.size if self.halo is None else self._tile_pixels
        for tile in threads.tracked(tiles(result.shape[:-1], self.halo or 0, limit), "tiles"):
            change = _Removal(self._denoiser, piece[tile.outer], weight).change()
            # Adding only the change keeps the digits that float32 could not carry.
            result[tile.inner] += change[tile.kept]
        return result

    def risk(self, piece: Piece) -> Risk:
        """Return SURE."""
        scale, pixels = piece.scale, piece.scale.without_outliers(piece.pixels)
        probe = draw_noise(piece.noise, pixels, np.random.default_rng(PROBE_SEED))

        def predict(unit: Array, weight: float) -> Array:
            noisy = replace(piece, pixels=scale.centre + scale.span * unit)
            return (self.restore(noisy, weight) - scale.centre) / scale.span

        return stein_risk(predict, (pixels - scale.centre) / scale.span, probe / scale.span)


@dataclass(frozen=True)
class _Removal:
    """Each method returns what denoising adds to its pixels."""

    denoiser: Denoiser
    piece: Piece
    weight: float

    def change(self) -> Array:
        pixels, noise = self.piece.pixels, self.piece.noise
        if isinstance(noise, NoiseModel):
            return self._modelled(pixels, noise)
        if np.ndim(noise):
            return self._mapped(pixels, noise)
        return self._white(pixels, noise, self.piece.scale)

    def _white(self, pixels: Array, sigma: float, scale: Scale) -> Array:
        noisy = scale.to_unit(pixels)
        if sigma <= _NEGLIGIBLE * scale.span or (noisy == noisy[(0,) * (noisy.ndim - 1)]).all():
            return np.zeros_like(noisy)
        level = math.sqrt(self.weight) * sigma / scale.span
        restored = run(self.denoiser, noisy, level, self.piece.context())
        return (restored - noisy) * np.float64(scale.span)

    def _modelled(self, pixels: Array, model: NoiseModel) -> Array:
        scale = self.piece.scale
        stabiliser = Stabiliser(model, pixels.shape[-1], scale.centre, scale.span)
        if stabiliser.sigma <= _NEGLIGIBLE * scale.span:
            return np.zeros(pixels.shape, np.float32)
        bounded = scale.without_outliers(pixels)
        even, centred = stabiliser.forward(bounded), Scale(0.0, scale.span)
        if model.spectrum is None:
            change = self._white(even, stabiliser.sigma, centred)
        else:
            change = self._correlated(even, stabiliser.sigma, Whitener(model.spectrum), centred)
        if not change.any():
            return change
        return stabiliser.inverse(even + change, bounded.min()) - bounded

    def _correlated(self, pixels: Array, sigma: float, whitener: Whitener, scale: Scale) -> Array:
        """Whiten and denoise. Blotches wider than a patch are found on a halved image."""

        def change(image: Array, whitener: Whitener) -> Array:
            white = whitener.forward(image)
            return whitener.inverse(self._white(white, sigma * whitener.level, scale))

        fine = change(pixels, whitener)
        if min(pixels.shape[:-1][-2:]) < _LEAST_HALVED or self.denoiser.halo is None:
            return fine
        return pyramid.merge(fine, change(pyramid.halve(pixels), whitener.halved(pixels.ndim - 1)))

    def _mapped(self, pixels: Array, levels: Array) -> Array:
        total, top = np.zeros(pixels.shape), float(levels.max())
        if top == 0:
            return total
        bottom = max(float(levels[levels > 0].min()), top / 100)
        count = min(math.ceil(math.log(top / bottom, _LEVEL_RATIO)) + 1, _MOST_LEVELS)
        rungs = np.append(0, np.geomspace(bottom, top, count))
        for rung, tent in zip(rungs[1:], np.eye(count + 1)[1:], strict=True):
            if (shares := np.interp(levels, rungs, tent)).any():
                total += shares * self._white(pixels, rung, self.piece.scale)
        return total


def _simplest(noise: Any, pixels: Array) -> Any:
    """Return the simplest of a float, a model, or a map that says the same."""
    if isinstance(noise, NoiseModel):
        # A model from another frame may name a limit that this one plainly passes.
        low, high = noise.clip
        clip = low if pixels.min() >= low else -np.inf, high if pixels.max() <= high else np.inf
        even = noise.gain.size == 1 and not noise.gain.any() and noise.spectrum is None
        plain = even and np.isinf(clip).all()
        return math.sqrt(noise.offset[0]) if plain else replace(noise, clip=clip)
    if np.ndim(noise) == 0 or noise.min() == noise.max():
        return float(np.max(noise))
    first = noise[(0,) * (noise.ndim - 1)]
    return NoiseModel(offset=first**2) if first.all() and (noise == first).all() else noise
