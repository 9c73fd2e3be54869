"""The bilateral filter as a plain Gaussian blur in the lifted space of position and intensity."""

import itertools
import math

import numpy as np
import scipy.ndimage

from patchops._runtime import memory
from patchops._runtime.checks import Array

_CELLS_PER_WIDTH = 2


def bilateral_grid(guide: Array, planes: Array, h_range: float, h_space: float) -> Array:
    """Filter each plane with the weights of a grey `guide`: splat onto a grid, blur, and slice."""
    spacing = max(1.0, h_space / _CELLS_PER_WIDTH)
    levels = (guide - guide.min()) * (_CELLS_PER_WIDTH / h_range)
    points = np.concatenate([np.indices(guide.shape) / spacing, levels[None]]).reshape(
        guide.ndim + 1, -1
    )
    shape = tuple(points.max(1).astype(int) + 2)
    memory.require(24.0 * math.prod(shape), "The bilateral grid", 'Use form="direct".')
    # Splatting and slicing each blur by a variance of 1/6, unless pixels fall on the grid.
    widths = [math.sqrt((h_space / spacing) ** 2 - (spacing > 1) / 3)] * guide.ndim
    widths.append(math.sqrt(_CELLS_PER_WIDTH**2 - 1 / 3))
    cells = points.astype(int)

    def blurred(values: Array) -> Array:
        grid = np.zeros(math.prod(shape))
        for corner in itertools.product((0, 1), repeat=len(shape)):
            vertices = cells + np.array(corner)[:, None]
            shares = np.prod(1 - np.abs(points - vertices), axis=0)
            grid += np.bincount(
                np.ravel_multi_index(vertices, shape), shares * values.ravel(), grid.size
            )
        smooth = scipy.ndimage.gaussian_filter(grid.reshape(shape), widths, mode="constant")
        return scipy.ndimage.map_coordinates(smooth, points, order=1).reshape(guide.shape)

    return np.stack([blurred(plane) for plane in planes]) / blurred(np.ones_like(guide))
