"""Kernels that score points against many Gaussians and filter them with the likely ones."""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inline, kernel
from patchops._runtime.simd import (
    LANES,
    TILE_ROWS,
    add_outer,
    fma,
    load,
    splat,
    store,
    store_tile,
    zero_tile,
)
from patchops._runtime.simd_runs import add_run


@kernel
def pack_terms(gradients: Array, constants: Array, blocks: Array, tables: Array) -> None:
    """Fill the `tables` of `quadratic_forms` with the components that `blocks` lists."""
    size = gradients.shape[1] - 1
    for block in range(len(blocks)):
        term = 0
        for i in range(size + 1):
            for lane in range(LANES):
                k = blocks[block, lane]
                for j in range(i):
                    tables[block, term + j, lane] = gradients[k, i, j]
                tables[block, term + i, lane] = gradients[k, i, i] / 2 if i < size else constants[k]
            term += i + 1


@kernel
def quadratic_forms(points: Array, rows: Array, tables: Array) -> Array:
    """Return every form at each of ``points[rows]``, extended by a final 1.

    ``tables[b, t, lane]`` is the coefficient of term t, in the order of `numpy.tril_indices`, for
    form ``b * LANES + lane``. This is one matrix product with the distinct quadratic terms, which
    are never stored: the sum over i and j ≤ i is nested as ``Σ x_i (Σ w_ij x_j)``.
    """
    size = points.shape[1]
    panels = np.empty((-(-len(rows) // TILE_ROWS), size + 1, TILE_ROWS), points.dtype)
    out = np.empty((len(panels) * TILE_ROWS, len(tables) * LANES), points.dtype)
    for m in range(len(out)):
        panel, row, source = m // TILE_ROWS, m % TILE_ROWS, rows[min(m, len(rows) - 1)]
        for i in range(size):
            panels[panel, i, row] = points[source, i]
        panels[panel, size, row] = 1

    width = out.shape[1]
    for block in range(len(tables)):
        for panel in range(len(panels)):
            first = panel * (size + 1) * TILE_ROWS
            term = block * tables.shape[1] * LANES
            total = zero_tile(points)
            for i in range(size + 1):
                inner = zero_tile(points)
                for j in range(i + 1):
                    inner = add_outer(inner, panels, first + j * TILE_ROWS, 1, load(tables, term))
                    term += LANES
                total = add_outer(total, panels, first + i * TILE_ROWS, 1, inner)
            store_tile(out, panel * TILE_ROWS * width + block * LANES, width, total)
    return out[: len(rows)]


@kernel
def likely_pairs(energies: Array, n_columns: int, margin: float) -> tuple[Array, Array, Array]:
    """Return rows, columns and softmin weights of the energies within `margin` of a row's least.

    Only the first `n_columns` count. A margin of zero keeps the first least of each row.
    """
    n_rows = len(energies)
    capacity = n_rows * n_columns if margin > 0 else n_rows
    rows, columns = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    weights = np.empty(capacity, energies.dtype)
    count = 0
    for m in range(n_rows):
        best = 0
        for k in range(n_columns):
            if energies[m, k] < energies[m, best]:
                best = k
        least, first, total = energies[m, best], count, 1.0
        rows[count], columns[count], weights[count] = m, best, 1
        count += 1
        for k in range(n_columns):
            if energies[m, k] - least < margin and k != best:
                rows[count], columns[count] = m, k
                weights[count] = np.exp(least - energies[m, k])
                total += weights[count]
                count += 1
        for pair in range(first, count):
            weights[pair] /= total
    return rows[:count], columns[:count], weights[:count]


@kernel
def wiener_corrections(
    points: Array,
    labels: Array,
    lists: Array,
    tables: Array,
    gradients: Array,
    degrees: Array,
    variance: float,
    margin: float,
    out: Array,
    freedom: Array,
) -> None:
    """Add to `out` each point's ``-τ Λ (x - μ)``, averaged over its likely components.

    Point m considers the components ``lists[labels[m]]``. `freedom` gets their mean `degrees`.
    """
    members, spare = np.empty(len(points), np.int64), np.empty(LANES, out.dtype)
    for label in range(len(lists)):
        count = 0
        for m in range(len(points)):
            if labels[m] == label:
                members[count] = m
                count += 1
        energies = quadratic_forms(points, members[:count], tables[label])
        rows, columns, weights = likely_pairs(energies, lists.shape[1], margin)
        for pair in range(len(rows)):
            m, k = members[rows[pair]], lists[label, columns[pair]]
            _add_affine_map(points, m, gradients, k, -variance * weights[pair], spare, out)
            freedom[m] += weights[pair] * degrees[k]


@inline
def _add_affine_map(
    points: Array, m: int, maps: Array, k: int, factor: float, spare: Array, out: Array
) -> None:
    """Add ``factor * [points[m], 1] @ maps[k]`` to ``out[m]``; `spare` has room for a vector."""
    size, width = points.shape[1], maps.shape[2]
    for column in range(0, width, 4 * LANES):
        at = k * (size + 1) * width + column
        a = b = c = d = splat(points, 0)
        for i in range(size + 1):
            x = splat(points, points[m, i] if i < size else 1)
            a = fma(x, load(maps, at), a)
            b = fma(x, load(maps, at + LANES), b)
            c = fma(x, load(maps, at + 2 * LANES), c)
            d = fma(x, load(maps, at + 3 * LANES), d)
            at += width
        start = column
        for part in (a, b, c, d):
            target = m * size + start
            if start + LANES <= size:
                store(out, target, fma(factor, part, load(out, target)))
            elif start < size:
                store(spare, 0, part * factor)
                add_run(size - start, out, target, spare, 0)
            start += LANES


@kernel
def remove_means(points: Array, channels: int, out: Array) -> None:
    """Centre each channel of each row. Sums are in float64, so a flat row becomes exactly zero."""
    size = points.shape[1] // channels
    for m in range(len(points)):
        for channel in range(channels):
            total = 0.0
            for i in range(size):
                total += points[m, i * channels + channel]
            mean = total / size
            for i in range(size):
                out[m, i * channels + channel] = points[m, i * channels + channel] - mean
