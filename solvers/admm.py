"""The alternating direction method of multipliers."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .certificate import tangents
from .linear import Array, add_up, dot, norm, relative, squared_norm
from .loop import Progress, Run, SplittingSolver
from .steps import ConjugateGradientStep
from .tensors import (
    copied,
    is_tensor,
    namespace,
    plain,
    size_of,
    subtract_into,
)
from .terms import Block, Term

_RELAXATION = 1.65
# On a convex problem, the outer iteration makes up for a rough x-step.
_INEXACT = ConjugateGradientStep(tol=0.3, max_iter=8)
_FIRST_BALANCE, _SPACING, _MOST_CHANGE, _SAMPLE = 3, 1.35, 30.0, 1 << 17
_BIAS, _DAMPING = 1.4, 0.5


@dataclass(frozen=True, kw_only=True)
class ADMM(SplittingSolver):
    """Minimise ``f(x) + Σ g_i(C_i x)`` by ADMM, which is exact for convex terms at any penalty.

    From ``z = C x0`` and ``u = 0``, each iteration does, with α the relaxation::

        v ← α C x + (1 - α) z + u
        z ← prox of g / ρ at v
        u ← v - z
        x ← argmin f(x) + ρ/2 |C x - (z - u)|²

    It stores z and u, each as large as C x.

    On tensors, the result has a gradient in the data, the weights, and any tensor that a term or an
    operator holds. With a schedule, or ``tol=0``, that is the gradient of the steps taken, in `rho` too.
    Else it is that of the solution, and its memory does not grow with the steps.

    Parameters
    ----------
    rho : float, sequence of float or callable, optional
        The penalty ρ: a first value, or a schedule as a sequence or a function of the iteration
        (from 0). The default matches the curvature of f.
    balance : bool, optional
        Adapt each term's penalty toward ``|Δλ| / |Δz|``, where λ = ρ u, at ever longer intervals. It is
        on unless `rho` is a schedule.
    relaxation : float, optional
        α, between 0 and 2. The default is 1.65 for convex terms with no schedule, and else 1.
    tol : float, optional
        Stop when both relative residuals are below this.
    gap : float, optional
        Stop when the duality gap is this share of the objective. With neither limit, that is 1e-4 if
        every term is convex and has a value; and else `tol` is.
    max_iter : int, optional
        The default is the length of a sequence `rho`; 5,000 for a run to a `gap`; and else 500.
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
    relaxation: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relaxation is not None and not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {self.relaxation}.")
        if self.balance and self._scheduled:
            raise ValueError("balance would override the schedule in rho; pass one or the other.")

    def _steps(self, run: Run) -> Iterator[Progress]:
        f, terms, x = run.f, run.terms, run.x
        splits = [term._split_variable(x) for term in terms]
        warm, to_optimum = run.multipliers(splits), run.convex and not self._scheduled
        resumed = warm and self.rho is None and run.earlier
        rho = resumed.history.rho[-1] if resumed else self._first_rho(run)
        duals = [namespace(z).zeros_like(z) for z in splits]
        if warm:
            duals = [each / (rho * term.penalty) for each, term in zip(warm, terms, strict=True)]
        relaxation = self.relaxation or (_RELAXATION if to_optimum else 1.0)
        balancer = (
            None
            if self._scheduled or self.balance is False
            else Balancer(terms, splits, duals, rho)
        )
        scale, inexact = 0.0, _INEXACT if to_optimum else None
        for index in itertools.count():
            if self._scheduled and ((new := self._scheduled_rho(index)) != rho or is_tensor(new)):
                duals[:] = [
                    u * (rho / new) if is_tensor(u) else np.multiply(u, rho / new, out=u)
                    for u in duals
                ]
                rho = new
            rhs_parts, sums = [], np.zeros(5)
            for term, z, u in zip(terms, splits, duals, strict=True):
                update = functools.partial(_update, z, u, 1 / (rho * term.penalty), relaxation)
                rhs, squares = term._sweep(x, update)
                rhs_parts.append(rhs if term.penalty == 1 else term.penalty * rhs)
                sums += term.penalty * squares
            x, step = self._minimise(run, rho, add_up(rhs_parts), x, inexact)

            gap, move, size, multipliers, overlap = sums
            # Measure against the part of z that the terms act on: an offset that they ignore, such
            # as an image's mean, would make every gap look small.
            scale = max(scale, 1e-3 * size, overlap**2 / multipliers if multipliers else 0)
            # The floor lets a run end when no term is active, so that the multipliers vanish.
            primal, dual = relative(gap, scale), relative(move, max(multipliers, 1e-8 * scale))
            yield Progress(
                x,
                rho,
                primal,
                dual,
                index > 0 and max(primal, dual) <= run.tol,
                functools.partial(tangents, f, terms, x, splits, duals, rho),
                lambda rho=rho: [rho * t.penalty * u for t, u in zip(terms, duals, strict=True)],  # type: ignore[misc]
                step=step,
            )
            rho = balancer.adapted(index + 1, rho) if balancer else rho


def _update(z: Array, u: Array, tau: float, relaxation: float, block: Block) -> tuple[Array, Array]:
    """Do the z- and u-steps on some rows; return ``z - u``, and sums for the residuals."""
    z, u, cx = z[block.rows], u[block.rows], block.values
    # In place where it can be, since each new array pushes another out of the cache.
    v = cx - z
    gap = squared_norm(v)
    v *= relaxation
    v += z
    v += u
    new = block.prox(v, tau)
    subtract_into(u, v, new)
    move = squared_norm(subtract_into(v, new, z))
    z[...] = new
    squares = [gap, move, squared_norm(z), squared_norm(u), dot(u, z)]
    return subtract_into(v, z, u), np.array(squares, float)


class Balancer:
    """Moves each term's penalty toward the ratio of how far its λ and its z have lately travelled."""

    def __init__(
        self, terms: Sequence[Term], splits: list[Array], duals: list[Array], rho: float
    ) -> None:
        self._parts, self._due = list(zip(terms, splits, duals, strict=True)), _FIRST_BALANCE
        self._marks = [self._mark(rho, *part) for part in self._parts]

    @staticmethod
    def _mark(rho: float, term: Term, z: Array, u: Array) -> tuple[Array, Array]:
        """Return a sample of z and of λ."""
        rows = slice(None, None, 1 + 2 * (size_of(z) // _SAMPLE))
        return copied(z[rows]), rho * term.penalty * u[rows]

    def adapted(self, iteration: int, rho: float, others: Sequence[Array] = ()) -> float:
        """Return ρ, which follows the first term. The other penalties and every u change in place."""
        if iteration < self._due:
            return rho
        self._due = math.ceil(_SPACING * iteration)
        last, self._marks = self._marks, [self._mark(rho, *part) for part in self._parts]
        factors = []
        for (term, _, _), before, now in zip(self._parts, last, self._marks, strict=True):
            primal, dual = (norm(a - b) for a, b in zip(now, before, strict=True))
            ratio = (
                dual / (plain(rho) * term.penalty * primal) if primal else math.inf if dual else 1.0
            )
            factors.append(
                float(np.clip((_BIAS * ratio) ** _DAMPING, 1 / _MOST_CHANGE, _MOST_CHANGE))
            )
        for k, ((term, _, u), factor) in enumerate(zip(self._parts, factors, strict=True)):
            term.penalty *= factor / factors[0]
            for scaled in u, *others[k : k + 1]:
                scaled /= factor
        return rho * factors[0]
