"""Overlapping tiles, which bound the memory that a large image needs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

TILE_PIXELS = 2_500_000
# A call of a denoiser costs as much as this many more pixels would.
_SET_UP_PIXELS = 5000


class Tile(NamedTuple):
    """A region to process, the part of it to keep, and where that part belongs."""

    outer: tuple[slice, ...]
    kept: tuple[slice, ...]
    inner: tuple[slice, ...]


class Cuts(NamedTuple):
    """For each axis: a good length for a chunk, and its halo."""

    sides: tuple[int, ...]
    halos: tuple[int, ...]


def tiles(shape: tuple[int, ...], halo: int, limit: int | None = None) -> list[Tile]:
    """Cover an image with channels last by equal tiles of at most `limit` pixels, each with a halo."""
    shape, limit = shape[:-1], limit or (TILE_PIXELS if shape[-1] == 1 else TILE_PIXELS // 4)
    counts = [1] * len(shape)
    while math.prod(sides := [n / count for n, count in zip(shape, counts, strict=True)]) > limit:
        counts[int(np.argmax(sides))] += 1
    return tiles_of(shape, counts, [halo] * len(shape))


def tiles_of(shape: Sequence[int], counts: Sequence[int], halos: Sequence[int]) -> list[Tile]:
    """Cut each axis into so many equal parts, with its own halo."""
    per_axis = []
    for n, count, halo in zip(shape, counts, halos, strict=True):
        spans = []
        for start, stop in itertools.pairwise(n * i // count for i in range(count + 1)):
            first = max(0, start - halo)
            spans.append(
                (slice(first, stop + halo), slice(start - first, stop - first), slice(start, stop))
            )
        per_axis.append(spans)
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*per_axis)]


def windows_around(marked: Any, halo: int | None) -> list[tuple[slice, ...]]:
    """Return boxes that hold each marked pixel with its halo; or the whole image, if that is no dearer."""
    whole = [(slice(None),) * marked.ndim]
    if halo is None:
        return whole
    cell, cells = max(halo // 2, 1), marked
    for axis in range(marked.ndim):
        cells = np.logical_or.reduceat(cells, np.arange(0, marked.shape[axis], cell), axis)
    near = scipy.ndimage.maximum_filter(cells, 5, mode="constant")
    boxes = scipy.ndimage.find_objects(scipy.ndimage.label(near)[0])
    boxes = [tuple(slice(cell * s.start, cell * s.stop) for s in box) for box in boxes]
    cost = sum(marked[box].size + _SET_UP_PIXELS for box in boxes)
    return boxes if cost < 0.8 * (marked.size + _SET_UP_PIXELS) else whole


def inside(box: tuple[slice, ...], shape: Sequence[int], halo: int | None) -> tuple[slice, ...]:
    """Return the part of such a box that has its whole halo, or the image's own edge."""
    reach = 2 * max((halo or 0) // 2, 1)
    return tuple(
        slice(reach if s.start else 0, -reach if s.stop and s.stop < n else None)
        for s, n in zip(box, shape, strict=False)
    )
