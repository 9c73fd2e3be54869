"""NumPy's fast path through a round of `network`. Arrays hold one patch, or one cell, a row.

They use square roots where logarithms and exponentials are usual, because those vectorise.
"""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel
from patchops._runtime.simd import LANES, fma, load, splat, store
from patchops._runtime.simd_math import lane_sum
from patchops._runtime.small_algebra import product
from patchops.cascade.network import LIMIT, NORM_FLOOR

# So many patches pass through all the layers together, and stay in the nearest cache meanwhile.
BLOCK_ROWS = 32


@kernel
def stepped(
    patches: Array,
    differences: Array,
    channels: int,
    sigma: float,
    weights: tuple[Array, ...],
    hidden: Array,
    v: Array,
    scratch: Array,
    out: Array,
) -> None:
    """Set `out` to the patches after a step, a block at a time; `v` and `scratch` hold one block."""
    factor = patches.dtype.type(sigma)
    for first in range(0, len(patches), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        _set_inputs(patches[rows], differences[rows], channels, 1 / sigma, v)
        _layers(v[: len(out[rows])], weights, hidden[rows], scratch, out[rows])
        before, after = patches[rows].reshape(-1), out[rows].reshape(-1)
        for i in range(len(after)):
            after[i] = before[i] + factor * after[i]


@inner
def _layers(
    v: Array, weights: tuple[Array, ...], hidden: Array, scratch: Array, out: Array
) -> None:
    """Take v through a step. `hidden` comes with what was carried, and leaves with the gate's units."""
    W, A, a, B, b, D = weights
    rows, drive = slice(0, len(v)), np.empty_like(hidden)
    c, energies, scores, gated = (
        scratch[0, rows],
        scratch[1, rows],
        scratch[2, rows],
        scratch[3, rows],
    )
    product(v, W, c)
    _energies(c, energies)
    product(energies, A, drive)
    _rectify(hidden, drive, a)
    product(hidden, B, scores)
    _gate(scores, b, c, gated)
    product(gated, D, out)


@inner
def _set_inputs(patches: Array, differences: Array, channels: int, scale: float, v: Array) -> None:
    """Write each patch and its differences, scaled, side by side.

    W ignores a patch's level, but float32 would not, so the middle pixel is taken off first.
    """
    factor, size = patches.dtype.type(scale), patches.shape[1]
    middle = size // channels // 2 * channels
    for m in range(len(patches)):
        source, target = patches[m], v[m]
        if channels == 1:
            level = source[middle]
            for k in range(size):
                target[k] = (source[k] - level) * factor
        else:
            for c in range(channels):
                level = source[middle + c]
                for k in range(size // channels):
                    target[k * channels + c] = (source[k * channels + c] - level) * factor
        source, target = differences[m], v[m, size:]
        for k in range(len(source)):
            target[k] = source[k] * factor


@inner
def _energies(c: Array, out: Array) -> None:
    """Set ``3 - 4 (1 + c²)^(-1/4)``, which rises like log(1 + c²) and then levels off."""
    one, three, four = c.dtype.type(1), c.dtype.type(3), c.dtype.type(4)
    source, target = c.reshape(-1), out.reshape(-1)
    for i in range(len(source)):
        target[i] = three - four / np.sqrt(np.sqrt(one + source[i] * source[i]))


@inner
def _rectify(h: Array, drive: Array, bias: Array) -> None:
    """Replace h by ``max(h + drive + bias, 0)``."""
    zero = h.dtype.type(0)
    for m in range(len(h)):
        row, more = h[m], drive[m]
        for k in range(len(row)):
            value = row[k] + more[k] + bias[k]
            row[k] = value if value > zero else zero


@inner
def _gate(t: Array, bias: Array, c: Array, out: Array) -> None:
    """Set ``g · clip(c)``, where ``2 g = 1 + s / √(1 + s²)`` and ``s = t + bias``."""
    one, half, limit = c.dtype.type(1), c.dtype.type(0.5), c.dtype.type(LIMIT)
    for m in range(len(c)):
        scores, values, target = t[m], c[m], out[m]
        for k in range(len(values)):
            s, value = scores[k] + bias[k], values[k]
            value = value if value < limit else limit
            value = value if value > -limit else -limit
            target[k] = (half + half * s / np.sqrt(one + s * s)) * value


@kernel
def mix(M: Array, last: Array, table: Array, out: Array) -> None:
    """Set ``out[m] = Σ_t M[t] · last[table[m, t]]``."""
    units = M.shape[1]
    paired, whole = units - units % (2 * LANES), units - units % LANES
    for m in range(len(table)):
        for k in range(
            0, paired, 2 * LANES
        ):  # Two sums at once, since each waits for its last term.
            total, other = splat(out, 0), splat(out, 0)
            for t in range(len(M)):
                at = table[m, t] * units + k
                total = fma(load(M, t * units + k), load(last, at), total)
                other = fma(load(M, t * units + k + LANES), load(last, at + LANES), other)
            store(out, m * units + k, total)
            store(out, m * units + k + LANES, other)
        for k in range(paired, whole, LANES):
            total = splat(out, 0)
            for t in range(len(M)):
                total = fma(load(M, t * units + k), load(last, table[m, t] * units + k), total)
            store(out, m * units + k, total)
        for k in range(whole, units):
            out[m, k] = 0
            for t in range(len(M)):
                out[m, k] += M[t, k] * last[table[m, t], k]


@kernel
def project(source: Array, table: Array, F: Array, out: Array) -> None:
    """Join the rows that each row of `table` names, normalise them, and multiply by F."""
    width, joined = source.shape[1], np.empty((BLOCK_ROWS, len(F)), out.dtype)
    for first in range(0, len(table), BLOCK_ROWS):
        block = out[first : first + BLOCK_ROWS]
        for m in range(len(block)):
            for t in range(table.shape[1]):
                row, target = source[table[first + m, t]], joined[m, t * width :]
                for k in range(width):
                    target[k] = row[k]
        _normalise(joined[: len(block)])
        product(joined[: len(block)], F, block)


@kernel
def residual_block(u: Array, table: Array, weights: tuple[Array, ...], out: Array) -> None:
    """Set `out` to the cells in the middle of `table`'s rows, after one block of the context."""
    K, G, g, H = weights
    wide, zeros = np.empty((BLOCK_ROWS, len(g)), u.dtype), np.zeros((BLOCK_ROWS, len(g)), u.dtype)
    for first in range(0, len(table), BLOCK_ROWS):
        block, around = out[first : first + BLOCK_ROWS], table[first : first + BLOCK_ROWS]
        count = len(block)
        mix(K, u, around, block)
        _normalise(block)
        product(block, G, wide[:count])
        _rectify(wide[:count], zeros[:count], g)
        product(wide[:count], H, block)
        for m in range(count):
            row, own = block[m], u[around[m, len(K) // 2]]
            for k in range(len(row)):
                row[k] += own[k]


@inner
def _normalise(rows: Array) -> None:
    width = rows.shape[1]
    whole = width - width % LANES
    for m in range(len(rows)):
        squares, row = splat(rows, 0), rows[m]
        for k in range(0, whole, LANES):
            squares = fma(load(rows, m * width + k), load(rows, m * width + k), squares)
        total = lane_sum(squares)
        for k in range(whole, width):
            total += row[k] * row[k]
        factor = rows.dtype.type(1 / np.sqrt(total / width + NORM_FLOOR))
        for k in range(width):
            row[k] *= factor
