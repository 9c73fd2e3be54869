"""The map from a caller's units to unit scale, where mid-grey is 0 and the range is 1."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array, number
from patchops.noise.model import NoiseModel
from patchops.operators.intensity import intensity_bounds
from patchops.solvers import cast, is_tensor

# Values further than this many ranges from mid-grey would swamp float32 sums. Denoisers see them
# clipped, and the excess is added back.
_OUTLIER = 16.0
# Colours of one scene differ in range by less than this, and a joint prior needs them on one scale.
_UNLIKE = 4


@dataclass(frozen=True)
class Scale:
    """The map ``(value - centre) / span`` from a caller's units to a method's.

    The span was measured, unless the caller `stated` it. Channels that are best restored `apart` have
    a scale each.
    """

    centre: float
    span: float
    stated: bool = False
    apart: tuple["Scale", ...] = ()

    @classmethod
    def of(cls, pixels: Array, noise: Any, data_range: float | None) -> Self:
        """Measure an image with channels last, given its noise as a number, a map or a model."""
        low, high = intensity_bounds(pixels)
        centre = (low + high) / 2
        if data_range is not None:
            return cls(centre, number(data_range, "data_range"), stated=True)
        return cls(centre, max(high - low, 2 * noise_level(noise, centre)) or 1.0)

    def by_channel(self, pixels: Array, noise: Any) -> Self:
        """Give each channel its own scale, if their ranges are so unlike that one would drown another."""
        channels = range(pixels.shape[-1])
        if len(channels) == 1 or self.stated:
            return self
        if isinstance(noise, NoiseModel):
            noise = np.sqrt(noise.variance(pixels.mean(tuple(range(pixels.ndim - 1)), np.float64)))
        levels = np.broadcast_to(noise, pixels.shape)
        each = [Scale.of(pixels[..., [c]], levels[..., c], None) for c in channels]
        each = [
            s if np.ptp(pixels[..., c]) else replace(s, span=self.span) for c, s in enumerate(each)
        ]
        unlike = self.span >= _UNLIKE * min(scale.span for scale in each)
        return replace(self, apart=tuple(each)) if unlike else self

    @property
    def centres(self) -> Array:
        """The centre for all channels, or for each."""
        return np.array([scale.centre for scale in self.apart or (self,)])

    @property
    def spans(self) -> Array:
        """The span for all channels, or for each."""
        return np.array([scale.span for scale in self.apart or (self,)])

    def widened(self, factor: float) -> Self:
        """Return the scale whose spans are `factor` times as wide."""
        apart = tuple(scale.widened(factor) for scale in self.apart)
        return replace(self, span=self.span * factor, apart=apart)

    def over(self, factor: float) -> Self:
        """Return the scale of the values divided by `factor`."""
        apart = tuple(scale.over(factor) for scale in self.apart)
        return replace(self, centre=self.centre / factor, span=self.span / abs(factor), apart=apart)

    def without_outliers(self, values: Array, limit: float = _OUTLIER) -> Array:
        """Return `values` in their own units, clipped as `to_unit` clips them."""
        reach = limit * self.span
        return values.astype(np.float64).clip(self.centre - reach, self.centre + reach)

    def to_unit(self, values: Any, limit: float = _OUTLIER) -> Array:
        """Return values with channels last as a method sees them."""
        if is_tensor(values):
            return ((values - cast(self.centres, values)) / cast(self.spans, values)).clip(
                -limit, limit
            )
        unit = np.subtract(values, self.centres, dtype=np.float64, order="C")
        unit /= self.spans
        return unit.clip(-limit, limit, out=unit).astype(np.float32)

    def from_unit(self, unit: Array) -> Array:
        """Undo `to_unit`: in double precision, unless it is a tensor."""
        if is_tensor(unit):
            return unit * cast(self.spans, unit) + cast(self.centres, unit)
        return unit * self.spans + self.centres

    def is_clipped(self, unit: Array) -> Array:
        """Tell which values `to_unit` has clipped."""
        return abs(unit) >= _OUTLIER


def noise_level(noise: Any, intensity: float) -> float:
    """Return the typical deviation of a level, a map, or a model at this intensity."""
    return float(noise.sigma(intensity).mean()) if isinstance(noise, NoiseModel) else typical(noise)


def typical(levels: Any) -> float:
    """Return the median of a level, or of a sample of a map of levels."""
    return float(np.median(np.asarray(levels).flat[:: 1 + 2 * (np.size(levels) // 100_000)]))


def result_dtype(pixels: Array) -> type:
    """Return float32, unless that would lose digits of `pixels`."""
    if pixels.dtype.kind in "fc":
        return np.float64 if pixels.real.dtype.itemsize > 4 else np.float32
    wide = pixels.dtype.itemsize > 2 and max(int(pixels.max()), -int(pixels.min())) > 2**24
    return np.float64 if wide else np.float32
