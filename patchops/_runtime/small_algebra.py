"""Products and transposes inside kernels, on operands too small to repay a call to BLAS."""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel
from patchops._runtime.registers import REGISTERS
from patchops._runtime.simd import LANES, TILE_ROWS, add_outer, load, store_tile, zero_tile
from patchops._runtime.simd_blocks import WIDTH, transpose

# Two tiles side by side share their loads of `a`, which is a fifth faster if both stay in registers.
_ROOM_FOR_TWO = REGISTERS.number * WIDTH > 2 * TILE_ROWS * LANES


@kernel
def multiply(
    a: Array, transposed: bool, b: Array, out: Array, rows: int, length: int, columns: int
) -> None:
    """Set ``out[:rows, :columns]`` to the leading part of ``a @ b``, or of ``a.T @ b``.

    It works in whole tiles, so the arrays need room for `rows` and `columns` rounded up to those.
    """
    down, along = (1, a.shape[1]) if transposed else (a.shape[1], 1)
    paired = columns - columns % (2 * LANES) if _ROOM_FOR_TWO else 0
    for i in range(0, rows, TILE_ROWS):
        for j in range(0, paired, 2 * LANES):
            tile, other = zero_tile(a), zero_tile(a)
            for k in range(length):
                in_a, in_b = i * down + k * along, k * b.shape[1] + j
                tile = add_outer(tile, a, in_a, down, load(b, in_b))
                other = add_outer(other, a, in_a, down, load(b, in_b + LANES))
            store_tile(out, i * out.shape[1] + j, out.shape[1], tile)
            store_tile(out, i * out.shape[1] + j + LANES, out.shape[1], other)
        for j in range(paired, columns, LANES):
            tile = zero_tile(a)
            for k in range(length):
                tile = add_outer(tile, a, i * down + k * along, down, load(b, k * b.shape[1] + j))
            store_tile(out, i * out.shape[1] + j, out.shape[1], tile)


@inner
def product(a: Array, b: Array, out: Array) -> None:
    """Set ``out = a @ b``. BLAS would pack b anew for a few rows, so it gets only ragged shapes.

    It also gets all the work where registers are narrow, since it may know of a matrix unit.
    """
    if WIDTH >= 8 and len(a) % TILE_ROWS == 0 and b.shape[1] % LANES == 0:
        multiply(a, False, b, out, len(a), len(b), b.shape[1])
    else:
        np.dot(a, b, out)


@inner
def exchange_lanes(rows: Array, first: int, lanes: Array, inward: bool) -> None:
    """Copy a row for each lane, from `first` on, into the lanes of a stack; or back."""
    length, count = rows.shape[1], lanes.shape[-1]
    for lane in range(0, count, WIDTH):
        for start in range(0, length, WIDTH):
            at = min(start, length - WIDTH)
            in_rows, in_lanes = (first + lane) * length + at, at * count + lane
            if inward:
                transpose(rows, in_rows, length, lanes, in_lanes, count)
            else:
                transpose(lanes, in_lanes, count, rows, in_rows, length)
