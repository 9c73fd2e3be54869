"""A DCT pyramid of images with channels last. A volume is reduced within its slices."""

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array

# In cycles a pixel: the coarse image is trusted in full below the first, and not above the second.
# Near its own limit of 0.25, its errors would ring.
_CROSSOVER = (0.14, 0.23)


def in_plane_axes(ndim: int) -> tuple[int, ...]:
    """Return the axes of a signal or an image, or of a volume's slices."""
    return tuple(range(ndim))[-2:]


def radial_frequencies(shape: tuple[int, ...]) -> Array:
    """Return the frequency of each coefficient of the in-plane DCT, in cycles a pixel."""
    axes = in_plane_axes(len(shape))
    lines = [np.arange(n if axis in axes else 1) / (2 * n) for axis, n in enumerate(shape)]
    return np.sqrt(sum(line**2 for line in np.ix_(*lines)))


def halve(image: Array) -> Array:
    """Return the image at half its size, with the same intensities and no aliasing."""
    axes = in_plane_axes(image.ndim - 1)
    sizes = [-(-image.shape[axis] // 2) for axis in axes]
    spectrum = scipy.fft.dctn(image, axes=axes, norm="forward")
    return scipy.fft.idctn(spectrum, s=sizes, axes=axes, norm="forward")


def merge(fine: Array, coarse: Array) -> Array:
    """Return `fine` with the low frequencies of `coarse`, which has half its size."""
    axes = in_plane_axes(fine.ndim - 1)
    spectrum, low = (scipy.fft.dctn(x, axes=axes, norm="forward") for x in (fine, coarse))
    corner = tuple(map(slice, low.shape[:-1]))
    shares = np.interp(radial_frequencies(fine.shape[:-1])[corner], _CROSSOVER, (1, 0))
    spectrum[corner] += shares[..., None] * (low - spectrum[corner])
    return scipy.fft.idctn(spectrum, axes=axes, norm="forward")
