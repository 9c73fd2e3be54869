"""Kernels of the parallel-beam projector. Both directions use the same weights.

A row of `views` holds the place on the detector of pixel (0, 0), its steps down and across, and the
inverse width of a pixel's shadow. Sinogram rows have a spare bin at each end, for rays that miss.
"""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel


@inner
def _shadows(view: Array, row: int, last: int, bins: Array, below: Array, above: Array) -> None:
    """Set each pixel's first bin, and its weights in that and the next. Alone, this vectorises."""
    first, across, sharpness, end = view[0] + row * view[1], view[2], view[3], last - 1e-6
    for j in range(len(bins)):
        place = first + np.int32(j) * across
        place = place if place > 0 else 0.0
        place = place if place < end else end
        whole = np.floor(place)
        near, far = 1 - (place - whole) * sharpness, 1 - (whole + 1 - place) * sharpness
        bins[j] = np.int32(whole)
        below[j], above[j] = (
            sharpness * (near if near > 0 else 0.0),
            sharpness * (far if far > 0 else 0.0),
        )


@kernel
def project(image: Array, views: Array, bins: Array, weights: Array, sinogram: Array) -> None:
    """Add the line integrals of `image` to `sinogram`. `bins` and `weights` are scratch for a row."""
    below, above = weights[0], weights[1]
    for v in range(len(views)):
        sums = sinogram[v]
        for i in range(len(image)):
            row = image[i]
            _shadows(views[v], i, len(sums) - 1, bins, below, above)
            for j in range(len(bins)):
                k = np.uint32(bins[j])
                sums[k] += below[j] * row[j]
                sums[k + np.uint32(1)] += above[j] * row[j]


@kernel
def back_project(
    sinogram: Array, views: Array, top: int, bins: Array, weights: Array, image: Array
) -> None:
    """Add the transpose to `image`, which is the rows from `top` on."""
    below, above = weights[0], weights[1]
    for i in range(len(image)):
        row = image[i]
        for v in range(len(views)):
            sums = sinogram[v]
            _shadows(views[v], top + i, len(sums) - 1, bins, below, above)
            for j in range(len(row)):
                k = np.uint32(bins[j])
                row[j] += below[j] * sums[k] + above[j] * sums[k + np.uint32(1)]
