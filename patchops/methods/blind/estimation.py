"""`estimate_kernel`: many candidates, and a choice by their evidence."""

import logging
import math
import warnings
from typing import Any, NamedTuple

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
from patchops.formulations.levels import noise_map
from patchops.methods import tuned
from patchops.methods.blind.alternation import Alternation, FewEdges, Start
from patchops.methods.blind.evidence import Evidence
from patchops.methods.blind.families import (
    Candidate,
    best,
    disc_kernel,
    gaussian_kernel,
    line_kernel,
)
from patchops.methods.blind.regions import Regions, edge_measures
from patchops.noise.drawing import draw_noise
from patchops.noise.estimation import noise_model
from patchops.noise.model import KINDS, NoiseModel
from patchops.noise.terms import check_channels, for_axes
from patchops.operators.blur import Blur
from patchops.priors.base import PatchPrior
from solvers.conjugate_gradients import conjugate_gradients

_LEAST_SIDE, _REGION_SIDE, _WINDOW_SIDE, _MOST_REGIONS = 32, 256, 96, 3
_USUAL_SUPPORT, _LARGE_SUPPORT = 31, 63
_NO_BLUR = np.ones((1, 1))
_FEW_EDGES = "The image has too few edges to show its blur"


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

    They compete with a Gaussian, a disc, a line and no blur at all. The one that best explains the
    image's spectrum wins. An image with too few edges, or with sharp and blurred parts, gets a
    `RestorationWarning` and the kernel ``[[1.0]]``, as a sharp image does.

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

    A candidate pays for its complexity, and also if undoing it swings far past the image's range,
    as one that only mimics a pattern does. The winner is judged again on parts of the frame.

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
    starts = _starts(support, min(shape))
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
        if not (views := _views(regions, sigma)):
            return _given_up(_FEW_EDGES)
        chosen = _View(
            *(np.concatenate(each, -1) for each in zip(*views[:_MOST_REGIONS], strict=True))
        )
        level = float(np.sqrt(np.mean(chosen.noise**2)))
        alternation = Alternation(chosen.grey, chosen.known, level, prior or FewEdges(), on_kernel)
        window = max(_WINDOW_SIDE, 2 * widest)
        choice = _winner(alternation, Evidence(*chosen, window), starts, views[0])
        if not any(_has_edges(view, choice.kernel, level) for view in views):
            return _given_up(_FEW_EDGES)
        return _unless_it_varies(choice, views, window)


def error_of_found(kernel: Array) -> float:
    """Return the `kernel_error` that suits a result of `estimate_kernel`."""
    return tuned.BLIND_KERNEL_ERROR * (kernel.size > 1)


class _View(NamedTuple):
    """Regions in grey and unit contrast, along a last axis, with a draw of their noise."""

    grey: Array
    known: Array
    noise: Array


def _starts(support: int | None, side: int) -> list[Start]:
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


def _views(regions: Regions, sigma: Any) -> list[_View]:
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
        views.append(_View(grey, counted.all(-1, keepdims=True), noise))
    return views


def _winner(
    alternation: Alternation, evidence: Evidence, starts: list[Start], view: _View
) -> Candidate:
    """Return the best of all the kernels; or no blur, unless that kernel is clearly better."""
    free = []
    for kernel in threads.ordered_map(alternation.kernel, starts, "starts"):
        smoother = scipy.ndimage.gaussian_filter(kernel, 1 / 2, radius=1)
        free += [Candidate(evidence.cost(k), "free-form", k) for k in (kernel, smoother)]
    named = []
    if alternation.kernel_prior is None:
        widest = max(start.support for start in starts)
        named = [
            gaussian_kernel(evidence.cost, widest),
            disc_kernel(evidence.cost, widest),
            line_kernel(evidence.cost, best(free).kernel),
        ]
    form = best(free)
    blur = best([*named, form._replace(cost=form.cost + tuned.BLIND_FREE_PENALTY)])
    # Where the model fits the spectrum poorly, a gain means less.
    cost = tuned.BLIND_DISPERSION * blur.cost + tuned.BLIND_PENALTY
    swing = _swing(view, blur.kernel, alternation.level)
    cost += max(swing - tuned.BLIND_SWING, 0) ** 2
    return best([Candidate(evidence.cost(_NO_BLUR), "no blur", _NO_BLUR), blur._replace(cost=cost)])


def _sharpened(view: _View, kernel: Array, level: float) -> tuple[Array, Array]:
    """Return a region after a linear deconvolution, and where its rim does not spoil that."""
    grey, known = view.grey[..., 0], view.known[..., 0]
    A = Blur(grey.shape, kernel, boundary="reflect")
    shift = (level / tuned.BLIND_CONTRAST) ** 2 + tuned.BLIND_LAST_WEIGHT
    sharper = conjugate_gradients(
        lambda x: A.rmatvec(A.matvec(x)) + shift * x,
        lambda r: A.precondition_shifted(r, shift),
        A.rmatvec(grey.ravel()),
        grey.ravel(),
        0,
        10,
    )
    inner = scipy.ndimage.binary_erosion(known, iterations=min(len(kernel), len(known) // 12))
    return sharper.reshape(grey.shape), inner


def _has_edges(view: _View, kernel: Array, level: float) -> bool:
    """Tell whether a region shows edges, as it is or once it is sharpened, as dense print does."""
    as_it_is = edge_measures(view.grey[..., 0], view.known[..., 0])[1]
    kurtosis = max(as_it_is, edge_measures(*_sharpened(view, kernel, level), 1)[1])
    return kurtosis > tuned.BLIND_LEAST_KURTOSIS


def _swing(view: _View, kernel: Array, level: float) -> float:
    """Return how far a sharpened region passes its own range on both sides, as a share of it.

    A kernel can mimic the spectrum of a pattern, such as striped cloth. Undoing it then amplifies that.
    """
    sharper, inner = _sharpened(view, kernel, level)
    if not inner.any():
        return 0.0
    (low, high), (lower, higher) = (
        np.percentile(image[inner], [1 / 2, 100 - 1 / 2]) for image in (view.grey[..., 0], sharper)
    )
    return float(min(low - lower, higher - high) / (high - low + level or 1))


def _unless_it_varies(choice: Candidate, views: list[_View], window: int) -> Array:
    """Judge the choice again on parts of the frame, each against no blur and its own Gaussian."""
    parts = views
    if len(views) == 1:
        rows, columns = ([slice(n // 2), slice(n // 2, None)] for n in views[0].grey.shape[:2])
        parts = [_View(*(a[i, j] for a in views[0])) for i in rows for j in columns]
    harm = regret = 0.0
    for part in parts:
        kurtosis = edge_measures(part.grey[..., 0], part.known[..., 0])[1]
        if min(part.grey.shape[:2]) >= window and kurtosis > tuned.BLIND_LEAST_KURTOSIS:
            cost = Evidence(*part, window).cost
            own, rival = cost(choice.kernel), gaussian_kernel(cost, _USUAL_SUPPORT).cost
            harm, regret = max(harm, own - cost(_NO_BLUR)), max(regret, own - rival)
    if harm > tuned.BLIND_HARM:
        return _given_up("The blur differs across the frame, so no one kernel suits it")
    if regret > tuned.BLIND_REGRET:
        message = (
            "The blur differs across the frame, so some parts will stay soft; deblur them apart."
        )
        warnings.warn(message, RestorationWarning, stacklevel=3)
    logging.getLogger("patchops").info("estimated the kernel: %s", choice.name)
    taps = np.argwhere(choice.kernel > 0) - len(choice.kernel) // 2
    spare = len(choice.kernel) // 2 - np.abs(taps).max()
    return choice.kernel[(slice(spare, len(choice.kernel) - spare),) * 2].copy()


def _given_up(reason: str) -> Array:
    message = f"{reason}; it is taken as sharp. State the kernel, or find it in a crop with edges."
    warnings.warn(message, RestorationWarning, stacklevel=4)
    return _NO_BLUR.copy()
