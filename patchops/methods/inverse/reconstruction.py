"""The solver behind `restore`, `deblur`, `inpaint` and `upscale`: plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import functools
import math

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.denoisers.base import DenoiserContext
from patchops.formulations.blur_step import ValidBlurStep
from patchops.formulations.data_terms import ReweightedStep, Reweighting
from patchops.methods import tuned
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem, quadratic_term
from patchops.methods.inverse.step_priors import StepProx, callers_steps, default_steps
from patchops.operators.intensity import intensity_bounds
from solvers import ADMM, ConjugateGradientStep, LeastSquares, QuadraticStep, Term
from solvers.steps import automatic_step

# A result whose range passes the assumed one by the first factor is found again, up to the second.
_WIDER, _WIDEST = 1.25, 4.0


def reconstruct(problem: Problem, options: Options, weight: float) -> Array:
    """Return u, shaped like the start.

    Blur hides the contrast of thin lines, and a prior that is scaled to what is left smooths them
    away. So a measured range that the result belies is corrected.
    """
    factor, u = 1.0, _solve(problem, options, weight)
    while not problem.scale.stated and factor < _WIDEST:
        low, high = intensity_bounds(u[problem.picture].real)
        if high - low < _WIDER * factor:
            break
        factor = min(high - low, _WIDEST)
        u = factor * _solve(problem.widened(factor), options, weight)
    return u


def _solve(problem: Problem, options: Options, weight: float) -> Array:
    x0, scale = as_operand(problem.start, problem), problem.scale
    f, level, reweighting = quadratic_term(problem, options.noise, x0)
    steps, *_, effort = tuned.INVERSE_EFFORT[options.quality]
    last = math.hypot(tuned.INVERSE_LAST_LEVEL, tuned.INVERSE_NOISE_SHARE * min(level, 0.2))
    levels = np.geomspace(max(tuned.INVERSE_FIRST_LEVEL, 1.5 * last), last, steps)

    parts = [
        iter(
            default_steps(problem.start.shape, options.quality)
            if options.denoiser is None
            else callers_steps(options.denoiser, problem, options.quality)
        )
        for _ in range(1 + np.iscomplexobj(x0))
    ]
    context = DenoiserContext(units=(scale.centre, scale.span), channel_axis=problem.channel_axis)
    low, high = ((limit - scale.centre) / scale.span for limit in options.limits)
    prior = StepProx(parts, context, x0.shape, problem.operator_axis, (low, high), weight)
    solver = ADMM(
        rho=tuned.INVERSE_PRIOR_WEIGHT / levels**2,
        tol=0,
        step=_x_step(f, reweighting, effort),
        track_objective=False,
        progress=threads.shows_progress(),
    )
    x = solver.solve(f, [Term(prior, weight=tuned.INVERSE_PRIOR_WEIGHT)], x0=x0).x
    return method_axes(x.reshape(x0.shape), problem.operator_axis)


def as_operand(image: Array, problem: Problem) -> Array:
    """Return an image that has its channels last in the axes that the operator takes."""
    return np.ascontiguousarray(caller_axes(image, problem.operator_axis))


def _x_step(f: LeastSquares, reweighting: Reweighting | None, iterations: int) -> QuadraticStep:
    if reweighting is None and ValidBlurStep.fits(f):
        return ValidBlurStep(iterations / 16)
    most = iterations if f._linear.offers("precondition_shifted") else 30
    inner = ConjugateGradientStep(tol=1e-2, max_iter=most)
    step = functools.partial(automatic_step, otherwise=inner)
    return step if reweighting is None else ReweightedStep(step, reweighting)
