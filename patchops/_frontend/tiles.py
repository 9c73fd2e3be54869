"""Overlapping tiles, which bound the memory that a large image needs."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

TILE_PIXELS = 2_500_000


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
