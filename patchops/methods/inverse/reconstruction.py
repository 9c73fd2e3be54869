"""The recipe behind `restore`, `deblur`, `inpaint` and `upscale`: a schedule for plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.chain import Chain
from patchops.denoisers.ensemble import SelfEnsemble
from patchops.denoisers.rounds import GroupRounds, Round
from patchops.denoisers.subspace import SpectralSubspace
from patchops.formulations.plan import falling
from patchops.formulations.plug_and_play import Schedule, solve_plug_and_play
from patchops.formulations.problem import Problem
from patchops.formulations.risk import inverse_risk
from patchops.formulations.sampling_grid import sampling_grid
from patchops.formulations.weight import Risk
from patchops.methods import tuned
from patchops.methods.denoising.default import Trained
from patchops.methods.inverse.options import Options
from patchops.operators.channels import MANY_CHANNELS
from patchops.operators.intensity import intensity_bounds
from patchops.priors.local_gaussian import LocalGaussianPrior
from patchops.solvers import (
    AnyArray,
    Result,
    Status,
    cast,
    constant,
    detached,
    is_complex,
    is_tensor,
    unrecorded,
)

# A lower bound this many ranges below mid-grey is treated as no bound.
_FAR = 3


def reconstruct(problem: Problem, options: Options, weight: float) -> Array:
    """Return u, shaped like the start, and tell no callback."""
    quiet = options.solver and replace(options.solver, callback=None)
    return detached(
        unrecorded(solved)(problem.unchanging(), replace(options, solver=quiet), weight)[0]
    )


def solved(
    problem: Problem,
    options: Options,
    weight: float,
    earlier: Result | None = None,
    start: AnyArray = None,
) -> tuple[Array, Result]:
    """Return u, and the solver's result with its multipliers in the caller's units.

    Blur hides the contrast of thin lines, and a prior that is scaled to what is left smooths them
    away. So a measured range that the result contradicts is corrected, and the schedule runs again.
    """
    solver, factor = options.solver, 1.0
    while True:
        wide = problem if factor == 1 else problem.widened(factor)
        schedule = _schedule(wide, options, getattr(solver, "max_iter", None))
        result = solve_plug_and_play(
            wide,
            schedule,
            weight,
            solver,
            options.terms,
            earlier,
            start if start is None else start / factor,
        )
        u = factor * problem.image(result.x)
        wider = result.status == Status.SCHEDULE_ENDED and wider_range(problem, detached(u), factor)
        if not wider or getattr(solver, "rho", None) is not None:
            multipliers = [each / wide.scale.span for each in result.multipliers]
            return u, replace(result, multipliers=multipliers)
        factor = wider


def _schedule(problem: Problem, options: Options, steps: int | None) -> Schedule:
    denoisers = step_denoisers(problem, options.denoiser, options.quality, steps)
    # Where the data does not hold it back, only the denoiser moves the iterate: so take longer steps.
    relaxation = _by_coverage(problem, *tuned.INVERSE_RELAXATION, tuned.INVERSE_RELAXATION[0])
    # More steps, and longer ones, afford a coarser start.
    first, last = (
        tuned.INVERSE_FIRST_LEVEL * relaxation * len(denoisers) ** (1 / 3),
        last_level(problem),
    )
    levels = falling(max(first, 1.5 * last), last, len(denoisers))
    least = tuned.INVERSE_LEAST_LEVEL * problem.level * problem.noise_factor
    if steps or options.quality == "fast" or least >= last:
        least, grid = last, None
    # Only measurements that each see much of the image can pin it down: those of an image cannot.
    elif (grid := sampling_grid(problem)) and (
        problem.operator is None or max(map(abs, grid.steps)) > 1
    ):
        least = last
    effort = tuned.INVERSE_EFFORT[options.quality][-1]
    return Schedule(
        levels, least, tuned.INVERSE_PRIOR_WEIGHT, relaxation, effort, denoisers, not grid
    )


def risk_of(problem: Problem, options: Options) -> Risk:
    """Return the estimated error of `reconstruct`, as a function of the weight."""
    return inverse_risk(problem, lambda other, weight: reconstruct(other, options, weight))


def wider_range(problem: Problem, u: Array, assumed: float) -> float | None:
    """Return the range of u, if it contradicts the one `assumed`."""
    if problem.scale.stated or assumed >= tuned.INVERSE_WIDEST:
        return None
    low, high = intensity_bounds(u[problem.picture].real)
    contradicts = high - low >= tuned.INVERSE_WIDER * assumed
    return min(high - low, tuned.INVERSE_WIDEST) if contradicts else None


def last_level(problem: Problem) -> float:
    """Return the level at which the prior denoises in the end."""
    noise = tuned.INVERSE_NOISE_SHARE * min(problem.level * problem.noise_factor, 0.2)
    return (tuned.INVERSE_LAST_LEVEL**2 + noise**2) ** 0.5


def step_denoisers(
    problem: Problem, own: Denoiser | None, quality: str, steps: int | None = None
) -> list[Denoiser]:
    """Return each step's denoiser: the caller's `own`; or the cascade, which later pilots groups."""
    (grouped, stride, _), start = tuned.INVERSE_EFFORT[quality], problem.start
    steps = steps or round(_by_coverage(problem, *tuned.INVERSE_STEPS[quality]))
    if own is not None:
        has_margin = start[problem.picture].size < start.size != math.prod(own.shape or ())
        return [
            _InPicture(own, problem.picture) if own.halo is None and has_margin else own
        ] * steps
    early: Denoiser = SelfEnsemble(Trained(iterates=True), 1)
    side = 6 if start.shape[-1] == 1 else 4
    groups = GroupRounds([Round(LocalGaussianPrior, side, 32, 20, stride, grain=0)], locality=0)
    late = early if start.ndim == 2 else Chain([early, groups])  # Groups round a signal's steps.
    if start.shape[-1] > MANY_CHANNELS:
        early, late = map(SpectralSubspace, (early, late))
    return [early if step < (1 - grouped) * steps else late for step in range(steps)]


def _by_coverage(problem: Problem, whole: float, half: float, otherwise: float) -> float:
    """Interpolate between the values for when every pixel is measured, and for when half are."""
    data = problem.likelihood
    if not (problem.is_linear and data.is_quadratic):  # One step does not even meet the data.
        return otherwise
    measured = data.values.size * float(np.mean(data.known)) / problem.start.size
    return float(np.interp(measured, [1 / 2, 1], [half, whole]))


class _InPicture(Denoiser):
    """A denoiser that must get the caller's image alone; the margin around it is only smoothed."""

    def __init__(self, denoiser: Denoiser, picture: tuple[slice, ...]) -> None:
        super().__init__()
        self._denoiser, self._picture = denoiser, picture

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        result = scipy.ndimage.gaussian_filter(image, 1.0, axes=range(image.ndim - 1))
        inner = np.ascontiguousarray(image[self._picture])
        result[self._picture] = run(self._denoiser, inner, sigma, context)
        return result


def callers_picture(problem: Problem, u: Array) -> Array:
    """Return the picture of u in the caller's units and within its limits, with channels last."""
    if is_complex(u):
        return problem.scale.from_unit(u)
    if is_tensor(u):
        inside = u.clip(*(cast(limit, u) for limit in problem.bounds))
        picture = cast(callers_picture(problem, detached(u)), u)
        return picture + (inside - constant(inside)) * cast(problem.scale.spans, u)
    u = _with_flux_conserved(problem, u.clip(*problem.bounds))
    return problem.scale.from_unit(u).clip(*problem.limits)[problem.picture]


def _with_flux_conserved(problem: Problem, u: Array) -> Array:
    """Scale the image about its floor so that it gives as many counts in all as were measured.

    Weights that follow the prediction favour dark measurements, and a floor adds light.
    """
    data, floor = problem.likelihood, problem.bounds[0]
    if not (problem.is_linear and data.conserves_flux and (floor > -_FAR).all()):
        return u
    darkness = problem.measured(np.broadcast_to(floor, u.shape))
    seen, given = (
        np.sum(data.known * (m - darkness), dtype=np.float64)
        for m in (data.values, problem.measured(u))
    )
    return floor + (u - floor) * float(np.clip(seen / given, 0.5, 2)) if given > 0 else u
