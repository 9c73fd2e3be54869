"""The product with a matrix of patch affinities, on one tile, one search offset at a time.

Every buffer has the geometry of a padded slice, so one flat index serves them all. Loops run over
whole vectors, and spill into padding whose values are zero or unused.
"""

from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inline, inner, kernel
from patchops._runtime.simd import LANES, fma, load, splat, store
from patchops._runtime.simd_math import exp_minus, maximum, minimum


@kernel
def apply_offsets(
    guide: Array,
    values: Array,
    core: Array,
    offsets: Array,
    spatial: Array,
    taps: tuple[Array, Array, Array],
    reach: Array,
    ceiling: float,
    scratch: Array,
    out: Array,
    peaks: Array,
) -> None:
    """Add ``w(i, i + o) v(i + o)`` to ``out[i]`` and ``w(i, i + o) v(i)`` to ``out[i + o]``.

    i runs over the box `core`, and o over the flat `offsets`. The weight is ``exp(-spatial[o] - d)``,
    where d sums the guide's squared differences, each at most `ceiling`, under the window `taps`.
    Weights are then summed over `reach` pixels to each side. If `peaks` is not empty it gets each
    pixel's largest weight; the last plane of `values` must then be 1 inside the image and 0 outside.
    """
    height, pitch = guide.shape[2:]
    area, spread = height * pitch, reach[1] + reach[2] > 0
    half = (len(taps[1]) // 2, len(taps[2]) // 2)
    squares, weights, line = scratch[0, half[1] + reach[2] :], scratch[1], scratch[2]
    ones_y, ones_x = np.ones(2 * reach[1] + 1, guide.dtype), np.ones(2 * reach[2] + 1, guide.dtype)
    first, rows, width = (
        core[1, 0] * pitch + core[2, 0],
        core[1, 1] - core[1, 0],
        core[2, 1] - core[2, 0],
    )
    # Where weights are needed, and, wider still, where squared differences are.
    w_first, w_rows, w_width = (
        first - reach[1] * pitch - reach[2],
        rows + 2 * reach[1],
        width + 2 * reach[2],
    )
    s_first, s_rows, s_width = (
        w_first - half[0] * pitch - half[1],
        w_rows + 2 * half[0],
        w_width + 2 * half[1],
    )
    # A weight reaches its slice in parts, one from each slice in reach. A peak needs it whole, so
    # then each offset goes through all the slices before the next starts.
    whole = peaks.size > 0 and reach[0] > 0
    partial = np.zeros((core[0, 1] - core[0, 0]) * whole * len(weights), guide.dtype)
    n_slices = core[0, 1] - core[0, 0] + 2 * reach[0]
    for step in range(n_slices * len(offsets)):
        o = step // n_slices if whole else step % len(offsets)
        z = core[0, 0] - reach[0] + (step % n_slices if whole else step // len(offsets))
        _differences(guide, z, offsets[o], taps[0], ceiling, s_first, s_rows, s_width, squares)
        _smooth(
            squares,
            s_first,
            w_rows,
            s_width,
            pitch,
            taps[1],
            taps[2],
            spatial[o],
            line,
            weights,
            w_first,
        )
        final = weights
        if spread:
            _smooth(
                weights,
                w_first,
                rows,
                w_width,
                pitch,
                ones_y,
                ones_x,
                -1.0,
                line,
                squares,
                first,
            )
            final = squares
        for target in range(max(z - reach[0], core[0, 0]), min(z + reach[0] + 1, core[0, 1])):
            ready = final
            if whole:
                ready = partial[(target - core[0, 0]) * len(weights) :]
                for at in range(first, first + rows * pitch):
                    ready[at] = final[at] + (ready[at] if z > target - reach[0] else 0)
                if z < target + reach[0]:
                    continue
            for row in range(first, first + rows * pitch, pitch):
                _exchange(ready, row, width, target * area + row, offsets[o], values, out, peaks)


@inner
def _differences(
    guide: Array,
    z: int,
    offset: int,
    depth_taps: Array,
    ceiling: float,
    first: int,
    rows: int,
    width: int,
    out: Array,
) -> None:
    channels, depth, height, pitch = guide.shape
    top = splat(guide, ceiling)
    for channel in range(channels):
        for t in range(len(depth_taps)):
            base = (channel * depth + z + t - len(depth_taps) // 2) * height * pitch
            tap, keep = splat(guide, depth_taps[t]), channel + t > 0
            for row in range(first, first + rows * pitch, pitch):
                for at in range(row, row + width, LANES):
                    difference = load(guide, base + at) - load(guide, base + at + offset)
                    square = minimum(difference * difference, top) * tap
                    store(out, at, square + load(out, at) if keep else square)


@inner
def _smooth(
    source: Array,
    first: int,
    rows: int,
    width: int,
    pitch: int,
    down: Array,
    across: Array,
    bias: float,
    columns: Array,
    out: Array,
    target: int,
) -> None:
    """Store a separable sum s, as ``exp(-bias - s)``, or as it is if `bias` is negative."""
    for i in range(rows):
        for j in range(0, width, LANES):
            total = splat(source, 0)
            for t in range(len(down)):
                total = fma(down[t], load(source, first + (i + t) * pitch + j), total)
            store(columns, j, total)
        for j in range(0, width - len(across) + 1, LANES):
            total = splat(source, 0)
            for t in range(len(across)):
                total = fma(across[t], load(columns, j + t), total)
            store(out, target + i * pitch + j, total if bias < 0 else exp_minus(total + bias))


@inline
def _exchange(
    weights: Array,
    first: int,
    width: int,
    row: int,
    offset: int,
    values: Array,
    out: Array,
    peaks: Array,
) -> None:
    """Apply the weights that start at `first`, both ways, to the pixels that start at `row`."""
    volume = values.shape[1] * values.shape[2] * values.shape[3]
    store(weights, first + width, splat(weights, 0))  # The next tile owns these pixels.
    for here in range(row, values.size, volume):
        for source, target in (here + offset, here), (here, here + offset):
            for j in range(0, width, LANES):
                weight, total = load(weights, first + j), load(out, target + j)
                store(out, target + j, fma(weight, load(values, source + j), total))
    if peaks.size:
        for j in range(0, width, LANES):
            raise_peaks(load(weights, first + j), row + j, offset, values, peaks)


@inline
def raise_peaks(weight: Any, here: int, offset: int, values: Array, peaks: Array) -> None:
    """Record `weight` at both of its ends, unless the far one is outside the image."""
    weight *= load(values, values.size - peaks.size + here + offset)
    store(peaks, here, maximum(load(peaks, here), weight))
    store(peaks, here + offset, maximum(load(peaks, here + offset), weight))
