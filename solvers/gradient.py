"""Accelerated gradient descent, with at most one term left to its prox."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.linear import Array, squared_norm
from solvers.loop import Progress, Solver, Unsplit, add_up, relative
from solvers.result import Iterate
from solvers.terms import Term

# L is raised this far above any curvature that passes it, and else sinks by the second factor.
_MARGIN, _SINKING = 1.1, 0.995


@dataclass(frozen=True, kw_only=True)
class AcceleratedGradient(Solver):
    """Minimise ``f(x) + Σ g_i(C_i x)`` for smooth terms, by Nesterov's method. It keeps only x.

    With F the smooth part, each iteration does::

        x ← v - ∇F(v) / L
        v ← x + k / (k + 3) · (x - the last x)

    L follows the largest curvature seen between one v and the next, so no values are needed. k counts
    the steps since the momentum last pointed uphill (O'Donoghue and Candès, 2015). One term with
    no operator may lack a gradient, as a constraint does; its prox then follows each step (FISTA).

    Parameters
    ----------
    tol : float
        Stop when the gradient is this share of that of the terms alone. The history holds that
        ratio as `dual_residual`, and L as `rho`.
    max_iter, callback, track_objective, progress
        As for `ADMM`.

    Examples
    --------
    >>> prior = po.SmoothPrior(lambda z: (z**4).sum(1) / 4, lambda z: z**3, 1)
    >>> po.AcceleratedGradient(tol=1e-9).solve(po.LeastSquares([2.0, 10.0]), [po.Term(prior)]).x.round(6)
    array([1., 2.])
    """

    tol: float = 1e-4
    max_iter: int | None = None
    callback: Callable[[Iterate], object] | None = None
    track_objective: bool = True
    progress: bool = False

    def _steps(self, f: Unsplit, terms: Sequence[Term], x: Array) -> Iterator[Progress]:
        smooth, rough = _partition(terms)

        def gradients(v: Array) -> tuple[Array, float]:
            """Return ∇F, and the squared size of the terms' share of it."""
            of_terms = add_up([term._gradient(v) for term in smooth] or [np.zeros_like(v)])
            return of_terms + f._gradient(v), squared_norm(of_terms)

        point, streak, (grad, size) = x, 0, gradients(x)
        curvature = _first_curvature(lambda v: gradients(v)[0], x, grad)
        floor = float(np.finfo(x.dtype).eps) * max(squared_norm(grad), size)
        for _ in itertools.count():
            while True:
                new = point - grad / curvature
                if rough is not None:
                    new = rough._prox(new, 1 / curvature)
                move = point - new
                uphill = np.vdot(move, new - x).real > 0
                ahead = new if uphill else new + streak / (streak + 3) * (new - x)
                next_grad, size = gradients(ahead)
                seen = _ratio(next_grad - grad, ahead - point, point)
                if not seen > 2 * curvature:
                    break
                curvature *= 2  # The step overshot, so take it again.
            residual = curvature**2 * squared_norm(move)
            scale = max(size, squared_norm(grad) if rough is not None else 0.0, floor)
            dual = relative(residual, scale)
            x, point, grad, streak = new, ahead, next_grad, 0 if uphill else streak + 1
            yield Progress(x, curvature, 0.0, dual, dual <= self.tol)
            curvature = max(_SINKING * curvature, _MARGIN * seen)


def _partition(terms: Sequence[Term]) -> tuple[list[Term], Term | None]:
    rough = [term for term in terms if not term._is_smooth]
    if len(rough) > 1 or (rough and rough[0].operator is not None):
        raise TypeError(
            f"{type(rough[0].function).__name__} has no gradient, and only one such term, with no "
            "operator, can be left to its prox; use ADMM, or give it grad_patches."
        )
    return [term for term in terms if term._is_smooth], next(iter(rough), None)


def _ratio(change: Array, move: Array, point: Array) -> float:
    """Return ``|change| / |move|``; or 0, if the move is lost in the rounding of `point`."""
    length = squared_norm(move)
    if length <= 100 * float(np.finfo(move.dtype).eps) ** 2 * squared_norm(point):
        return 0.0
    return math.sqrt(squared_norm(change) / length)


def _first_curvature(gradient: Callable[[Array], Array], x: Array, grad: Array) -> float:
    """Estimate the largest curvature at x, by a few power steps on finite differences."""
    probe = np.random.default_rng(0).standard_normal(x.size).astype(x.dtype)
    length, curvature = 1e-3 * math.sqrt(squared_norm(x)) or 1e-3, 0.0
    for _ in range(2):
        if not probe.any():
            break
        probe = gradient(x + length / math.sqrt(squared_norm(probe)) * probe) - grad
        curvature = math.sqrt(squared_norm(probe)) / length
    return _MARGIN * curvature or 1.0
