"""NumPy's fast path for `patchops.cascade.network`: each round is a patch prior, streamed by Numba."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops._runtime.simd import aligned, aligned_empty
from patchops.cascade import _kernels as kernels
from patchops.cascade.design import Design, flat_indices
from patchops.cascade.network import Round, enlarged, n_blocks, reduced
from patchops.denoisers.averaging import PatchAverage
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior
from patchops.priors.calling import Rows

# Solvers meet one shape many times, so its tables are kept, unless it holds more values than this.
_MOST_REMEMBERED = 500_000


def denoise(design: Design, rounds: Sequence[Round], inputs: list[Array], sigma: float) -> Array:
    """Denoise a stack with channels last. `inputs` are the noisy stack and any pilots."""
    x, guides = inputs[-1], inputs[: max(design.n_pilots, 1)]
    tables_of = _remembered if x.size <= _MOST_REMEMBERED else _Tables.of
    rounds = [{n: np.ascontiguousarray(a, x.dtype) for n, a in each.items()} for each in rounds]
    heard = None
    for k, (weights, scale) in enumerate(zip(rounds, design.scales, strict=True)):
        small, following = reduced(x, scale), rounds[k + 1] if rounds[k + 1 :] else {}
        tables = tables_of(design, k, x.shape, "M" in following, "F" in following)
        differences = [reduced(g, scale) - small for g in guides[: design.n_guides(k)]]
        rows = tables.P.n_patches + tables.cells.size
        hidden = aligned_empty((rows, len(weights["a"])), x.dtype) if "M" in following else None
        prior = _GatedPrior(weights, tables.P, differences, heard, hidden)
        better = PatchAverage(prior, tables.P).prox(small, (sigma / design.gain(k)) ** 2)
        x = better if scale == 1 else x + enlarged(better - small, scale)
        heard = (
            None
            if hidden is None
            else (_with_context(following, hidden, tables), hidden, tables.heard)
        )
    return x


class _Tables(NamedTuple):
    """P of one round, and the rows of its hidden units that the next round reads.

    The context's output follows those units in one array, cell by cell.
    """

    P: PatchExtraction
    heard: Array  # For each patch of the next round: its neighbours, and then its context.
    cells: Array  # The patches of each cell.
    around: Array  # The neighbours of each cell.

    @classmethod
    def of(cls, design: Design, k: int, shape: tuple[int, ...], carry: bool, context: bool) -> Self:
        P, (count, *sides, _) = design.patches(k, shape), shape
        counts = [len(line) for line in design.corners(k, sides)]
        halves, steps = [-(-n // 2) for n in counts], np.arange(-1, 2)

        def table(lines: list[Array], counts: list[int]) -> Array:
            return flat_indices([np.arange(count), *lines], [count, *counts])

        heard = cells = around = np.empty((0, 0), np.int64)
        if carry:
            nearest = design.nearest(k + 1, sides)
            heard = table([line[:, None] + steps for line in nearest], counts)
        if context:
            cells = table([np.arange(2 * n).reshape(n, 2) for n in halves], counts)
            around = table([np.arange(n)[:, None] + steps for n in halves], halves)
            cell = table([line // 2 for line in nearest], halves)
            within = flat_indices([line % 2 for line in nearest], [2] * len(sides))
            rows = P.n_patches + cells.shape[1] * cell + np.tile(within, (count, 1))
            heard = np.hstack([heard, rows])
        return cls(P, heard, cells, around)


_remembered = functools.lru_cache(maxsize=16)(_Tables.of)


def _with_context(weights: Round, hidden: Array, tables: _Tables) -> Array:
    """Write any context after the hidden units. Return the taps for the rows that are `heard`."""
    if "F" not in weights:
        return weights["M"]
    count, width = len(tables.cells), weights["F"].shape[1]
    parts, blocks = threads.chunks(count, width, 1 << 15), n_blocks(weights)
    states, own = aligned_empty((1 + blocks, count, width), hidden.dtype), np.arange(count)[:, None]
    output = hidden[tables.P.n_patches :].reshape(count, -1)

    def layer(j: int, rows: slice) -> None:
        if j == 0:
            kernels.project(hidden, tables.cells[rows], weights["F"], states[0, rows])
        else:
            block = tuple(weights[f"{letter}{j - 1}"] for letter in "KGgH")
            kernels.residual_block(states[j - 1], tables.around[rows], block, states[j, rows])
        if j == blocks:
            kernels.project(states[j], own[rows], weights["J"], output[rows])

    for j in range(1 + blocks):
        threads.for_each(functools.partial(layer, j), parts, "context")
    return aligned(np.vstack([weights["M"], np.ones_like(weights["M"][:1])]))


class _GatedPrior(PatchPrior):
    """``prox(z) = z + √τ step(z, the same patches of each of the differences)``. It has no value.

    `heard` are the arguments of `kernels.mix`. If there is an array `hidden`, each patch's hidden
    units are left in its row, for the next round.
    """

    convex = False
    chunk_values = 1 << 16

    def __init__(
        self,
        weights: Round,
        P: PatchExtraction,
        differences: list[Array],
        heard: tuple[Array, Array, Array] | None,
        hidden: Array | None,
    ) -> None:
        super().__init__(P.patch_shape)
        self._weights, self._layout = tuple(weights[letter] for letter in "WAaBbD"), P._layout
        # The differences lie end to end, so that one pass gathers a patch of each.
        self._differences = np.ravel([P._layout.pad(image) for image in differences])
        images = math.prod(P._layout.padded_shape) * np.arange(len(differences))
        self._starts, self._heard, self._hidden = P._layout.starts + images, heard, hidden
        self.n_rows, self.channels = P.n_patches, P.dims[-1]

    def for_rows(self, rows: Rows) -> Self:
        part = copy.copy(self)
        part._starts = self._starts[rows]
        part._heard = self._heard and (*self._heard[:2], self._heard[2][rows])
        part._hidden = None if self._hidden is None else self._hidden[: self.n_rows][rows]
        part.n_rows = len(part._starts)
        return part

    def prox_patches(self, patches: Array, tau: float) -> Array:
        (W, A, *_), hidden, dtype = self._weights, self._hidden, patches.dtype
        others = self._layout.gather_at(self._differences.astype(dtype, copy=False), self._starts)
        hidden = np.empty((len(patches), A.shape[1]), dtype) if hidden is None else hidden
        if self._heard is None:
            hidden.fill(0)
        else:
            kernels.mix(*self._heard, hidden)
        shapes = (kernels.BLOCK_ROWS, len(W)), (4, kernels.BLOCK_ROWS, len(A)), patches.shape
        room = [aligned_empty(shape, dtype) for shape in shapes]
        # It is all one kernel, since a thread that comes back to Python may wait for the GIL.
        kernels.stepped(patches, others, self.channels, tau**0.5, self._weights, hidden, *room)
        return room[-1]
