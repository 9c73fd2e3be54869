"""One EM sweep of the product-of-Gaussians model, a cell of neighbouring pixels at a time."""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel
from patchops._runtime.simd import LANES, load, splat, store
from patchops._runtime.simd_math import exp_minus, lane_min, lane_sum, minimum
from patchops._runtime.small_algebra import multiply


@kernel
def sweep(
    cells: Array,
    origins: Array,
    boxes: Array,
    centres: Array,
    reach: float,
    sums: Array,
    expected: Array,
) -> None:
    """Add each cluster's statistics under γ to `sums`.

    A row of a cell holds a pixel's d features relative to the cell's origin, then 1, then their
    squared norm; padding rows are zero. `centres` are sorted by their first coordinate. A row of
    `sums` holds Σγp, then Σγ, Σγ|p - μ|² and Σγ². If `expected` is not empty, it gets each pixel's
    Σγμ relative to the origin, and Σγ² is filled in.
    """
    size, (n_pixels, width) = centres.shape[1], cells.shape[1:]
    nearby = np.empty(len(centres), np.int64)
    for c in range(len(cells)):
        count = _clusters_near(centres, boxes[c], reach, nearby)
        room = -(-count // LANES) * LANES
        local, moments = np.zeros((width, room), np.float32), np.empty((room, width), np.float32)
        gamma = np.empty((n_pixels, room), np.float32)
        for i in range(room):
            half_norm = 0.0 if i < count else 1e30
            for f in range(size if i < count else 0):
                local[f, i] = origins[c, f] - centres[nearby[i], f]
                half_norm += local[f, i] ** 2 / 2
            local[size, i] = half_norm
        multiply(cells[c], False, local, gamma, n_pixels, size + 1, room)
        _softmin_rows(gamma)
        multiply(gamma, True, cells[c], moments, room, n_pixels, width)
        for i in range(count):
            k, mass = nearby[i], np.float64(moments[i, size])
            spread = moments[i, size + 1] + 2 * mass * local[size, i]
            for f in range(size):
                sums[k, f] += moments[i, f] + mass * origins[c, f]
                spread += 2 * local[f, i] * moments[i, f]
            sums[k, size] += mass
            sums[k, size + 1] += spread
        if expected.size:
            for i in range(count):
                for j in range(n_pixels):
                    sums[nearby[i], size + 2] += gamma[j, i] ** 2 * cells[c, j, size]
                for f in range(width):
                    moments[i, f] = -local[f, i]
            multiply(gamma, False, moments, expected[c], n_pixels, count, width)


@inner
def _clusters_near(centres: Array, box: Array, reach: float, out: Array) -> int:
    """List the clusters within `reach` of a box, reaching further until there is one."""
    count = 0
    while count == 0:
        low, high = 0, len(centres)
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (middle + 1, high) if centres[middle, 0] < box[0, 0] - reach else (low, middle)
            )
        for k in range(low, len(centres)):
            if centres[k, 0] > box[1, 0] + reach:
                break
            distance = 0.0
            for axis in range(box.shape[1]):
                distance += (
                    max(box[0, axis] - centres[k, axis], centres[k, axis] - box[1, axis], 0) ** 2
                )
            if distance <= reach**2:
                out[count] = k
                count += 1
        reach *= 2
    return count


@inner
def _softmin_rows(energies: Array) -> None:
    width = energies.shape[1]
    for row in range(0, energies.size, width):
        low, total = load(energies, row), splat(energies, 0)
        for at in range(row + LANES, row + width, LANES):
            low = minimum(low, load(energies, at))
        least = lane_min(low)
        for at in range(row, row + width, LANES):
            weights = exp_minus(load(energies, at) - least)
            store(energies, at, weights)
            total += weights
        share = splat(energies, 1 / lane_sum(total))
        for at in range(row, row + width, LANES):
            store(energies, at, load(energies, at) * share)
