"""Kernels that move patches out of a flat image and back into it.

``starts[m, k]`` is the first pixel of patch k in row m. Each patch is made of the same `runs`:
(offset, length) pairs of at most `LANES` adjacent values.
"""

from patchops._runtime.checks import Array
from patchops._runtime.jit import kernel
from patchops._runtime.simd import fma, load_first, store_first


@kernel
def gather(image: Array, starts: Array, runs: Array, patches: Array) -> None:
    """Copy patches out of `image`."""
    at = 0
    for start in starts.flat:
        for r in range(len(runs)):
            length = runs[r, 1]
            store_first(patches, at, length, load_first(image, start + runs[r, 0], length))
            at += length


@kernel
def scatter(image: Array, starts: Array, runs: Array, patches: Array) -> None:
    """Add patches to `image`."""
    at = 0
    for start in starts.flat:
        for r in range(len(runs)):
            pixel, length = start + runs[r, 0], runs[r, 1]
            total = load_first(image, pixel, length) + load_first(patches, at, length)
            store_first(image, pixel, length, total)
            at += length


@kernel
def scatter_weighted(
    image: Array,
    mass: Array,
    starts: Array,
    runs: Array,
    patches: Array,
    weights: Array,
    window: Array,
) -> None:
    """Add patches, times their `weights` and a `window`, to `image`, and those factors to `mass`."""
    at = 0
    for m in range(starts.shape[0]):
        for k in range(starts.shape[1]):
            start, weight, first = starts[m, k], weights[m, k], at
            for r in range(len(runs)):
                pixel, length = start + runs[r, 0], runs[r, 1]
                factor = load_first(window, at - first, length) * weight
                values = load_first(patches, at, length)
                total = fma(factor, values, load_first(image, pixel, length))
                store_first(image, pixel, length, total)
                store_first(mass, pixel, length, load_first(mass, pixel, length) + factor)
                at += length
