"""How a criterion is put to a solver: its data term, and the solver and start that were left out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproximal
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array
from patchops._runtime.quiet import ignoring
from patchops.formulations.convexity import is_convex
from patchops.formulations.initialisation import initialised
from patchops.formulations.problem import Problem
from patchops.formulations.sampling_grid import sampling_grid
from solvers import (
    ADMM,
    AcceleratedGradient,
    Iterate,
    LeastSquares,
    ProximalMultipliers,
    Result,
    Status,
    Term,
)
from solvers.linear import squared_norm, with_precision
from solvers.loop import Unsplit, add_up, typical_eigenvalue
from solvers.normal_equations import gram

# The schedule's level falls from the image's own deviation to this share of the noise's.
_LAST_LEVEL = 0.01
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


def rough_image(problem: Problem) -> Array:
    """Return a flat start for a criterion whose result may depend on it."""
    data = problem.likelihood
    if problem.operator is None and data.known is True:
        return data.values.ravel()
    if problem.is_linear:
        grid = sampling_grid(problem)
        problem = initialised(problem if grid else problem.with_gain(), grid)
    return problem.operand(problem.start)


def make_plan(
    problem: Problem,
    penalties: Sequence[Term],
    solver: Any | None,
    x0: ArrayLike | None,
    *,
    frame_synthesis: bool = False,
) -> Plan:
    """Plan the solve of the likelihood plus `penalties`, which are all terms on the image.

    With `frame_synthesis`, the unknown is the coefficients of the first penalty's operator.
    """
    if solver is not None and (isinstance(solver, type) or not hasattr(solver, "solve")):
        raise TypeError(f"solver must be ADMM(...), another solver or None, not {solver!r}.")
    f: Any = problem.data_term()
    splits = problem.is_linear and not problem.likelihood.is_quadratic
    if splits and isinstance(solver, AcceleratedGradient | ProximalMultipliers):
        raise ValueError(
            f'{type(solver).__name__} needs noise="gaussian"; use ADMM for the others.'
        )
    if not problem.is_linear:
        x0 = rough_image(problem)
    if not splits and (
        solver is not None or all(getattr(term.function, "convex", None) for term in penalties)
    ):
        return Plan(f, [], solver or ADMM(), x0)

    start, still = rough_image(problem), None
    if problem.is_linear:
        start = with_precision(start, f.data)
        curvature = typical_eigenvalue(lambda v: gram(f.weight, f._linear, v), start) or 1.0
    else:
        curvature = f._curvature(start) or 1.0
    for term in penalties:  # The estimates below would make nonsense of a wrong adjoint.
        with ignoring():  # The solver gives any warning.
            term._linear.check_adjoint(start)
    # At this penalty, the splitting has the curvature of the data term.
    overlap = _overlap(penalties[:1] if frame_synthesis else penalties, start)
    matched = curvature * (overlap if frame_synthesis else 1 / overlap)
    if solver is None:
        solver, still = _default_solver(penalties, start, curvature**-0.5, matched)
    if x0 is None and (still is not None or splits):
        x0 = start
    if not splits:
        return Plan(f, [], solver, x0, still=still)

    # The likelihood is split off like a prior, with a penalty near its typical curvature.
    if solver.rho is None:
        solver = replace(solver, rho=matched)
    data, lowest = problem.likelihood, problem.limits[0]
    share = (_LOOSE if data.distribution.robust and still is not None else 1) / matched
    terms = [Term(data, f.operator, penalty=share / data.level**2)]
    if lowest > -math.inf and f.operator is not None:
        terms.append(Term(pyproximal.Box(lowest), penalty=share * curvature / 10))
    nothing = LeastSquares(np.zeros_like(start), weight=0.0, real=f.real)
    return Plan(nothing, terms, solver, x0, lowest if lowest > -math.inf else None, still)


def _default_solver(
    penalties: Sequence[Term], start: Array, noise: float, matched: float
) -> tuple[ADMM, float | None]:
    """Return plain ADMM for convex penalties; or a schedule, and the step that counts as rest."""
    first = max(float(np.std(start)), noise)
    levels = np.geomspace(first, _LAST_LEVEL * noise, _STEPS)
    schedule = matched * (noise / levels) ** 2
    if all(is_convex(term, start, noise, levels[::6], 1 / schedule[::6]) for term in penalties):
        return ADMM(), None
    return ADMM(rho=schedule, tol=0), _STILL * first


def _overlap(terms: Sequence[Term], like: Array) -> float:
    """Return how often the terms count a typical pixel."""

    def coupling(x: Array) -> Array:
        return add_up([gram(term.penalty, term._linear, x) for term in terms])

    return typical_eigenvalue(coupling, like) or 1.0
