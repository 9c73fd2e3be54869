"""The solver behind `restore`, `deblur`, `inpaint` and `upscale`: plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import math

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, method_axes
from patchops.methods import tuned
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.smooth_problem import SmoothProblem
from patchops.methods.inverse.step_priors import StepProx, callers_steps, default_steps
from patchops.methods.inverse.x_steps import data_side
from patchops.operators.intensity import intensity_bounds
from solvers import ADMM, Term

# A result whose range passes the assumed one by the first factor is found again, up to the second.
_WIDER, _WIDEST = 1.25, 4.0


def reconstruct(problem: Problem | SmoothProblem, options: Options, weight: float) -> Array:
    """Return u, shaped like the start.

    Blur hides the contrast of thin lines, and a prior that is scaled to what is left smooths them
    away. So a measured range that the result belies is corrected.
    """
    factor, u = 1.0, _solve(problem, options, weight)
    while wider := wider_range(problem, u, factor):
        factor, u = wider, wider * _solve(problem.widened(wider), options, weight)
    return u


def wider_range(problem: Problem | SmoothProblem, u: Array, assumed: float) -> float | None:
    """Return the range of u, if it belies the one `assumed`."""
    if problem.scale.shared.stated or assumed >= _WIDEST:
        return None
    low, high = intensity_bounds(u[problem.picture].real)
    return min(high - low, _WIDEST) if high - low >= _WIDER * assumed else None


def last_level(problem: Problem | SmoothProblem) -> float:
    """Return the level at which the prior denoises in the end."""
    return math.hypot(tuned.INVERSE_LAST_LEVEL, tuned.INVERSE_NOISE_SHARE * min(problem.level, 0.2))


def _solve(problem: Problem | SmoothProblem, options: Options, weight: float) -> Array:
    steps, *_, effort = tuned.INVERSE_EFFORT[options.quality]
    x0, last = problem.operand(problem.start), last_level(problem)
    levels = np.geomspace(max(tuned.INVERSE_FIRST_LEVEL, 1.5 * last), last, steps)
    denoisers = (
        default_steps(problem.start.shape, options.quality)
        if options.denoiser is None
        else callers_steps(options.denoiser, problem, options.quality)
    )
    prior = StepProx(problem, iter(denoisers), iter(math.sqrt(weight) * levels))
    # A small ρ would let the first steps fit the outliers, and the prior would keep them as detail.
    variances = levels * last if options.noise in ("l1", "huber") else levels**2
    f, step = data_side(problem, effort)
    solver = ADMM(
        rho=tuned.INVERSE_PRIOR_WEIGHT / variances,
        tol=0,
        step=step,
        track_objective=False,
        progress=threads.shows_progress(),
    )
    x = solver.solve(f, [Term(prior, weight=tuned.INVERSE_PRIOR_WEIGHT)], x0=x0).x
    return method_axes(x.reshape(x0.shape), problem.operator_axis)
