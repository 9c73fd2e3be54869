"""The prox that plug-and-play ADMM calls at each step: the default prior, or the caller's."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array, Seed, caller_axes, method_axes
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.chain import Chain
from patchops.denoisers.ensemble import SelfEnsemble
from patchops.denoisers.rounds import GroupRounds, Round
from patchops.denoisers.subspace import SpectralSubspace
from patchops.methods import tuned
from patchops.methods.denoising.default import Trained
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.smooth_problem import SmoothProblem
from patchops.priors.local_gaussian import LocalGaussianPrior


def default_steps(shape: tuple[int, ...], quality: str) -> list[Denoiser]:
    """Return each step's denoiser: the shipped cascade, which later pilots a local Gaussian."""
    steps, groups_from, stride, _ = tuned.INVERSE_EFFORT[quality]
    first = SelfEnsemble(Trained(), 1)
    groups = GroupRounds(
        [Round(LocalGaussianPrior, 6 if shape[-1] == 1 else 4, 32, 20, stride, grain=0)], locality=0
    )
    later = first if len(shape) == 2 else Chain([first, groups])  # Groups round a signal's steps.
    early, late = map(SpectralSubspace, (first, later))
    return [early] * groups_from + [late] * (steps - groups_from)


class InPicture(Denoiser):
    """A denoiser that must get the caller's image alone; the margin around it is only smoothed."""

    def __init__(self, denoiser: Denoiser, picture: tuple[slice, ...]) -> None:
        super().__init__()
        self._denoiser, self._picture = denoiser, picture

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Denoise the picture, and smooth the rest."""
        result = scipy.ndimage.gaussian_filter(image, 1.0, axes=range(image.ndim - 1))
        inner = np.ascontiguousarray(image[self._picture])
        result[self._picture] = run(self._denoiser, inner, sigma, context)
        return result


def callers_steps(
    denoiser: Denoiser, problem: Problem | SmoothProblem, quality: str
) -> list[Denoiser]:
    """Return the caller's denoiser for each step, fitted to the problem."""
    for_the_unknown = math.prod(denoiser.shape or ()) == problem.start.size
    has_margin = problem.start[problem.picture].size < problem.start.size
    if denoiser.halo is None and has_margin and not for_the_unknown:
        denoiser = InPicture(denoiser, problem.picture)
    return [denoiser] * tuned.INVERSE_EFFORT[quality][0]


class StepProx:
    """The prox of each step's denoiser and of the bounds, for a flat x.

    A schedule of `sigmas` takes the place of τ. The two parts of a complex image are denoised apart.
    """

    def __init__(
        self,
        problem: Problem | SmoothProblem,
        denoisers: Iterator[Denoiser],
        sigmas: Iterator[float] | None = None,
        seed: Seed = 0,
    ) -> None:
        scale, self._denoisers, self._sigmas = problem.scale, denoisers, sigmas
        self._shape, self._axis = problem.operand(problem.start).shape, problem.operator_axis
        self._limits = [scale.to_unit(limit) for limit in problem.limits]
        self._context = DenoiserContext(
            rng=np.random.default_rng(seed),
            units=(scale.shared.centre, scale.shared.span),
            channel_axis=problem.channel_axis,
        )

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an iterate."""
        sigma = math.sqrt(tau) if self._sigmas is None else float(next(self._sigmas))
        denoiser = next(self._denoisers)

        def denoised(part: Array) -> Array:
            image = method_axes(part.reshape(self._shape), self._axis)
            result = run(denoiser, np.ascontiguousarray(image, np.float32), sigma, self._context)
            return caller_axes(result.clip(*self._limits), self._axis).ravel()

        return denoised(x.real) + 1j * denoised(x.imag) if np.iscomplexobj(x) else denoised(x)
