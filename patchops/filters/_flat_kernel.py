"""The usual case of `_window_kernels`, a flat window with no reach, at a cost that ignores its size."""

from collections.abc import Sequence
from typing import Any

from patchops._runtime.checks import Array
from patchops._runtime.jit import inline, kernel
from patchops._runtime.simd import LANES, fma, load, splat, store
from patchops._runtime.simd_math import exp_minus, minimum, running_sum
from patchops.filters._window_kernels import raise_peaks

# Offsets that go down a tile together. They share rows, which then stay in the first-level cache.
BUNDLE = 7


@kernel
def apply_flat(
    guide: Array,
    values: Array,
    core: Array,
    offsets: Array,
    spatial: Array,
    side: tuple[int, int],
    layers: Sequence[int],
    planes: Sequence[int],
    ceiling: float,
    scratch: Array,
    out: Array,
    peaks: Array,
) -> None:
    """Do `apply_offsets` by running sums, down the columns and then along each row.

    A patch is a `side` rectangle in each of `layers`. They, and the `planes` of `values`, are flat
    steps. `scratch` has ``BUNDLE + 2`` rows of zeros, each a vector longer than the tile's.
    """
    height, pitch = guide.shape[2:]
    tall, wide = side
    sums, inside, columns = scratch[0], scratch[1], scratch[2:]
    top, width, span = splat(guide, ceiling), core[2, 1] - core[2, 0], (tall - 1) * pitch
    inside[:width] = 1  # The next tile owns the rest.
    width += -width % LANES  # Spare lanes need true sums too: stale ones would overflow exp.
    for z in range(core[0, 0], core[0, 1]):
        first = (z * height + core[1, 0]) * pitch + core[2, 0]
        for bundle in range(0, len(offsets), BUNDLE):
            columns[:] = 0
            for row in range(first - span, first + (core[1, 1] - core[1, 0]) * pitch, pitch):
                entering = row + span // 2 - wide // 2
                for o in range(bundle, min(bundle + BUNDLE, len(offsets))):
                    offset, own = offsets[o], (o - bundle) * columns.shape[1]
                    running, bias = splat(guide, 0), splat(guide, spatial[o])
                    for j in range(0, width + wide - 1, LANES):
                        column = load(columns, own + j) + _squares(
                            guide, layers, entering + j, offset, top
                        )
                        if row >= first:
                            running = running_sum(column, running)
                            store(sums, LANES + j, running)
                            column -= _squares(guide, layers, entering - span + j, offset, top)
                        store(columns, own + j, column)
                    if row < first:
                        continue
                    for j in range(0, width, LANES):
                        distance = load(sums, LANES - 1 + j + wide) - load(sums, LANES - 1 + j)
                        weight = exp_minus(distance + bias) * load(inside, j)
                        for plane in planes:
                            here = plane + row + j
                            there = here + offset
                            store(out, here, fma(weight, load(values, there), load(out, here)))
                            store(out, there, fma(weight, load(values, here), load(out, there)))
                        if peaks.size:
                            raise_peaks(weight, row + j, offset, values, peaks)


@inline
def _squares(guide: Array, layers: Sequence[int], at: int, offset: int, top: Any) -> Any:
    total = splat(guide, -0.0)  # Unlike 0.0, this can be added for free.
    for layer in layers:
        difference = load(guide, at + layer) - load(guide, at + layer + offset)
        total += minimum(difference * difference, top)
    return total
