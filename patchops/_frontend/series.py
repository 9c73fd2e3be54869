"""Denoising a series in windows of frames, with one noise model. Time is the first axis."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from patchops._frontend.denoising import Denoising
from patchops._frontend.removal import Removal
from patchops._frontend.stated_noise import check_sigma
from patchops._frontend.task import Piece
from patchops._frontend.tiles import Cuts, tiles_of
from patchops._runtime.checks import Array
from patchops._runtime.lazy import frames_end_to_end
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.noise.model import NoiseModel

# By a frame's axes: the frames of a window, those that it shares with the next, and a tile's side.
_WINDOWS = {1: (64, 4, 1 << 15), 2: (40, 4, 288), 3: (96, 0, 48)}
# A smaller share of the noise's variance is within the error of its estimate.
_LEAST_FIXED = 0.15


class SeriesDenoising(Denoising):
    """The denoiser gets time as its first axis, and a context that says so."""

    def estimate(self, pixels: Array) -> Any:
        """Return the noise of a frame, from frames all through the series."""
        return super().estimate(frames_end_to_end(pixels))

    def check_stated(self, pixels: Array, noise: Any) -> None:
        """Judge it by some frames."""
        check_sigma(frames_end_to_end(pixels), noise)

    def cuts(self, ndim: int) -> Cuts:
        """Return windows that reach much less far in time than in space."""
        frames, shared, side = _WINDOWS[ndim - 1]
        halo = (self.halo or 0) // (4 if ndim == 4 else 1)
        return Cuts((frames, *[side] * (ndim - 1)), (shared, *[halo] * (ndim - 1)))

    def _refined(self, piece: Piece, weight: float) -> Piece:
        """Return the piece less any pattern that is fixed through its frames, with the noise that is left.

        In the mean of T frames, noise of variance v has ``v / T``, but a fixed part f has all of f.
        """
        count, mean = len(piece.pixels), piece.pixels.mean(0, float)[None]
        if count < 3:
            return piece
        of_mean = self.estimate(mean)
        whole, kept = (model.variance(mean).mean() for model in (piece.noise, of_mean))
        fixed = (min(kept, whole) - whole / count) / (1 - 1 / count)
        if not fixed > whole * max(_LEAST_FIXED, 1 / count):
            return piece
        change = self._change(replace(piece, pixels=mean, noise=of_mean), weight)
        pixels = piece.pixels + fixed / kept * change
        return replace(piece, pixels=pixels, noise=self.estimate(pixels))

    def _tiles(self, shape: tuple[int, ...]) -> Any:
        sides, halos = self.cuts(len(shape) - 1)
        sizes = zip(shape, sides, halos, strict=False)  # A lazy chunk comes with its halos.
        counts = [max(math.ceil((n - 2 * halo) / side), 1) for n, side, halo in sizes]
        return tiles_of(shape[:-1], [1] * len(sides) if self.halo is None else counts, halos)

    def _change(self, piece: Piece, weight: float) -> Array:
        noise, shape = piece.noise, piece.pixels.shape
        if len(shape) < 5:
            if isinstance(noise, NoiseModel) and noise.psd is not None:
                piece = replace(piece, noise=replace(noise, psd=noise.psd[None]))
            return Removal(_InSeries(self._denoiser, ()), piece, weight).change()
        # Noise is handled in up to three axes, so volumes are put end to end on the way.
        joined = -1, *shape[2:]
        noise = noise.reshape(joined) if isinstance(noise, np.ndarray) else noise
        piece = Piece(piece.pixels.reshape(joined), noise, None, piece.scale, piece.channel_axis)
        return Removal(_InSeries(self._denoiser, shape[:1]), piece, weight).change().reshape(shape)


class _InSeries(Denoiser):
    """Tells a denoiser of time, and parts the first axis into so many `frames`, if that is given."""

    takes_spectrum = True

    def __init__(self, denoiser: Denoiser, frames: tuple[int, ...]) -> None:
        super().__init__()
        self._denoiser, self._frames, self.halo = denoiser, frames, denoiser.halo

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        series = image.reshape(*self._frames, -1, *image.shape[1:])
        return run(self._denoiser, series, sigma, replace(context, series=True)).reshape(
            image.shape
        )
