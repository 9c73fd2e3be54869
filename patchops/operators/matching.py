"""Block matching: the search for each reference patch's nearest neighbours in a window."""

import math

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops._runtime.simd import aligned_empty
from patchops._runtime.simd_blocks import BLOCK, SCALARS, WIDTH
from patchops.operators._matching_kernels import SPAN, match_blocks
from patchops.operators.boxes import box_sums
from patchops.operators.motion import followed

# Far too small to change a match, but it orders the exact ties of a flat region by nearness.
_TIE_BREAK = 1e-12


def most_matches(shape: tuple[int, ...], extent: tuple[int, ...], radii: tuple[int, ...]) -> int:
    """Return how many patches the smallest search window holds."""
    return math.prod(min(r, n - p) + 1 for n, p, r in zip(shape, extent, radii, strict=True))


def match(
    grey: Array,
    extent: tuple[int, ...],
    grid: Array,
    radii: tuple[int, ...],
    count: int,
    slope: float,
    motion: Array | None = None,
) -> Array:
    """Return the flat positions of each reference's `count` nearest patches, one row a reference.

    `grid` holds the references' positions along its last axis, laid out as they lie in the image.
    `slope` is added to the mean squared difference for each squared pixel of distance. In each frame,
    the search is centred where `motion` has carried the reference.
    """
    lead = 3 - grey.ndim
    shape, extent = (1,) * lead + grey.shape, (1,) * lead + extent
    last = np.subtract(shape, extent)
    reach = np.minimum((0,) * lead + radii, last)
    guide = np.pad(grey.reshape(shape), ((0, 0), (0, BLOCK), (0, WIDTH)))
    taps = np.ravel_multi_index(tuple(np.indices(extent).reshape(3, -1)), guide.shape)

    members = _blocks(grid)
    corners = members[..., 1:].transpose(1, 0, 2).copy()
    first = np.maximum(corners.min(0) - reach, 0)
    sides = np.minimum(corners.max(0) + reach, last) - first + 1
    shifts = np.zeros((len(first), sides[:, 0].max(), 2), np.int64)
    if motion is not None:
        own = corners.mean(0) + np.subtract(extent, 1) / 2
        paths = followed(motion, shape, own, corners[0, :, 0], first[:, 0], shifts.shape[1])
        room = (last - first - sides + 1)[:, None, 1:]
        shifts[...] = np.rint(paths).clip(-first[:, None, 1:], room)
    sides += -sides % (1, BLOCK, WIDTH)
    windows, area = np.hstack([first, sides]), int(sides.prod(1).max())
    margins = np.maximum(corners - first, first + sides - corners).max(0).max(0)
    bias = _bias(reach, margins, _TIE_BREAK + slope * math.prod(extent))
    sums, norms = box_sums(grey.reshape(shape) ** 2, extent), np.full_like(guide, np.inf)
    norms[tuple(map(slice, sums.shape))] = sums
    out = np.empty((grid[..., 0].size, count), np.int64)

    def work(part: slice) -> None:
        distances = aligned_empty((SCALARS, area + -area % SPAN), np.float32)
        match_blocks(
            guide, norms, taps, bias, members[part], windows[part], shifts[part], distances, out
        )

    threads.for_each(work, threads.chunks(len(members), 1, 256), "matching")
    return out


def _blocks(grid: Array) -> Array:
    """Return (m, z, y, x) for each of the references in each square of four, repeated at the edges."""
    table = np.zeros((grid[..., 0].size, 4), np.int64)
    table[:, 0], table[:, -grid.shape[-1] :] = np.arange(len(table)), grid.reshape(len(table), -1)
    numbers = table[:, 0].reshape((1,) * (4 - grid.ndim) + grid.shape[:-1])
    tall = min(2, numbers.shape[1])
    wide = SCALARS // tall
    spare = (0, 0), (0, -numbers.shape[1] % tall), (0, -numbers.shape[2] % wide)
    numbers = np.pad(numbers, spare, "edge")
    squares = numbers.reshape(-1, tall, numbers.shape[2] // wide, wide).swapaxes(1, 2)
    return table.take(squares.reshape(-1, SCALARS), axis=0)


def _bias(reach: Array, margins: Array, slope: float) -> Array:
    """Return the cost of each step up to `margins`: a parabola within `reach`, and else infinite."""
    lines = [np.arange(-n, n + 1) for n in margins]
    costs = [np.where(abs(a) > r, np.inf, slope * a**2) for a, r in zip(lines, reach, strict=True)]
    bias = np.asarray(sum(np.ix_(*costs)), np.float32)
    bias[tuple(margins)] = -1e9  # A reference comes first in its own group.
    return bias
