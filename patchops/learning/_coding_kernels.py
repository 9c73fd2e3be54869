"""Sparse coding of many signals in one dictionary D, from ``Dᵀ x`` and the Gram matrix DᵀD."""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel

# Lets a factorisation pass through a dependent atom, which the next step then exchanges.
_RIDGE = 1e-13


@kernel
def matching_pursuit(
    correlations: Array, gram: Array, least_gains: Array, max_atoms: int, codes: Array
) -> None:
    """Add atoms while each removes more than ``least_gains[m]`` of the residual's energy.

    Each step takes the atom that removes the most, once it is made orthogonal to those chosen.
    """
    n_atoms = len(gram)
    basis, chosen = np.empty((max_atoms, n_atoms)), np.empty(max_atoms, np.int64)
    amounts, residual, norms = np.empty(max_atoms), np.empty(n_atoms), np.empty(n_atoms)
    for m in range(len(codes)):
        for k in range(n_atoms):
            residual[k], norms[k] = correlations[m, k], gram[k, k]
        count = 0
        while count < max_atoms:
            best, gain = -1, least_gains[m]
            for k in range(n_atoms):
                if residual[k] ** 2 > gain * norms[k] and norms[k] > 1e-9 * gram[k, k]:
                    best, gain = k, residual[k] ** 2 / norms[k]
            if best < 0:
                break
            length, row = np.sqrt(norms[best]), basis[count]
            for k in range(n_atoms):
                row[k] = gram[best, k]
            for earlier in range(count):
                overlap = basis[earlier, best]
                for k in range(n_atoms):
                    row[k] -= overlap * basis[earlier, k]
            chosen[count], amounts[count] = best, residual[best] / length
            for k in range(n_atoms):
                row[k] /= length
                residual[k] -= amounts[count] * row[k]
                norms[k] -= row[k] ** 2
            count += 1
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                amounts[i] -= basis[i, chosen[j]] * amounts[j]
            amounts[i] /= basis[i, chosen[i]]
            codes[m, chosen[i]] = amounts[i]


@kernel
def lasso(correlations: Array, gram: Array, thresholds: Array, codes: Array) -> None:
    """Minimise ``½ |x - D γ|² + threshold |γ|₁`` exactly, by an active set with fixed signs."""
    n_atoms = len(gram)
    factor, active = np.empty((n_atoms, n_atoms)), np.empty(n_atoms, np.int64)
    signs, target, residual = np.zeros(n_atoms), np.empty(n_atoms), np.empty(n_atoms)
    for m in range(len(codes)):
        code, count = codes[m], 0
        for _ in range(20 * n_atoms):
            for k in range(n_atoms):
                residual[k] = correlations[m, k]
            for i in range(count):
                amount, row = code[active[i]], gram[active[i]]
                for k in range(n_atoms):
                    residual[k] -= amount * row[k]
            best, excess = -1, thresholds[m] * (1 + 1e-7)
            for k in range(n_atoms):
                if abs(residual[k]) > excess and code[k] == 0:
                    best, excess = k, abs(residual[k])
            if best < 0:
                break
            active[count], signs[best] = best, np.sign(residual[best])
            count, factored = count + 1, count
            while count:
                _extend_cholesky(gram, active, factored, count, factor)
                for i in range(count):
                    target[i] = correlations[m, active[i]] - thresholds[m] * signs[active[i]]
                _solve(factor, count, target)
                factored = _move_until_a_sign_flips(code, signs, active, count, target)
                if factored == count:
                    break
                count -= 1
                for i in range(factored, count):
                    active[i] = active[i + 1]
            if code[best] == 0:  # Only rounding made the atom look useful.
                break


@inner
def _extend_cholesky(gram: Array, active: Array, first: int, count: int, factor: Array) -> None:
    for i in range(first, count):
        for j in range(i + 1):
            value = gram[active[i], active[j]]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            floor = _RIDGE * gram[active[i], active[i]]
            factor[i, j] = np.sqrt(max(value, floor)) if i == j else value / factor[j, j]


@inner
def _solve(factor: Array, count: int, values: Array) -> None:
    for i in range(count):
        for j in range(i):
            values[i] -= factor[i, j] * values[j]
        values[i] /= factor[i, i]
    for i in range(count - 1, -1, -1):
        values[i] /= factor[i, i]
        for j in range(i):
            values[j] -= factor[i, j] * values[i]


@inner
def _move_until_a_sign_flips(
    code: Array, signs: Array, active: Array, count: int, target: Array
) -> int:
    """Move the code toward `target`; return the index that reached zero first, or `count`."""
    share, blocking = 1.0, count
    for i in range(count):
        now = code[active[i]]
        if target[i] * signs[active[i]] < 0 and now / (now - target[i]) < share:
            share, blocking = now / (now - target[i]), i
    for i in range(count):
        code[active[i]] += share * (target[i] - code[active[i]])
    if blocking < count:
        code[active[blocking]] = 0
    return blocking
