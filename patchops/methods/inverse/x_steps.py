"""A problem's data term, and the way to minimise it under a tie to one image."""

import functools
from typing import Any

import numpy as np

from patchops.formulations.blur_step import ValidBlurStep
from patchops.formulations.measurements import Linearisation, Measurements
from patchops.formulations.real_noise_steps import MeasurementStep, ReweightedStep
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.smooth_problem import SmoothProblem
from patchops.noise.terms import is_white
from patchops.operators.blur import Blur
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
    if plain and ValidBlurStep.fits(f):
        return ValidBlurStep(iterations / 16)
    by_fft = _is_blurred_image(A.operator, data)
    if correlated or (by_fft and not (plain and np.ndim(f.weight) == 0)):
        return MeasurementStep(data, iterations / 16, by_fft)
    most = iterations if A.offers("precondition_shifted") else 30
    inner = ConjugateGradientStep(tol=1e-2, max_iter=most)
    step = functools.partial(automatic_step, otherwise=inner)
    return step if plain else ReweightedStep(step, Linearisation(data))


def _is_blurred_image(operator: Any, data: Measurements) -> bool:
    """Tell whether the data is a real image with its channels last, from a `Blur` of that layout."""
    if not isinstance(operator, Blur) or data.axis != -1 or np.iscomplexobj(data.values):
        return False
    return data.values.shape == operator.dimsd and data.values.ndim - 1 not in operator._axes
