"""Groups of similar patches for an image in unit scale, whatever its shape."""

from dataclasses import dataclass

import numpy as np

from patchops._runtime.checks import Array, Seed
from patchops.operators.groups import GroupExtraction
from patchops.operators.matching import most_matches


@dataclass(frozen=True)
class Grouping:
    """Sizes for a 2-D image. Signals and volumes get patches and windows of like content."""

    patch: int
    count: int
    radius: int
    stride: int

    def match(
        self, guide: Array, jitter: Seed | None = None, locality: float = 0.0
    ) -> GroupExtraction:
        """Group the patches of `guide`, which has its channels last."""
        shape = guide.shape[:-1]
        side, radius, stride = self.patch, self.radius, self.stride
        if len(shape) == 1:
            side, radius = 3 * side, 10 * radius
        elif len(shape) == 3:
            side, radius, stride = round(side ** (2 / 3) + 0.4), round(radius**0.5), min(stride, 3)
        extent, radii = tuple(min(side, n) for n in shape), (radius,) * len(shape)
        return GroupExtraction(
            guide,
            extent,
            group_size=min(self.count, most_matches(shape, extent, radii)),
            search_radius=radii,
            stride=np.minimum(stride, extent).tolist(),
            jitter=jitter,
            channel_axis=-1,
            locality=locality,
        )
