"""`estimate_kernel`: many candidates, and a choice by their evidence."""

import logging
import math
import warnings
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._frontend import holes
from patchops._frontend.denoising import Sigma
from patchops._frontend.outliers import without_outliers
from patchops._runtime import threads
from patchops._runtime.checks import (
    Array,
    RestorationWarning,
    method_axes,
    one_of,
    spatial_ndim,
    whole_number,
)
from patchops._runtime.quiet import ignoring
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser
from patchops.formulations.levels import noise_map
from patchops.methods import tuned
from patchops.methods.blind import choice
from patchops.methods.blind.alternation import Alternation, FewEdges, Start
from patchops.methods.blind.evidence import Evidence
from patchops.methods.blind.families import (
    Candidate,
    best,
    disc_kernel,
    gaussian_kernel,
    line_kernel,
)
from patchops.methods.blind.regions import Regions, View, edge_measures
from patchops.noise.drawing import draw_noise
from patchops.noise.estimation import noise_model
from patchops.noise.model import KINDS, NoiseModel
from patchops.noise.terms import check_channels, for_axes
from patchops.priors.base import PatchPrior

_LEAST_SIDE, _REGION_SIDE, _WINDOW_SIDE, _MOST_REGIONS = 32, 256, 96, 3
_USUAL_SUPPORT, _LARGE_SUPPORT = 31, 63
_NO_BLUR = np.ones((1, 1))


def estimate_kernel(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    support: int | None = None,
    prior: PatchPrior | None = None,
    kernel_prior: Any = None,
    channel_axis: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Find k in ``image = scipy.ndimage.convolve(x, k) + noise``, with the sharp x unknown too.

    Free-form kernels come from several starts of an alternation, from coarse to fine::

        x ← argmin ½ |k * x - y|² + w Σ_m φ(P_m x)
        k ← argmin ½ |k * ∇x - ∇y|² + ψ(k),  k ≥ 0

    They compete with a Gaussian, a disc and a line. A trained judge predicts the gain and the harm of
    those that best explain the image's spectrum. If none is safe, the kernel is ``[[1.0]]``. So it
    is, with a `RestorationWarning`, for an image with sharp and blurred parts.

    Parameters
    ----------
    image : array_like
        A grey or colour image, at least 32 pixels a side. A large one is judged by a few regions.
    sigma : float, array_like, NoiseModel or str, optional
        As for `denoise`. By default a model is estimated.
    support : int, optional
        The most pixels that the kernel spans. By default several are tried: up to 31, and up to 63 if
        the image has 500 pixels a side.
    prior : PatchPrior, optional
        φ, on grey patches less their means, of an image whose deviation is 0.2. It should favour sharp
        edges. The default counts the 2x2 patches that are not flat.
    kernel_prior : PatchPrior, Denoiser, proximal operator or callable, optional
        ψ, beside a mild smoothness. It gets kernels of many sizes. With it, no named shape competes.
    channel_axis, workers, progress
        As for `denoise`.

    Returns
    -------
    ndarray, shape (n, n)
        With n odd, and a sum of 1. A shift of the kernel cannot be seen, so it is centred.

    Notes
    -----
    Up to three regions of 256² are taken, with the most edges in their poorest direction. Missing
    and saturated pixels, and solid bars around the picture, are left out, and colours are averaged.
    The kernel step fits only the salient gradients.

    One start also counts the pixels that depart from the background, which suits lines and points.
    The winner is judged again on parts of the frame.

    Examples
    --------
    >>> tiles = np.kron(np.random.default_rng(0).random((6, 6)), np.ones((11, 11)))
    >>> blurred = po.Blur(tiles.shape, np.ones((1, 5)) / 5, boundary="reflect") @ tiles
    >>> kernel = po.estimate_kernel(blurred, 0.002, support=9)
    >>> bool(kernel[len(kernel) // 2].sum() > 0.8 > 3 * kernel.max())
    True
    """
    pixels, masked = holes.unmasked(image, stays_lazy=True)
    ndim = spatial_ndim(pixels.shape, channel_axis)
    shape = method_axes(pixels, channel_axis).shape[:-1]
    if ndim != 2 or min(shape) < _LEAST_SIDE:
        raise ValueError(
            f"A kernel can be found only in a 2-D image of {_LEAST_SIDE} pixels a side or more, not in "
            f"shape {shape}. State the kernel; for a stack, pass slicewise (--slicewise in the command)."
        )
    starts = starts_for(support, min(shape))
    if prior is not None and not (isinstance(prior, PatchPrior) and len(prior.patch_shape) == 2):
        raise TypeError(f"prior must be a PatchPrior on grey 2-D patches here, not {prior!r}.")
    on_kernel = None if kernel_prior is None else as_denoiser(kernel_prior)
    widest = max(start.support for start in starts)
    with threads.using(workers, progress):
        masked = None if masked is None else method_axes(masked, channel_axis)
        regions = Regions.spread_over(
            method_axes(pixels, channel_axis), masked, max(_REGION_SIDE, 4 * widest)
        )
        if isinstance(sigma, NoiseModel):
            sigma = for_axes(sigma, pixels.ndim, channel_axis)
            check_channels(sigma, regions.pixels.shape[-1])
        elif isinstance(sigma, str):
            one_of(sigma, "A named sigma", KINDS)
        elif sigma is not None:
            sigma = math.sqrt(np.mean(np.square(noise_map(sigma, pixels.shape, channel_axis))))
        if not (views := views_of(regions, sigma)):
            return _NO_BLUR.copy()
        window = max(_WINDOW_SIDE, 2 * widest)
        candidates, features = rivals(views, starts, window, prior, on_kernel)
        index = choice.choose(choice.shipped(), features)
        if index is None:
            return _NO_BLUR.copy()
        return _unless_it_varies(candidates[index], views, window)


def error_of_found(kernel: Array) -> float:
    """Return the `kernel_error` that suits a result of `estimate_kernel`."""
    return tuned.BLIND_KERNEL_ERROR * (kernel.size > 1)


def starts_for(support: int | None, side: int) -> list[Start]:
    """Return the starts for an image with this shorter side. The sparse one comes last."""
    if support is not None and not 3 <= whole_number(support, "support") <= side // 2:
        raise ValueError(
            f"support must be from 3 to half the image's side, {side // 2}; not {support}."
        )
    widest = support or min(_USUAL_SUPPORT, side // 3)
    starts = [
        Start(max(round(share * widest) - 1, 2) | 1, *rest) for share, *rest in tuned.BLIND_STARTS
    ]
    if support is None and side >= 8 * _LARGE_SUPPORT - 4:
        starts.insert(0, starts[0]._replace(support=_LARGE_SUPPORT))
    return starts


def views_of(regions: Regions, sigma: Any) -> list[View]:
    """Return the regions that are not flat, the most informative first."""
    energies = [
        edge_measures(grey, known)[0] if np.ptp(grey) else 0
        for grey, known in zip(regions.pixels.mean(-1), regions.known.min(-1), strict=True)
    ]
    order = [i for i in np.argsort(energies)[::-1] if energies[i]]
    if not order:
        return []
    pixels, known = (each[order[: 3 * _MOST_REGIONS]] for each in regions)
    pixels = np.stack([without_outliers(region)[1] for region in pixels])
    if sigma is None or sigma in KINDS:
        with ignoring():  # The evidence fits the level again.
            sigma = noise_model(
                np.concatenate(np.where(known, pixels, np.nan)), sigma, blurred=True
            )
    if isinstance(sigma, NoiseModel):  # Light that was cut off no longer follows the kernel.
        known = known & (pixels < sigma.clip[1])
    rng, views = np.random.default_rng(0), []
    unit = pixels[:_MOST_REGIONS].mean(-1).std((1, 2)).mean() / tuned.BLIND_CONTRAST
    for region, counted in zip(pixels, known, strict=True):
        grey, noise = (
            (a.mean(-1, keepdims=True) / unit).astype(np.float32)
            for a in (region - region.mean(), draw_noise(sigma, region, rng))
        )
        views.append(View(grey, counted.all(-1, keepdims=True), noise))
    return views


def rivals(
    views: list[View],
    starts: list[Start],
    window: int = _WINDOW_SIDE,
    prior: PatchPrior | None = None,
    kernel_prior: Denoiser | None = None,
) -> tuple[list[Candidate], Array]:
    """Return the likeliest few kernels, in the order of their evidence, and the judge's input."""
    chosen = View(*(np.concatenate(each, -1) for each in zip(*views[:_MOST_REGIONS], strict=True)))
    level, cost = float(np.sqrt(np.mean(chosen.noise**2))), Evidence(*chosen, window).cost
    alternation = Alternation(chosen.grey, chosen.known, level, prior or FewEdges(), kernel_prior)

    def found_from(start: Start) -> Candidate:
        kernel, name = alternation.kernel(start), "sparse" if start.sparsity else "free-form"
        both = kernel, scipy.ndimage.gaussian_filter(kernel, 1 / 2, radius=1)
        return best([Candidate(cost(k) + tuned.BLIND_FREE_PENALTY, name, k) for k in both])

    *free, sparse = threads.ordered_map(found_from, starts, "starts")
    found = [*sorted(free, key=lambda each: each.cost)[:2], sparse]
    if kernel_prior is None:
        widest = max(start.support for start in starts)
        round_ones = gaussian_kernel(cost, widest), disc_kernel(cost, widest)
        found.append(best([*round_ones, line_kernel(cost, best(found).kernel)]))
    found.sort(key=lambda each: each.cost)
    return found, choice.described(views[0], found, cost(_NO_BLUR))


def _unless_it_varies(winner: Candidate, views: list[View], window: int) -> Array:
    """Judge the choice again on parts of the frame, each against no blur and its own Gaussian."""
    parts = views
    if len(views) == 1:
        rows, columns = ([slice(n // 2), slice(n // 2, None)] for n in views[0].grey.shape[:2])
        parts = [View(*(a[i, j] for a in views[0])) for i in rows for j in columns]
    harm = regret = 0.0
    for part in parts:
        kurtosis = edge_measures(part.grey[..., 0], part.known[..., 0])[1]
        if min(part.grey.shape[:2]) >= window and kurtosis > tuned.BLIND_LEAST_KURTOSIS:
            cost = Evidence(*part, window).cost
            own, rival = cost(winner.kernel), gaussian_kernel(cost, _USUAL_SUPPORT).cost
            harm, regret = max(harm, own - cost(_NO_BLUR)), max(regret, own - rival)
    if harm > tuned.BLIND_HARM:
        message = (
            "The blur differs across the frame, so no one kernel suits it; it is taken as sharp. State "
            "the kernel, or find it in a crop."
        )
        warnings.warn(message, RestorationWarning, stacklevel=3)
        return _NO_BLUR.copy()
    if regret > tuned.BLIND_REGRET:
        message = (
            "The blur differs across the frame, so some parts will stay soft; deblur them apart."
        )
        warnings.warn(message, RestorationWarning, stacklevel=3)
    logging.getLogger("patchops").info("estimated the kernel: %s", winner.name)
    taps = np.argwhere(winner.kernel > 0) - len(winner.kernel) // 2
    spare = len(winner.kernel) // 2 - np.abs(taps).max()
    return winner.kernel[(slice(spare, len(winner.kernel) - spare),) * 2].copy()
