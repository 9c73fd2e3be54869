"""The rounds of a cascade: where their patches lie, and the gradient of a loss through them all."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.learning import carry
from patchops.learning.conditioning import ConditionedStep, PatchNoise
from patchops.learning.gated_step import GatedStep
from patchops.operators.extraction import PatchExtraction
from patchops.operators.spectrum import NoiseSpectrum

# Round k shifts its grid by row k, in quarters of the stride, so that no seam is met twice running.
_SHIFTS = np.array([[0, 0, 0], [2, 2, 2], [3, 1, 3], [1, 3, 1], [2, 0, 2], [0, 2, 0]])
# Solvers meet one shape many times, so P is kept, unless the stack holds more values than this.
_MOST_REMEMBERED = 500_000


@dataclass(frozen=True)
class Design:
    """A cascade's shape. Round k works on means over blocks of ``scales[k]`` pixels a side.

    The estimate starts at the last of `n_pilots` earlier results, or at the noisy image if there are
    none. Each round sees it, and its difference from the noisy image and from the other pilots.
    """

    extent: tuple[int, ...]
    channels: int
    scales: tuple[int, ...]
    n_pilots: int = 0

    @property
    def least_side(self) -> int:
        """The shortest side that every round can work on."""
        return max(self.extent) * max(self.scales)

    def n_guides(self, k: int) -> int:
        """Return how many differences round k sees. Before any change, there is none."""
        return self.n_pilots or int(k > 0)

    def gain(self, k: int) -> float:
        """Return by how much the block means of round k lower the noise."""
        return self.scales[k] ** (len(self.extent) / 2)

    def patch_noises(self, spectrum: NoiseSpectrum, dtype: Any) -> list[PatchNoise]:
        """Return the noise in the patches of each round."""
        found = {n: PatchNoise.of(spectrum, self.extent, n, dtype) for n in set(self.scales)}
        return [found[scale] for scale in self.scales]

    def patches(self, k: int, shape: tuple[int, ...]) -> PatchExtraction:
        """Return P of round k, for a stack of (reduced) images with channels last."""
        build = _remembered if math.prod(shape) <= _MOST_REMEMBERED else _half_overlapping
        return build(shape, self.extent, k % len(_SHIFTS))

    def neighbours(self, k: int, shape: tuple[int, ...]) -> Array:
        """Return the patches of the round before k that each of its own hears from, in a whole stack."""
        build = _remembered_neighbours if math.prod(shape) <= _MOST_REMEMBERED else _neighbours
        return build(self, k, shape)


def _neighbours(design: Design, k: int, shape: tuple[int, ...]) -> Array:
    def centres(k: int) -> list[Array]:
        scale, sides = design.scales[k], (0, *design.extent)
        small = (shape[0], *(n // scale for n in shape[1:-1]), shape[-1])
        lines = _lines(small, design.extent, k % len(_SHIFTS))
        return [scale * (line + side / 2) for line, side in zip(lines, sides, strict=True)]

    return carry.neighbours(centres(k), centres(k - 1))


def _lines(shape: tuple[int, ...], extent: tuple[int, ...], k: int) -> list[Array]:
    lines = [np.arange(shape[0])]
    for n, side, shift in zip(shape[1:-1], extent, _SHIFTS[k, -len(extent) :], strict=True):
        stride = max(side // 2, 1)
        first, last = shift * stride // 4 - side // 2, n - 1 - side // 2
        lines.append(np.arange(first, last + 2, stride).clip(None, last))
    return lines


def _half_overlapping(shape: tuple[int, ...], extent: tuple[int, ...], k: int) -> PatchExtraction:
    lines = _lines(shape, extent, k)
    positions = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
    return PatchExtraction(
        shape, (1, *extent), boundary="reflect", channel_axis=-1, positions=positions
    )


_remembered = functools.lru_cache(maxsize=16)(_half_overlapping)
_remembered_neighbours = functools.lru_cache(maxsize=16)(_neighbours)


def reduced(stack: Array, scale: int) -> Array:
    """Return the means over blocks of a stack of images with channels last."""
    for axis in range(1, stack.ndim - 1) if scale > 1 else ():
        parts = (stack[(slice(None),) * axis + (slice(i, None, scale),)] for i in range(scale))
        stack = functools.reduce(np.add, parts) / scale
    return stack


def enlarged(stack: Array, scale: int) -> Array:
    """Repeat each pixel over its block."""
    for axis in range(stack.ndim - 2, 0, -1) if scale > 1 else ():
        stack = np.repeat(stack, scale, axis)
    return stack


def through_rounds(
    design: Design,
    steps: Sequence[GatedStep | ConditionedStep],
    inputs: Sequence[Array],
    carries: Sequence[Array] = (),
) -> tuple[Array, Callable[[Array], tuple[list[Any], list[Array]]]]:
    """Denoise a stack of crops, whose noise has a deviation of 1; `inputs` are y and any pilots.

    `carries` hold M for each round after the first. Also return the function that maps a loss's
    gradient in the result to those in the steps and in the carries.
    """
    x, guides, tape = inputs[-1], inputs[: max(design.n_pilots, 1)], list[Any]()
    for k, step in enumerate(steps):
        small = reduced(x, design.scales[k])
        P = design.patches(k, small.shape)
        others = [reduced(g, design.scales[k]) - small for g in guides[: design.n_guides(k)]]
        patches, *differences = (P.matvec(a.ravel()).reshape(P.dimsd) for a in (small, *others))
        heard = None
        if k and carries:
            heard = carries[k - 1], steps[k - 1].hidden(tape[-1][2]), design.neighbours(k, x.shape)
        carried = None if heard is None else carry.mixed(*heard)
        change, kept = step.forward(
            patches, differences, design.channels, 1 / design.gain(k), carried
        )
        shares = np.divide(1 / design.gain(k), P._overlaps.reshape(P.dims), dtype=x.dtype)
        x = x + enlarged(shares * P.rmatvec(change.ravel()).reshape(P.dims), design.scales[k])
        tape.append((P, shares, kept, heard))

    def backward(slope: Array) -> tuple[list[Any], list[Array]]:
        gradients, in_carries, later = [], [], None
        for k, (P, shares, kept, heard) in reversed(list(enumerate(tape))):
            step, block = steps[k], design.scales[k] ** len(design.extent)
            upstream = P.matvec((block * shares * reduced(slope, design.scales[k])).ravel())
            gradient, in_c, in_hidden = step.backward(kept, upstream.reshape(P.dimsd), later)
            gradients.append(gradient)
            if heard:
                in_M, later = carry.mixed_back(heard[0], heard[1], heard[2], in_hidden)
                in_carries.append(in_M)
            if k:
                in_patches = step.in_estimate(in_c)
                in_patches *= design.gain(k) / block
                slope = slope + enlarged(
                    P.rmatvec(in_patches.ravel()).reshape(P.dims), design.scales[k]
                )
        return gradients[::-1], in_carries[::-1]

    return x, backward
