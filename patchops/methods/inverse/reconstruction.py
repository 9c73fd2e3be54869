"""The solver behind `restore`, `deblur`, `inpaint` and `upscale`: plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import functools
import math
from typing import Any

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, method_axes
from patchops.denoisers.base import DenoiserContext
from patchops.formulations.blur_step import ValidBlurStep
from patchops.formulations.measurements import Linearisation, Measurements
from patchops.formulations.real_noise_steps import MeasurementStep, ReweightedStep
from patchops.methods import tuned
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.step_priors import StepProx, callers_steps, default_steps
from patchops.operators.blur import Blur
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
    while not problem.scale.shared.stated and factor < _WIDEST:
        low, high = intensity_bounds(u[problem.picture].real)
        if high - low < _WIDER * factor:
            break
        factor = min(high - low, _WIDEST)
        u = factor * _solve(problem.widened(factor), options, weight)
    return u


def _solve(problem: Problem, options: Options, weight: float) -> Array:
    x0, scale, data = problem.operand(problem.start), problem.scale, problem.data
    weights = data.known / data.mean_variance
    f = LeastSquares(
        data.values,
        problem.operator,
        weight=np.broadcast_to(weights, data.values.shape) if np.ndim(weights) else weights,
        real=not np.iscomplexobj(x0),
    )
    level = data.level / problem.gain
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
    units = scale.shared.centre, scale.shared.span
    context = DenoiserContext(units=units, channel_axis=problem.channel_axis)
    low, high = map(scale.to_unit, problem.limits)
    sigmas = iter(math.sqrt(weight) * levels)
    prior = StepProx(parts, sigmas, context, x0.shape, problem.operator_axis, (low, high))
    # A loose tie would let the first steps fit the outliers, and the prior would keep them as detail.
    ties = levels * last if data.kind in ("l1", "huber") else levels**2
    solver = ADMM(
        rho=tuned.INVERSE_PRIOR_WEIGHT / ties,
        tol=0,
        step=_x_step(f, problem, effort),
        track_objective=False,
        progress=threads.shows_progress(),
    )
    x = solver.solve(f, [Term(prior, weight=tuned.INVERSE_PRIOR_WEIGHT)], x0=x0).x
    return method_axes(x.reshape(x0.shape), problem.operator_axis)


def _x_step(f: LeastSquares, problem: Problem, iterations: int) -> QuadraticStep:
    data, A = problem.data, f._linear
    correlated = data.model is not None and data.model.spectrum is not None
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
