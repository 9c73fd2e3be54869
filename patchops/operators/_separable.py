"""A separable transform of many patches, with one patch in each lane of a vector."""

import math

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import kernel
from patchops._runtime.simd import (
    LANES,
    TILE_ROWS,
    add_outer,
    aligned_empty,
    fma,
    load,
    loader,
    splatter,
    store,
    store_tile,
    zero_tile,
)
from patchops._runtime.small_algebra import exchange_lanes

_load_row, _splat_row = loader(8), splatter(8)


def apply_separable(patches: Array, factors: list[Array]) -> Array:
    """Return ``patches @ kron(*factors).T``, for real rows of at least `LANES` values."""
    if [len(factor) for factor in factors] == [8, 8]:
        out, (down, across) = np.empty(patches.shape, patches.dtype), factors
        both = np.array([down, across.T], patches.dtype, order="C")
        _transform_8x8(np.require(patches, requirements=["C", "W"]), both, out)
        return out
    sides, count = np.array([len(factor) for factor in factors]), len(patches)
    tables = np.zeros((len(sides), sides.max(), sides.max() + TILE_ROWS), patches.dtype)
    for table, factor in zip(tables, factors, strict=True):
        table[: len(factor), : len(factor)] = factor.T
    if count % LANES:
        patches = np.pad(patches, ((0, -count % LANES), (0, 0)))
    out = np.empty(patches.shape, patches.dtype)
    stacks = aligned_empty((2, 1, math.prod(sides) + TILE_ROWS, LANES), patches.dtype)
    _transform(np.require(patches, requirements=["C", "W"]), tables, sides, *stacks, out)
    return out[:count]


@kernel
def _transform(patches: Array, tables: Array, sides: Array, x: Array, y: Array, out: Array) -> None:
    """Each pass transforms the first axis and makes it the last, so all passes restore the order."""
    pitch = tables.shape[2]
    for first in range(0, len(patches), LANES):
        exchange_lanes(patches, first, x, True)
        for axis in range(len(sides)):
            side, table = sides[axis], axis * tables.shape[1] * pitch
            rest = patches.shape[1] // side
            for r in range(rest):
                for k in range(0, side, TILE_ROWS):  # A tile's spill is written over by the next r.
                    tile = zero_tile(x)
                    for j in range(side):
                        values = load(x, (j * rest + r) * LANES)
                        tile = add_outer(tile, tables, table + j * pitch + k, 1, values)
                    store_tile(y, (r * side + k) * LANES, LANES, tile)
            x, y = y, x
        exchange_lanes(out, first, x, False)


@kernel
def _transform_8x8(patches: Array, factors: Array, out: Array) -> None:
    """Set each patch X to ``factors[0] @ X @ factors[1]``. Its rows are vectors as they lie."""
    for first in range(0, len(patches), 16):  # A pass finds its input stored well before.
        ends = 64 * first, 64 * min(first + 16, len(patches))
        for at in range(ends[0], ends[1], 64):
            for i in range(0, 64, 8):
                row = _splat_row(out, -0.0)
                for j in range(8):
                    row = fma(factors.flat[i + j], _load_row(patches, at + 8 * j), row)
                store(out, at + i, row)
        for at in range(ends[0], ends[1], 8):
            row = _splat_row(out, -0.0)
            for j in range(8):
                row = fma(out.flat[at + j], _load_row(factors, 64 + 8 * j), row)
            store(out, at, row)
