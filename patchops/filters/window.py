"""The symmetric matrix of patch affinities within a search window, never stored."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops._runtime.simd import LANES, aligned
from patchops.filters._flat_kernel import BUNDLE, apply_flat
from patchops.filters._window_kernels import apply_offsets

# A tile stays in cache, and is short enough that its running sums cannot drift.
_TILE = (4, 128, 256)


def half_window(radii: tuple[int, ...]) -> Array:
    """Return one of each opposite pair of non-zero offsets in a window, shape (count, ndim)."""
    every = np.indices([2 * r + 1 for r in radii]).reshape(len(radii), -1).T - radii
    return every[len(every) // 2 + 1 :]


def _unrolled(steps: Array) -> tuple[int, ...] | Array:
    """Return a few steps as a tuple, whose length is compiled in; many stay an array."""
    return tuple(steps.ravel().tolist()) if steps.size <= 4 else steps.ravel()


@dataclass(frozen=True)
class PatchWeights:
    """``W_ij = exp(-|patch_i - patch_j|² / 2 h_range² - |i - j|² / 2 h_space²)`` for i ≠ j.

    `window` weighs a patch's pixels along each axis. If `patchwise`, W_ij becomes the mean of the
    weights of all pairs of patches that hold i and j in the same place.
    """

    window: Array
    h_range: float
    h_space: float
    radius: int
    patchwise: bool = False

    def apply(self, guide: Array, values: Array, with_peaks: bool = False) -> tuple[Array, Array]:
        """Return W times each plane of `values`, and each row's largest weight if that is asked.

        `guide` and `values` are stacks of planes. For peaks, the last plane must be all ones.
        """
        spatial, dtype = guide.shape[1:], values.dtype
        shape = (1,) * (3 - len(spatial)) + spatial
        real = [axis >= 3 - len(spatial) for axis in range(3)]
        taps = tuple(self.window.astype(dtype) if r else np.ones(1, dtype) for r in real)
        halves = np.array([len(t) // 2 for t in taps])
        radii, reach = tuple(min(self.radius, n - 1) for n in shape), halves * self.patchwise
        margins = halves + reach + radii
        margins[2] += -margins[2] % LANES  # Rows then start on whole vectors.
        guide, values = guide.reshape(-1, *shape), values.reshape(-1, *shape)
        middle = np.median(guide.flat[:: 1 + guide.size // 999])
        offsets = half_window(radii)
        biases = (offsets**2).sum(1) / (2 * self.h_space**2) + np.log(np.prod(2 * reach + 1))
        # One such difference makes a weight negligible. Capping it spares the running sums.
        ceiling = (50 if dtype == np.float32 else 700) / float(self.window.min()) ** len(spatial)

        def work(corner: tuple[int, ...]) -> tuple[tuple[slice, ...], Array, Array]:
            sizes = np.minimum(_TILE, np.subtract(shape, corner))
            extents = sizes + 2 * margins + (0, 0, 2 * LANES + -sizes[2] % LANES)
            low = corner - margins
            start, stop = np.maximum(low, 0), np.minimum(low + extents, shape)
            region, inside = (
                tuple(map(slice, start, stop)),
                tuple(map(slice, start - low, stop - low)),
            )
            padding = [(0, 0), *zip(start - low, low + extents - stop, strict=True)]
            scaled = (guide[:, *region] - middle) / (math.sqrt(2) * self.h_range)
            tile = aligned(np.pad(scaled.astype(dtype, copy=False), padding, "symmetric"))
            planes = aligned(np.pad(values[:, *region], padding))
            out = aligned(np.broadcast_to(dtype.type(0), planes.shape))
            peaks = np.zeros(planes[0].size * with_peaks, dtype)
            flat = offsets @ (extents[1] * extents[2], extents[2], 1)
            core = np.stack([margins, margins + sizes], axis=1)
            if self.patchwise or np.ptp(self.window):
                scratch = aligned(np.zeros((3, out[0, 0].size + 2 * LANES), dtype))
                apply_offsets(
                    tile, planes, core, flat, biases, taps, reach, ceiling, scratch, out, peaks
                )
            else:
                scratch = aligned(np.zeros((BUNDLE + 2, extents[2] + LANES), dtype))
                depths = np.arange(-halves[0], halves[0] + 1) * tile[0, 0].size
                layers = _unrolled(np.add.outer(np.arange(0, tile.size, tile[0].size), depths))
                starts = _unrolled(np.arange(0, planes.size, planes[0].size))
                side = len(taps[1]), len(taps[2])
                apply_flat(
                    tile,
                    planes,
                    core,
                    flat,
                    biases,
                    side,
                    layers,
                    starts,
                    ceiling,
                    scratch,
                    out,
                    peaks,
                )
            return region, out[:, *inside], peaks.reshape(-1, *extents)[:, *inside]

        total, largest = np.zeros(values.shape, dtype), np.zeros(values.shape[1:], dtype)
        corners = list(
            itertools.product(*(range(0, n, t) for n, t in zip(shape, _TILE, strict=True)))
        )
        for region, out, peaks in threads.ordered_map(work, corners, "weights"):
            total[:, *region] += out
            if with_peaks:
                np.maximum(largest[region], peaks[0], out=largest[region])
        return total.reshape(-1, *spatial), largest.reshape(spatial)
