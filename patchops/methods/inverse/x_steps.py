"""A problem's data term, and the way to minimise it under a quadratic penalty about one image."""

import functools

import numpy as np

from patchops.formulations.measurements import Linearisation
from patchops.formulations.x_steps import DualStep, ReweightedStep, has_fast_cogram
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.smooth_problem import SmoothProblem
from patchops.noise.terms import is_white
from solvers import ConjugateGradientStep, LeastSquares, QuadraticStep
from solvers.loop import Unsplit
from solvers.steps import automatic_step, smooth_step


def data_side(problem: Problem | SmoothProblem, effort: int) -> tuple[Unsplit, QuadraticStep]:
    """Return the data term on the flat operand, and an x-step for it."""
    if isinstance(problem, SmoothProblem):
        return problem.f, functools.partial(smooth_step, max_iter=10 + 2 * effort)
    data = problem.data
    weights = data.known / data.mean_variance
    f = LeastSquares(
        data.values,
        problem.operator,
        weight=np.broadcast_to(weights, data.values.shape) if np.ndim(weights) else weights,
        real=not np.iscomplexobj(problem.start),
    )
    return f, _x_step(f, problem, effort)


def _x_step(f: LeastSquares, problem: Problem, iterations: int) -> QuadraticStep:
    data, A = problem.data, f._linear
    correlated = data.model is not None and not is_white(data.model)
    plain = data.is_fixed and not correlated
    even, rows = plain and np.ndim(f.weight) == 0, data.values.size
    # In even noise the primal form serves, if it is closed or no larger than the dual one.
    primal = even and (A.offers("solve_shifted") or rows >= problem.start.size)
    if correlated or (has_fast_cogram(A, data) and not primal):
        return DualStep(data, iterations / 16, problem.gain)
    most = iterations if A.offers("precondition_shifted") else 30
    inner = ConjugateGradientStep(tol=1e-2, max_iter=most)
    step = functools.partial(automatic_step, otherwise=inner)
    return step if plain else ReweightedStep(step, Linearisation(data))
