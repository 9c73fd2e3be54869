"""Hot and dead pixels: those that the noise cannot explain, or that are sharper than a blur allows."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel
from patchops.operators.membrane import filled

Outliers: TypeAlias = Literal["keep", "remove"]
OUTLIERS = ("keep", "remove")

# In deviations of the noise: what a true point would have to put into its neighbours.
_EVIDENCE = 5.0
_SHARE_FOUND = 0.3
# Neither speckle nor counts pass their neighbours by so many deviations once in a megapixel.
_SPIKE = 12
_ROUNDS, _BINS, _WINDOW, _SLAB = 6, 16, 5, 2**17
_FREEDOM = 4
_STUDENT_PEAK = 3 / 8  # The density at 0 for that many degrees of freedom.


def neighbours(image: Array) -> Iterator[Array]:
    """Yield an image with channels last, shifted onto each of a pixel's 8 or 26 neighbours."""
    space, reach = image.shape[:-1], 4 if image.ndim == 2 else 1
    padded = np.pad(image, [(reach, reach)] * len(space) + [(0, 0)], "reflect")
    for steps in np.vstack([_offsets(len(space), n + 1) for n in range(reach)]) + reach:
        yield padded[tuple(map(slice, steps, steps + space))]


def without_outliers(pixels: Array) -> tuple[Array, Array]:
    """Return which values are likely outliers, and the image with their neighbours' median there.

    An inlier lies between its neighbours' quartiles, but for a Student error as wide as the texture
    there. How common outliers are, and which values they take, is learned from the image by EM.
    """
    values, space = pixels.astype(np.result_type(pixels, np.float32)), range(pixels.ndim - 1)
    known = ~np.isnan(values)
    y = values if known.all() else filled(np.nan_to_num(values), ~known)
    low, median, high = _quartiles(y)
    spread, errors = high - low, np.abs(y - y.clip(low, high))
    unit = float(np.ptp(median) or np.ptp(y) or 1) / _BINS
    bins, widths = _histogram_bins(y, median, unit)
    chances = (errors > spread + 2 * unit).astype(np.float32)
    for _ in range(_ROUNDS):
        inliers = 1 - chances + 1e-3
        # Each value is left out of its own scale, or a doubtful outlier would excuse itself.
        sums = (
            scipy.ndimage.uniform_filter(a, _WINDOW, axes=space) - a / _WINDOW ** len(space)
            for a in (inliers * errors, inliers)
        )
        scale = 2 * np.divide(*sums).clip(0) + spread / 8 + unit / _BINS
        tail = (1 + (errors / scale).clip(0, 1e6) ** 2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
        usual = tail / (spread + scale / _STUDENT_PEAK)
        wild = (np.bincount(bins.ravel(), chances.ravel(), len(widths)) / y.size / widths)[bins]
        chances = (wild / (wild + usual + 1e-300)).astype(np.float32)
    outliers = known & (chances > 0.5)
    return outliers, np.where(outliers, median, values)


def _quartiles(image: Array) -> Array:
    """Return the quartiles of each pixel's neighbours. They are sorted a slab at a time, for memory."""
    shifted, found = list(neighbours(image)), np.empty((3, *image.shape), image.dtype)
    half, quarter, rows = len(shifted) // 2, len(shifted) // 4, 1 + _SLAB // image[0].size
    for top in range(0, len(image), rows):
        around = np.sort(np.stack([each[top : top + rows] for each in shifted], -1))
        median = around[..., half - 1 : half + 1].mean(-1)
        found[:, top : top + rows] = around[..., quarter], median, around[..., -1 - quarter]
    return found


def _histogram_bins(y: Array, median: Array, unit: float) -> tuple[Array, Array]:
    """Return each value's bin, and their widths. Salt and pepper get narrow ones at the very ends."""
    low, high, tip = float(y.min()), float(y.max()), unit / _BINS
    inner = np.linspace(float(median.min()), float(median.max()), _BINS + 1).clip(
        low + tip, high - tip
    )
    edges = np.unique([low, low + tip, *inner, high - tip, high + tip / 2])
    return np.searchsorted(edges[1:-1], y, "right"), np.diff(edges).clip(tip)


def without_spikes(data: Array, model: NoiseModel) -> tuple[Array, Array]:
    """Return which values tower over their second-brightest neighbour, and `data` with that instead."""
    first, second = np.full((2, *data.shape), -np.inf)
    for neighbour in neighbours(data):
        np.maximum(second, np.minimum(first, neighbour), out=second)
        np.maximum(first, neighbour, out=first)
    # In the dark the deviation vanishes, but a value still moves by whole photons.
    photon = np.abs(model.gain + 2 * model.curvature * second) / 2
    spikes = data > second + _SPIKE * np.maximum(np.sqrt(model.variance(second)), photon)
    return spikes, np.where(spikes, second, data)


def too_sharp(pixels: Array, kernel: Array, deviations: Array) -> Array:
    """Return which pixels of an image with channels last stand out too far from their neighbours.

    A point of light puts a known share of its peak into its second-brightest neighbour. A pixel is
    an outlier if its own second-brightest neighbour holds far less. So pairs are found too.
    """
    found, ndim = np.zeros(pixels.shape, bool), kernel.ndim
    share, offsets = _neighbours_share(kernel), _offsets(ndim, 1)
    if share < 0.05 or min(pixels.shape[:-1]) < 5:
        return found
    values = pixels.astype(np.float64)
    rise = np.abs(values - scipy.ndimage.uniform_filter(values, 3, axes=range(ndim)))
    places = np.argwhere(share * rise > 0.6 * _EVIDENCE * deviations)
    if not 0 < len(places) <= 0.2 * pixels.size:  # Else the noise is misjudged, not the pixels.
        return found
    padded = np.pad(values, [(2, 2)] * ndim + [(0, 0)], "reflect")

    def around(steps: Array) -> Array:
        at = places[:, None, :-1] + 2 + steps
        return padded[*np.moveaxis(at, -1, 0), places[:, None, -1]]

    outer = around(_offsets(ndim, 2))
    background = np.median(outer, axis=1, keepdims=True)
    excess = values[*places.T] - background[:, 0]
    second = np.sort((around(offsets) - background) * np.sign(excess)[:, None], axis=1)[:, -2]
    texture = 1.5 * np.median(np.abs(outer - background), axis=1)
    error = np.maximum(np.broadcast_to(deviations, pixels.shape)[*places.T], texture)
    expected = share * np.abs(excess)
    found[*places.T] = (expected > _EVIDENCE * error) & (second < _SHARE_FOUND * expected + error)
    return found


def _offsets(ndim: int, distance: int) -> Array:
    """Return the steps to the shell of pixels at this distance."""
    steps = np.indices((2 * distance + 1,) * ndim).reshape(ndim, -1).T - distance
    return steps[np.abs(steps).max(1) == distance]


def _neighbours_share(kernel: Array) -> float:
    """Return the least ratio of second-brightest neighbour to peak, over the kernel's own peaks."""
    padded = np.pad(kernel, 1)
    peaks = (padded == scipy.ndimage.maximum_filter(padded, 3)) & (padded > 0.2 * kernel.max())
    places = np.argwhere(peaks)
    neighbours = padded[*np.moveaxis(places[:, None] + _offsets(kernel.ndim, 1), -1, 0)]
    return float(np.min(np.sort(neighbours, axis=1)[:, -2] / padded[*places.T]))
