"""The choice of a kernel, or of none, by the expected loss in dB of the image that is deblurred with it.

The evidence sees only a spectrum, which a pattern or a line's width can share with a blur. So small
networks also see what undoing each kernel does, and predict its gain, its harm, and its regret.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from patchops._runtime import storage
from patchops._runtime.checks import Array
from patchops.methods import tuned
from patchops.methods.blind.families import Candidate
from patchops.methods.blind.regions import View, edge_measures
from patchops.noise.judge import Judge
from patchops.operators.blur import Blur
from patchops.solvers import conjugate_gradients

_FORMS = ("free-form", "sparse", "gaussian", "disc", "motion")
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A dB of harm weighs as so many of gain. The best by evidence yields only to a rival so many dB better.
_CAUTION, _MARGIN = 2.0, 0.3


@functools.cache
def shipped() -> Judge:
    """Return the judge of kernels in the package."""
    return storage.shipped(Judge, "kernel-judge")


def choose(judge: Judge, features: Array) -> int | None:
    """Return the row of the best candidate, or None if no blur should lose less."""
    gains, harms, regrets = np.exp(judge.log_regrets(features).clip(None, 3)).mean(0).T
    regrets[0] -= _MARGIN
    safe = gains > _CAUTION * harms
    return int(np.where(safe, regrets, math.inf).argmin()) if safe.any() else None


def described(view: View, candidates: Sequence[Candidate], no_blur: float) -> Array:
    """Return the judge's input: a row for each candidate. `no_blur` is the evidence's cost of none."""
    grey, known = view.grey[..., 0], view.known[..., 0]
    level, least = float(view.noise.std()), min(candidate.cost for candidate in candidates)
    rows = []
    for cost, name, kernel in candidates:
        inner = scipy.ndimage.binary_erosion(known, iterations=min(len(kernel), len(known) // 12))
        inner = inner if inner.any() else np.ones_like(known)
        sharper = _sharpened(grey, kernel, level)
        ends = np.array([np.percentile(x[inner], [0.5, 99.5]) for x in (grey, sharper)])
        span = float(np.ptp(ends[0])) + level + 1e-6
        swings = np.sort((ends[1] - ends[0]) * [-1, 1]) / span
        before, after = (_statistics(x, inner, span) for x in (grey, sharper))
        # No step in a blurred image is steeper than the kernel makes an edge across the whole range.
        steepness = [
            np.quantile(np.abs(_differences(grey, step)[inner]), 0.998)
            / span
            / (np.abs(_differences(np.pad(kernel, 1), step)).sum() / 2)
            for step in _STEPS
        ]
        places = np.indices(kernel.shape).reshape(2, -1)
        widths = np.linalg.eigvalsh(np.cov(places, aweights=kernel.ravel(), ddof=0))
        sizes = [
            *np.sort(steepness)[[0, -1]] + 0.01,
            *widths + 0.1,
            np.sum(kernel**2),
            no_blur + 1e-3,
        ]
        sizes += [
            level / span + 1e-4,
            inner.sum(),
            cost - least + 1e-3,
            (cost + 1e-3) / (no_blur + 1e-3),
        ]
        gains = np.arcsinh([100 * (no_blur - cost), 100 * (no_blur - least), *10 * swings])
        forms = [name.startswith(form) for form in _FORMS]
        rows.append([*np.log(sizes), *gains, *forms, *before, *4 * (after - before)])
    return np.array(rows, np.float32)


def _statistics(image: Array, inner: Array, span: float) -> Array:
    """Return the logarithms of an image's contrast, and of how strong and how sparse its edges are."""
    found = [image[inner].std() / span, _sparsity(image[inner] - np.median(image[inner]))]
    for width in 1, 2:
        energy, kurtosis = edge_measures(image, inner, width)
        smooth = scipy.ndimage.gaussian_filter(image, width - 1 / 2)
        slopes = np.stack([_differences(smooth, step)[inner] for step in _STEPS])
        strengths = slopes.std(1) / span
        found += [energy**0.5 / span, kurtosis, strengths.min(), strengths.max(), _sparsity(slopes)]
    # Ringing adds to the total variation more than to the range in each neighbourhood.
    variation = np.abs([_differences(image, step) for step in _STEPS[:2]]).sum(0)
    ranges = scipy.ndimage.morphological_gradient(image, 5)[inner]
    found += [np.mean(variation[inner]) / (ranges.mean() + 1e-9), _sparsity(ranges)]
    return np.log(np.add(found, 1e-4))


def _sparsity(values: Array) -> float:
    return float(np.mean(values**2) / (np.mean(np.abs(values)) ** 2 + 1e-18))


def _differences(image: Array, step: tuple[int, int]) -> Array:
    return np.roll(image, step, (0, 1)) - image


def _sharpened(grey: Array, kernel: Array, level: float) -> Array:
    """Return a region after a linear deconvolution."""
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
    return sharper.reshape(grey.shape)
