"""The solver behind `restore`, `deblur`, `inpaint` and `upscale`: plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import functools
import math

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.blur_step import ValidBlurStep
from patchops.formulations.data_terms import (
    ReweightedStep,
    Reweighting,
)
from patchops.methods.inverse.image_priors import FlatPrior, NaturalPrior, UnitProx, users_prox
from patchops.methods.inverse.inverse_problem import Options, Problem, quadratic_term
from solvers import ADMM, ConjugateGradientStep, LeastSquares, QuadraticStep, Term
from solvers.steps import automatic_step

# Steps in all, steps before groups join the mixture, the patch stride, and the effort of each x-step.
_EFFORT = {"fast": (16, 16, 4, 4), "balanced": (32, 16, 4, 10), "best": (64, 20, 3, 16)}
# The prior's first and last noise levels, and how much of the data's noise adds to the last.
_FIRST_LEVEL, _LAST_LEVEL, _NOISE_SHARE = 0.3, 0.022, 0.4
_PRIOR_WEIGHT = 0.55
# How far the prior carries a pixel's influence, for tiles.
HALO = 32
# Stars and beads lie far outside the range of their background. Data is clipped only this far out.
BRIGHTEST = 1e4


def reconstruct(problem: Problem, options: Options) -> Array:
    """Return u, shaped like the start."""
    x0 = np.ascontiguousarray(caller_axes(problem.start, problem.channel_axis))
    f, level, reweighting = quadratic_term(problem, options, x0)
    steps, groups_from, stride, inner_steps = _EFFORT[options.quality]
    last = math.hypot(_LAST_LEVEL, _NOISE_SHARE * min(level, 0.2))
    levels = np.geomspace(max(_FIRST_LEVEL, 1.5 * last), last, steps)

    def make_prox() -> UnitProx:
        if options.prior is None:
            return NaturalPrior(problem.start.shape, groups_from, stride)
        return users_prox(options.prior, problem.scale, options.channel_axis)

    parts = [make_prox() for _ in range(1 + np.iscomplexobj(x0))]
    low, high = ((limit - problem.scale.centre) / problem.scale.span for limit in options.limits)
    prior = FlatPrior(parts, x0.shape, problem.channel_axis, (low, high))
    solver = ADMM(
        rho=_PRIOR_WEIGHT / levels**2,
        tol=0,
        step=_x_step(f, reweighting, inner_steps),
        track_objective=False,
        progress=threads.shows_progress(),
    )
    x = solver.solve(f, [Term(prior, weight=_PRIOR_WEIGHT)], x0=x0).x.reshape(x0.shape)
    return method_axes(x, problem.channel_axis)


def _x_step(f: LeastSquares, reweighting: Reweighting | None, iterations: int) -> QuadraticStep:
    if reweighting is None and ValidBlurStep.fits(f):
        return ValidBlurStep(iterations / 16)
    most = iterations if f._linear.offers("precondition_shifted") else 30
    inner = ConjugateGradientStep(tol=1e-2, max_iter=most)
    step = functools.partial(automatic_step, otherwise=inner)
    return step if reweighting is None else ReweightedStep(step, reweighting)
