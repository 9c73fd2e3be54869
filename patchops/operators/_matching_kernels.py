"""The block-matching kernel.

Four neighbouring references share each load of the image, which makes their distances one small
matrix product: ``|r - c|² = |r|² + |c|² - 2 r·c``.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel
from patchops._runtime.simd import LANES, load, loader, splat, store
from patchops._runtime.simd_blocks import (
    BLOCK,
    SCALARS,
    WIDTH,
    add_multiples,
    load_register,
    zero_multiples,
)
from patchops._runtime.simd_math import count_below, lanes_below, maximum

# Distances sifted at once. A loop over the bits of one word is mispredicted once, however long.
SPAN = 64
_load_span = loader(SPAN)


@kernel
def match_blocks(
    guide: Array,
    norms: Array,
    taps: Array,
    bias: Array,
    members: Array,
    windows: Array,
    shifts: Array,
    distances: Array,
    out: Array,
) -> None:
    """Set ``out[m]`` to the flat positions of reference m's nearest patches, itself first.

    `guide` is a volume with `BLOCK` spare rows and `WIDTH` spare columns, which the positions do not
    count, and `taps` are a patch's flat offsets in it. `norms` holds each patch's squared norm, and
    infinity where none fits. `bias` is added to the distances, with its centre on the reference.

    ``members[b]`` lists (m, z, y, x) for each reference of block b, and ``windows[b]`` the first
    (z, y, x) and the extent of the region that they search. ``shifts[b]`` moves that region in each of
    its slices. `distances` has a row of whole spans for each of them.
    """
    _, height, pitch = guide.shape
    _, bias_height, bias_pitch = bias.shape
    area = distances.shape[1]
    own_norms, centres = np.empty(SCALARS, np.float32), np.empty(SCALARS, np.int64)
    samples, origins = np.empty(len(taps) * SCALARS, np.float32), np.empty(area // WIDTH, np.int64)
    found, keys = np.empty(area, np.int64), np.empty(area + LANES, np.float32)
    threshold = 1.0

    for b in range(len(members)):
        front, top, left = windows[b, 0], windows[b, 1], windows[b, 2]
        deep, tall, wide = windows[b, 3], windows[b, 4], windows[b, 5]
        for r in range(SCALARS):
            z, y, x = members[b, r, 1], members[b, r, 2], members[b, r, 3]
            at = (z * height + y) * pitch + x
            own_norms[r] = norms.flat[at]
            centres[r] = bias.size // 2 - (z * bias_height + y) * bias_pitch - x
            for t in range(len(taps)):
                samples[t * SCALARS + r] = -2 * guide.flat[at + taps[t]]

        size = 0
        for z in range(front, front + deep):
            down, right = shifts[b, z - front, 0], shifts[b, z - front, 1]
            for y in range(top + down, top + down + tall, BLOCK):
                for x in range(left + right, left + right + wide, WIDTH):
                    at, sums = (z * height + y) * pitch + x, zero_multiples(guide)
                    for t in range(len(taps)):
                        sums = add_multiples(
                            sums, samples, t * SCALARS, 1, guide, at + taps[t], pitch
                        )
                    step = (z * bias_height + y - down) * bias_pitch + x - right
                    for j in range(BLOCK):
                        norm = load_register(norms, at + j * pitch)
                        for r in range(SCALARS):
                            distance = maximum(sums[r * BLOCK + j] + norm + own_norms[r], 0.0)
                            distance += load_register(bias, centres[r] + step + j * bias_pitch)
                            store(distances, r * area + size * WIDTH, distance)
                        origins[size] = (z * (height - BLOCK) + y + j) * (pitch - WIDTH) + x
                        size += 1

        for r in range(SCALARS):
            first, last = r * area, r * area + size * WIDTH
            while last % SPAN:
                distances.flat[last] = np.inf
                last += 1
            threshold = _threshold(distances, first, last - first, out.shape[1], threshold)
            count = 0
            for at in range(first, last, SPAN):
                bits = lanes_below(_load_span(distances, at), threshold)
                while bits:
                    place = at - first + trailing_zeros(bits)
                    found[count] = origins.flat[place // WIDTH] + place % WIDTH
                    keys[count] = distances.flat[first + place]
                    count, bits = count + 1, bits & (bits - 1)
            _put_in_order(keys, found, count, out, members[b, r, 0])


@inner
def _threshold(values: Array, first: int, size: int, wanted: int, guess: float) -> float:
    """Bisect for a limit that `wanted` of these values lie below, and few more."""
    too_low, high, limit, leap = 0.0, np.inf, guess, 1.2
    for _ in range(200):
        count = 0
        for at in range(first, first + size, SPAN):
            count += count_below(_load_span(values, at), limit)
        if count < wanted:
            too_low = limit
        else:
            high = limit
            if count <= 2 * wanted + 8 or high < 1.0001 * too_low or high < 1e-30:
                break
        if high == np.inf:
            limit = too_low * leap
        elif too_low == 0:
            limit = high / leap
        else:
            limit = np.sqrt(too_low * high)
        leap = min(leap * leap, 1e4)
    return high


@inner
def _put_in_order(keys: Array, found: Array, count: int, out: Array, m: int) -> None:
    """Fill ``out[m]`` with the entries of `found` that have the least keys, ranked by counting."""
    wanted = out.shape[1]
    store(keys, count, splat(keys, np.inf))
    for k in range(wanted):
        out[m, k] = -1
    for i in range(count):
        rank = 0
        for at in range(0, count, LANES):
            rank += count_below(load(keys, at), keys[i])
        while rank < wanted and out[m, rank] >= 0:  # Ties take the next places.
            rank += 1
        if rank < wanted:
            out[m, rank] = found[i]
