"""Hot and dead pixels: those that the noise cannot explain, or that are sharper than a blur allows."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.model import NoiseModel

Outliers: TypeAlias = Literal["keep", "remove"]
OUTLIERS = ("keep", "remove")

# In deviations of the noise: what a true point would have to put into its neighbours.
_EVIDENCE = 5.0
_SHARE_FOUND = 0.3
# Neither speckle nor counts pass their neighbours by so many deviations once in a megapixel.
_SPIKE = 12


def neighbours(image: Array) -> Iterator[Array]:
    """Yield an image with channels last, shifted onto each of a pixel's 8 or 26 neighbours."""
    space, reach = image.shape[:-1], 4 if image.ndim == 2 else 1
    padded = np.pad(image, [(reach, reach)] * len(space) + [(0, 0)], "reflect")
    for steps in np.vstack([_offsets(len(space), n + 1) for n in range(reach)]) + reach:
        yield padded[tuple(map(slice, steps, steps + space))]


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
