"""The alternating direction method of multipliers."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.linear import Array, squared_norm
from solvers.loop import Progress, SplittingSolver, Unsplit, add_up, relative
from solvers.terms import Block, Term


@dataclass(frozen=True, kw_only=True)
class ADMM(SplittingSolver):
    """Minimise ``f(x) + Σ g_i(C_i x)`` by ADMM, which is exact for convex terms at any penalty.

    From ``z = C x0`` and ``u = 0``, each iteration does, with α the relaxation::

        v ← α C x + (1 - α) z + u
        z ← prox of g / ρ at v
        u ← v - z
        x ← argmin f(x) + ρ/2 |C x - (z - u)|²

    It stores z and u, each as large as C x.

    Parameters
    ----------
    rho : float, sequence of float or callable, optional
        The penalty ρ: a first value, or a schedule as a sequence or a function of the iteration
        (from 0). The default matches the curvature of f.
    balance : bool, optional
        Adapt ρ to keep the two residuals alike. It is on unless `rho` is a schedule.
    relaxation : float
        α, between 0 and 2. Values near 1.7 speed up convex problems.
    tol : float
        Stop when both relative residuals are below this.
    max_iter : int, optional
        The default is the length of a sequence `rho`, and else 500.
    step : QuadraticStep, optional
        How to solve for x. The default follows from the operators' structure.
    callback : callable, optional
        Gets an `Iterate` after each iteration, and stops the run by returning True.
    track_objective : bool
        Record the objective, at the price of one evaluation an iteration.
    progress : bool
        Show a progress bar.

    Examples
    --------
    >>> import pyproximal
    >>> f, terms = po.LeastSquares([3.0, -2.0]), [po.Term(pyproximal.L1())]
    >>> po.ADMM(tol=1e-10).solve(f, terms).x.round(6)
    array([ 2., -1.])
    """

    balance: bool | None = None
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {self.relaxation}.")
        if self.balance and self._scheduled:
            raise ValueError("balance would override the schedule in rho; pass one or the other.")

    def _steps(self, f: Unsplit, terms: Sequence[Term], x: Array) -> Iterator[Progress]:
        splits = [term._split_variable(x) for term in terms]
        duals = [np.zeros_like(z) for z in splits]
        rho = previous_rho = self._first_rho(f, terms, x)
        scale, next_balance = 0.0, 2
        for index in itertools.count():
            if self._scheduled:
                rho = self._scheduled_rho(index)
            rhs_parts, sums = [], np.zeros(5)
            for term, z, u in zip(terms, splits, duals, strict=True):
                tau = 1 / (rho * term.penalty)
                update = functools.partial(self._update, z, u, tau, previous_rho / rho)
                rhs, squares = term._sweep(x, update)
                rhs_parts.append(rhs if term.penalty == 1 else term.penalty * rhs)
                sums += term.penalty * squares
            x = self._minimise(f, terms, rho, add_up(rhs_parts), x)

            gap, move, size, multipliers, overlap = sums
            # Measure against the part of z that the terms act on: an offset that they ignore, such
            # as an image's mean, would make every gap look small.
            scale = max(scale, 1e-3 * size, overlap**2 / multipliers if multipliers else 0)
            # The floor lets a run end when no term is active, so that the multipliers vanish.
            primal, dual = relative(gap, scale), relative(move, max(multipliers, 1e-8 * scale))
            yield Progress(x, rho, primal, dual, index > 0 and max(primal, dual) <= self.tol)

            previous_rho = rho
            if self.balance is not False and not self._scheduled and index == next_balance:
                rho *= _balancing_factor(primal, dual)
                next_balance += 3 + index // 5  # Ever rarer, so that the run settles.

    def _update(
        self, z: Array, u: Array, tau: float, rescale: float, block: Block
    ) -> tuple[Array, Array]:
        """Do the z- and u-steps on some rows; return ``z - u``, and sums for the residuals."""
        z, u, cx = z[block.rows], u[block.rows], block.values
        if rescale != 1:
            u *= rescale  # u is the multiplier divided by ρ.
        # In place where it can be, since each new array pushes another out of the cache.
        v = cx + u
        if self.relaxation != 1:
            ahead = cx - z
            ahead *= self.relaxation - 1
            v += ahead
        new = block.prox(v, tau)
        np.subtract(v, new, out=u)
        move = squared_norm(np.subtract(new, z, out=v))
        z[...] = new
        gap = squared_norm(np.subtract(cx, z, out=v))
        squares = [gap, move, squared_norm(cx), squared_norm(u), np.vdot(u, z).real]
        return np.subtract(z, u, out=v), np.array(squares, float)


def _balancing_factor(primal: float, dual: float) -> float:
    """Raise ρ if the primal residual leads, and lower it if the dual does."""
    if primal == dual:
        return 1.0
    factor = math.sqrt(primal / dual) if dual else math.inf
    return 1.0 if 0.5 < factor < 2 else min(max(factor, 0.1), 10.0)
