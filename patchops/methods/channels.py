"""An orthonormal transform across channels, which decorrelates them and keeps noise white.

For RGB it gives luminance and two opponent colours.
"""

import numpy as np

from patchops._checks import Array
from patchops.operators.transforms import dct_matrix


def to_planes(image: Array) -> Array:
    """Turn an image with channels last into decorrelated planes, stacked on a first axis."""
    channels = image.shape[-1]
    flat = image.reshape(-1, channels).T
    if channels > 1:
        flat = dct_matrix((channels,)).astype(image.dtype) @ flat
    return flat.reshape(channels, *image.shape[:-1])


def from_planes(planes: Array) -> Array:
    """Undo `to_planes`."""
    channels = len(planes)
    flat = planes.reshape(channels, -1).T
    if channels > 1:
        flat = flat @ dct_matrix((channels,)).astype(planes.dtype)
    return np.reshape(flat, (*planes.shape[1:], channels))
