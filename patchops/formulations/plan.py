"""How a criterion is put to a solver: its data term, and the solver and start that were left out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyproximal

from patchops._runtime.checks import Array
from patchops._runtime.quiet import ignoring
from patchops.formulations.initialisation import initialised
from patchops.formulations.problem import Problem
from patchops.formulations.sampling_grid import sampling_grid
from patchops.solvers import (
    ADMM,
    HQS,
    AcceleratedGradient,
    AnyArray,
    Iterate,
    LeastSquares,
    ProximalMultipliers,
    QuasiNewton,
    Result,
    Status,
    Term,
    cast,
    coupling,
    declares,
    gram,
    is_tracked,
    plain,
    squared_norm,
    typical_eigenvalue,
)

# The schedule's level falls from the image's own deviation to this share of the noise's.
_LAST_LEVEL, _STEPS = 0.01, 40
# A run has settled if its last step is below this share of the first level.
_STILL = 0.01
# Data with outliers gets this much less weight at first, or a non-convex prior takes them for detail.
_LOOSE = 0.15


@dataclass(frozen=True)
class Plan:
    """A criterion's data side, as `f` and more `terms` on the image, with its solver and any first image.

    `lowest` bounds the image. `still` is the step that counts as rest, for the default schedule.
    """

    f: Any
    terms: list[Term]
    solver: Any
    start: Array | None = None
    lowest: float | None = None
    still: float | None = None

    def run(
        self, f: Any, terms: list[Term], x0: Any, shown: Callable[[Iterate], Iterate]
    ) -> Result:
        """Solve, and tell a default schedule that came to rest from one that only ended."""
        solver, before_last = self.solver, list[Array]()
        if self.still is None:
            return with_view(solver, shown).solve(f, terms, x0=x0)

        def keep(state: Iterate) -> None:
            if state.iteration == _STEPS - 1:
                before_last.append(state.x)

        result = replace(solver, callback=keep).solve(f, terms, x0=x0)
        if before_last and squared_norm(result.x - before_last[0]) <= self.still**2 * len(result.x):
            return replace(result, status=Status.SETTLED)
        return result

    def feasible(self, image: Array) -> Array:
        """Return `image` within the data term's bound, which iterates meet only in the limit."""
        return image if self.lowest is None else image.clip(self.lowest)


def check_solver(solver: Any) -> None:
    """Refuse anything but a solver, or None."""
    if solver is not None and (isinstance(solver, type) or not hasattr(solver, "solve")):
        raise TypeError(f"solver must be ADMM(...), another solver or None, not {solver!r}.")


def with_view(solver: Any, shown: Callable[[Iterate], Iterate]) -> Any:
    """Return the solver, with any callback made to see each iterate as the caller knows it."""
    callback = getattr(solver, "callback", None)
    return replace(solver, callback=lambda state: callback(shown(state))) if callback else solver


def rough_image(problem: Problem) -> Array:
    """Return a flat start for a criterion whose result may depend on it."""
    data = problem.likelihood
    if problem.operator is None and data.known is True:
        return data.values.ravel()
    if problem.is_linear:
        problem = problem.with_gain()
        problem = initialised(problem, sampling_grid(problem))
    return problem.operand(problem.start)


def _start(problem: Problem, f: Any, rough: Array | None = None) -> AnyArray:
    """Return `rough_image` for the solver. Where that is the data, it has the data's gradient."""
    if problem.tensors and problem.operator is None and problem.likelihood.known is True:
        return problem.lifted(f).data
    return problem.placed(rough_image(problem) if rough is None else rough)


def falling(first: Any, last: Any, count: int) -> list[Any]:
    """Return a geometric sequence, whose ends may be tensors."""
    return [first * (last / first) ** (k / max(count - 1, 1)) for k in range(count)]


def default_solver(problem: Problem, penalties: Sequence[Term], synthesis: bool) -> Any:
    """Return the solver that the penalties' declarations ask for; or None, for a rising schedule."""

    def all_are(name: str, terms: Sequence[Term] = penalties) -> bool:
        return all(declares(term.function, name) for term in terms)

    split = problem.is_linear and not problem.likelihood.is_quadratic
    if synthesis and all_are("convex") and problem.is_linear and not split and not penalties[1:]:
        return ProximalMultipliers()
    rough = [term for term in penalties if not all_are("smooth", [term])]
    if all_are("convex"):
        return ADMM() if rough or split or synthesis or not problem.is_linear else QuasiNewton()
    # One constraint can follow each gradient step.
    if (
        split
        or rough[1:]
        or any(t is penalties[0] or t.operator is not None or synthesis for t in rough)
    ):
        return None
    return AcceleratedGradient(tol=2e-3, max_iter=1000)


def make_plan(
    problem: Problem, penalties: Sequence[Term], solver: Any, frame: bool = False
) -> Plan:
    """Plan the solve of the likelihood plus `penalties`, which are all terms on the image.

    A `solver` of None is the rising schedule. With `frame`, the unknown is the coefficients of the first
    penalty's operator.
    """
    f: Any = problem.data_term()
    split = problem.is_linear and not problem.likelihood.is_quadratic
    if split and isinstance(solver, AcceleratedGradient | ProximalMultipliers):
        raise ValueError(
            f'{type(solver).__name__} needs noise="gaussian"; use ADMM for the others.'
        )
    if not split and solver is not None:
        convex = all(declares(term.function, "convex") for term in penalties)
        local = not problem.is_linear or (isinstance(solver, AcceleratedGradient) and not convex)
        return Plan(problem.lifted(f), [], solver, _start(problem, f) if local else None)

    start, still = rough_image(problem), None
    if problem.is_linear:
        start = cast(start, f.data)
        curvature = typical_eigenvalue(lambda v: gram(f.weight, f._linear, v), start) or 1.0
    else:
        curvature = f._curvature(start) or 1.0
    for term in penalties:  # The estimates below would make nonsense of a wrong adjoint.
        with ignoring():  # The solver gives any warning.
            term._linear.check_adjoint(start)
    # At this penalty, the splitting has the curvature of the data term.
    counted = penalties[:1] if frame else penalties
    overlap = typical_eigenvalue(lambda v: coupling(counted, v), start) or 1.0
    matched, noise = curvature * (overlap if frame else 1 / overlap), curvature**-0.5
    if solver is None:
        image, level = _start(problem, f, start), noise * problem.noise_factor
        spread = (abs(image - image.mean()) ** 2).mean() ** 0.5
        first = max(spread if is_tracked(spread) else float(spread), level)
        rho = [
            matched * (noise / each) ** 2 for each in falling(first, _LAST_LEVEL * level, _STEPS)
        ]
        solver, still = ADMM(rho=rho, tol=0), _STILL * plain(first)
    if not split:
        return Plan(problem.lifted(f), [], solver, _start(problem, f, start), still=still)

    # The likelihood is split off like a prior, with a penalty near its typical curvature.
    if isinstance(solver, ADMM | HQS) and solver.rho is None:
        solver = replace(solver, rho=matched)
    data, lowest = problem.likelihood, problem.limits[0]
    share = (_LOOSE if data.distribution.robust and still is not None else 1) / matched
    terms = [Term(data, f.operator, penalty=share / data.level**2)]
    if lowest > -math.inf and f.operator is not None:
        terms.append(Term(pyproximal.Box(lowest), penalty=share * curvature / 10))
    start = problem.placed(start)
    nothing = LeastSquares(0 * start, weight=0.0, real=f.real)
    return Plan(nothing, terms, solver, start, lowest if lowest > -math.inf else None, still)
