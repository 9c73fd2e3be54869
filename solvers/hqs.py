"""Half-quadratic splitting."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .implicit import at_smoothed
from .linear import Array, add_up, dot, relative, squared_norm
from .loop import Progress, Run, SplittingSolver
from .normal_equations import coupling
from .result import Result
from .tensors import (
    AnyArray,
    eps_of,
)
from .terms import Block, Term


@dataclass(frozen=True, kw_only=True)
class HQS(SplittingSolver):
    """Minimise ``f(x) + Σ g_i(C_i x)`` by half-quadratic splitting, which keeps only x.

    Each iteration does::

        z ← prox of g / ρ at C x
        x ← argmin f(x) + ρ/2 |C x - z|²

    At a fixed ρ this minimises a smoothed problem, which tends to the true one as ρ grows. With a
    schedule, the iteration is exactly as above. Without one, it adds Nesterov's momentum, and
    raises ρ each time the smoothed problem is nearly solved.

    Parameters
    ----------
    rho : float, sequence of float or callable, optional
        The penalty ρ: a first value, or a schedule as a sequence or a function of the iteration
        (from 0). The default matches the curvature of f.
    growth : float, optional
        The factor by which ρ rises: 4 by default, and 1 to keep it fixed. Not for schedules.
    tol : float
        Stop when the primal residual, and the square of the dual, are below this. With
        ``growth=1``, stop when the dual residual is.
    max_iter, step, callback, track_objective, progress
        As for `ADMM`.

    Examples
    --------
    >>> import pyproximal
    >>> f, terms = po.LeastSquares([3.0, -2.0]), [po.Term(pyproximal.L1())]
    >>> po.HQS().solve(f, terms).x.round(1)
    array([ 2., -1.])
    """

    growth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gap is not None:
            raise ValueError("HQS keeps no multipliers, so it has no duality gap; pass tol.")
        if self.growth is not None and not self.growth >= 1:
            raise ValueError(f"growth must be 1 or more, not {self.growth}.")
        if self.growth is not None and self._scheduled:
            raise ValueError("growth would override the schedule in rho; pass one or the other.")

    def _certifies(self, convex: bool, terms: Sequence[Term], x: Array) -> bool:
        return False

    def _at_solution(self, run: Run, result: Result, tol: float) -> AnyArray:
        return at_smoothed(run.f, run.terms, result.x, result.history.rho[-1], tol)

    def _steps(self, run: Run) -> Iterator[Progress]:
        terms, x, tol = run.terms, run.x, run.tol
        rho, growth = self._first_rho(run), self.growth or 4.0
        point, streak, scale = x, 0, 0.0
        for index in itertools.count():
            if self._scheduled:
                rho = self._scheduled_rho(index)
            rhs_parts, sums = [], np.zeros(2)
            for term in terms:
                rhs, squares = term._sweep(
                    point, functools.partial(_shrink, 1 / (rho * term.penalty))
                )
                rhs_parts.append(rhs if term.penalty == 1 else term.penalty * rhs)
                sums += term.penalty * squares
            rhs = add_up(rhs_parts)
            previous, (x, step) = x, self._minimise(run, rho, rhs, point)

            scale = max(scale, sums[1])
            move = coupling(terms, x - point)
            multipliers = squared_norm(coupling(terms, x) - rhs)
            rounding = 100 * eps_of(x) * squared_norm(rhs) * tol
            primal = relative(sums[0], scale)
            dual = relative(squared_norm(move), max(multipliers, rounding))
            solved = dual <= tol if growth == 1 else max(primal, dual**2) <= tol
            yield Progress(x, rho, primal, dual, solved and not self._scheduled, step=step)

            # Momentum starts again whenever it points uphill or the problem changes.
            streak += 1
            if self._scheduled or dot(move, x - previous) < 0:
                streak = 0
            if not self._scheduled and growth > 1 and dual**2 <= primal and primal > tol:
                rho, streak = rho * growth, 0
            point = x + streak / (streak + 3) * (x - previous) if streak else x


def _shrink(tau: float, block: Block) -> tuple[Array, Array]:
    """Do the z-step on some rows; return z, and the squared norms of ``C x - z`` and C x."""
    z = block.prox(block.values, tau)
    return z, np.array([squared_norm(block.values - z), squared_norm(block.values)])
