"""Solvers that follow gradients: with momentum and one prox, or with a model of the curvature."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .functions import declares
from .linear import Array, add_up, dot, largest_eigenvalue, norm, relative, squared_norm
from .loop import Progress, Run, Solver, Unsplit
from .preconditioners import BASES, grid_of, inverse_of, spectrum
from .quasi_newton import InverseHessian
from .tensors import (
    eps_of,
    namespace,
)
from .terms import Term

# L is raised this far above any curvature that passes it, and else sinks by the second factor.
_MARGIN, _SINKING = 1.1, 0.995
_PATIENCE, _MOST_CUTS = 8, 20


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
    tol : float, optional
        Stop when the gradient is this share of that of the terms alone. The history holds that
        ratio as `dual_residual`, and L as `rho`.
    gap, max_iter, callback, track_objective, progress
        As for `ADMM`.

    Examples
    --------
    >>> prior = po.SmoothPrior(lambda z: (z**4).sum(1) / 4, lambda z: z**3, 1)
    >>> po.AcceleratedGradient(tol=1e-9).solve(po.LeastSquares([2.0, 10.0]), [po.Term(prior)]).x.round(6)
    array([1., 2.])
    """

    def _steps(self, run: Run) -> Iterator[Progress]:
        (smooth, rough), x = _partition(run.terms), run.x
        gradients = functools.partial(_gradients, run.f, smooth)
        point, streak, (grad, size) = x, 0, gradients(x)
        curvature = _first_curvature(lambda v: gradients(v)[0], x, grad)
        floor = eps_of(x) * max(squared_norm(grad), size)
        for _ in itertools.count():
            while True:
                new = point - grad / curvature
                if rough is not None:
                    new = rough._prox(new, 1 / curvature)
                move = point - new
                uphill = dot(move, new - x) > 0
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
            tangent = functools.partial(_at_the_point, curvature * move)
            yield Progress(x, curvature, 0.0, dual, dual <= run.tol, tangent)
            curvature = max(_SINKING * curvature, _MARGIN * seen)


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Solver):
    """Minimise smooth, convex terms by L-BFGS. If all are quadratic, that is conjugate gradients.

    Once a run proves slow, it measures the Hessian for a preconditioner. Steps need only derivatives.
    """

    _unrolls = False

    def _name(self, run: Run) -> str:
        return "conjugate gradients" if _is_quadratic(run) else "L-BFGS"

    def _steps(self, run: Run) -> Iterator[Progress]:
        x, quadratic = run.x, _is_quadratic(run)
        gradients, memory = functools.partial(_gradients, run.f, run.terms), 1 if quadratic else 5
        grad, size = gradients(x)
        floor = (eps := eps_of(x)) * max(squared_norm(grad), size)
        value = exact = _objective(run, x) if quadratic else math.nan
        inverse = InverseHessian((1e-2 * norm(x) or 1) / (norm(grad) or 1), memory=memory)
        like = x.reshape(grid_of([run.f._linear, *(term._linear for term in run.terms)], len(x)))
        for index in itertools.count():
            if index == _PATIENCE and like.ndim > 1:
                length = 1e-3 * norm(x) / len(x) ** 0.5 or 1e-3

                def hessian(
                    v: Array, x: Array = x, grad: Array = grad, length: float = length
                ) -> Array:
                    step = length * len(x) ** 0.5 / norm(v)
                    return (gradients(x + step * v)[0] - grad) / step

                spectra = {basis: spectrum(hessian, like, basis) for basis in BASES}
                inverse = InverseHessian(1.0, inverse_of(spectra, like), memory)
            move = -inverse.times(grad)
            for _ in range(_MOST_CUTS):
                new, size = gradients(x + move)
                before, after = dot(grad, move), dot(new, move)
                share = before / (before - after) if after > before else 1.0
                if quadratic:  # The gradient is linear along the line.
                    move, new = share * move, grad + share * (new - grad)
                if quadratic or not after > -0.7 * before:
                    break
                move = move * max(share, 0.1)
            value += dot(grad + new, move) / 2
            inverse.learn(move, new - grad)
            x, grad = x + move, new
            if abs(value) < 1e5 * eps * abs(exact):  # Few of its digits are left.
                value = exact = _objective(run, x)
                grad = gradients(x)[0]
            dual = relative(squared_norm(grad), max(size, floor))
            tangent = functools.partial(_at_the_point, grad)
            yield Progress(
                x,
                1 / inverse.scale,
                0.0,
                dual,
                dual <= run.tol,
                tangent,
                objective=value if quadratic else None,
            )


def _is_quadratic(run: Run) -> bool:
    return all(declares(term.function, "quadratic") for term in run.terms)


def _objective(run: Run, x: Array) -> float:
    return run.f(x) + sum(term(x) for term in run.terms)


def _gradients(f: Unsplit, terms: Sequence[Term], x: Array) -> tuple[Array, float]:
    """Return ∇F, and the squared size of the terms' share of it."""
    of_terms = add_up([term._gradient(x) for term in terms] or [namespace(x).zeros_like(x)])
    return of_terms + f._gradient(x), squared_norm(of_terms)


def _at_the_point(gradient: Array) -> tuple[None, Array]:
    return None, gradient


def _partition(terms: Sequence[Term]) -> tuple[list[Term], Term | None]:
    rough = [term for term in terms if not getattr(term.function, "hasgrad", False)]
    if len(rough) > 1 or (rough and rough[0].operator is not None):
        raise TypeError(
            f"{type(rough[0].function).__name__} has no gradient, and only one such term, with no "
            "operator, can be left to its prox; use ADMM, or give it grad_patches."
        )
    return [term for term in terms if getattr(term.function, "hasgrad", False)], next(
        iter(rough), None
    )


def _ratio(change: Array, move: Array, point: Array) -> float:
    """Return ``|change| / |move|``; or 0, if the move is lost in the rounding of `point`."""
    length = squared_norm(move)
    if length <= 100 * eps_of(move) ** 2 * squared_norm(point):
        return 0.0
    return math.sqrt(squared_norm(change) / length)


def _first_curvature(gradient: Callable[[Array], Array], x: Array, grad: Array) -> float:
    """Estimate the largest curvature at x, by a few power steps on finite differences."""
    length = 1e-3 * norm(x) or 1e-3
    return (
        _MARGIN * largest_eigenvalue(lambda v: (gradient(x + length * v) - grad) / length, x) or 1.0
    )
