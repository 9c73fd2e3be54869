"""Kernels that move patches out of a flat image and back into it.

``starts[m, k]`` is the first pixel of patch k in row m. Each patch is made of the same `runs`:
(offset, length) pairs of at most `LANES` adjacent values.
"""

from patchops._runtime.checks import Array
from patchops._runtime.jit import kernel
from patchops._runtime.simd_runs import add_run, add_weighted_run, copy_run


@kernel
def gather(image: Array, starts: Array, runs: Array, patches: Array) -> None:
    """Copy patches out of `image`."""
    at = 0
    for start in starts.flat:
        for r in range(len(runs)):
            length = runs[r, 1]
            copy_run(length, patches, at, image, start + runs[r, 0])
            at += length


@kernel
def scatter(image: Array, starts: Array, runs: Array, patches: Array) -> None:
    """Add patches to `image`."""
    at = 0
    for start in starts.flat:
        for r in range(len(runs)):
            length = runs[r, 1]
            add_run(length, image, start + runs[r, 0], patches, at)
            at += length


@kernel
def scatter_weighted(
    image: Array,
    corners: Array,
    starts: Array,
    runs: Array,
    patches: Array,
    weights: Array,
    window: Array,
) -> None:
    """Add patches, times their `weights` and a `window`, to `image`, and each weight at its start."""
    at = 0
    for m in range(starts.shape[0]):
        for k in range(starts.shape[1]):
            start, weight, first = starts[m, k], weights[m, k], at
            corners[start] += weight
            for r in range(len(runs)):
                pixel, length = start + runs[r, 0], runs[r, 1]
                add_weighted_run(length, image, pixel, patches, at, window, at - first, weight)
                at += length


@kernel
def spread(source: Array, line: Array, step: int, out: Array) -> None:
    """Set ``out[i]`` to ``Σ_k line[k] source[i - k step]``, in stretches that stay in the cache."""
    for start in range(0, len(out), 2048):
        stop = min(start + 2048, len(out))
        for i in range(start, stop):
            out[i] = 0
        for k in range(len(line)):
            first = min(max(start, k * step), stop)
            target, values, factor = out[first:stop], source[max(first - k * step, 0) :], line[k]
            for i in range(len(target)):
                target[i] += factor * values[i]
