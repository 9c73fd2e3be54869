"""A scale for each channel, for when one would drown the others."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._frontend.scale import Scale
from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel

# Colours of one scene differ by less than this, and a joint prior needs them on one scale.
_UNLIKE = 4.0


@dataclass(frozen=True)
class ChannelScale:
    """``(value - centres) / spans``, with one entry for all channels or one each.

    A prior is told of the `shared` scale.
    """

    shared: Scale
    centres: Array
    spans: Array

    @classmethod
    def of(cls, shared: Scale, pixels: Array | None = None, noise: Any = 0.0) -> Self:
        """Measure each channel of `pixels`, if they are given; keep the results if they are unlike."""
        alike = cls(shared, np.array([shared.centre]), np.array([shared.span]))
        if pixels is None or pixels.shape[-1] == 1 or shared.stated:
            return alike
        channels = range(pixels.shape[-1])
        if isinstance(noise, NoiseModel):
            middle = np.array([pixels[..., c].mean(dtype=np.float64) for c in channels])
            noise = np.sqrt(noise.variance(middle))
        levels = np.broadcast_to(noise, pixels.shape)
        each = [Scale.of(pixels[..., [c]], levels[..., c], None) for c in channels]
        spans = np.array([scale.span for scale in each])
        blank = np.array([np.ptp(pixels[..., c]) == 0 for c in channels])
        spans[blank] = shared.span
        if shared.span < _UNLIKE * spans.min():
            return alike
        return cls(shared, np.array([scale.centre for scale in each]), spans)

    def widened(self, factor: float) -> Self:
        """Return the scale whose spans are `factor` times as wide."""
        shared = replace(self.shared, span=self.shared.span * factor)
        return replace(self, shared=shared, spans=self.spans * factor)

    def to_unit(self, values: Any, limit: float = np.inf) -> Array:
        """Return values with channels last in unit scale, clipped at `limit`."""
        unit = np.subtract(values, self.centres, dtype=np.float64, order="C") / self.spans
        return unit.clip(-limit, limit, out=unit).astype(np.float32)

    def from_unit(self, unit: Array) -> Array:
        """Undo `to_unit`, in double precision."""
        return unit * self.spans + self.centres
