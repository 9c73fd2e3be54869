"""Groups of similar patches for an image in unit scale, whatever its shape."""

from dataclasses import dataclass

import numpy as np

from patchops._runtime.checks import Array, Seed
from patchops.operators.groups import GroupExtraction
from patchops.operators.matching import most_matches

# In a series, a patch spans so many frames, and is sought in so many before and after.
_FRAMES, _FRAME_RADIUS = 2, 6


@dataclass(frozen=True)
class Grouping:
    """Sizes for a 2-D image. Signals and volumes get patches and windows of like content."""

    patch: int
    count: int
    radius: int
    stride: int

    def match(
        self,
        guide: Array,
        jitter: Seed | None = None,
        locality: float = 0.0,
        motion: Array | None = None,
    ) -> GroupExtraction:
        """Group the patches of `guide`, which has its channels last. With `motion`, it is a series."""
        shape = tuple(guide.shape[:-1])
        side, radius, stride = self.patch, self.radius, self.stride
        if len(shape) == 1:
            side, radius = 3 * side, 10 * radius
        elif motion is not None:
            radius = round(radius**0.5)
        elif len(shape) == 3:
            side, radius, stride = round(side ** (2 / 3) + 0.4), round(radius**0.5), min(stride, 3)
        extent, radii = tuple(min(side, n) for n in shape), (radius,) * len(shape)
        strides = np.minimum(stride, extent).tolist()
        if motion is not None:
            extent, radii = (_FRAMES, *extent[1:]), (_FRAME_RADIUS, *radii[1:])
            strides[0] = 1
        return GroupExtraction(
            guide,
            extent,
            group_size=min(self.count, most_matches(shape, extent, radii)),
            search_radius=radii,
            stride=strides,
            jitter=jitter,
            channel_axis=-1,
            locality=locality,
            motion=motion,
        )
