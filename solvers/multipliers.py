"""The proximal method of multipliers, whose inner problem has the size of the data."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .linear import Array, dot, relative, squared_norm, typical_eigenvalue
from .loop import Progress, Run, Solver
from .preconditioners import BASES, Spectrum, grid_of, inverse_of, spectrum
from .quasi_newton import InverseHessian
from .tensors import (
    cast,
    detached,
    eps_of,
    is_complex,
)
from .terms import LeastSquares, Term

# The step t starts at this many times the inverse curvature of f. It grows after an inner solve
# that took few steps.
_FIRST_STEP, _GROWTH, _FEW, _MOST_INNER = 3, 1.5, 5, 50
_GREATEST_STEP, _MOST_CUTS = 1e5, 10
_OWN_PRECONDITIONERS = "cogram_diagonal", "precondition_cogram"


@dataclass(frozen=True, kw_only=True)
class ProximalMultipliers(Solver):
    """Minimise ``½ |B z - y|²_W + g(z)`` for a convex g, through the dual (Rockafellar, 1976).

    It suits a z that is much longer than y, as in synthesis. With u for the weighted residual::

        p(u) = prox of t g at z + t Bᴴ u
        u ← the root of W⁻¹ u - y + B p(u),  by L-BFGS, to within the size of p - z
        z ← p(u), with Nesterov's momentum;  and t rises

    An iteration is one step of L-BFGS, and its estimate is p. It needs no quadratic step, and uses
    the operator's ``cogram_diagonal()`` or ``precondition_cogram(y, shift)`` if there is one.

    Parameters
    ----------
    tol : float, optional
        Stop when both relative residuals are below this. The primal one is the mismatch between
        u and ``W (y - B p)``, and the dual one that between Bᴴ u and a subgradient at p.
    gap, max_iter, callback, track_objective, progress
        As for `ADMM`. The history holds 1 / t as `rho`.

    Examples
    --------
    >>> import pyproximal
    >>> f, terms = po.LeastSquares([3.0], np.array([[1.0, 2.0]])), [po.Term(pyproximal.L1())]
    >>> po.ProximalMultipliers(tol=1e-9).solve(f, terms).x.round(6)
    array([0.  , 1.25])
    """

    _default_tol, _unrolls = 3e-3, False

    def _steps(self, run: Run) -> Iterator[Progress]:
        f, terms, x = run.f, run.terms, run.x
        if not isinstance(f, LeastSquares) or len(terms) > 1 or terms[0].operator is not None:
            raise TypeError(
                "ProximalMultipliers needs a quadratic data term and one other, with no operator; "
                "use ADMM for this problem."
            )
        dual = _Dual(f, terms[0], not is_complex(x))
        t, z, w = _FIRST_STEP / dual.curvature, x, 0 * dual.data
        if (warm := run.multipliers([w])) and run.earlier:
            w, t = warm[0], 1 / run.earlier.history.rho[-1]
        floor, scale = eps_of(x) * squared_norm(dual.data), 1.0
        last, streak = z, 0
        while True:
            point, inverse = dual.at(w, z, t), InverseHessian(scale, dual.preconditioner(t))
            for inner in itertools.count(1):
                point = dual.descended(point, inverse, z, t)
                move = point.p - z
                mismatch, moved = squared_norm(point.gradient), squared_norm(move) / t
                primal = relative(mismatch, max(squared_norm(point.w), floor))
                rest = relative(moved / t, max(point.size, floor * dual.curvature))
                tangent = functools.partial(dual.tangent, point, move, t)
                done = max(primal, rest) <= run.tol
                yield Progress(point.p, 1 / t, primal, rest, done, tangent, [point.w].copy)
                if mismatch <= 4 * moved or inner == _MOST_INNER:
                    break
            travel = point.p - last
            streak = streak + 1 if dot(move, travel) > 0 else 0
            z, last = point.p + streak / (streak + 3) * travel, point.p
            w, scale = point.w, inverse.scale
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

        self._weight = f._host.weight

        def cogram(w: Array) -> Array:
            root = cast(self._root, w)
            return root * self._B.forward(self._B.adjoint(root * w, real))

        self.curvature = typical_eigenvalue(cogram, self.data) or 1.0
        self._grid = self.data.reshape(grid_of([self._B], len(self.data), "dimsd"))
        measured = self._grid.ndim > 1 and not any(map(self._B.offers, _OWN_PRECONDITIONERS))
        self._spectra = {b: spectrum(cogram, self._grid, b) for b in BASES} if measured else {}

    def at(self, w: Array, z: Array, t: float) -> _Point:
        back = self._B.adjoint(self._root * w, self._real)
        p = self._term._prox(z + t * back, t)
        self._B.remember(p, predicted := self._B.forward(p))
        return _Point(w, w - self.data + self._root * predicted, p, squared_norm(back))

    def tangent(self, point: _Point, move: Array, t: float) -> tuple[float, Array]:
        """Here g is exact at p, and it is f that lies above its tangent, by half the squared mismatch."""
        return self._term(point.p) - squared_norm(point.gradient) / 2, move / -t

    def preconditioner(self, t: float) -> Callable[[Array], Array]:
        """Return a stand-in for the inverse of ``I + t √W B Bᴴ √W``."""
        steps, weights = self._B.steps, t * self._weight
        if self._B.offers("cogram_diagonal"):
            diagonal = cast(1 + weights * steps.cogram_diagonal(), self.data)
            return lambda r: r / diagonal
        if self._B.offers("precondition_cogram") and (shift := float(np.mean(weights))):
            return lambda r: cast(steps.precondition_cogram(detached(r), 1 / shift), r) / shift
        if not self._spectra:
            return lambda r: r / (1 + t * self.curvature)
        scaled = {name: Spectrum(1 + t * a, t * b) for name, (a, b) in self._spectra.items()}
        return inverse_of(scaled, self._grid)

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
