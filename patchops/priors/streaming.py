"""A patch prior as a solver's term, visited a chunk of patches at a time."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.operators.extraction import PatchExtraction
from patchops.priors import calling
from patchops.solvers import Block, Update, feasible_value

if TYPE_CHECKING:
    from patchops.priors.base import PatchPrior


class StackStream:
    """``Σ_m φ(z_m)``, where the unknown is itself the stack of patches."""

    def __init__(self, prior: "PatchPrior") -> None:
        self._prior = prior

    def value(self, x: Array) -> float:
        """Return the sum, or NaN if the prior has no value."""
        return feasible_value(self._prior, x)

    def gradient(self, x: Array) -> Array:
        """Return the sum's gradient."""
        return self._prior.grad(x)

    def split_variable(self, x: Array) -> Array:
        """Return the stack in new memory."""
        return self._prior._rows(x).copy()

    def sweep(self, x: Array, weight: float, update: Update) -> tuple[Array, Array]:
        """Do as `Term._sweep` does."""
        patches = self._prior._rows(x)
        targets = np.empty_like(patches)

        def keep(block: Block) -> tuple[Array, Array]:
            targets[block.rows], squares = update(block)
            return targets, squares

        parts = _updates(self._prior, weight, len(patches), patches.__getitem__, keep)
        return targets.ravel(), np.sum([squares for *_, squares in parts], axis=0)


class PatchStream:
    """``Σ_m φ(P_m x)``, streamed so that P x never exists."""

    def __init__(self, prior: "PatchPrior", P: PatchExtraction) -> None:
        self._prior, self._layout = prior, P._layout

    def value(self, x: Array) -> float:
        """Return the sum, or NaN if the prior has no value."""
        read = self._reader(x)

        def work(rows: slice) -> float:
            return feasible_value(self._prior.for_rows(rows), read(rows).ravel())

        parts = calling.chunks(self._prior, self._layout.n_rows)
        return sum(threads.ordered_map(work, parts, "objective"))

    def gradient(self, x: Array) -> Array:
        """Return ``Pᵀ ∇φ(P x)``."""
        layout, read = self._layout, self._reader(x)

        def work(rows: slice) -> tuple[slice, Array]:
            return rows, calling.gradients(self._prior.for_rows(rows), read(rows))

        total = layout.zeros(x.dtype)
        for rows, slopes in threads.ordered_map(work, calling.chunks(self._prior, layout.n_rows)):
            layout.scatter(total, slopes, rows)
        return layout.fold(total)

    def split_variable(self, x: Array) -> Array:
        """Return P x."""
        return self._reader(x)(slice(None))

    def sweep(self, x: Array, weight: float, update: Update) -> tuple[Array, Array]:
        """Do as `Term._sweep` does."""
        layout = self._layout
        total, sums = layout.zeros(x.dtype), []
        parts = _updates(self._prior, weight, layout.n_rows, self._reader(x), update)
        for rows, target, squares in parts:
            layout.scatter(total, target, rows)
            sums.append(squares)
        return layout.fold(total), np.sum(sums, axis=0)

    def _reader(self, x: Array) -> Callable[[slice], Array]:
        padded = self._layout.pad(x)
        return lambda rows: self._layout.gather(padded, rows)


Stream: TypeAlias = StackStream | PatchStream


def _updates(
    prior: "PatchPrior", weight: float, n_rows: int, read: Callable[[slice], Array], update: Update
) -> Iterator[tuple[slice, Array, Array]]:
    """Run a solver's update on each chunk of rows, on threads."""

    def work(rows: slice) -> tuple[slice, Array, Array]:
        def prox(patches: Array, tau: float) -> Array:
            return calling.estimates(prior.for_rows(rows), patches.copy(), weight * tau)

        with np.errstate(over="ignore", invalid="ignore"):  # The solver reports divergence.
            return rows, *update(Block(rows, read(rows), prox))

    return threads.ordered_map(work, calling.chunks(prior, n_rows))
