"""Samples of an inverse problem's posterior, and their spread."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, Seed, Shape, caller_axes, whole_number
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.ensemble import SelfEnsemble
from patchops.formulations.arguments import is_smooth
from patchops.formulations.distributions import NoiseKind
from patchops.formulations.plug_and_play import DenoisingProx
from patchops.formulations.problem import Problem
from patchops.formulations.sampling import Sampler
from patchops.formulations.weight import Weight, checked_weight, is_sought, settled
from patchops.formulations.x_steps import x_step
from patchops.methods import tuned
from patchops.methods.denoising.default import default_chain
from patchops.methods.inverse import diagnosis
from patchops.methods.inverse.calibration import calibrated
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.plug_and_play import unit_problem
from patchops.methods.inverse.reconstruction import (
    callers_picture,
    last_level,
    reconstruct,
    risk_of,
    step_denoisers,
    wider_range,
)
from patchops.methods.tuned import Quality
from patchops.noise.model import NoiseModel
from patchops.solvers import NormalEquations, SmoothFunction, Term, cast

_EFFORT = 4


def sample_posterior(
    data: ArrayLike | SmoothFunction,
    operator: Any,
    sigma: ArrayLike | NoiseModel | None,
    n_samples: int = 32,
    *,
    seed: Seed | None = 0,
    shape: Shape | None = None,
    x0: ArrayLike | None = None,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
    bounds: tuple[float | None, float | None] | None = None,
    complex_image: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
    calibrate: bool | None = None,
) -> Array:
    """Draw images from ``p(x | data) ∝ exp(-|A x - data|² / 2σ² - weight · φ(x))``.

    φ is the penalty whose prox the prior is. The chain is Langevin's, by the implicit midpoint rule,
    which is exact for a Gaussian prior and approximate for any other. It explores the neighbourhood of
    one solution: it cannot show the error of a wrong operator, or an object that left no trace.

    Parameters
    ----------
    data, operator, sigma
        As for `restore`. An operator of None is the identity, for denoising; NaN then marks holes.
    n_samples : int
        How many images to draw. With the default prior, each costs one or two fast `restore` calls.
    seed : int, numpy.random.Generator or None
        None gives other samples at each call.
    shape, x0, prior, weight, quality, noise, noise_scale, bounds, complex_image
        As for `restore`.
    channel_axis, data_range, workers, progress
        As for `denoise`.
    calibrate : bool, optional
        Centre the samples on the result of `restore`, and scale their spread at each place by a model of
        the true error. That model was fitted for the default prior, and by default only that one gets it.

    Returns
    -------
    ndarray, shape (n_samples, *shape)

    Examples
    --------
    >>> wiener = lambda image, sigma: image / (1 + sigma**2)  # Each pixel is N(0, 1).
    >>> data = np.random.default_rng(1).normal(0, 2**0.5, 200)
    >>> samples = po.sample_posterior(data, None, 1.0, 20, prior=wiener)
    >>> round(float(np.var(samples - data / 2)), 1)
    0.5
    """
    count, factor = whole_number(n_samples, "n_samples"), checked_weight(weight)
    smooth = is_smooth(data, operator)
    options = Options.of(prior, quality, noise, bounds, sigma, noise_scale, smooth)
    with threads.using(workers, progress):
        problem, dtype = unit_problem(
            data, operator, sigma, options, shape, x0, complex_image, channel_axis, data_range
        )
        if is_sought(factor):
            factor = settled(factor, lambda: risk_of(problem, options))
            factor *= 1 if prior is None else tuned.INVERSE_PRIOR_WEIGHT  # As restore applies it.
        images = pictures(problem, options, factor, count, seed, calibrate)
        return np.stack([caller_axes(image, channel_axis).astype(dtype) for image in images])


def pictures(
    problem: Problem,
    options: Options,
    weight: float,
    count: int,
    seed: Any,
    calibrate: bool | None = None,
) -> Iterator[Array]:
    """Yield samples in the caller's units, with channels last."""
    with threads.silent():
        posterior = Posterior.of(problem, options, weight, np.random.default_rng(seed))
    centre, deviations = posterior.mode, posterior.deviations
    if options.denoiser is None if calibrate is None else calibrate:
        # The default's groups are too slow for the chain, which so gives only the spread about them.
        centre = posterior.estimate
        deviations = calibrated(
            centre, posterior.mode, deviations, posterior.problem.level, posterior.unseen
        )
    for _ in threads.tracked(range(count), "samples"):
        with threads.silent():
            u = centre + next(deviations)
        yield callers_picture(posterior.problem, u)


class Posterior(NamedTuple):
    """The result of `restore`, and the chain's mode and its draws less that, all with channels last.

    `unseen` takes from a change of the estimate what the data would contradict.
    """

    problem: Problem
    estimate: Array
    mode: Array
    deviations: Iterator[Array]
    unseen: Callable[[Array], Array]

    @classmethod
    def of(
        cls, problem: Problem, options: Options, weight: float, rng: np.random.Generator
    ) -> Self:
        """Solve, and start the chain."""
        best = reconstruct(problem, options, weight)
        diagnosis.check_fit(problem, best, "the operator", options.denoiser is not None)
        if factor := wider_range(problem, best, 1.0):
            problem, best = problem.widened(factor), best / factor
        sampler, start = _sampler(problem, options, weight, rng), problem.operand(best)
        mode, deviations = sampler.draws(start, rng)

        def fitted(v: Array) -> Array:
            return sampler.data_prox(v, tuned.SAMPLING_GRAIN**2, v)

        origin = functools.cache(lambda: fitted(start))

        def unseen(change: Array) -> Array:
            return problem.image(fitted(start + problem.operand(change)) - origin())

        return cls(problem, best, problem.image(mode), map(problem.image, deviations), unseen)


def _sampler(
    problem: Problem, options: Options, weight: float, rng: np.random.Generator
) -> Sampler:
    steps, powers = tuned.SAMPLING_STEPS[options.quality], 0
    denoiser: Denoiser
    if options.denoiser is None:  # Only the denoiser of white noise gives the prior's score.
        denoiser = _SmoothedPrior(SelfEnsemble(default_chain("fast"), 1), tuned.SAMPLING_GRAIN)
    else:
        denoiser = step_denoisers(problem, options.denoiser, "fast")[0]
        steps, powers = 2 * steps, 3  # No calibration makes up for an inexact chain here.
    prior = DenoisingProx(problem, itertools.repeat(denoiser), seed=rng)
    f, terms = problem.data_term(), [Term(prior)]
    step = x_step(problem, _EFFORT)
    return Sampler(
        lambda v, tau, guess: cast(step(NormalEquations(f, terms, 1 / tau, v), guess), v),
        lambda v, tau: prior.prox(v, weight * tau),
        last_level(problem) ** 2 / tuned.INVERSE_PRIOR_WEIGHT,
        steps,
        powers,
    )


class _SmoothedPrior(Denoiser):
    """The denoiser of images that are those of another, plus white noise of deviation `width`."""

    def __init__(self, denoiser: Denoiser, width: float) -> None:
        super().__init__()
        self._denoiser, self._width = denoiser, width

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        both = math.hypot(sigma, self._width)
        return image - (sigma / both) ** 2 * (image - run(self._denoiser, image, both, context))
