"""A set-up in which synthesis denoises well, and a mixture fitted for it.

A low-pass image is set aside, so that patches carry only detail; the prior penalises each patch's
mean; and the prior describes the patches that synthesis finds, not those that P extracts.
"""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._frontend.denoising import Denoising, Recipe, Sigma
from patchops._frontend.front_end import FrontEnd
from patchops._runtime import threads
from patchops._runtime.checks import Array, Seed, number, one_of, whole_number
from patchops.formulations.estimate import Estimate
from patchops.formulations.synthesis import synthesis_map
from patchops.learning.em import refit_mixture
from patchops.learning.sampling import PatchSampler
from patchops.methods import tuned
from patchops.operators.channels import from_planes, to_planes
from patchops.operators.extraction import PatchExtraction
from patchops.priors.mixture import GaussianMixturePrior, shipped
from patchops.solvers import ADMM

_CROP, _GRIDS = 64, 8


def synthesis_denoise(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    prior: GaussianMixturePrior | None = None,
    stride: int = 3,
    weight: float = 1.75,
    iterations: int = 24,
    estimate: Literal["map", "mean"] = "map",
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise by patch synthesis, in the recommended set-up: ``x̂ = L y + synthesis_map(y - L y)``.

    L is a Gaussian low-pass filter. ADMM's penalty rises, so that the choice of components settles.

    Parameters
    ----------
    image, sigma, channel_axis, data_range, workers, progress
        As for `denoise`. A volume is treated slice by slice.
    prior : GaussianMixturePrior, optional
        A grey mixture, best from `fit_synthesis_prior`, as the default is. If it leaves patch
        means free, they get a Gaussian penalty.
    stride : int
        The step between patches. Use the one that the prior was fitted for.
    weight : float
        The prior's weight, times the number of patches over a pixel.
    iterations : int
        ADMM steps. More of them raise the penalty more slowly.
    estimate : {"map", "mean"}
        The criterion's minimum on one grid; or an approximate posterior mean, over the mixture's
        components and over where the patches lie. That takes eight random grids, at half the steps each.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.synthesis_denoise(noisy, 10, data_range=255).std() < 3)
    True
    """
    model = with_mean_penalty(shipped("synthesis") if prior is None else prior)
    one_of(estimate, "estimate", ("map", "mean"))
    weight, steps = number(weight, "weight"), whole_number(iterations, "iterations")
    variances, grids = rising_penalty(steps), [None]
    if estimate == "mean":
        model, weight = model.with_options(estimate="mmse"), weight * tuned.SYNTHESIS_MEAN_WEIGHT
        variances = rising_penalty(-(-steps // 2), tuned.SYNTHESIS_MEAN_LAST)
        grids = list(range(_GRIDS))  # type: ignore[arg-type]

    def run(noisy: Array, level: float) -> Array:
        planes = to_planes(noisy)
        detail = _detail(planes, len(model.patch_shape))
        codes = (synthesise(detail, level, model, stride, weight, variances, g) for g in grids)
        return from_planes(planes - detail + sum(code.image for code in codes) / len(grids))

    recipe = Recipe(run, 6 * max(model.patch_shape), max(model.patch_shape))
    return FrontEnd(channel_axis, data_range, workers, progress).run(
        Denoising(recipe), image, sigma
    )


def fit_synthesis_prior(
    images: Iterable[ArrayLike],
    *,
    start: GaussianMixturePrior | None = None,
    stride: int = 3,
    rounds: int = 2,
    n_patches: int = 500_000,
    seed: Seed = 0,
    workers: int | None = None,
    progress: bool = False,
) -> GaussianMixturePrior:
    """Fit a mixture to the patches that synthesis itself finds, for `synthesis_denoise`.

    Each round codes the detail of random crops by `synthesis_map` with the current mixture, at a
    noise level of about 1% of the range, and then refits the mixture to the codes ẑ by EM.

    Parameters
    ----------
    images : iterable of array_like
        Clean grey images.
    start : GaussianMixturePrior, optional
        The first mixture, which sets the patch shape and the number of components. The default is
        the natural one.
    stride : int
        The step between patches, for which the result is meant.
    rounds : int
        Rounds of coding and refitting.
    n_patches : int
        About how many patches each round codes.
    seed, workers, progress
        As for `GaussianMixturePrior.fit`.

    Returns
    -------
    GaussianMixturePrior

    Examples
    --------
    >>> image = np.random.default_rng(0).random((32, 32))
    >>> start = po.GaussianMixturePrior.fit([image], 4, n_components=2)
    >>> po.fit_synthesis_prior([image], start=start, n_patches=500).remove_mean
    False
    """
    prior = with_mean_penalty(start or GaussianMixturePrior.natural())
    images, rng, ndim = list(images), np.random.default_rng(seed), len(prior.patch_shape)
    side = min(_CROP, *(min(np.shape(image)) for image in images)) if images else _CROP
    sampler = PatchSampler(images, (side,) * ndim, channel_axis=None, augment=True, rng=rng)
    per_crop = PatchExtraction(sampler.extent, prior.patch_shape, stride=stride).n_patches
    n_crops = -(-whole_number(n_patches, "n_patches") // per_crop)
    with threads.using(workers, progress):
        for _ in threads.tracked(range(whole_number(rounds, "rounds")), "rounds"):
            crops = sampler.draw(n_crops).reshape(-1, *sampler.extent) / np.float32(sampler.span)
            variances = np.repeat([30.0, 5.0, 1.0], 4)
            codes = synthesise(_detail(crops, ndim), 0.012, prior, stride, 2.0, variances).patches
            mixture = refit_mixture(prior._unit_mixture(), codes, rng)
            prior = GaussianMixturePrior(
                prior.patch_shape,
                mixture.weights,
                mixture.means,
                mixture.covariances,
                shortlist=True,
            )
    return prior.with_options(data_range=sampler.span)


def rising_penalty(iterations: int, last: float = 0.03) -> Array:
    """Return each step's prox variance, in units of σ². Steps share values, and so their tables."""
    return np.repeat(np.geomspace(1, last, -(-iterations // 4)), 4)[:iterations]


def synthesise(
    detail: Array,
    sigma: float,
    prior: GaussianMixturePrior,
    stride: int,
    weight: float,
    variances: Array,
    jitter: int | None = None,
) -> Estimate:
    """Solve synthesis on the last axes of `detail`, with prox variances in units of σ²."""
    leading = (1,) * (detail.ndim - len(prior.patch_shape))
    strides = (*leading, *(stride,) * len(prior.patch_shape))
    P = PatchExtraction(detail.shape, leading + prior.patch_shape, stride=strides, jitter=jitter)
    weight *= np.prod(strides) / prior.patch_size
    solver = ADMM(rho=weight / (variances * sigma**2), tol=0, track_objective=False)
    return synthesis_map(detail, sigma, prior, P, weight=weight, solver=solver, data_range=1.0)


def _detail(planes: Array, ndim: int) -> Array:
    if planes.ndim <= ndim:
        raise ValueError(
            f"The prior's patches are {ndim}-D, but the data is not; fit a prior to it."
        )
    return planes - scipy.ndimage.gaussian_filter(
        planes, tuned.SYNTHESIS_LOW_PASS, axes=range(-ndim, 0)
    )


def with_mean_penalty(prior: GaussianMixturePrior) -> GaussianMixturePrior:
    """Return `prior` for a range of 1, with no direction left free."""
    if not isinstance(prior, GaussianMixturePrior) or prior.channels > 1:
        raise TypeError(
            "This set-up needs a grey GaussianMixturePrior. Pass others to synthesis_map, with a "
            "low-pass image set aside and a penalty on each patch's mean."
        )
    prior = prior.with_options(data_range=1.0, shortlist=True)
    if not prior.remove_mean:
        return prior
    centring = np.eye(prior.patch_size) - 1 / prior.patch_size
    covariances = centring @ prior.covariances @ centring
    covariances += (
        tuned.SYNTHESIS_MEAN_VARIANCE
        * np.trace(covariances, axis1=1, axis2=2)[:, None, None]
        / prior.patch_size
    )
    # `prior` is a copy by now. Setting it up again keeps its class, and so any overridden prox.
    parts = prior.patch_shape, prior.weights, prior.means @ centring, covariances
    GaussianMixturePrior.__init__(prior, *parts, shortlist=True)
    return prior
