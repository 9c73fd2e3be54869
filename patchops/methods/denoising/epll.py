"""EPLL: half-quadratic splitting with a Gaussian mixture prior."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.denoising import Denoiser, Sigma
from patchops._runtime.checks import Array, covering_stride, number
from patchops.denoisers.averaging import PatchAverage
from patchops.operators.channels import from_planes, principal_colours, to_planes
from patchops.operators.extraction import PatchExtraction
from patchops.priors.mixture import GaussianMixturePrior
from solvers import HQS, LeastSquares, Term


@dataclass(frozen=True)
class EpllSettings:
    """Round t denoises patches at variance ``strength · σ² / betas[t]``."""

    stride: int
    betas: Sequence[float]
    strength: float = 1.0
    taper: float = 0.0
    textbook: bool = False


TEXTBOOK = EpllSettings(1, (1, 4, 8, 16, 32), textbook=True)
TUNED = EpllSettings(2, (1.1, 4, 10, 25), strength=1.15, taper=1.8)
FAST = replace(TUNED, stride=4)


def epll(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    prior: GaussianMixturePrior | None = None,
    stride: int | None = None,
    betas: Sequence[float] | None = None,
    textbook: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Denoise by the expected patch log-likelihood of Zoran and Weiss (2011).

    From x = y, each β in turn gives ``x ← (y + β Q prox(P x; σ²/β)) / (1 + β)``: half-quadratic
    splitting on the analysis criterion, with every pixel's patches counted as one.

    Parameters
    ----------
    image : array_like
        An image or volume; a signal needs a 1-D `prior`.
    sigma : float, optional
        The noise's standard deviation in the image's units. By default it is estimated.
    prior : GaussianMixturePrior, optional
        The default is the shipped model. It is rescaled to the image's range.
    stride : int, optional
        The step of the patch grid: 2 by default, and 1 for `textbook`.
    betas : sequence of float, optional
        The schedule, in place of the tuned one, or of (1, 4, 8, 16, 32) for `textbook`.
    textbook : bool
        Score every component and average plainly, on a fixed grid. By default the grid is jittered
        anew each round, components come from a shortlist, and averages are weighted.
    channel_axis, data_range, workers, progress
        As for `denoise`.

    Returns
    -------
    ndarray
        Of the image's shape and units.

    Examples
    --------
    >>> noisy = 10 * np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.epll(noisy, 10, data_range=255).std() < 2)
    True
    """
    settings = TEXTBOOK if textbook else TUNED
    if prior is not None and not isinstance(prior, GaussianMixturePrior):
        raise TypeError("epll needs a GaussianMixturePrior; pass any other prior to analysis_map.")
    side = 8 if prior is None else max(prior.patch_shape)
    if stride is not None:
        settings = replace(settings, stride=covering_stride(stride, side))
    if betas is not None:
        settings = replace(settings, betas=[number(b, "Each of betas") for b in betas], strength=1)
    run = functools.partial(unit_epll, settings=settings, prior=prior)
    denoiser = Denoiser(run, side, (side - 1) * len(settings.betas))
    return denoiser(image, sigma, channel_axis, data_range, workers, progress)


def unit_epll(
    noisy: Array, sigma: float, settings: EpllSettings, prior: GaussianMixturePrior | None = None
) -> Array:
    """Run EPLL on an image in unit scale."""
    denoiser = MixtureDenoiser(noisy.shape, settings, prior)
    solver = HQS(rho=np.array(settings.betas) / sigma**2, track_objective=False)
    f = LeastSquares(noisy, weight=sigma**-2)
    return solver.solve(f, [Term(denoiser, weight=settings.strength)]).x.reshape(noisy.shape)


class MixtureDenoiser:
    """One round of patch estimates from a mixture, for images of one shape with channels last.

    A grey model meets the channels after a decorrelating transform, and meets a volume on slices
    in all three orientations.
    """

    def __init__(
        self, shape: tuple[int, ...], settings: EpllSettings, prior: GaussianMixturePrior | None
    ) -> None:
        prior = prior or GaussianMixturePrior.natural()
        self._prior = prior.with_options(data_range=1.0, shortlist=not settings.textbook)
        self._shape, self._settings, self._patches = shape, settings, _orientations(prior, shape)
        self._rng = None if settings.textbook else np.random.default_rng(0)

    def prox(self, x: Array, tau: float) -> Array:
        """Denoise a flat image that carries white noise of variance `tau`."""
        image, stride = x.reshape(self._shape), self._settings.stride
        if self._prior.channels == self._shape[-1]:
            return self._average(image, tau, stride, -1).ravel()
        # The planes after the first hold less detail, and need fewer patches.
        strides = [stride] + [stride + 2 * (not self._settings.textbook)] * (self._shape[-1] - 1)
        rotation = principal_colours(image)
        planes = [
            self._average(p, tau, s)
            for p, s in zip(to_planes(image, rotation), strides, strict=True)
        ]
        return from_planes(np.stack(planes), rotation).ravel()

    def _average(
        self, image: Array, tau: float, stride: int, channel_axis: int | None = None
    ) -> Array:
        def oriented(patch: tuple[int, ...]) -> Array:
            strides = [min(stride, n) for n in patch]
            P = PatchExtraction(
                image.shape, patch, stride=strides, jitter=self._rng, channel_axis=channel_axis
            )
            weighted, taper = not self._settings.textbook, self._settings.taper
            return PatchAverage(self._prior, P, weighted=weighted, taper=taper).prox(image, tau)

        return functools.reduce(np.add, map(oriented, self._patches)) / len(self._patches)


def _orientations(prior: GaussianMixturePrior, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return each way in which the prior's patches fit along the image's axes."""
    extent = prior.patch_shape[:-1] if prior.channels > 1 else prior.patch_shape
    spatial = shape[:-1]
    patches = []
    for axes in itertools.combinations(range(len(spatial)), len(extent)):
        patch = np.ones(len(spatial), int)
        patch[list(axes)] = extent
        if (patch <= spatial).all():
            patches.append(tuple(patch.tolist()))
    if not patches or prior.channels not in (1, shape[-1]):
        raise ValueError(
            f"A prior for patches of shape {prior.patch_shape} does not suit data of shape "
            f"{spatial} with {shape[-1]} channel(s); fit one with GaussianMixturePrior.fit, and "
            "pass it as prior."
        )
    return patches
