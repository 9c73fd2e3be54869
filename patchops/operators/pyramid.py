"""A pyramid of images with channels last. A volume is reduced within its slices.

Its filters are short, so that a strong edge is felt only a few pixels away.
"""

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array

# Nearly a quadrature mirror filter: white noise is still white on the halved image.
_LOW_PASS = np.array([0.01, -0.07, 0.07, 0.49, 0.49, 0.07, -0.07, 0.01])
# 1 - sin⁶(πf). Near its own highest frequency the halved image is aliased, and is not trusted.
_CROSSOVER = np.array([1, -6, 15, 44, 15, -6, 1]) / 64
# An image with a shorter side than this is not halved.
_LEAST_HALVED = 32


def in_plane_axes(ndim: int) -> tuple[int, ...]:
    """Return the axes of a signal or an image, or of a volume's slices."""
    return tuple(range(ndim))[-2:]


def can_halve(image: Array) -> bool:
    """Tell whether the image is large enough to be denoised at half its size too."""
    return min(image.shape[:-1][-2:]) >= _LEAST_HALVED


def halve(image: Array) -> Array:
    """Return the image at half its size, with the same intensities."""
    for axis in in_plane_axes(image.ndim - 1):
        smooth = scipy.ndimage.correlate1d(image, _LOW_PASS, axis, origin=-1)
        image = smooth.take(range(0, image.shape[axis], 2), axis)
    return image


def merge(fine: Array, coarse: Array) -> Array:
    """Return `fine` with the low frequencies of `coarse`, which has half its size."""
    lacking = coarse - halve(fine)
    for axis in in_plane_axes(fine.ndim - 1):
        trusted = scipy.ndimage.correlate1d(lacking, _CROSSOVER, axis)
        even = scipy.ndimage.correlate1d(trusted, 2 * _LOW_PASS[::2], axis)
        odd = scipy.ndimage.correlate1d(trusted, 2 * _LOW_PASS[1::2], axis, origin=-1)
        shape = list(trusted.shape)
        shape[axis] *= 2
        lacking = np.stack([even, odd], axis + 1).reshape(shape).take(range(fine.shape[axis]), axis)
    return fine + lacking
