"""The gradient of a solution, from the conditions that it meets and not from the steps that found it.

If x solves ``R(x, θ) = 0``, then a loss whose gradient in x is g has the gradient ``-aᵀ ∂R/∂θ`` in θ,
where ``(∂R/∂x)ᵀ a = g``. So autograd records R alone, once. For a criterion, R has the parts::

    ∇f(x) + Σ smooth terms' gradients + Σ C_iᴴ λ_i,    C_i x - prox_i(C_i x + λ_i / ρ_i)
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .conjugate_gradients import conjugate_gradients
from .linear import add_up, norm
from .normal_equations import NormalEquations, coupling
from .steps import inverse_times
from .tensors import (
    AnyArray,
    cast,
    copied,
    detached,
    eps_of,
    is_complex,
    unrecorded,
    with_gradient,
)
from .terms import LeastSquares, Term

_MOST_STEPS, _RESTART, _MOST_RESTARTS = 3000, 30, 40
# A linear system that keeps more of its residual gives no gradient.
_WORST = 0.03


def at_minimum(gradient: Callable[[Any], Any], x: AnyArray, tol: float) -> AnyArray:
    """Return the minimiser x of a smooth function, with its derivative in all that `gradient` reads."""

    def pull_back(g: AnyArray) -> list[AnyArray]:
        from .autograd import linearised

        return [-_solution(linearised(gradient, x), g, tol)]

    return with_gradient(x, [gradient(x)], pull_back)


def at_smoothed(f: LeastSquares, terms: Sequence[Term], x: AnyArray, rho: float, tol: float) -> Any:
    """Return the solution x of a criterion in which each term is its Moreau envelope, as in HQS."""

    def gradient(v: AnyArray) -> AnyArray:
        total = f._gradient(v)
        for term in terms:
            values, penalty = term._linear.forward(v), rho * term.penalty
            excess = values - term._prox(values, 1 / penalty)
            total = total + penalty * term._linear.adjoint(excess, not is_complex(v))
        return total

    return at_minimum(gradient, copied(x), tol)


def at_solution(
    f: LeastSquares,
    smooth: Sequence[Term],
    rough: Sequence[Term],
    x: AnyArray,
    multipliers: Sequence[AnyArray],
    rho: float,
    tol: float,
) -> AnyArray:
    """Return a criterion's solution x, with its derivative. `multipliers` are any of the rough terms'."""
    x, real = copied(x), not is_complex(x)  # Operators remember what they made of the last iterate.

    def gradient(v: AnyArray) -> AnyArray:
        return add_up([f._gradient(v), *(term._gradient(v) for term in smooth)])

    if not rough:
        return at_minimum(gradient, x, tol)
    # A solver that keeps none has one rough term, on x itself.
    multipliers = multipliers or [-unrecorded(gradient)(x)]
    balance, gaps, proxes = gradient(x), [], []
    for term, multiplier in zip(rough, multipliers, strict=True):
        values, tau = term._linear.forward(x), 1 / (rho * term.penalty)
        balance = balance + term._linear.adjoint(multiplier.ravel(), real)
        proxes.append(
            (lambda v, t=term, tau=tau: t._prox(v, tau), values + tau * multiplier.ravel())
        )
        gaps.append(values - proxes[-1][0](proxes[-1][1]))

    def pull_back(g: AnyArray) -> list[AnyArray]:
        """Solve the transposed system: it is the fixed point of ADMM with each prox linearised."""
        from .autograd import linearised

        jacobians, system = (
            [linearised(*each) for each in proxes],
            NormalEquations(f, rough, rho, g),
        )
        hessian, ends = smooth and linearised(gradient, x), np.cumsum([0, *map(len, gaps)])

        def parts(w: Any) -> list[AnyArray]:
            return [
                cast(part, x) for part in np.split(w if real else w.view(like.dtype), ends[1:-1])
            ]

        def step(w: Any, g: AnyArray) -> tuple[AnyArray, Any]:
            duals = []
            for term, jacobian, part in zip(rough, jacobians, parts(w), strict=True):
                duals.append(part - (z := jacobian(part)))
                g = g + rho * term.penalty * term._linear.adjoint(z - duals[-1], real)
            if hessian:
                a = _solution(lambda v: hessian(v) + rho * coupling(rough, v), g, tol / 100)
            else:
                a = inverse_times(replace(system, pull=g), g, tol / 100)
            moved = [detached(t._linear.forward(a) + u) for t, u in zip(rough, duals, strict=True)]
            return a, np.concatenate(moved).view(like.real.dtype)

        like = detached(g)
        w = _fixed_point(lambda w: step(w, 0 * g)[1], step(_zeros(ends[-1], like), g)[1], tol)
        scaled = (-rho * term.penalty * part for term, part in zip(rough, parts(w), strict=True))
        return [-step(w, g)[0], *scaled]

    return with_gradient(x, [balance, *gaps], pull_back)


def _zeros(count: int, like: Any) -> Any:
    return np.zeros(count, like.dtype).view(like.real.dtype)


def _solution(apply: Callable[[Any], Any], rhs: AnyArray, tol: float) -> AnyArray:
    found = conjugate_gradients(apply, lambda r: r, rhs, 0 * rhs, tol, _MOST_STEPS)
    _check(norm(apply(found) - rhs), norm(rhs))
    return found


def _fixed_point(linear: Callable[[Any], Any], offset: Any, tol: float) -> Any:
    """Solve ``w = linear(w) + offset`` by GMRES."""
    shape, tol = (offset.size,) * 2, max(tol, 100 * eps_of(offset))
    A = scipy.sparse.linalg.LinearOperator(shape, lambda w: w - linear(w), dtype=offset.dtype)
    w = scipy.sparse.linalg.gmres(A, offset, rtol=tol, restart=_RESTART, maxiter=_MOST_RESTARTS)[0]
    _check(norm(A @ w - offset), norm(offset))
    return w


def _check(residual: float, size: float) -> None:
    if not residual <= _WORST * size:
        raise ArithmeticError(
            "The solution has no gradient here, since it is no isolated minimum. Solve to a smaller "
            "tol, or unroll a fixed number of steps with tol=0."
        )
