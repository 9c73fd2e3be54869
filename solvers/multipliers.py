"""The proximal method of multipliers, whose inner problem has the size of the data."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.linear import Array, squared_norm, with_precision
from solvers.loop import Progress, Solver, Unsplit, relative, typical_eigenvalue
from solvers.quasi_newton import InverseHessian, dot
from solvers.result import Iterate
from solvers.terms import LeastSquares, Term

# The step t starts at this many times the inverse curvature of f. It grows after an inner solve
# that took few steps.
_FIRST_STEP, _GROWTH, _FEW, _MOST_INNER = 3, 1.2, 5, 50
_GREATEST_STEP, _RELAXATION, _MOST_CUTS = 10_000, 1.6, 10


@dataclass(frozen=True, kw_only=True)
class ProximalMultipliers(Solver):
    """Minimise ``½ |B z - y|²_W + g(z)`` for a convex g, through the dual (Rockafellar, 1976).

    It suits a z that is much longer than y, as in synthesis. With u for the weighted residual::

        p(u) = prox of t g at z + t Bᴴ u
        u ← the root of W⁻¹ u - y + B p(u),  by L-BFGS, to within the size of p - z
        z ← z + α (p(u) - z),  and t rises

    An iteration is one step of L-BFGS, and its estimate is p. It needs no quadratic step, and uses
    the operator's ``cogram_diagonal()`` or ``precondition_cogram(y, shift)`` if there is one.

    Parameters
    ----------
    tol : float
        Stop when both relative residuals are below this. The primal one is the mismatch between
        u and ``W (y - B p)``, and the dual one that between Bᴴ u and a subgradient at p.
    max_iter, callback, track_objective, progress
        As for `ADMM`. The history holds 1 / t as `rho`.

    Examples
    --------
    >>> import pyproximal
    >>> f, terms = po.LeastSquares([3.0], np.array([[1.0, 2.0]])), [po.Term(pyproximal.L1())]
    >>> po.ProximalMultipliers(tol=1e-9).solve(f, terms).x.round(6)
    array([0.  , 1.25])
    """

    tol: float = 3e-3
    max_iter: int | None = None
    callback: Callable[[Iterate], object] | None = None
    track_objective: bool = True
    progress: bool = False

    def _steps(self, f: Unsplit, terms: Sequence[Term], x: Array) -> Iterator[Progress]:
        if not isinstance(f, LeastSquares) or len(terms) > 1 or terms[0].operator is not None:
            raise TypeError(
                "ProximalMultipliers needs a quadratic data term and one other, with no operator; "
                "use ADMM for this problem."
            )
        dual = _Dual(f, terms[0], not np.iscomplexobj(x))
        t, z, w = _FIRST_STEP / dual.curvature, x, np.zeros_like(dual.data)
        floor, scale = float(np.finfo(x.dtype).eps) * squared_norm(dual.data), 1.0
        while True:
            point, inverse = dual.at(w, z, t), InverseHessian(scale, dual.preconditioner(t))
            for inner in itertools.count(1):
                point = dual.descended(point, inverse, z, t)
                move = point.p - z
                mismatch, moved = squared_norm(point.gradient), squared_norm(move) / t
                primal = relative(mismatch, max(squared_norm(point.w), floor))
                rest = relative(moved / t, max(point.size, floor * dual.curvature))
                yield Progress(point.p, 1 / t, primal, rest, max(primal, rest) <= self.tol)
                if mismatch <= 4 * moved or inner == _MOST_INNER:
                    break
            z, w, scale = z + _RELAXATION * move, point.w, inverse.scale
            t *= _GROWTH if inner <= _FEW and t * dual.curvature < _GREATEST_STEP else 1


class _Point(NamedTuple):
    """``w = u / √W``, the dual's gradient there, p(u), and ``|Bᴴ u|²``."""

    w: Array
    gradient: Array
    p: Array
    size: float


class _Dual:
    """The inner problem, in a variable that lets a weight be zero."""

    def __init__(self, f: LeastSquares, term: Term, real: bool) -> None:
        self._B, self._term, self._real, self._root = f._linear, term, real, f.weight**0.5
        self.data = self._root * f.data

        def cogram(w: Array) -> Array:
            return self._root * self._B.forward(self._B.adjoint(self._root * w, real))

        self.curvature = typical_eigenvalue(cogram, self.data) or 1.0

    def at(self, w: Array, z: Array, t: float) -> _Point:
        back = self._B.adjoint(self._root * w, self._real)
        p = self._term._prox(z + t * back, t)
        return _Point(w, w - self.data + self._root * self._B.forward(p), p, squared_norm(back))

    def preconditioner(self, t: float) -> Callable[[Array], Array]:
        """Return a stand-in for the inverse of ``I + t √W B Bᴴ √W``."""
        steps, weights = self._B.steps, t * self._root**2
        if self._B.offers("cogram_diagonal"):
            return lambda r: with_precision(r / (1 + weights * steps.cogram_diagonal()), r)
        if self._B.offers("precondition_cogram") and (shift := float(np.mean(weights))):
            return lambda r: with_precision(steps.precondition_cogram(r, 1 / shift), r) / shift
        return lambda r: r / (1 + t * self.curvature)

    def descended(self, point: _Point, inverse: InverseHessian, z: Array, t: float) -> _Point:
        """Take one step. The line search needs only derivatives, since g may have no value."""
        move = -inverse.times(point.gradient)
        for _ in range(_MOST_CUTS):
            trial = self.at(point.w + move, z, t)
            before, after = dot(point.gradient, move), dot(trial.gradient, move)
            if not after > -0.7 * before:
                break
            move = move * max(before / (before - after), 0.1)
        inverse.learn(trial.w - point.w, trial.gradient - point.gradient)
        return trial
