"""Sparse coding, and K-SVD (Aharon, Elad and Bruckstein, 2006)."""

from collections.abc import Callable

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.learning import _coding_kernels as kernels

_TWINS = 0.95


class Coder:
    """Finds sparse codes, shape (m, n_atoms), for rows in a dictionary with one atom a column."""

    def __init__(self, dictionary: Array) -> None:
        self.dictionary, self._gram = dictionary, dictionary.T @ dictionary

    def lasso(self, signals: Array, threshold: Array | float) -> Array:
        """Minimise ``½ |x - D γ|² + threshold |γ|₁``."""
        codes = np.zeros((len(signals), len(self._gram)))
        kernels.lasso(
            signals @ self.dictionary, self._gram, np.full(len(signals), threshold), codes
        )
        return codes

    def pursuit(self, signals: Array, price: Array | float, max_atoms: int) -> Array:
        """Greedily minimise ``½ |x - D γ|² + price |γ|₀``, with at most `max_atoms` atoms."""
        codes = np.zeros((len(signals), len(self._gram)))
        gains = np.full(len(signals), 2 * price)
        kernels.matching_pursuit(signals @ self.dictionary, self._gram, gains, max_atoms, codes)
        return codes


def k_svd(
    draw: Callable[[], Array],
    n_atoms: int,
    price: float,
    max_atoms: int,
    iterations: int,
    rng: np.random.Generator,
) -> Array:
    """Learn unit atoms, shape (size, n_atoms), from a fresh batch ``draw()`` at each iteration.

    Each atom's rank-one update is a single power step, as in Rubinstein, Zibulevsky and Elad's
    approximate K-SVD.
    """
    signals = draw()
    atoms = _unit(signals[rng.choice(len(signals), n_atoms)], rng)
    for _ in threads.tracked(range(iterations), "K-SVD"):
        signals = draw().astype(np.float64)
        codes = _code_all(Coder(atoms.T.copy()), signals, price, max_atoms).T.copy()
        residuals = signals - codes.T @ atoms
        worst = iter(np.resize(np.argsort(-(residuals**2).sum(1)), n_atoms))
        # Near twins share the work of one atom, so the less used one is released.
        usage = np.count_nonzero(codes, axis=1) + rng.random(n_atoms)
        for k in np.flatnonzero(
            ((np.abs(atoms @ atoms.T) > _TWINS) & (usage[:, None] < usage)).any(1)
        ):
            residuals += np.outer(codes[k], atoms[k])
            codes[k] = 0
        for k in rng.permutation(n_atoms):
            users = np.flatnonzero(codes[k])
            unexplained = residuals[users] + np.outer(codes[k, users], atoms[k])
            # An idle atom starts again from what the dictionary explains worst.
            direction = codes[k, users] @ unexplained if len(users) > 1 else residuals[next(worst)]
            atoms[k] = _unit(direction[None], rng)[0]
            residuals[users] = unexplained - np.outer(unexplained @ atoms[k], atoms[k])
    return atoms.T.copy()


def _code_all(coder: Coder, signals: Array, price: float, max_atoms: int) -> Array:
    def code(rows: slice) -> Array:
        return coder.pursuit(signals[rows], price, max_atoms)

    return np.concatenate(list(threads.ordered_map(code, threads.chunks(*signals.shape))))


def _unit(rows: Array, rng: np.random.Generator) -> Array:
    rows = np.where(rows.any(1, keepdims=True), rows, rng.standard_normal(rows.shape))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
