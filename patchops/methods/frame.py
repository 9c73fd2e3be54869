"""The way into and out of every restoration function.

Methods see float32 with channels last and a range of about 1. Callers get their own units, axes
and precision back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from patchops import _threads
from patchops._checks import Array, channels_last, finite, number
from patchops._intensity import intensity_bounds
from patchops.methods.tiling import tiles
from patchops.noise.level import estimate_sigma

# Values further than this many ranges from mid-grey would swamp float32 sums. Methods see them
# clipped, and the excess is added back.
_OUTLIER = 16.0
# A noise level below this share of the range is lost in float32, so there is nothing to remove.
_NEGLIGIBLE = 1e-7

UnitDenoiser: TypeAlias = Callable[[Array, float], Array]


@dataclass(frozen=True)
class Scale:
    """The map ``(value - centre) / span`` from a caller's units to a method's."""

    centre: float
    span: float

    @classmethod
    def of(cls, pixels: Array, sigma: float, data_range: float | None) -> Self:
        """Measure an image with channels last."""
        low, high = intensity_bounds(pixels)
        if data_range is None:
            return cls((low + high) / 2, max(high - low, 2 * sigma) or 1.0)
        return cls((low + high) / 2, number(data_range, "data_range"))

    def to_unit(self, values: Array) -> Array:
        """Return `values` as a method sees them."""
        unit = np.subtract(values, self.centre, dtype=np.float64, order="C")
        unit /= self.span
        return unit.clip(-_OUTLIER, _OUTLIER, out=unit).astype(np.float32)


def result_dtype(pixels: Array) -> type:
    """Return float32, unless that would lose digits of `pixels`."""
    if pixels.dtype.kind in "fc":
        return np.float64 if pixels.real.dtype.itemsize > 4 else np.float32
    wide = pixels.dtype.itemsize > 2 and max(int(pixels.max()), -int(pixels.min())) > 2**24
    return np.float64 if wide else np.float32


def noise_map(sigma: Any, shape: tuple[int, ...], channel_axis: int | None = None) -> Any:
    """Return sigma as a float, or spread over `shape` from one value a channel or a pixel."""
    if np.ndim(sigma) == 0:
        return number(sigma, "sigma", allow_zero=True)
    levels = finite(sigma, "sigma").astype(np.float64)
    if channel_axis is not None and levels.shape != shape:
        axis = channel_axis % len(shape)
        if levels.shape == (shape[axis],):
            levels = np.expand_dims(levels, [other for other in range(len(shape)) if other != axis])
        elif levels.shape == shape[:axis] + shape[axis + 1 :]:
            levels = np.expand_dims(levels, axis)
    fits = levels.ndim == len(shape) and all(
        a in (1, b) for a, b in zip(levels.shape, shape, strict=True)
    )
    if not fits or levels.min() < 0:
        raise ValueError(
            f"sigma must be zero or more: one number, one a channel, or a map that fits shape {shape}; "
            f"it has shape {np.shape(sigma)}, and its least value is {levels.min()}."
        )
    return np.broadcast_to(levels, shape)


def caller_axes(pixels: Array, channel_axis: int | None) -> Array:
    """Undo `channels_last`."""
    return pixels[..., 0] if channel_axis is None else np.moveaxis(pixels, -1, channel_axis)


@dataclass(frozen=True)
class Denoiser:
    """A method, with what the frame must know of it.

    `run` takes an image in unit scale and its noise level. No side of that image is shorter than
    `min_size`, save a volume's shortest unless `pad_depth`. `halo` is how far a pixel's influence
    reaches.
    """

    run: UnitDenoiser
    min_size: int
    halo: int
    pad_depth: bool = False
    tile_pixels: int | None = None

    def __call__(
        self,
        image: ArrayLike,
        sigma: float | None,
        channel_axis: int | None,
        data_range: float | None,
        workers: int | None,
        progress: bool,
    ) -> Array:
        """Denoise a caller's image."""
        pixels = channels_last(image, channel_axis)
        with _threads.using(workers, progress):
            if sigma is None:
                sigma = estimate_sigma(pixels, channel_axis=-1)
            sigma = number(sigma, "sigma", allow_zero=True)
            scale = Scale.of(pixels, sigma, data_range)
            result: Array = pixels.astype(result_dtype(pixels), order="C")
            if sigma > _NEGLIGIBLE * scale.span:
                for tile in _threads.tracked(
                    tiles(pixels.shape[:-1], self.halo, self.tile_pixels), "tiles"
                ):
                    noisy = scale.to_unit(pixels[tile.outer])
                    # Adding only the change keeps the digits that float32 could not carry.
                    change = self._padded_run(noisy, sigma / scale.span) - noisy
                    result[tile.inner] += change[tile.kept] * np.float64(scale.span)
        return caller_axes(result, channel_axis)

    def _padded_run(self, noisy: Array, sigma: float) -> Array:
        shape = noisy.shape
        padding = [(0, max(0, self.min_size - n)) for n in shape[:-1]]
        if len(padding) == 3 and not self.pad_depth:
            padding[int(np.argmin(shape[:-1]))] = (0, 0)
        if np.any(padding):
            noisy = np.pad(noisy, [*padding, (0, 0)], "symmetric")
        if (noisy == noisy[(0,) * (noisy.ndim - 1)]).all():
            return noisy[tuple(map(slice, shape))]
        return self.run(noisy, sigma)[tuple(map(slice, shape))]
