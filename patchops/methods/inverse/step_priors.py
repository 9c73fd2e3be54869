"""The prox that plug-and-play ADMM calls at each step: the default prior, or the caller's."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.chain import Chain
from patchops.denoisers.ensemble import SelfEnsemble
from patchops.denoisers.rounds import GroupRounds, Round
from patchops.denoisers.subspace import SpectralSubspace
from patchops.methods import tuned
from patchops.methods.denoising.default import Trained
from patchops.methods.inverse.problem import Problem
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


def callers_steps(denoiser: Denoiser, problem: Problem, quality: str) -> list[Denoiser]:
    """Return the caller's denoiser for each step, fitted to the problem."""
    for_the_unknown = math.prod(denoiser.shape or ()) == problem.start.size
    has_margin = problem.start[problem.picture].size < problem.start.size
    if denoiser.halo is None and has_margin and not for_the_unknown:
        denoiser = InPicture(denoiser, problem.picture)
    return [denoiser] * tuned.INVERSE_EFFORT[quality][0]


@dataclass(frozen=True)
class StepProx:
    """The prox of a prior and of bounds, for a flat x. A complex image has a prior for each part."""

    parts: Sequence[Iterator[Denoiser]]
    sigmas: Iterator[float]
    context: DenoiserContext
    shape: tuple[int, ...]
    channel_axis: int | None
    limits: tuple[Array, Array]

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise an iterate at the next level, which the schedule sets in place of `tau`."""
        results, sigma = [], float(next(self.sigmas))
        for steps, part in zip(self.parts, (x.real, x.imag), strict=False):
            image = method_axes(part.reshape(self.shape), self.channel_axis)
            image = np.ascontiguousarray(image, np.float32)
            result = run(next(steps), image, sigma, self.context).clip(*self.limits)
            results.append(caller_axes(result, self.channel_axis).ravel())
        return results[0] if len(results) == 1 else results[0] + 1j * results[1]
