"""The primal-dual hybrid gradient method."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .admm import Balancer
from .certificate import tangents
from .linear import Array, add_up, largest_eigenvalue, relative, squared_norm
from .loop import Progress, Run, Solver, matched_penalty
from .normal_equations import NormalEquations, gram
from .steps import ConjugateGradientStep, fitting_step, taken
from .tensors import (
    copied,
    namespace,
)
from .terms import Block, Term

_RELAXATION, _POWER_STEPS, _MARGIN = 1.7, 12, 1.1


@dataclass(frozen=True, kw_only=True)
class PrimalDual(Solver):
    """Minimise ``f(x) + Σ g_i(C_i x)`` for convex terms, by the method of Chambolle and Pock (2011).

    It solves no system that holds a C_i. With ``τ = 1 / (ρ |C|²)``, and relaxed by 1.7, it does::

        λ' ← prox of ρ g* at λ + ρ C x
        x ← prox of τ f at x - τ Cᴴ (2 λ' - λ)

    ρ adapts as in `ADMM`, and τ with it. Where the prox of f has no closed form, a step of conjugate
    gradients stands in for it.

    Parameters
    ----------
    tol, gap, max_iter, callback, track_objective, progress
        As for `ADMM`.

    Examples
    --------
    >>> import pyproximal
    >>> f, terms = po.LeastSquares([0.0, 4.0]), [po.Term(pyproximal.L1(), np.array([[1.0, -1.0]]))]
    >>> po.PrimalDual(gap=1e-12).solve(f, terms).x.round(4)
    array([1., 3.])
    """

    def _steps(self, run: Run) -> Iterator[Progress]:
        f, terms, x = run.f, run.terms, run.x
        norms = [
            largest_eigenvalue(functools.partial(gram, 1.0, t._linear), x, _POWER_STEPS)
            for t in terms
        ]
        splits = [term._split_variable(x) for term in terms]
        rho, warm = matched_penalty(run), run.multipliers(splits)
        rho = run.earlier.history.rho[-1] if warm and run.earlier else rho
        duals = [namespace(z).zeros_like(z) for z in splits]
        if warm:
            duals = [each / (rho * term.penalty) for each, term in zip(warm, terms, strict=True)]
        relaxed = [copied(u) for u in duals]
        balancer, point, near = Balancer(terms, splits, duals, rho), x, [Term(terms[0].function)]
        for index in itertools.count():
            parts, sums = [], np.zeros(3)
            for term, z, u, last in zip(terms, splits, duals, relaxed, strict=True):
                update = functools.partial(_update, z, u, last, 1 / (rho * term.penalty))
                part, squares = term._sweep(point, update)
                parts.append(rho * term.penalty * part)
                sums += term.penalty * squares
            inverse_step = (
                _MARGIN * rho * sum(t.penalty * n for t, n in zip(terms, norms, strict=True))
            )
            system = NormalEquations(f, near, inverse_step, point - add_up(parts) / inverse_step)
            step = fitting_step(system, ConjugateGradientStep(tol=0.1, max_iter=2))
            x = taken(step, system, x)
            moved = inverse_step / rho * squared_norm(x - point)
            primal, dual = relative(sums[0], sums[1]), relative(moved, max(sums[2], 1e-8 * sums[1]))
            yield Progress(
                x,
                rho,
                primal,
                dual,
                max(primal, dual) <= run.tol,
                functools.partial(tangents, f, terms, x, splits, duals, rho),
                lambda rho=rho: [rho * t.penalty * u for t, u in zip(terms, duals, strict=True)],  # type: ignore[misc]
                step=getattr(step, "__name__", type(step).__name__),
            )
            point = point + _RELAXATION * (x - point)
            rho = balancer.adapted(index + 1, rho, relaxed)


def _update(z: Array, u: Array, relaxed: Array, tau: float, block: Block) -> tuple[Array, Array]:
    """Do the dual step on some rows, for u = λ / ρ. Return ``2 u' - u``, and sums for the residuals."""
    last = relaxed[block.rows]
    z[block.rows] = new = block.prox(block.values + last, tau)
    change = block.values - new
    u[block.rows] = ahead = last + change
    relaxed[block.rows] += _RELAXATION * change
    squares = [squared_norm(change), squared_norm(block.values), squared_norm(ahead)]
    return ahead + change, np.array(squares)
