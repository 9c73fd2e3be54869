"""The block-matching kernel.

Eight neighbouring references share each load of the image, which makes their distances one small
matrix product: ``|r - c|² = |r|² + |c|² - 2 r·c``.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from patchops._checks import Array
from patchops._jit import inner, kernel
from patchops._simd import LANES, TILE_ROWS, add_outer, load, splat, store, store_tile, zero_tile
from patchops._simd_math import count_below, lanes_below, maximum


@kernel
def match_blocks(
    guide: Array,
    norms: Array,
    taps: Array,
    limits: Array,
    radii: Array,
    bias: Array,
    blocks: Array,
    references: Array,
    out: Array,
) -> None:
    """Set ``out[m]`` to the flat positions of reference m's nearest patches, itself first.

    `guide` has shape (planes, depth, height, pitch), with `LANES` spare columns that positions do not
    count, and `taps` are a patch's flat offsets in it. `norms` holds each patch's squared norm, and
    `limits` the last valid position on each axis. `blocks` lists rows of `references`. `bias` has the
    shape of the search window, with spare columns, and is added to the distances.
    """
    height, pitch = guide.shape[2:]
    pixels = guide.reshape(guide.size)
    samples = np.empty((len(taps), TILE_ROWS), np.float32)
    distances = np.empty(bias.size + LANES, np.float32)
    found, keys = np.empty(bias.size, np.int64), np.empty(bias.size + LANES, np.float32)
    low, high, threshold = np.empty(3, np.int64), np.empty(3, np.int64), 1.0
    for block in blocks:
        for axis in range(3):
            low[axis], high[axis] = limits[axis], 0
            for m in block:
                low[axis] = min(low[axis], max(references[m, axis] - radii[axis], 0))
                high[axis] = max(high[axis], min(references[m, axis] + radii[axis], limits[axis]))
        for r in range(TILE_ROWS):
            z, y, x = references[block[r]]
            for t in range(len(taps)):
                samples[t, r] = -2 * pixels[(z * height + y) * pitch + x + taps[t]]
        tall, wide = high[1] - low[1] + 1, high[2] - low[2] + 1
        area = (high[0] - low[0] + 1) * tall * wide + bias.shape[2]
        products = np.empty((TILE_ROWS, area), np.float32)
        for z in range(low[0], high[0] + 1):
            for y in range(low[1], high[1] + 1):
                for x in range(0, wide, LANES):
                    at, tile = (z * height + y) * pitch + low[2] + x, zero_tile(guide)
                    for t in range(len(taps)):
                        tile = add_outer(tile, samples, t * TILE_ROWS, 1, load(guide, at + taps[t]))
                    store_tile(products, ((z - low[0]) * tall + y - low[1]) * wide + x, area, tile)

        for r in range(TILE_ROWS):
            z0, y0, x0 = references[block[r]]
            z1, y1, x1 = max(z0 - radii[0], 0), max(y0 - radii[1], 0), max(x0 - radii[2], 0)
            rows = min(y0 + radii[1], limits[1]) - y1 + 1
            columns = min(x0 + radii[2], limits[2]) - x1 + 1
            padded, size = -(-columns // LANES) * LANES, 0
            own_norm, zero = splat(guide, norms[z0, y0, x0]), splat(guide, 0)
            for z in range(z1, min(z0 + radii[0], limits[0]) + 1):
                for y in range(y1, y1 + rows):
                    at = (z * height + y) * pitch + x1
                    product = r * area + ((z - low[0]) * tall + y - low[1]) * wide + x1 - low[2]
                    window = (
                        ((z - z0 + radii[0]) * bias.shape[1] + y - y0 + radii[1]) * bias.shape[2]
                        + x1
                        - x0
                        + radii[2]
                    )
                    for x in range(0, columns, LANES):
                        distance = load(norms, at + x) + own_norm + load(products, product + x)
                        store(distances, size + x, maximum(distance, zero) + load(bias, window + x))
                    store(distances, size + columns, splat(guide, np.inf))
                    size += padded
            distances[((z0 - z1) * rows + y0 - y1) * padded + x0 - x1] = -1
            nearest = out[block[r]]
            threshold = _select(distances, size, threshold, found, keys, nearest)
            for k in range(len(nearest)):
                line, x = divmod(np.uint32(nearest[k]), np.uint32(padded))
                z, y = divmod(line, np.uint32(rows))
                nearest[k] = ((z1 + z) * height + y1 + y) * (pitch - LANES) + x1 + x


@inner
def _select(
    distances: Array, size: int, guess: float, found: Array, keys: Array, out: Array
) -> float:
    """Put the indices of the least distances in `out`, in order; return a guess for the next call.

    It bisects for a threshold that few more than enough pass, then ranks those by counting.
    """
    wanted, too_low, high, threshold = len(out), 0.0, np.inf, guess
    for step in range(200):
        count, limit = 0, np.float32(threshold)
        for at in range(0, size, LANES):
            count += count_below(load(distances, at), limit)
        if count < wanted:
            too_low = threshold
        else:
            high = threshold
            if count <= wanted + wanted // 2 + 4 or high < 1.0001 * too_low or high < 1e-30:
                break
        leap = 1.0 + 0.3 * (step + 1) ** 2
        threshold = (
            too_low * leap
            if high == np.inf
            else np.sqrt(too_low * high)
            if too_low
            else high / leap
        )

    count = 0
    for at in range(0, size, LANES):
        bits = lanes_below(load(distances, at), np.float32(high))
        while bits:
            found[count] = at + trailing_zeros(bits)
            keys[count] = distances[found[count]]
            count, bits = count + 1, bits & (bits - 1)
    store(keys, count, splat(keys, np.inf))
    for k in range(wanted):
        out[k] = -1
    for i in range(count):
        rank = 0
        for at in range(0, count, LANES):
            rank += count_below(load(keys, at), keys[i])
        while rank < wanted and out[rank] >= 0:  # Ties take the next places.
            rank += 1
        if rank < wanted:
            out[rank] = found[i]
    return high
