"""Ridge filters for many groups, with one group in each lane of a vector.

Batched LAPACK spends most of its time on calls and on matrix edges. With a group a lane, the plain
triangular algorithms run on full vectors. Matrices here are (rows, columns, LANES), padded with
zeros to whole blocks.
"""

from typing import Any

import numpy as np

from patchops._checks import Array
from patchops._jit import inline, inner, kernel
from patchops._simd import LANES, fma, load, splat, store
from patchops._simd_blocks import BLOCK, add_products, store_block, transpose, zero_block
from patchops._simd_math import maximum, sqrt


@kernel
def ridge_filter(
    groups: Array,
    pilots: Array,
    count: int,
    across_patches: bool,
    ridges: Array,
    work: tuple[Array, Array, Array, Array, Array],
    out: Array,
    leaks: Array,
) -> None:
    """Filter groups of `count` patches, a multiple of LANES of them, about their mean patch.

    With X the centred pilot, ``T = I - ridge · (X Xᵀ + ridge · I)⁻¹`` acts across the patches, or
    the same of Xᵀ acts across the pixels. `leaks` gets the squared norm of each row of T.
    """
    x, y, factor, inverse, means = work
    size = groups.shape[1] // count
    pitch = x.shape[1] * LANES
    if across_patches:
        order, length, down, along = count, size, pitch, LANES
    else:
        order, length, down, along = size, count, LANES, pitch
    for first in range(0, len(groups), LANES):
        _to_lanes(pilots, first, count, x)
        _to_lanes(groups, first, count, y)
        _centre(x, y, count, size, across_patches, means)
        shift = _gram(x, order, length, down, along, load(ridges, first), factor)
        _invert(factor, inverse)
        side = factor.shape[1] * LANES
        for i in range(order):
            total = splat(x, 0)
            for j in range(order):
                entry = splat(x, i == j) - shift * load(factor, i * side + j * LANES)
                store(factor, i * side + j * LANES, entry)
                total = fma(entry, entry, total)
            store(leaks, (first // LANES * order + i) * LANES, total)
        for j in range(0, length, BLOCK):
            for i in range(0, order, BLOCK):
                block = _products(factor, i * side, side, LANES, y, j * along, along, down, order)
                store_block(x, i * down + j * along, down, along, block)
        _from_lanes(x, means, count, out, first)


@inline
def _products(
    a: Array,
    a_at: int,
    a_step: int,
    a_inner: int,
    b: Array,
    b_at: int,
    b_step: int,
    b_inner: int,
    length: int,
) -> tuple:
    block = zero_block(a)
    for k in range(length):
        block = add_products(block, a, a_at + k * a_inner, a_step, b, b_at + k * b_inner, b_step)
    return block


@inner
def _to_lanes(rows: Array, first: int, count: int, out: Array) -> None:
    """Lay out LANES rows as (patch, pixel, lane). Whole vectors spill into `out`'s spare columns."""
    width = rows.shape[1]
    size = width // count
    for k in range(count):
        for i in range(0, size, LANES):
            at, target = k * size + i, (k * out.shape[1] + i) * LANES
            if at + LANES <= width:
                transpose(rows, first * width + at, width, out, target, LANES)
            else:
                for j in range(i, min(size, i + LANES)):
                    for lane in range(LANES):
                        out[k, j, lane] = rows[first + lane, k * size + j]


@inner
def _from_lanes(values: Array, means: Array, count: int, rows: Array, first: int) -> None:
    width = rows.shape[1]
    size = width // count
    for k in range(count):
        for i in range(size):
            at = (k * values.shape[1] + i) * LANES
            store(values, at, load(values, at) + load(means, i * LANES))
        for i in range(0, size, LANES):
            at, source = k * size + i, (k * values.shape[1] + i) * LANES
            if at + LANES <= width:
                transpose(values, source, LANES, rows, first * width + at, width)
            else:
                for j in range(i, min(size, i + LANES)):
                    for lane in range(LANES):
                        rows[first + lane, k * size + j] = values[k, j, lane]


@inner
def _centre(x: Array, y: Array, count: int, size: int, own_mean: bool, means: Array) -> None:
    """Centre x on its mean patch, and y on its own or on x's; clear the padding of x."""
    pitch, share = x.shape[1] * LANES, splat(x, 1 / count)
    for i in range(0, size * LANES, LANES):
        x_mean, y_mean = splat(x, 0), splat(x, 0)
        for at in range(i, count * pitch, pitch):
            x_mean += load(x, at)
            y_mean += load(y, at)
        x_mean = x_mean * share
        y_mean = y_mean * share if own_mean else x_mean
        for at in range(i, count * pitch, pitch):
            store(x, at, load(x, at) - x_mean)
            store(y, at, load(y, at) - y_mean)
        store(means, i, y_mean)
    for k in range(len(x)):
        for i in range(size if k < count else 0, size + -size % BLOCK):
            store(x, k * pitch + i * LANES, splat(x, 0))


@inner
def _gram(x: Array, order: int, length: int, down: int, along: int, ridge: Any, out: Array) -> Any:
    """Set the lower blocks of `out` to ``X Xᵀ + shift · I``, and return the shift.

    It is `ridge`, unless that is too small for the factorisation to survive rounding.
    """
    side, trace = out.shape[1] * LANES, splat(x, 0)
    for i in range(0, order, BLOCK):
        for j in range(0, i + 1, BLOCK):
            block = _products(x, i * down, down, along, x, j * down, down, along, length)
            store_block(out, i * side + j * LANES, side, LANES, block)
    for at in range(0, len(out) * side, side + LANES):
        trace += load(out, at)
    shift = maximum(trace * (8 * np.finfo(x.dtype).eps), ridge)
    for at in range(0, len(out) * side, side + LANES):
        store(out, at, load(out, at) + shift)
    return shift


@inner
def _invert(matrix: Array, upper: Array) -> None:
    """Invert in place, by way of the Cholesky factor L and of ``upper = L⁻ᵀ``.

    Row i of `upper` solves ``u Lᵀ = e_i``, just as row i of L solves ``l Lᵀ = a_i``.
    """
    order, side = len(matrix), matrix.shape[1] * LANES
    done = np.empty((BLOCK, BLOCK, LANES), matrix.dtype)
    for j in range(0, order, BLOCK):
        for i in range(j, order, BLOCK):
            block = _products(matrix, i * side, side, LANES, matrix, j * side, side, LANES, j)
            store_block(done, 0, BLOCK * LANES, LANES, block)
            _substitute(matrix, i, j, done, matrix, True)
        for i in range(0, j + 1, BLOCK):
            block = _products(
                upper,
                i * side + i * LANES,
                side,
                LANES,
                matrix,
                j * side + i * LANES,
                side,
                LANES,
                j - i,
            )
            store_block(done, 0, BLOCK * LANES, LANES, block)
            _substitute(upper, i, j, done, matrix, False)
    for i in range(0, order, BLOCK):
        for j in range(0, i + 1, BLOCK):
            block = _products(
                upper,
                i * side + i * LANES,
                side,
                LANES,
                upper,
                j * side + i * LANES,
                side,
                LANES,
                order - i,
            )
            store_block(matrix, i * side + j * LANES, side, LANES, block)
            store_block(matrix, j * side + i * LANES, LANES, side, block)


@inline
def _substitute(target: Array, i: int, j: int, done: Array, factor: Array, factoring: bool) -> None:
    """Finish block (i, j) of L or of L⁻ᵀ. The diagonal of L is stored inverted."""
    side = factor.shape[1] * LANES
    for c in range(BLOCK):
        pivot_row = (j + c) * side + j * LANES
        for r in range(c if factoring and i == j else 0, BLOCK):
            row = (i + r) * side + j * LANES
            value = load(target, row + c * LANES) if factoring else splat(target, i + r == j + c)
            value -= load(done, (r * BLOCK + c) * LANES)
            for k in range(0, c * LANES, LANES):
                value -= load(target, row + k) * load(factor, pivot_row + k)
            if factoring and i + r == j + c:
                store(target, row + c * LANES, 1 / sqrt(maximum(value, 1e-30)))
            else:
                store(target, row + c * LANES, value * load(factor, pivot_row + c * LANES))
