"""A cascade's shape, and where the patches of each round lie."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.arrays import AnyArray
from patchops._runtime.checks import Array
from patchops.operators.extraction import PatchExtraction

# Round k shifts its grid by row k, in quarters of the stride, so that no seam is met twice running.
_SHIFTS = np.array([[0, 0, 0], [2, 2, 2], [3, 1, 3], [1, 3, 1], [2, 0, 2], [0, 2, 0]])


@dataclass(frozen=True)
class Design:
    """A cascade's shape. Round k works on means over blocks of ``scales[k]`` pixels a side.

    The estimate starts at the last of `n_pilots` earlier results, or at the noisy image if there are
    none. Each round sees it, and its difference from the noisy image and from the other pilots.
    """

    extent: tuple[int, ...]
    channels: int
    scales: tuple[int, ...]
    n_pilots: int = 0

    @property
    def least_side(self) -> int:
        """The shortest side that every round can work on."""
        return max(self.extent) * max(self.scales)

    @property
    def patch_size(self) -> int:
        """How many values a patch holds."""
        return math.prod(self.extent) * self.channels

    def n_guides(self, k: int) -> int:
        """Return how many differences round k sees. Before any change, there is none."""
        return self.n_pilots or int(k > 0)

    def gain(self, k: int) -> float:
        """Return by how much the block means of round k lower the noise."""
        return self.scales[k] ** (len(self.extent) / 2)

    def corners(self, k: int, sides: Sequence[int]) -> list[Array]:
        """Return where the half-overlapping patches of round k start along each reduced axis."""
        lines, shifts = [], _SHIFTS[k % len(_SHIFTS), -len(sides) :]
        for n, side, shift in zip(sides, self.extent, shifts, strict=True):
            stride, last = max(side // 2, 1), n // self.scales[k] - 1 - side // 2
            first = shift * stride // 4 - side // 2
            lines.append(np.arange(first, last + 2, stride).clip(None, last))
        return lines

    def patches(self, k: int, shape: tuple[int, ...]) -> PatchExtraction:
        """Return P of round k. `shape` is that of a stack with channels last, before it is reduced."""
        count, *sides, channels = shape
        lines = np.meshgrid(np.arange(count), *self.corners(k, sides), indexing="ij")
        return PatchExtraction(
            (count, *(n // self.scales[k] for n in sides), channels),
            (1, *self.extent),
            boundary="reflect",
            channel_axis=-1,
            positions=np.stack(lines, -1).reshape(-1, len(lines)),
        )

    def nearest(self, k: int, sides: Sequence[int]) -> list[Array]:
        """Return, along each axis, the patch of round k - 1 that is nearest to each of round k."""

        def centres(k: int) -> list[Array]:
            lines = zip(self.corners(k, sides), self.extent, strict=True)
            return [self.scales[k] * (line + side / 2) for line, side in lines]

        pairs = zip(centres(k), centres(k - 1), strict=True)
        return [np.searchsorted((last[1:] + last[:-1]) / 2, line) for line, last in pairs]


def flat_indices(lines: Sequence[Array], counts: Sequence[int]) -> Array:
    """Return a table of flat indices in a grid, from one table for each axis.

    Its rows run over the rows of all `lines`, and its columns over their columns. Indices that lie
    outside the grid move to its edge.
    """
    table = np.zeros((1, 1), np.int64)
    for line, count in zip(lines, counts, strict=True):
        inside = line.reshape(len(line), -1).clip(0, count - 1)
        table = count * table[:, None, :, None] + inside[:, None]
        table = table.reshape(len(table) * len(line), -1)
    return table


class Grid(NamedTuple):
    """The index tables of one round on one image, on the device that the image is on."""

    counts: tuple[int, ...]  # Patches along each axis.
    pixels: AnyArray  # The pixel that each entry of P x copies.
    shares: AnyArray  # One over the patches that cover each pixel.
    nearest: AnyArray  # The nearest patch of the last round.


@functools.lru_cache(maxsize=16)
def grids(design: Design, sides: tuple[int, ...], xp: Any, dtype: Any, device: Any) -> list[Grid]:
    """Return the tables of every round."""
    found: list[Grid] = []
    for k in range(len(design.scales)):
        pixels = design.patches(k, (1, *sides, design.channels))._layout.pixel_indices()
        nearest = flat_indices(design.nearest(k, sides), found[-1].counts) if k else pixels[:0]
        found.append(
            Grid(
                tuple(map(len, design.corners(k, sides))),
                xp.asarray(pixels, device=device),
                xp.asarray(1 / np.bincount(pixels), dtype=dtype, device=device),
                xp.asarray(nearest.ravel(), device=device),
            )
        )
    return found
