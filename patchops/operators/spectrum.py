"""The covariance of stationary noise, and what linear maps of an image do to it."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite

# A finer spectrum describes lags that no patch spans.
_FINEST = {1: 256, 2: 64, 3: 32}
# A filter that is given at so many frequencies is about as short.
_COARSE = {1: 64, 2: 16, 3: 8}


class NoiseSpectrum:
    """Stationary noise ``n = M s``: independent sources s, each with its power spectral density.

    At the frequency f, the covariance between the channels is ``M diag(power(f)) Mᵀ``. A `Denoiser`
    that `takes_spectrum` finds one in its context.

    Parameters
    ----------
    power : array_like, shape (..., sources)
        In the order of `numpy.fft.fftn`, and constant within each cell of the grid, which has the
        image's axes and any size. White noise of variance 1 has a power of 1 everywhere.
    mixing : array_like, shape (channels, sources), optional
        The matrix M. By default each channel has its own source.

    Examples
    --------
    >>> smooth = po.NoiseSpectrum([[2.0], [1.0], [0.0], [1.0]])
    >>> smooth.variances, smooth.patch_covariance((2,)).round(2).tolist()
    (array([1.]), [[1.0, 0.45], [0.45, 1.0]])
    """

    def __init__(self, power: ArrayLike, mixing: ArrayLike | None = None) -> None:
        given = finite(power, "power").astype(float)
        if given.ndim - 1 not in _FINEST or given.min() < 0:
            raise ValueError(
                "power must have 1 to 3 axes of frequency and a last one of sources, and cannot be "
                f"negative; it has shape {given.shape}, and its least value is {given.min():.3g}."
            )
        sources, self.ndim = given.shape[-1], given.ndim - 1
        self.mixing = np.eye(sources) if mixing is None else finite(mixing, "mixing").astype(float)
        if self.mixing.shape[1:] != (sources,):
            raise ValueError(
                f"mixing needs a column for each of the {sources} sources, not shape "
                f"{self.mixing.shape}."
            )
        given = cell_means(given, np.minimum(given.shape[:-1], _FINEST[self.ndim]).tolist())
        self.power = (given + _mirrored(given, range(self.ndim))) / 2  # As for any real noise.

    @classmethod
    def of(cls, noise: Array) -> Self:
        """Measure a sample of noise with its channels last. Its principal axes are the sources."""
        rows = noise.reshape(-1, noise.shape[-1]).astype(float)
        mixing = np.linalg.eigh(rows.T @ rows)[1][:, ::-1]
        grid = np.minimum(noise.shape[:-1], _COARSE[noise.ndim - 1]).tolist()
        return cls(measured_power(noise @ mixing.astype(noise.dtype), grid), mixing)

    @property
    def variances(self) -> Array:
        """The variance of each channel."""
        return self.mixing**2 @ self.power.mean(tuple(range(self.ndim)))

    def autocovariance(self, reach: Sequence[int]) -> Array:
        """Return each source's covariance at the lags from -`reach` to `reach` along each axis."""
        values = scipy.fft.ifftn(self.power, axes=range(self.ndim)).real
        for axis, (n, most) in enumerate(zip(self.power.shape[:-1], reach, strict=True)):
            lags = np.arange(-most, most + 1)
            within_cell = np.sinc(lags / n).reshape(-1, *(1,) * (self.ndim - axis))
            values = values.take(lags % n, axis) * within_cell
        return values

    def patch_covariance(self, extent: Sequence[int], block: int = 1) -> Array:
        """Return the covariance of a flat patch of this extent, with its channels last.

        With `block`, the patch is of sums over blocks of that side, scaled to keep white noise as it is.
        """
        pairs = lag_covariances(self, extent, block)[lag_table(tuple(extent))]
        return pairs.swapaxes(1, 2).reshape(len(pairs) * len(self.mixing), -1)

    def mixed(self, matrix: ArrayLike) -> "NoiseSpectrum":
        """Return the spectrum of new channels, each a row of `matrix` times the old ones."""
        mixing = np.asarray(matrix) @ self.mixing
        if len(mixing) == 1:
            return NoiseSpectrum(self.power @ mixing.T**2)
        return NoiseSpectrum(self.power, mixing)

    def scaled(self, factor: float) -> "NoiseSpectrum":
        """Return the spectrum of `factor` times the noise."""
        return NoiseSpectrum(self.power * factor**2, self.mixing)

    def turned(self, flip: Sequence[int], order: Sequence[int]) -> "NoiseSpectrum":
        """Return the spectrum after the axes in `flip` are reversed, and all are put in `order`."""
        return NoiseSpectrum(_mirrored(self.power, flip).transpose(*order, -1), self.mixing)

    def sliced(self, axis: int, weights: ArrayLike = (1.0,)) -> "NoiseSpectrum":
        """Return the spectrum of a weighted sum of adjacent slices along `axis`."""
        n, taps = self.power.shape[axis], np.asarray(weights)
        lags = np.arange(1 - len(taps), len(taps))
        waves = np.cos(2 * np.pi * np.outer(np.arange(n) / n, lags))
        gains = waves @ (np.correlate(taps, taps, "full") * np.sinc(lags / n)) / n
        return NoiseSpectrum(np.tensordot(gains.clip(0), self.power, (0, axis)), self.mixing)


def lag_covariances(spectrum: NoiseSpectrum, extent: Sequence[int], block: int) -> Array:
    """Return the channels' covariance at each lag that a patch spans: (lags, channels, channels)."""
    values = spectrum.autocovariance([n * block - 1 for n in extent])
    for axis, n in enumerate(extent if block > 1 else ()):
        apart = np.arange(1 - n * block, n * block) - block * np.arange(1 - n, n)[:, None]
        values = _along(values, (1 - np.abs(apart) / block).clip(0), axis)
    outer = np.einsum("as,bs->sab", spectrum.mixing, spectrum.mixing)
    return np.tensordot(values.reshape(-1, len(outer)), outer, 1)


def correlation_area(spectrum: NoiseSpectrum | None) -> float:
    """Return how many values count as one independent sample: 1 in white noise."""
    if spectrum is None:
        return 1.0
    power = spectrum.power * np.sum(spectrum.mixing**2, 0)
    return float(np.mean(power**2) / power.mean() ** 2)


def in_planes(spectrum: NoiseSpectrum) -> tuple[Array, Array]:
    """Return the rotation of the channels nearest to the sources, and each plane's coarse power."""
    left, _, right = np.linalg.svd(spectrum.mixing)
    rotation = (left @ right if left.shape == right.shape else left).T
    grid = np.minimum(spectrum.power.shape[:-1], _COARSE[spectrum.ndim]).tolist()
    return rotation, cell_means(spectrum.power, grid) @ (rotation @ spectrum.mixing).T ** 2


def measured_power(noise: Array, grid: Sequence[int]) -> Array:
    """Return the tapered periodogram of each channel, averaged over the cells of `grid`."""
    lines = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 0.5 for n in noise.shape[:-1]]
    taper = math.prod(np.ix_(*lines))[..., None].astype(noise.dtype)  # type: ignore[index]
    waves = scipy.fft.fftn(noise * taper, axes=range(noise.ndim - 1))
    return cell_means((waves.real**2 + waves.imag**2) / np.sum(taper**2), grid)


def cell_means(power: Array, grid: Sequence[int]) -> Array:
    """Return a spectrum's means over the cells of another grid, finer or coarser."""
    for axis, (n, wanted) in enumerate(zip(power.shape, grid, strict=False)):
        if n != wanted:
            centres = np.arange(n) / n - np.arange(wanted)[:, None] / wanted
            apart = np.abs(centres[..., None] + np.arange(-1, 2))
            overlaps = ((1 / n + 1 / wanted) / 2 - apart).clip(0, 1 / max(n, wanted)).sum(-1)
            power = _along(power, wanted * overlaps, axis)
    return power


def real_frequencies(shape: Sequence[int]) -> list[Array]:
    """Return the frequencies of a real FFT along each axis, in cycles a pixel."""
    return [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]


def interpolated(values: Array, frequencies: Sequence[Array]) -> Array:
    """Return values on a grid of frequencies, interpolated linearly at others along each axis."""
    for axis, line in enumerate(frequencies):
        n = values.shape[axis]
        apart = np.abs(line[:, None, None] * n - np.arange(n)[:, None] + n * np.arange(-1, 2))
        values = _along(values, (1 - apart).clip(0).sum(-1).astype(values.dtype), axis)
    return values


def _along(values: Array, matrix: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def _mirrored(power: Array, axes: Sequence[int]) -> Array:
    for axis in axes:
        power = power.take(-np.arange(power.shape[axis]), axis)
    return power


@functools.cache
def lag_table(extent: tuple[int, ...]) -> Array:
    """Return, for each pair of a patch's pixels, the flat index of their lag."""
    places, last = np.indices(extent).reshape(len(extent), -1), np.subtract(extent, 1)
    lags = places[:, :, None] - places[:, None] + last[:, None, None]
    return np.asarray(np.ravel_multi_index(tuple(lags), tuple(2 * last + 1)))
