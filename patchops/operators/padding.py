"""Fitting patches to an image: mirroring out one that is too small, and the ways that they lie."""

import itertools

import numpy as np

from patchops._runtime.arrays import mirrored
from patchops._runtime.checks import Array


def mirrored_out(image: Array, side: int, depth_too: bool) -> Array:
    """Mirror an image with channels last until its axes reach `side`; a volume's shortest on request."""
    padding = [(0, max(0, side - n)) for n in image.shape[:-1]]
    if len(padding) == 3 and not depth_too:
        padding[int(np.argmin(image.shape[:-1]))] = (0, 0)
    return mirrored(image, [*padding, (0, 0)]) if np.any(padding) else image


def orientations(extent: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return each way in which a patch with as many axes as `shape`, or fewer, fits along them."""
    patches = []
    for axes in itertools.combinations(range(len(shape)), len(extent)):
        patch = np.ones(len(shape), int)
        patch[list(axes)] = extent
        if (patch <= shape).all():
            patches.append(tuple(patch.tolist()))
    return patches
