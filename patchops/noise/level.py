"""The level of white noise, from the weakly textured patches of an image."""

import functools
import math

import numpy as np
import scipy.fft
import scipy.spatial
import scipy.stats
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.noise.samples import observed, sample_patches

_EXTENTS = {1: 32, 2: 7, 3: 4}
_MAX_PATCHES = 40_000
_MIN_PATCHES = 1500


def estimate_sigma(image: ArrayLike, *, channel_axis: int | None = None) -> float:
    """Estimate the standard deviation of white noise, in the image's own units.

    Patches are split into low and high frequencies. Those whose low frequencies hold no more than
    noise are weakly textured, and σ² is the mean of the smallest principal variances of their high
    frequencies. White noise makes the two parts independent, so the selection adds no bias.
    See Liu, Tanaka and Okutomi (2013), *Single-image noise level estimation for blind denoising*.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. NaN and masked entries are missing, and are not read.
    channel_axis : int, optional
        The axis of channels, if any. The result is the root mean square over them.

    Returns
    -------
    float

    Examples
    --------
    >>> ramp = np.linspace(0, 100, 128) + np.zeros((128, 1))
    >>> round(po.estimate_sigma(ramp + 5 * np.random.default_rng(0).standard_normal((128, 128))))
    5
    """
    pixels = observed(image, channel_axis)
    with threads.using():
        levels = [white_level(pixels[..., c]) for c in range(pixels.shape[-1])]
    return math.hypot(*levels) / math.sqrt(len(levels))


def white_level(plane: Array, clip: tuple[float, float] = (-math.inf, math.inf)) -> float:
    """Return the noise level of one channel."""
    plane = np.atleast_1d(plane.squeeze())
    extent = tuple(min(_EXTENTS[plane.ndim], max(2, n // 3), n) for n in plane.shape)
    if math.prod(extent) < 2:
        return 0.0
    patches = sample_patches(plane, extent, _MAX_PATCHES)
    # Scattered holes leave no large patch whole.
    while len(patches) < 20 * math.prod(extent) and np.isnan(plane).any():
        if max(extent) == 2:
            return _level_between_neighbours(plane)
        extent = tuple(max(min(n, 2), 3 * n // 4) for n in extent)
        patches = sample_patches(plane, extent, _MAX_PATCHES)
    return patch_level(_unclipped(patches, clip), extent)


def patch_level(patches: Array, extent: tuple[int, ...]) -> float:
    """Return the noise level of flat patches of this extent."""
    low, high = _frequency_split(extent)
    texture = ((patches @ low) ** 2).sum(1)
    order = np.argsort(texture)
    texture, detail = texture[order], (patches @ high)[order]
    # Nine in ten patches of pure noise have less than this times σ² in their low frequencies.
    limit = scipy.stats.chi2.ppf(0.9, max(1, low.shape[1]))
    count, variance = min(len(detail), _MIN_PATCHES), 0.0
    for _ in range(3):
        variance = _noise_floor(detail[:count])
        count = max(int(np.searchsorted(texture, limit * variance)), min(count, _MIN_PATCHES))
    return math.sqrt(variance)


def _level_between_neighbours(plane: Array) -> float:
    """Read the level from the differences between the known pixels that lie closest together."""
    places = np.argwhere(~np.isnan(plane))[:_MAX_PATCHES]
    if len(places) < 2:
        return 0.0
    distances, nearest = (found[:, 1] for found in scipy.spatial.KDTree(places).query(places, 2))
    values = plane[tuple(places.T)].astype(np.float64)
    steps = (values - values[nearest])[distances <= np.median(distances)]
    return float(np.median(np.abs(steps)) / scipy.stats.norm.ppf(0.75) / math.sqrt(2))


def _unclipped(patches: Array, clip: tuple[float, float]) -> Array:
    """Drop patches that are partly flat, as blank margins are, and make up for what clipping hides."""
    size, cut = patches.shape[1], (patches <= clip[0]) | (patches >= clip[1])
    at_extreme = (patches == patches.max(1)[:, None]) | (patches == patches.min(1)[:, None])
    usable = ((at_extreme & ~cut).sum(1) <= max(2, size // 4)) & (cut.mean(1) < 0.6)
    if usable.mean() > 0.02:
        patches, cut = patches[usable], cut[usable]
    # The variance of a standard normal variable, of which this share is cut off at z.
    share = (np.arange(size + 1) / size).clip(1e-12, 0.6)
    z = scipy.stats.norm.isf(share)
    density = scipy.stats.norm.pdf(z)
    kept = 1 - share - z * density + share * z**2 - (share * z - density) ** 2
    return (patches - patches[:, :1]) / np.sqrt(kept[cut.sum(1), None])


@functools.cache
def _frequency_split(extent: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the DCT's atoms as columns: the lower half without the constant, and the rest."""
    size = math.prod(extent)
    axes = range(1, len(extent) + 1)
    atoms = scipy.fft.dctn(np.eye(size).reshape(size, *extent), axes=axes, norm="ortho")
    frequency = sum((k / n) ** 2 for k, n in zip(np.indices(extent), extent, strict=True))
    ordered = atoms.reshape(size, size)[:, np.argsort(np.ravel(frequency), kind="stable")]
    return ordered[:, 1 : size // 2], ordered[:, size // 2 :]


def _noise_floor(detail: Array) -> float:
    """Average the smallest principal variances: as many as pure noise could spread so widely."""
    count, size = detail.shape
    variances = np.linalg.eigvalsh(detail.T @ detail / count).clip(0)
    means = np.cumsum(variances) / np.arange(1, size + 1)
    edge = (1 + 1.5 * math.sqrt(size / count)) ** 2  # Marchenko-Pastur, widened for overlap.
    return float(means[np.flatnonzero(variances <= edge * means)[-1]])
