"""An inverse problem whose data term is any smooth function, in unit scale."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._frontend.channel_scale import ChannelScale
from patchops._frontend.scale import Scale
from patchops._runtime.checks import Array, caller_axes, channels_last, method_axes
from patchops.formulations.scales import Scales
from patchops.formulations.smooth_terms import SmoothTerm
from solvers import SmoothFunction


@dataclass(frozen=True)
class SmoothProblem:
    """The caller's `term`, about an image u in unit scale. The rest is as for a `Problem`."""

    term: SmoothTerm
    start: Array
    scale: ChannelScale
    limits: tuple[Any, Any]
    channel_axis: int | None
    level: float
    picture: tuple[slice, ...] = ()

    @classmethod
    def of(
        cls, term: SmoothTerm, limits: Any, channel_axis: int | None, data_range: float | None
    ) -> Self:
        """Take the scale from the term's start, and the noise from its curvature there."""
        channels_last(term.start.real, channel_axis, "The image")
        start, noise = method_axes(term.start, channel_axis), Scales.near(term.f, term.start).noise
        parts = np.concatenate([start.real, start.imag], -1) if np.iscomplexobj(start) else start
        shared = Scale.of(parts, noise, data_range)
        unit = (start - shared.centre) / shared.span
        return cls(term, unit, ChannelScale.of(shared), limits, channel_axis, noise / shared.span)

    @property
    def operator_axis(self) -> int | None:
        """Where the term has the channels."""
        return self.channel_axis

    @functools.cached_property
    def f(self) -> SmoothFunction:
        """The term, as a function of the flat operand."""
        f, scale = self.term.f, self.scale
        return SmoothFunction(
            lambda u: f(scale.from_unit(u)),
            lambda u: scale.spans * f._gradient(scale.from_unit(u)),
        )

    def widened(self, factor: float) -> Self:
        """Return the same problem, for an image whose range is `factor` times as wide."""
        scale = self.scale.widened(factor)
        return replace(self, start=self.start / factor, scale=scale, level=self.level / factor)

    def operand(self, image: Array) -> Array:
        """Return an image that has its channels last in the axes that the term takes."""
        return np.ascontiguousarray(caller_axes(image, self.channel_axis))
