"""Orthonormal transforms across channels, which decorrelate them and keep noise white."""

import numpy as np

from patchops._runtime.arrays import eigh
from patchops._runtime.checks import Array
from patchops.operators.transforms import dct_matrix
from patchops.solvers import cast, copied, namespace

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Past this many, patches across all channels are too slow and too large to learn, so a subspace serves.
MANY_CHANNELS = 8


def principal_colours(image: Array) -> Array:
    """Return the principal directions of an image's local colour changes, as rows, strongest first."""
    pixels = image.reshape(-1, image.shape[-1])
    step = 1 + len(pixels) // 50_000
    xp = namespace(image)
    changes = xp.astype(pixels[2::step] - pixels[:-2:step], xp.float64)
    return xp.flip(eigh(changes.T @ changes)[1].T, axis=0)


def to_planes(image: Array, rotation: Array | None = None) -> Array:
    """Turn an image with channels last into new planes, stacked on a first axis.

    The default rotation is the DCT, which for RGB gives luminance and two opponent colours.
    """
    channels = image.shape[-1]
    flat = image.reshape(-1, channels).T
    flat = _matrix(rotation, channels, image) @ flat if channels > 1 else copied(flat)
    return flat.reshape(channels, *image.shape[:-1])


def from_planes(planes: Array, rotation: Array | None = None) -> Array:
    """Undo `to_planes`."""
    channels = len(planes)
    flat = planes.reshape(channels, -1).T
    if channels > 1:
        flat = flat @ _matrix(rotation, channels, planes)
    return flat.reshape(*planes.shape[1:], channels)


def _matrix(rotation: Array | None, channels: int, like: Array) -> Array:
    return cast(dct_matrix((channels,)) if rotation is None else rotation, like)


def turn_to_grey(image: Array) -> Array:
    """Return the least rotation that makes an image's strongest colour change one of brightness."""
    strongest = principal_colours(image)[0]
    grey = cast(np.full(len(strongest), len(strongest) ** -0.5), strongest)
    strongest = strongest if strongest @ grey >= 0 else -strongest
    between = strongest + grey
    mirror = cast(np.eye(len(grey)), grey) - between[:, None] * between / (1 + strongest @ grey)
    return cast(mirror + 2 * grey[:, None] * strongest, image)
