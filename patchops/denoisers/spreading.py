"""A denoiser of stacks of grey planes, spread over more channels and more axes than it knows.

Every transform here is orthonormal, so white noise stays white, at the same level.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from patchops._runtime.checks import Array, floating, moved_axis
from patchops.operators.channels import from_planes, principal_colours, to_planes
from patchops.operators.spectrum import NoiseSpectrum
from patchops.operators.transforms import dct_matrix
from patchops.solvers import cast, namespace

# Takes a stack of noisy images with channels last, followed by any pilots of it; and their spectrum.
OnStacks: TypeAlias = Callable[[list[Array], NoiseSpectrum | None], Array]

# Across a volume's slices, runs of this many are decorrelated.
_RUN = 4


def spread_over(
    denoise: OnStacks, inputs: list[Array], spectrum: NoiseSpectrum | None, ndim: int, channels: int
) -> Array:
    """Denoise ``inputs[0]``, with channels last, by a model of `ndim` axes and so many `channels`."""
    *shape, count = inputs[0].shape
    if len(shape) < ndim or channels not in (1, count):
        raise ValueError(
            f"A model of {ndim}-D patches with {channels} channel(s) does not suit data of shape "
            f"{tuple(shape)} with {count}; fit one that does."
        )
    if channels == count:
        return _over_axes(denoise, [image[None] for image in inputs], spectrum, ndim)[0]
    rotation = principal_colours(inputs[-1])
    stacks = [to_planes(image, rotation)[..., None] for image in inputs]
    parts: list[tuple[Any, Any]] = [(slice(None), None)]
    if spectrum is not None:
        parts = [([c], spectrum.mixed(rotation[[c]])) for c in range(count)]
    return from_planes(_in_parts(denoise, stacks, parts, ndim)[..., 0], rotation)


def _in_parts(
    denoise: OnStacks, stacks: list[Array], parts: list[tuple[Any, Any]], ndim: int
) -> Array:
    """Denoise each of `parts`, which are some rows of the stacks and the spectrum that they share."""
    result = namespace(stacks[0]).empty_like(stacks[0])
    for rows, spectrum in parts:
        result[rows] = _over_axes(denoise, [stack[rows] for stack in stacks], spectrum, ndim)
    return result


def _over_axes(
    denoise: OnStacks, stacks: list[Array], spectrum: NoiseSpectrum | None, ndim: int
) -> Array:
    """Average over the ways of slicing. A slice much thinner than it is long is not worth its time."""
    shape = stacks[0].shape[1:-1]
    if len(shape) == ndim:
        return denoise([floating(stack) for stack in stacks], spectrum)
    shortest = int(np.argmin(shape))
    thin = shape[shortest] < 2 * _RUN
    ways = [(shortest, 0), (shortest, _RUN // 2)] if thin else [(a, a) for a in range(len(shape))]
    results = (_across(denoise, stacks, spectrum, ndim, 1 + axis, shift) for axis, shift in ways)
    return functools.reduce(operator.add, results) / len(ways)


def _across(
    denoise: OnStacks,
    stacks: list[Array],
    spectrum: NoiseSpectrum | None,
    ndim: int,
    axis: int,
    shift: int,
) -> Array:
    """Denoise the DCTs of runs of slices along `axis`, where neighbours add up and noise does not."""
    length = stacks[0].shape[axis]
    cuts = np.unique([0, *range(shift, length, _RUN), length])
    runs = [(slice(int(a), int(b)), dct_matrix((b - a,))) for a, b in itertools.pairwise(cuts)]

    def transformed(slices: Array, inverse: bool) -> Array:
        xp = namespace(slices)
        parts = (
            xp.tensordot(cast(M.T if inverse else M, slices), slices[rows], axes=1)
            for rows, M in runs
        )
        return xp.concat(list(parts))

    planes = [transformed(moved_axis(stack, axis, 0), False) for stack in stacks]
    parts: list[tuple[Any, Any]] = [(slice(None), None)]
    if spectrum is not None:  # Each of the DCT's atoms meets its own part of the noise.
        atoms = [tuple(atom) for _, matrix in runs for atom in matrix for _ in stacks[0]]
        parts = [
            (
                [row for row, other in enumerate(atoms) if other == atom],
                spectrum.sliced(axis - 1, atom),
            )
            for atom in set(atoms)
        ]
    result = _in_parts(denoise, [p.reshape(-1, *p.shape[2:]) for p in planes], parts, ndim)
    return moved_axis(transformed(result.reshape(planes[0].shape), True), 0, axis)
