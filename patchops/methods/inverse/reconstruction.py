"""The recipe behind `restore`, `deblur`, `inpaint` and `upscale`: a schedule for plug-and-play ADMM.

The prior denoises at a level that falls from a share of the image's range toward the noise, so coarse
structure settles first. All of it is in unit scale, where one schedule suits every operator.
"""

import math

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.chain import Chain
from patchops.denoisers.ensemble import SelfEnsemble
from patchops.denoisers.rounds import GroupRounds, Round
from patchops.denoisers.subspace import SpectralSubspace
from patchops.formulations.plug_and_play import plug_and_play
from patchops.formulations.problem import Problem
from patchops.formulations.risk import inverse_risk
from patchops.formulations.weight import Risk
from patchops.methods import tuned
from patchops.methods.denoising.default import Trained
from patchops.methods.inverse.options import Options
from patchops.operators.channels import MANY_CHANNELS
from patchops.operators.intensity import intensity_bounds
from patchops.priors.local_gaussian import LocalGaussianPrior

# A floor this many ranges below mid-grey is no level of darkness.
_FAR = 3


def reconstruct(problem: Problem, options: Options, weight: float) -> Array:
    """Return u, shaped like the start.

    Blur hides the contrast of thin lines, and a prior that is scaled to what is left smooths them
    away. So a measured range that the result belies is corrected.
    """
    denoisers = step_denoisers(problem, options.denoiser, options.quality)
    effort = tuned.INVERSE_EFFORT[options.quality][-1]
    # Where the data does not hold it back, only the denoiser moves the iterate: so take longer steps.
    relaxation = _by_coverage(problem, *tuned.INVERSE_RELAXATION, tuned.INVERSE_RELAXATION[0])
    # More steps, and longer ones, afford a coarser start.
    first = tuned.INVERSE_FIRST_LEVEL * relaxation * len(denoisers) ** (1 / 3)
    factor: float | None = 1.0
    while factor:
        wide = problem if factor == 1 else problem.widened(factor)
        last = last_level(wide)
        levels = np.geomspace(max(first, 1.5 * last), last, len(denoisers))
        rho = tuned.INVERSE_PRIOR_WEIGHT / levels**2
        sigmas = math.sqrt(weight) * levels
        u = factor * plug_and_play(wide, denoisers, sigmas, rho, effort, relaxation)
        factor = wider_range(problem, u, factor)
    return u


def risk_of(problem: Problem, options: Options) -> Risk:
    """Return the estimated error of `reconstruct`, as a function of the weight."""
    return inverse_risk(problem, lambda other, weight: reconstruct(other, options, weight))


def wider_range(problem: Problem, u: Array, assumed: float) -> float | None:
    """Return the range of u, if it belies the one `assumed`."""
    if problem.scale.stated or assumed >= tuned.INVERSE_WIDEST:
        return None
    low, high = intensity_bounds(u[problem.picture].real)
    belied = high - low >= tuned.INVERSE_WIDER * assumed
    return min(high - low, tuned.INVERSE_WIDEST) if belied else None


def last_level(problem: Problem) -> float:
    """Return the level at which the prior denoises in the end."""
    return math.hypot(tuned.INVERSE_LAST_LEVEL, tuned.INVERSE_NOISE_SHARE * min(problem.level, 0.2))


def step_denoisers(problem: Problem, own: Denoiser | None, quality: str) -> list[Denoiser]:
    """Return each step's denoiser: the caller's `own`; or the cascade, which later pilots groups."""
    (grouped, stride, _), start = tuned.INVERSE_EFFORT[quality], problem.start
    steps = round(_by_coverage(problem, *tuned.INVERSE_STEPS[quality]))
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
    if np.iscomplexobj(u):
        return problem.scale.from_unit(u)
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
