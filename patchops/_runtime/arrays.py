"""The array API, and the operations that it lacks or does slowly, for NumPy and for tensors."""

import itertools
from collections.abc import Sequence
from typing import Any

import array_api_compat
import numpy as np
import scipy.fft

from patchops.solvers import AnyArray as AnyArray
from patchops.solvers import cast, constant, eps_of, is_complex, is_tensor, is_tracked, placed
from patchops.solvers import namespace as namespace


def fft_of(x: AnyArray) -> Any:
    """Return the module of Fourier transforms that suits this array."""
    return namespace(x).fft if is_tensor(x) else scipy.fft


def mirrored(x: AnyArray, padding: Sequence[tuple[int, int]]) -> AnyArray:
    """Return ``numpy.pad(x, padding, "symmetric")``."""
    if not is_tensor(x):
        return np.pad(x, padding, "symmetric")
    for axis, (n, pad) in enumerate(zip(x.shape, padding, strict=True)):
        if any(pad):
            x = namespace(x).take(x, placed(np.pad(np.arange(n), pad, "symmetric"), x), axis=axis)
    return x


def product(rows: AnyArray, matrix: Any) -> AnyArray:
    """Return ``rows @ matrix`` for a real matrix of any kind, as an array like `rows`."""
    matrix = cast(matrix, rows)
    return rows @ (matrix + 0j if is_complex(rows) else matrix)


def eigh(matrices: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return eigenvalues and eigenvectors. Where two eigenvalues meet, autograd's own gradient is NaN."""
    xp = namespace(matrices)
    values, vectors = xp.linalg.eigh(constant(matrices))
    if not is_tracked(matrices):
        return values, vectors
    change = vectors.mT @ (matrices - constant(matrices)) @ vectors
    gaps = values[..., None, :] - values[..., None]
    apart = abs(gaps) > 30 * eps_of(values) * values[..., -1:, None]
    turn = xp.where(apart, change / xp.where(apart, gaps, 1), 0)
    return values + xp.linalg.diagonal(change), vectors + vectors @ turn


def gather(rows: AnyArray, index: AnyArray) -> AnyArray:
    """Return ``rows[:, index]``."""
    if array_api_compat.is_torch_array(rows):
        return rows.gather(1, index.expand(len(rows), -1))
    return rows.take(index, 1)


def inverse(matrices: AnyArray) -> AnyArray:
    """Return the inverses of regular matrices. PyTorch's test of that would make a GPU wait."""
    linalg = namespace(matrices).linalg
    is_tensor = array_api_compat.is_torch_array(matrices)
    return linalg.inv_ex(matrices)[0] if is_tensor else linalg.inv(matrices)


def rectified(x: AnyArray) -> AnyArray:
    """Return ``max(x, 0)``. Autograd's masks would take ten times as long as this on a processor."""
    return (x + abs(x)) / 2


def edge_padded(grid: AnyArray, before: int, after: Sequence[int]) -> AnyArray:
    """Repeat the outermost entries of a stack, of shape (count, *sides, channels), along each side."""
    for axis, more in enumerate(after, 1):
        first, last = (grid[(slice(None),) * axis + (end,)] for end in (slice(1), slice(-1, None)))
        grid = namespace(grid).concat([first] * before + [grid] + [last] * more, axis=axis)
    return grid


def scatter_add(values: AnyArray, index: AnyArray, length: int) -> AnyArray:
    """Return rows of this length, in which ``values[:, i]`` is added at ``index[i]``."""
    xp = namespace(values)
    total = xp.zeros((len(values), length), dtype=values.dtype, device=values.device)
    if array_api_compat.is_torch_array(values):
        return total.scatter_add(1, index.expand(values.shape), values)
    xp.add.at(total, (slice(None), index), values)
    return total


def depthwise(grid: AnyArray, taps: AnyArray) -> AnyArray:
    """Correlate each channel of a stack with its own kernel of 3 taps a side. Edges are repeated.

    `grid` has shape (count, *sides, channels), and `taps` (3^axes, channels).
    """
    ndim, channels = grid.ndim - 2, grid.shape[-1]
    grid = edge_padded(grid, 1, [1] * ndim)
    if array_api_compat.is_torch_array(grid):
        import torch

        kernels = taps.T.reshape(channels, 1, *(3,) * ndim).to(grid.dtype)
        convolve = getattr(torch.nn.functional, f"conv{ndim}d")
        return convolve(grid.movedim(-1, 1), kernels, groups=channels).movedim(1, -1)
    windows = itertools.product(
        *([slice(at, n - 2 + at) for at in range(3)] for n in grid.shape[1:-1])
    )
    return sum(grid[:, *window] * tap for window, tap in zip(windows, taps, strict=True))
