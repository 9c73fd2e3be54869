"""Noise whose level differs from place to place, beyond what its intensity explains.

The fine detail of each cell bounds its white noise from above. Where those bounds contradict the
whole image's model, the cells are sorted into strata, and the trained estimator reads each by itself.
"""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.estimation import noise_model
from patchops.noise.model import NoiseModel
from patchops.noise.terms import depends_on_signal, is_white

_SIDES, _LEAST_CELLS, _SCREENED = {1: 256, 2: 16, 3: 8}, 16, 400
# A cell contradicts the model if its level is off by this ratio. So large a share of them must.
_RATIO, _SHARE = 1.5, 0.08
# It takes more to overrule a verdict of no noise, which guards clean patterns.
_SHARE_IF_SILENT = 0.4
# Pictures have more power at middle frequencies than at high ones, and white noise has not.
_FLAT = 1.6
# Their fine detail is sparse too: its kurtosis lies far above the 3 of noise.
_KURTOSIS = 4.0
_MOST_STRATA = 4


def with_local_levels(pixels: Array, model: NoiseModel) -> NoiseModel | Array:
    """Return the `model` of an image with channels last; or a map of deviations, if that fits better."""
    side = _SIDES[pixels.ndim - 1]
    counts = [n // side for n in pixels.shape[:-1]]
    # A map could not say that magnitudes are biased.
    if math.prod(counts) < _LEAST_CELLS or model.rician:
        return model
    step = math.ceil((math.prod(counts) / _SCREENED) ** (1 / len(counts)))
    floors, flat, means = _cells(pixels, model, side, step)
    ratios = np.log((floors + 1e-30) / (np.sqrt(model.variance(means).mean(-1)) + 1e-30))
    # What the intensity explains is an error of the model, not of place.
    if depends_on_signal(model):
        for alike in np.array_split(np.argsort(means.mean(-1), axis=None), _MOST_STRATA):
            if (counted := alike[flat.flat[alike]]).size:
                ratios.flat[alike] -= np.median(ratios.flat[counted])
    contradicts = flat & ((np.abs(ratios) if is_white(model) else ratios) > math.log(_RATIO))
    is_silent = not (model.offset.any() or depends_on_signal(model))
    if np.mean(contradicts) < (_SHARE_IF_SILENT if is_silent else _SHARE):
        return model
    floors, flat, means = _cells(pixels, model, side, 1)
    expected = np.sqrt(model.variance(means).mean(-1))
    floors = scipy.ndimage.median_filter(floors, 3).clip(1e-3 * floors.max())
    low, high = np.log(np.quantile(floors, [_SHARE / 2, 1 - _SHARE / 2]))
    count = int(np.clip((high - low) // math.log(_RATIO) + 1, 1, _MOST_STRATA))
    strata = np.digitize(np.log(floors), np.linspace(low, high, count + 1)[1:-1])
    # A stratum that is too small to be read, or unlike noise, keeps what the model allows.
    levels = np.minimum(floors, expected)[..., None] * np.ones(pixels.shape[-1])
    for stratum in np.flatnonzero(np.bincount(strata.ravel()) >= _SHARE / 2 * strata.size):
        if flat[inside := strata == stratum].mean() < 1 / 3:
            continue
        shares = np.where(inside, floors / np.median(floors[inside]), np.nan)
        # Over their shares, the cells of a stratum have noise of one level.
        even = (pixels - pixels.mean()) / _enlarged(shares[..., None], pixels.shape, side)
        levels[inside] = shares[inside, None] * noise_model(even, "white").sigma(0)
    if not np.mean(np.abs(np.log((levels.mean(-1) + 1e-30) / (expected + 1e-30))) > 0.4) > _SHARE:
        return model
    # Within the range of the cells around it, a pixel's own neighbourhood places any step.
    space, detail = range(pixels.ndim - 1), pixels.astype(float)
    for axis in space:
        detail = scipy.ndimage.correlate1d(detail, np.array([-1, 2, -1]) / 6**0.5, axis)
    near = scipy.ndimage.uniform_filter(detail**2, side // 2 + 1, axes=space)
    limits = scipy.ndimage.minimum_filter, scipy.ndimage.maximum_filter
    return np.sqrt(
        near.clip(*(_enlarged(f(levels**2, 3, axes=space), near.shape, side) for f in limits))
    )


def _cells(pixels: Array, model: NoiseModel, side: int, step: int) -> tuple[Array, Array, Array]:
    """Return the bound of every `step`-th cell, whether it is unclipped and white, and its means."""
    ndim = pixels.ndim - 1
    cells = np.lib.stride_tricks.sliding_window_view(pixels, (side,) * ndim, tuple(range(ndim)))
    cells = cells[(slice(None, None, side * step),) * ndim].astype(float)
    axes = tuple(range(-ndim, 0))
    spectra = scipy.fft.dctn(cells, axes=axes, norm="ortho")
    powers = np.mean(spectra**2, ndim)
    frequencies = np.indices((side,) * ndim).mean(0) / side
    middle, high = (
        np.sqrt(powers[..., (first <= frequencies) & (frequencies < last)].mean(-1))
        for first, last in ((0.25, 0.5), (0.55, 1))
    )
    flat = (middle < _FLAT * high) & (high < _FLAT * middle)
    fine = scipy.fft.idctn(spectra * (frequencies >= 0.25), axes=axes, norm="ortho") ** 2
    flat &= np.all((fine**2).mean(axes) < _KURTOSIS * fine.mean(axes) ** 2, -1)
    inside = (model.clip[0] < cells.min(axes)) & (cells.max(axes) < model.clip[1])
    return high, flat & inside.all(-1), cells.mean(axes)


def _enlarged(cells: Array, shape: tuple[int, ...], side: int) -> Array:
    for axis, n in enumerate(shape[:-1]):
        cells = cells.take(np.arange(n) // side, axis, mode="clip")
    return cells
