"""How far a convex problem's objective can still fall: its duality gap.

With ``λ_i ∈ ∂g_i(z_i)``, each term lies above its tangent at z_i. Their sum with f is a lower bound on
the objective, so that::

    F(x) - min F ≤ ε + max over d of (-⟨r, d⟩ - ½ |A d|²_W)
    ε = Σ g_i(C_i x) - g_i(z_i) - ⟨λ_i, C_i x - z_i⟩,    r = ∇f(x) + Σ C_iᴴ λ_i

In denoising, that maximum has a closed form. Under an operator it may be infinite, so d is held to the
distance that the run has lately moved: the restricted gap of Nesterov (2007), as PDLP uses it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .linear import Array, dot, norm
from .tensors import (
    is_complex,
    is_tensor,
)
from .terms import LeastSquares, Term


def tangents(
    f: Any,
    terms: Sequence[Term],
    x: Array,
    splits: Sequence[Array],
    duals: Sequence[Array],
    rho: float,
) -> tuple[float, Array]:
    """Return the sum of the terms' tangents at x, and r. Each λ is ``rho · penalty`` times its dual."""
    total, residual = 0.0, f._gradient(x)
    for term, z, u in zip(terms, splits, duals, strict=True):
        back, factor = term._linear.adjoint(u.ravel(), not is_complex(x)), rho * term.penalty
        total += term._value_at(z) + factor * (_product(back, x) - _product(u, z))
        residual = residual + factor * back
    return total, residual


def _product(a: Array, b: Array) -> float:
    """Return an inner product whose sum does not drift in single precision."""
    if is_tensor(a):
        return float((a.ravel().conj() * b.ravel()).real.sum())
    a, b = a.ravel(), b.ravel()
    return sum(dot(a[i : i + 2**14], b[i : i + 2**14]) for i in range(0, len(a), 2**14))


class Certifier:
    """Measures the gap at iterations that are chosen to cost little, and to end the run in good time."""

    def __init__(self, f: LeastSquares, x: Array, target: float) -> None:
        self._f, self._target, self._anchors, self.due = f, target, [(0, x)], 2

    def measure(
        self, iteration: int, x: Array, excess: float, residual: Array, scale: float
    ) -> float:
        """Return the gap over `scale`, from ε and r."""
        while self._anchors[1:] and self._anchors[1][0] <= 0.6 * iteration:
            del self._anchors[0]
        rest = norm(residual) * norm(x - self._anchors[0][1])
        if self._f._linear.is_identity and np.all(self._f._host.weight):
            rest = dot(residual, residual / self._f.weight) / 2
        if iteration >= 1.3 * self._anchors[-1][0]:
            self._anchors.append((iteration, x))
        gap = abs(excess) + rest
        gap = gap / scale if scale else math.inf if gap else 0.0
        ahead = np.clip((gap / (self._target or 1e-300)) ** 0.2, 1.08, 1.6)
        self.due = math.ceil(iteration * ahead)
        return gap
