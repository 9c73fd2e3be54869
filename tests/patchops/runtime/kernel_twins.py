"""Checks of the kernels whose blocks follow the registers, against plain NumPy.

As a script it takes the name of a set of registers, and compiles for those sizes on any processor.
"""

import sys

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from patchops._runtime import registers

if __name__ == "__main__":
    registers.REGISTERS = getattr(registers, sys.argv[1])

from patchops._runtime import simd, simd_blocks, small_algebra
from patchops.cascade import network
from patchops.cascade.design import Design, grids
from patchops.denoisers import fused
from patchops.operators._separable import apply_separable
from patchops.operators.layout import PatchLayout
from patchops.operators.matching import match
from patchops.priors._ridge import ridge
from tests.helpers import random_rounds


def draw(*shape, dtype=np.float32):
    return np.random.default_rng(shape).standard_normal(shape).astype(dtype)


def check_copying(dtype=np.float32):
    for length in range(1, 35):
        shape = 4, length + 3
        layout = PatchLayout(shape, (2, length), np.array([0, 1, 1, 2 * shape[1] + 3]))
        pixels = layout.starts + layout.offsets
        image, patches = draw(4 * shape[1], dtype=dtype), draw(*pixels.shape, dtype=dtype)
        assert_array_equal(layout.gather(image), image[pixels])

        def added(values, image=image, pixels=pixels):
            return image + np.bincount(pixels.ravel(), values.ravel(), image.size)

        plain, weighted, corners = image.copy(), image.copy(), np.zeros_like(image)
        weights, lines = draw(4, 1, dtype=dtype), [draw(2, dtype=dtype), draw(length, dtype=dtype)]
        lines[1] /= lines[1][0]
        window = np.outer(*lines).ravel()
        layout.scatter(plain, patches)
        layout.scatter_weighted(weighted, corners, patches, slice(None), weights, window)
        assert_allclose(plain, added(patches), atol=1e-5)
        assert_allclose(weighted, added(weights * window * patches), atol=1e-5)
        assert_allclose(image + layout.spread(corners, lines), added(weights * window), atol=1e-4)


def check_matching():
    image = draw(23, 41)
    patches = np.lib.stride_tricks.sliding_window_view(image, (3, 4))
    places = np.moveaxis(np.indices(patches.shape[:2]), 0, -1)
    grid = places[::3, ::4]
    found = match(image, (3, 4), grid, (5, 9), 19, 0.0)
    for reference, starts in zip(grid.reshape(-1, 2), found, strict=True):
        costs = ((patches - patches[tuple(reference)]) ** 2).sum((2, 3))
        costs[(abs(places - reference) > (5, 9)).any(2)] = np.inf
        assert_allclose(costs[np.divmod(starts, 41)], np.sort(costs, None)[:19], atol=1e-4)


def check_ridge():
    for count, size in (2, 1), (7, 10), (13, 5), (12, 12):
        groups, pilots = draw(2, 19, count, size)
        mean = pilots.mean(1, keepdims=True)
        for across in (False, True):
            x = pilots - mean if across else (pilots - mean).mT
            identity = np.eye(x.shape[1])
            T = identity - 2 * np.linalg.inv(x @ x.mT + 2 * identity)
            centre = groups.mean(1, keepdims=True) if across else mean
            expected = centre + (T @ (groups - centre) if across else (groups - centre) @ T)
            estimates, leaks = ridge(groups, pilots, 2.0, across)
            assert_allclose(estimates, expected, atol=1e-4)
            assert_allclose(leaks, (T**2).sum(2), atol=1e-4)


def check_tiles():
    patches, factors = draw(19, 45), [draw(9, 9), draw(5, 5)]
    assert_allclose(apply_separable(patches, factors), patches @ np.kron(*factors).T, atol=1e-4)
    for columns in 16, 32, 80:  # Tiles go singly, in pairs, or both.
        a, b, out = draw(16, 5), draw(5, columns), draw(16, columns)
        small_algebra.multiply(a, False, b, out, 16, 5, columns)
        assert_allclose(out, a @ b, atol=1e-5)


def check_cascade():
    # Widths that fill whole vectors, and ragged ones.
    for atoms, units, context in (32, 16, 16), (20, 11, 19):
        design = Design((4, 4), 1, (1, 2, 1))
        rounds, y = random_rounds(design, atoms, units, context), 3 * draw(1, 40, 36, 1)
        expected = network.denoise(design, rounds, [y], grids(design, (40, 36), np, y.dtype, "cpu"))
        assert_allclose(fused.denoise(design, rounds, [y], 1.0), expected, atol=1e-3)


CHECKS = check_copying, check_matching, check_ridge, check_tiles, check_cascade

if __name__ == "__main__":
    for check in CHECKS:
        check()
    print(simd_blocks.WIDTH, simd_blocks.BLOCK, simd.TILE_ROWS)
