"""Restoring, by a method that knows nothing of holes, an image that has some."""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from patchops._frontend.task import Piece, Task
from patchops._runtime.checks import Array
from patchops.formulations.weight import PROBE_SEED
from patchops.noise.drawing import draw_noise

# If more than this share of the pixels lies beside a hole, the stand-ins are worth improving.
_MANY_NEIGHBOURS = 0.02


def restored_around_holes(task: Task, piece: Piece, weight: float) -> Array:
    """Fill the holes with a smooth guess in noise like the image's, so that nothing marks them out."""
    missing, rng = piece.missing, np.random.default_rng(PROBE_SEED + 1)
    assert missing is not None
    pixels, space = piece.pixels.astype(np.float64), tuple(range(missing.ndim - 1))
    guess = scipy.ndimage.median_filter(pixels, 3, axes=space)
    beside = scipy.ndimage.maximum_filter(missing, 3, axes=space) & ~missing
    for _ in range(2 if beside.mean() > _MANY_NEIGHBOURS else 1):
        guess = scipy.ndimage.gaussian_filter(guess, 0.7, axes=space)
        noisy = (guess + draw_noise(piece.noise, guess, rng)).clip(pixels.min(), pixels.max())
        whole = replace(piece, pixels=np.where(missing, noisy, pixels), missing=None)
        guess = task.restore(whole, weight)
    return guess
