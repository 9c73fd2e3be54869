"""A patch prior as a solver's term, evaluated a chunk of patches at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.operators.extraction import PatchExtraction
from patchops.priors.base import PatchPrior, check_fit
from solvers import Term
from solvers.terms import Block, Update


class StackedTerm(Term):
    """``weight · Σ_m φ(z_m)``, where the unknown is itself the stack of patches."""

    def _split_variable(self, x: Array) -> Array:
        return x.reshape(-1, self.function.patch_size).copy()

    def _sweep(self, x: Array, update: Update) -> tuple[Array, Array]:
        patches = x.reshape(-1, self.function.patch_size)
        targets = np.empty_like(patches)

        def keep(block: Block) -> tuple[Array, Array]:
            targets[block.rows], squares = update(block)
            return targets, squares

        parts = _updates(self, len(patches), patches.__getitem__, keep)
        return targets.ravel(), np.sum([squares for *_, squares in parts], axis=0)


class PatchTerm(Term):
    """``weight · Σ_m φ(P_m x)``, streamed so that P x never exists."""

    def __init__(
        self, prior: PatchPrior, P: PatchExtraction, weight: float, penalty: float
    ) -> None:
        check_fit(prior, P)
        super().__init__(prior, P, weight=weight, penalty=penalty)
        self._layout = P._layout

    def __call__(self, x: Array) -> float:
        """Return the term's value, or NaN if the prior has none."""
        value = self.function._total_cost(self._layout.n_rows, self._reader(x))
        if value == math.inf:  # As for any term, take the value at the nearest feasible point.
            read, prior = self._reader(x), self.function
            value = prior._total_cost(
                self._layout.n_rows, lambda rows: prior._checked_prox(read(rows), 1e-12, rows)
            )
        return self.weight * value

    def _split_variable(self, x: Array) -> Array:
        return self._reader(x)(slice(None))

    def _sweep(self, x: Array, update: Update) -> tuple[Array, Array]:
        total, sums = self._layout.zeros(x.dtype), []
        for rows, target, squares in _updates(self, self._layout.n_rows, self._reader(x), update):
            self._layout.scatter(total, target, rows)
            sums.append(squares)
        return self._layout.fold(total), np.sum(sums, axis=0)

    def _reader(self, x: Array) -> Callable[[slice], Array]:
        padded = self._layout.pad(x)
        return lambda rows: self._layout.gather(padded, rows)


def streamed(term: Term) -> Term:
    """Return `term`, made to stream if it is a patch prior on extracted patches."""
    if isinstance(term.operator, PatchExtraction):
        return PatchTerm(term.function, term.operator, term.weight, term.penalty)
    return term


def _updates(
    term: Term, n_rows: int, read: Callable[[slice], Array], update: Update
) -> Iterator[tuple[slice, Array, Array]]:
    """Run a solver's update on each chunk of rows, on threads."""
    prior = term.function

    def work(rows: slice) -> tuple[slice, Array, Array]:
        def prox(patches: Array, tau: float) -> Array:
            return prior._checked_prox(patches.copy(), term.weight * tau, rows)

        with np.errstate(over="ignore", invalid="ignore"):  # The solver reports divergence.
            return rows, *update(Block(rows, read(rows), prox))

    return threads.ordered_map(work, prior._chunks(n_rows))
