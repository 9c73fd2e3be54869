"""How a criterion is put to a solver: its data term, and the solver and start that were left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproximal
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array
from patchops.formulations.convexity import is_convex
from patchops.formulations.data_terms import DataTerm
from patchops.formulations.scales import Scales
from patchops.formulations.smooth_terms import SmoothTerm
from solvers import ADMM, AcceleratedGradient, Iterate, LeastSquares, Result, Status, Term
from solvers.linear import squared_norm
from solvers.loop import Unsplit, add_up, typical_eigenvalue
from solvers.normal_equations import gram

# The schedule's first level, in spreads of the image, and its last, in deviations of the noise.
_FIRST_LEVEL, _LAST_LEVEL = 1.0, 0.01
_STEPS = 40
# A run has settled if its last step is below this share of the first level.
_STILL = 0.01
# Data with outliers gets this much less weight at first, or a non-convex prior takes them for detail.
_LOOSE = 0.15


@dataclass(frozen=True)
class Plan:
    """A criterion's data side, as `f` and more `terms` on the image, with its solver and start.

    `lowest` bounds the image. `still` is the step that counts as rest, for the default schedule.
    """

    f: Any
    terms: list[Term]
    solver: Any
    x0: ArrayLike | None
    lowest: float | None = None
    still: float | None = None

    def run(self, solver: Any, f: Unsplit, terms: list[Term], x0: Any) -> Result:
        """Solve, and tell a default schedule that came to rest from one that only ended."""
        if self.still is None:
            return solver.solve(f, terms, x0=x0)
        before_last: list[Array] = []

        def keep(state: Iterate) -> None:
            if state.iteration == _STEPS - 1:
                before_last.append(state.x)

        result = replace(solver, callback=keep).solve(f, terms, x0=x0)
        if before_last and squared_norm(result.x - before_last[0]) <= self.still**2 * result.x.size:
            return replace(result, status=Status.SETTLED)
        return result

    def feasible(self, image: Array) -> Array:
        """Return `image` within the data term's bound, which iterates meet only in the limit."""
        return image if self.lowest is None else np.maximum(image, self.lowest)


def make_plan(
    data: DataTerm | SmoothTerm,
    penalties: Sequence[Term],
    solver: Any | None,
    x0: ArrayLike | None,
    *,
    frame_synthesis: bool = False,
) -> Plan:
    """Plan the solve of `data` plus `penalties`, which are all terms on the image.

    With `frame_synthesis`, the unknown is the coefficients of the first penalty's operator.
    """
    if solver is not None and (isinstance(solver, type) or not hasattr(solver, "solve")):
        raise TypeError(f"solver must be ADMM(...), another solver or None, not {solver!r}.")
    if isinstance(data, SmoothTerm):
        scales, still = Scales.near(data.f, data.start), None
        if solver is None:
            matched = _matched_penalty(penalties, scales, frame_synthesis)
            solver, still = _default_solver(penalties, scales, matched)
        return Plan(data.f, [], solver, scales.start, still=still)

    f, still = data.quadratic, None
    if isinstance(solver, AcceleratedGradient) and data.misfit is not None:
        raise ValueError('AcceleratedGradient needs noise="gaussian"; use ADMM for the others.')
    if data.misfit is None and (
        solver is not None or all(getattr(term.function, "convex", None) for term in penalties)
    ):
        return Plan(f, [], solver or ADMM(), x0)

    scales = Scales.of(f)
    matched = _matched_penalty(penalties, scales, frame_synthesis)
    if solver is None:
        solver, still = _default_solver(penalties, scales, matched)
    if x0 is None and (still is not None or data.misfit is not None):
        x0 = f.data if f.operator is None else scales.start
    if data.misfit is None:
        return Plan(f, [], solver, x0, still=still)

    # The misfit is split off like a prior, with a penalty near the curvature of its quadratic stand-in.
    if solver.rho is None:
        solver = replace(solver, rho=matched)
    share = (_LOOSE if data.outliers and still is not None else 1) / matched
    terms = [Term(data.misfit, f.operator, penalty=share * float(np.median(f.weight)))]
    if data.lowest is not None and f.operator is not None:
        terms.append(Term(pyproximal.Box(data.lowest), penalty=0.1 * share / scales.noise**2))
    nothing = LeastSquares(np.zeros_like(scales.start), weight=0.0, real=f.real)
    return Plan(nothing, terms, solver, x0, data.lowest, still)


def _matched_penalty(penalties: Sequence[Term], scales: Scales, frame_synthesis: bool) -> float:
    """Return the penalty at which the splitting has the curvature of the data term."""
    overlap = _overlap(penalties[:1] if frame_synthesis else penalties, scales.start)
    return (overlap if frame_synthesis else 1 / overlap) / scales.noise**2


def _default_solver(
    penalties: Sequence[Term], scales: Scales, matched: float
) -> tuple[ADMM, float | None]:
    """Return plain ADMM for convex penalties; or a schedule, and the step that counts as rest."""
    first = max(_FIRST_LEVEL * scales.spread, scales.noise)
    levels = np.geomspace(first, _LAST_LEVEL * scales.noise, _STEPS)
    schedule = matched * (scales.noise / levels) ** 2
    if all(is_convex(term, scales, levels[::6], 1 / schedule[::6]) for term in penalties):
        return ADMM(), None
    return ADMM(rho=schedule, tol=0), _STILL * first


def _overlap(terms: Sequence[Term], like: Array) -> float:
    """Return how often the terms count a typical pixel."""

    def coupling(x: Array) -> Array:
        return add_up([gram(term.penalty, term._linear, x) for term in terms])

    return typical_eigenvalue(coupling, like) or 1.0
