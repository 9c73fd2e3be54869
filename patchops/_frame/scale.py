"""The way into and out of every restoration function.

Methods see float32 with channels last and a range of about 1. Callers get their own units, axes
and precision back.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array, caller_axes, finite, method_axes, number
from patchops.noise.model import NoiseModel
from patchops.operators.intensity import intensity_bounds

# Values further than this many ranges from mid-grey would swamp float32 sums. Denoisers see them
# clipped, and the excess is added back.
_OUTLIER = 16.0


@dataclass(frozen=True)
class Scale:
    """The map ``(value - centre) / span`` from a caller's units to a method's."""

    centre: float
    span: float

    @classmethod
    def of(cls, pixels: Array, noise: Any, data_range: float | None) -> Self:
        """Measure an image with channels last, given its noise as a number, a map or a model.

        A piece gets its whole array's scale as `data_range`.
        """
        if isinstance(data_range, cls):
            return data_range
        low, high = intensity_bounds(pixels)
        centre = (low + high) / 2
        if data_range is not None:
            return cls(centre, number(data_range, "data_range"))
        sigma = np.mean(noise.sigma(centre) if isinstance(noise, NoiseModel) else noise)
        return cls(centre, max(high - low, 2 * float(sigma)) or 1.0)

    def without_outliers(self, values: Array) -> Array:
        """Return `values` in their own units, clipped as `to_unit` clips them."""
        reach = _OUTLIER * self.span
        return values.astype(np.float64).clip(self.centre - reach, self.centre + reach)

    def to_unit(self, values: Array, limit: float = _OUTLIER) -> Array:
        """Return `values` as a method sees them."""
        unit = np.subtract(values, self.centre, dtype=np.float64, order="C")
        unit /= self.span
        return unit.clip(-limit, limit, out=unit).astype(np.float32)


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


def mirrored_out(image: Array, side: int, depth_too: bool) -> Array:
    """Mirror an image with channels last until its axes reach `side`; a volume's shortest on request."""
    padding = [(0, max(0, side - n)) for n in image.shape[:-1]]
    if len(padding) == 3 and not depth_too:
        padding[int(np.argmin(image.shape[:-1]))] = (0, 0)
    return np.pad(image, [*padding, (0, 0)], "symmetric") if np.any(padding) else image


def levels_last(sigma: Any, pixels: Array, channel_axis: int | None) -> Any:
    """Return a caller's sigma as a float, or as a map with channels last, like `pixels`."""
    levels = noise_map(sigma, caller_axes(pixels, channel_axis).shape, channel_axis)
    return method_axes(levels, channel_axis) if np.ndim(levels) else levels
