"""The cascade, written against the array API: it runs on NumPy, and trains on tensors.

With v a patch of the estimate and of each guide's difference from it, over σ, a round is::

    c = v W                                        analysis
    h = relu(energy(c) A + a + M * h' + context(h'))
    x ← x + σ Q (gate(h B + b) · clip(c)) D        synthesis

It is a Wiener filter whose gains are judged from all the coefficients' energies, and from the last
round's hidden units h'. `patchops.denoisers.fused` is NumPy's fast path for the same lines.
"""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from patchops._runtime.arrays import (
    AnyArray,
    depthwise,
    edge_padded,
    gather,
    namespace,
    rectified,
    scatter_add,
)
from patchops.cascade.design import Design, Grid

# The arrays of one round, by their letters. After `adapted`, they may have a first axis of crops.
Round: TypeAlias = Mapping[str, AnyArray]

# A coefficient is cut off here before it is gated, so no outlier can move its neighbours far.
LIMIT = 6
# Added to a mean square before its root is taken.
NORM_FLOOR = 1e-3


def denoise(
    design: Design, rounds: Sequence[Round], inputs: Sequence[AnyArray], grids: Sequence[Grid]
) -> AnyArray:
    """Denoise a stack with channels last, whose noise has a deviation of 1.

    `inputs` are the noisy stack and any pilots. The products take the precision of the weights.
    """
    x, guides, xp = inputs[-1], inputs[: max(design.n_pilots, 1)], namespace(inputs[0])
    hidden: AnyArray = None
    for k, (weights, grid) in enumerate(zip(rounds, grids, strict=True)):
        small = reduced(x, design.scales[k])
        guided = [reduced(g, design.scales[k]) - small for g in guides[: design.n_guides(k)]]
        own, *others = (
            gather(design.gain(k) * image.reshape(len(x), -1), grid.pixels).reshape(
                len(x), math.prod(grid.counts), -1
            )
            for image in (small, *guided)
        )
        parts = [
            xp.astype(p, weights["W"].dtype) for p in (_centred(own, design.channels), *others)
        ]
        c = xp.concat(parts, axis=-1) @ weights["W"]
        drive = (3 - 4 / xp.sqrt(xp.sqrt(1 + c * c))) @ weights["A"] + weights["a"]
        if "M" in weights:
            heard = _from_last_round(weights, hidden.reshape(len(x), *grids[k - 1].counts, -1))
            drive = drive + xp.take(heard.reshape(hidden.shape), grid.nearest, axis=1)
        hidden = rectified(drive)
        score = hidden @ weights["B"] + weights["b"]
        clipped = c / (1 + rectified(abs(c) / LIMIT - 1))
        gated = (0.5 + 0.5 * score / xp.sqrt(1 + score * score)) * clipped
        change = xp.astype(gated @ weights["D"], x.dtype).reshape(len(x), -1)
        average = scatter_add(change, grid.pixels, len(grid.shares)) * grid.shares
        x = x + enlarged(average.reshape(small.shape) / design.gain(k), design.scales[k])
    return x


def _centred(patches: AnyArray, channels: int) -> AnyArray:
    """W ignores a patch's level, but rounding would not, so the middle pixel is taken off first."""
    pixels = patches.reshape(*patches.shape[:-1], -1, channels)
    return (pixels - pixels[..., pixels.shape[-2] // 2, None, :]).reshape(patches.shape)


def _from_last_round(weights: Round, hidden: AnyArray) -> AnyArray:
    """Return what the gate adds, on the last round's grid: each unit's neighbours, and the context."""
    near = depthwise(hidden, weights["M"])
    return near + context(weights, hidden) if "F" in weights else near


def context(weights: Round, hidden: AnyArray) -> AnyArray:
    """Mix the hidden units over a wide view, by a residual network on cells of two patches a side."""
    xp, (count, *sides, units) = namespace(hidden), hidden.shape
    halves, ndim = [-(-n // 2) for n in sides], len(sides)
    even = edge_padded(hidden, 0, [n % 2 for n in sides])
    order = (0, *range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2), 2 * ndim + 1)
    cells = xp.permute_dims(even.reshape(count, *(m for n in halves for m in (n, 2)), units), order)
    u = _normalised(cells.reshape(count, *halves, -1)) @ weights["F"]
    for j in range(n_blocks(weights)):
        mixed = _normalised(depthwise(u, weights[f"K{j}"]))
        u = u + rectified(mixed @ weights[f"G{j}"] + weights[f"g{j}"]) @ weights[f"H{j}"]
    found = (_normalised(u) @ weights["J"]).reshape(cells.shape)
    unfolded = xp.permute_dims(found, tuple(map(order.index, range(len(order)))))
    return unfolded.reshape(even.shape)[:, *map(slice, sides)]


def _normalised(rows: AnyArray) -> AnyArray:
    return rows * (1 / namespace(rows).sqrt((rows * rows).mean(-1)[..., None] + NORM_FLOOR))


def n_blocks(weights: Round) -> int:
    """Return how many residual blocks a round's context has."""
    return sum(name[0] == "K" for name in weights)


def reduced(stack: AnyArray, scale: int) -> AnyArray:
    """Return the means over blocks of a stack of images with channels last."""
    for axis in range(1, stack.ndim - 1) if scale > 1 else ():
        parts = (stack[(slice(None),) * axis + (slice(i, None, scale),)] for i in range(scale))
        stack = functools.reduce(operator.add, parts) / scale
    return stack


def enlarged(stack: AnyArray, scale: int) -> AnyArray:
    """Repeat each pixel over its block."""
    for axis in range(stack.ndim - 2, 0, -1) if scale > 1 else ():
        longer = (*stack.shape[:axis], -1, *stack.shape[axis + 1 :])
        stack = namespace(stack).stack([stack] * scale, axis=axis + 1).reshape(longer)
    return stack
