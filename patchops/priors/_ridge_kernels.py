"""Ridge filters for many groups, with one group in each lane of a vector.

Batched LAPACK spends most of its time on calls and on matrix edges. With a group a lane, the plain
triangular algorithms run on full vectors. Matrices here are (rows, columns, WIDTH), with room
for whole blocks.
"""

from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inline, inner, kernel
from patchops._runtime.simd import fma, store
from patchops._runtime.simd_blocks import BLOCK, WIDTH, add_products, store_block, zero_block
from patchops._runtime.simd_blocks import load_register as load
from patchops._runtime.simd_blocks import splat_register as splat
from patchops._runtime.simd_math import maximum, sqrt
from patchops._runtime.small_algebra import exchange_lanes, transpose


@kernel
def ridge_filter(
    groups: Array,
    pilots: Array,
    count: int,
    size: int,
    across_patches: bool,
    ridges: Array,
    x: Array,
    y: Array,
    factor: Array,
    upper: Array,
    out: Array,
    leaks: Array,
) -> None:
    """Filter groups of `count` patches, a multiple of WIDTH of them, about their mean patch.

    With X the centred pilot, ``T = I - ridge · (X Xᵀ + ridge · I)⁻¹`` acts across the patches, or
    the same of Xᵀ acts across the pixels. `leaks` gets the squared norm of each row of T.
    """
    pitch, side = x.shape[1] * WIDTH, factor.shape[1] * WIDTH
    means = (len(y) - 1) * pitch
    if across_patches:
        order, length, down, along = count, size, pitch, WIDTH
        left, left_step, right, right_step, right_inner = factor, side, y, WIDTH, pitch
    else:
        order, length, down, along = size, count, WIDTH, pitch
        left, left_step, right, right_step, right_inner = y, pitch, factor, side, WIDTH

    for first in range(0, len(groups), WIDTH):
        _exchange(pilots, first, x, size, True)
        _exchange(groups, first, y, size, True)
        _centre(y, count, y if across_patches else x, means)
        _centre(x, count, x, means)
        shift = _gram(x, order, length, down, along, load(ridges, first), factor)
        _invert(factor, upper)

        for i in range(order):
            total = splat(x, 0)
            for j in range(order):
                entry = splat(x, i == j) - shift * load(factor, i * side + j * WIDTH)
                store(factor, i * side + j * WIDTH, entry)
                total = fma(entry, entry, total)
            store(leaks, first * order + i * WIDTH, total)

        # The last block of pixels spills into the next patch, so it goes first and is written over.
        for j in range((size - 1) // BLOCK * BLOCK, -1, -BLOCK):
            for i in range(0, count, BLOCK):
                block = zero_block(x)
                for k in range(order):
                    a, b = i * left_step + k * WIDTH, j * right_step + k * right_inner
                    block = add_products(block, left, a, left_step, right, b, right_step)
                store_block(x, i * pitch + j * WIDTH, pitch, WIDTH, block)
        for row in range(0, count * pitch, pitch):
            for at in range(0, pitch, WIDTH):
                store(x, row + at, load(x, row + at) + load(y, means + at))
        _exchange(out, first, x, size, False)


@inner
def _exchange(rows: Array, first: int, stack: Array, size: int, inward: bool) -> None:
    """Do `exchange_lanes` for a stack that may leave a gap after each patch of whole vectors."""
    length, pitch = rows.shape[1], stack.shape[1]
    if pitch == size:
        exchange_lanes(rows, first, stack, inward)
        return
    for patch in range(length // size):
        for at in range(0, size, WIDTH):
            in_rows, in_stack = first * length + patch * size + at, (patch * pitch + at) * WIDTH
            if inward:
                transpose(rows, in_rows, length, stack, in_stack, WIDTH)
            else:
                transpose(stack, in_stack, WIDTH, rows, in_rows, length)


@inner
def _centre(stack: Array, count: int, source: Array, last: int) -> None:
    """Subtract the mean patch of `source` from a stack, which keeps that mean from `last` on."""
    pitch, share = stack.shape[1] * WIDTH, splat(stack, 1 / count)
    for at in range(0, pitch, WIDTH):
        store(stack, last + at, splat(stack, 0))
    for row in range(0, count * pitch, pitch):
        for at in range(0, pitch, WIDTH):
            store(stack, last + at, fma(share, load(source, row + at), load(stack, last + at)))
    for row in range(0, count * pitch, pitch):
        for at in range(0, pitch, WIDTH):
            store(stack, row + at, load(stack, row + at) - load(stack, last + at))


@inner
def _gram(x: Array, order: int, length: int, down: int, along: int, ridge: Any, out: Array) -> Any:
    """Set the lower blocks of `out` to ``X Xᵀ + shift · I``, with X padded by zeros; return the shift.

    It is `ridge`, unless that is too small for the factorisation to survive rounding.
    """
    side, trace = out.shape[1] * WIDTH, splat(x, 0)
    for i in range(0, order, BLOCK):
        for j in range(0, i + 1, BLOCK):
            block = zero_block(x)
            for at in range(0, length * along, along):
                block = add_products(block, x, i * down + at, down, x, j * down + at, down)
            store_block(out, i * side + j * WIDTH, side, WIDTH, block)
    for at in range(order * side, len(out) * side, WIDTH):
        store(out, at, trace)
    for at in range(0, len(out) * side, side + WIDTH):
        trace += load(out, at)
    shift = maximum(trace * (8 * np.finfo(x.dtype).eps), ridge)
    for at in range(0, len(out) * side, side + WIDTH):
        store(out, at, load(out, at) + shift)
    return shift


@inner
def _invert(matrix: Array, upper: Array) -> None:
    """Invert in place, by way of the Cholesky factor L and of ``upper = L⁻ᵀ``.

    Row i of `upper` solves ``u Lᵀ = e_i``, just as row i of L solves ``l Lᵀ = a_i``.
    """
    order, side = len(matrix), matrix.shape[1] * WIDTH
    done = np.empty((BLOCK, BLOCK, WIDTH), matrix.dtype)
    for j in range(0, order, BLOCK):
        # The blocks of L from the diagonal down, and then those of L⁻ᵀ from the top to the diagonal.
        for step in range(j, order + j + 1, BLOCK):
            factoring = step < order
            target, i, start = (
                (matrix, step, 0) if factoring else (upper, step - order, step - order)
            )
            block = zero_block(matrix)
            for at in range(start * WIDTH, j * WIDTH, WIDTH):
                block = add_products(
                    block, target, i * side + at, side, matrix, j * side + at, side
                )
            store_block(done, 0, BLOCK * WIDTH, WIDTH, block)
            _substitute(target, i, j, done, matrix, factoring)
    for i in range(0, order, BLOCK):
        for j in range(0, i + 1, BLOCK):
            block = zero_block(matrix)
            for at in range(i * WIDTH, order * WIDTH, WIDTH):
                block = add_products(block, upper, i * side + at, side, upper, j * side + at, side)
            store_block(matrix, i * side + j * WIDTH, side, WIDTH, block)
            store_block(matrix, j * side + i * WIDTH, WIDTH, side, block)


@inline
def _substitute(target: Array, i: int, j: int, done: Array, factor: Array, factoring: bool) -> None:
    """Finish block (i, j) of L or of L⁻ᵀ. The diagonal of L is stored inverted."""
    side = factor.shape[1] * WIDTH
    for c in range(BLOCK):
        pivot_row = (j + c) * side + j * WIDTH
        for r in range(c if factoring and i == j else 0, BLOCK):
            row = (i + r) * side + j * WIDTH
            value = load(target, row + c * WIDTH) if factoring else splat(target, i + r == j + c)
            value -= load(done, (r * BLOCK + c) * WIDTH)
            for k in range(0, c * WIDTH, WIDTH):
                value -= load(target, row + k) * load(factor, pivot_row + k)
            if factoring and i + r == j + c:
                store(target, row + c * WIDTH, 1 / sqrt(maximum(value, 1e-30)))
            else:
                store(target, row + c * WIDTH, value * load(factor, pivot_row + c * WIDTH))
