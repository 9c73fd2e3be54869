"""A denoiser of white noise in unit scale, made to remove any noise from an image of any size."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from patchops._frontend.removal import Removal
from patchops._frontend.task import Piece, Task
from patchops._frontend.tiles import Tile, tiles
from patchops._runtime import threads
from patchops._runtime.checks import Array, one_of
from patchops.denoisers.base import Denoiser, DenoiserContext
from patchops.formulations.scale import Scale, noise_level, result_dtype
from patchops.formulations.weight import PROBE_SEED, Risk, stein_risk
from patchops.noise.drawing import draw_noise
from patchops.noise.estimation import estimate_noise
from patchops.noise.level import estimate_sigma
from patchops.noise.maps import with_local_levels
from patchops.noise.model import KINDS, Kind, NoiseModel
from patchops.noise.terms import check_channels, depends_on_signal, is_white, of_channel
from patchops.operators.channels import MANY_CHANNELS
from patchops.operators.padding import mirrored_out

Sigma: TypeAlias = ArrayLike | NoiseModel | Kind | None

# Channels are denoised apart if their noise, or their range over it, differs by these ratios. Three
# may be the colours of a photograph, which gain much from staying together.
_UNLIKE, _UNLIKE_COLOURS = 3.0, 8.0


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
    """Removing noise with `denoiser`. Unless it is told, it takes the noise for white, or `models` it.

    An estimate is multiplied by `noise_scale`. If the call is `blind`, each tile looks again for noise
    that the whole image's model misses.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        models: bool = False,
        tile_pixels: int | None = None,
        noise_scale: float = 1.0,
        blind: bool = False,
    ) -> None:
        self._denoiser, self._models, self._tile_pixels = denoiser, models, tile_pixels
        self._noise_scale, self._blind = noise_scale, blind
        self._kind: Kind | None = None
        self.halo, self.shape = denoiser.halo, denoiser.shape

    def for_kind(self, kind: Any) -> Task:
        """Return the task that estimates this kind of noise."""
        one_of(kind, "A named sigma", KINDS)
        task = copy.copy(self)
        task._kind, task._models = kind, True
        return task

    def estimate(self, pixels: Array) -> Any:
        """Return a model or a level."""
        if not self._models:
            return self._noise_scale * estimate_sigma(pixels, channel_axis=-1)
        return estimate_noise(pixels, channel_axis=-1, kind=self._kind, scale=self._noise_scale)

    def measure(self, pixels: Array, noise: Any, data_range: float | None) -> Scale:
        """Return the scale, with one for each channel if one would drown another."""
        count = pixels.shape[-1]
        if isinstance(noise, NoiseModel):
            check_channels(noise, count)
        scale = Scale.of(pixels, noise, data_range)
        if not self._denoiser.any_channels or scale.stated or not 1 < count <= MANY_CHANNELS:
            return scale
        scales, levels = [], []
        for c in range(count):
            modelled = isinstance(noise, NoiseModel)
            own = of_channel(noise, c) if modelled else np.broadcast_to(noise, pixels.shape)[..., c]
            scales.append(Scale.of(pixels[..., c : c + 1], own, None))
            levels.append(noise_level(own, scales[-1].centre) + 1e-9 * scale.span)
        contrasts = np.divide([each.span for each in scales], levels)
        ratio = max(contrasts.max() / contrasts.min(), max(levels) / min(levels))
        unlike = ratio > (_UNLIKE_COLOURS if count == 3 else _UNLIKE)
        return replace(scale, apart=tuple(scales)) if unlike else scale

    def restore(self, piece: Piece, weight: float) -> Array:
        """Denoise tile by tile."""
        result: Array = piece.pixels.astype(result_dtype(piece.pixels), order="C")
        for tile in threads.tracked(self._tiles(result.shape), "tiles"):
            part = piece[tile.outer]
            refined = self._refined(part, weight) if self._blind else part
            refined = replace(refined, noise=_simplest(refined.noise, piece.pixels))
            change = self._change(refined, weight)
            if refined.pixels is not part.pixels:
                change = change + (refined.pixels - part.pixels)
            # Adding only the change keeps the digits that float32 could not carry.
            result[tile.inner] += change[tile.kept]
        return result

    def _refined(self, piece: Piece, weight: float) -> Piece:
        """Return the piece with a map of its noise, if it needs one."""
        if piece.pixels.shape[-1] > MANY_CHANNELS:
            return piece
        found: Any = with_local_levels(piece.pixels, piece.noise.scaled(1 / self._noise_scale))
        return piece if np.ndim(found) == 0 else replace(piece, noise=self._noise_scale * found)

    def _tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        limit = math.prod(shape) if self.halo is None else self._tile_pixels
        return tiles(shape, self.halo or 0, limit)

    def _change(self, piece: Piece, weight: float) -> Array:
        return Removal(self._denoiser, piece, weight).change()

    def risk(self, piece: Piece) -> Risk:
        """Return SURE."""
        scale, pixels = piece.scale, piece.scale.without_outliers(piece.pixels)
        probe = draw_noise(piece.noise, pixels, np.random.default_rng(PROBE_SEED))

        def predict(unit: Array, weight: float) -> Array:
            noisy = replace(piece, pixels=scale.centre + scale.span * unit)
            return (self.restore(noisy, weight) - scale.centre) / scale.span

        return stein_risk(predict, (pixels - scale.centre) / scale.span, probe / scale.span)


def _simplest(noise: Any, pixels: Array) -> Any:
    """Return the simplest of a float, a model, or a map that says the same."""
    if isinstance(noise, NoiseModel):
        # A model from another frame may name a limit that this one plainly passes.
        low, high = noise.clip
        clip = low if pixels.min() >= low else -np.inf, high if pixels.max() <= high else np.inf
        even = noise.gain.size == 1 and not depends_on_signal(noise) and not noise.rician
        plain = even and is_white(noise) and np.isinf(clip).all()
        return math.sqrt(noise.offset[0]) if plain else replace(noise, clip=clip)
    if np.ndim(noise) == 0 or noise.min() == noise.max():
        return float(np.max(noise))
    first = noise[(0,) * (noise.ndim - 1)]
    return NoiseModel(offset=first**2) if first.all() and (noise == first).all() else noise
