"""Synthesis in a basis where the patches' means are well conditioned.

Overlapping means build an image through a box filter, whose response has zeros. If a prior leaves them
free, the optimum uses those nearly invisible combinations in full, and no first-order solver finds
them. On a grid that map is a Kronecker product M = U S Vᵀ, so a multiple of U Vᵀ can take its place.
A forward model makes more of them invisible; if the means are few, they are whitened under it.
"""

import math
from typing import Any, Self

import numpy as np
import scipy.sparse.linalg

from patchops._runtime.checks import Array
from patchops.operators.extraction import PatchExtraction
from patchops.operators.synthesis import PatchSynthesis
from patchops.solvers import LeastSquares, cast

# Each axis costs a dense SVD, and so does the matrix from the means to the measurements.
_LONGEST, _MOST_ENTRIES = 2048, 1 << 24


class BalancedSynthesis(scipy.sparse.linalg.LinearOperator):
    """``Q R``, where R changes only the means of the patches."""

    def __init__(self, P: PatchExtraction, factors: list[Array]) -> None:
        self._Q, self._grid = PatchSynthesis(P), tuple(M.shape[1] for M in factors)
        super().__init__(self._Q.dtype, self._Q.shape)
        self._dims, self._size, self._factors = P.dims, P.patch_size, factors
        self._balanced, self._ratios = list[Array](), list[tuple[Array, Array]]()
        self._basis: tuple[Array, Array] | None = None
        for M in factors:
            U, S, Vt = np.linalg.svd(M, full_matrices=False)
            U, S, Vt = U[:, kept := 1e-9 * S[0] < S], S[kept], Vt[kept]
            self._balanced.append(S[0] * U @ Vt)
            self._ratios.append((Vt, S / S[0]))

    @classmethod
    def of(cls, P: PatchExtraction) -> Self | None:
        """Return the operator, if P's patches lie on a grid of no great length."""
        layout = P._layout
        corners = np.unravel_index(layout.starts.ravel(), layout.padded_shape)
        lines = [np.unique(line) for line in corners]
        if max(P.dims) > _LONGEST or math.prod(map(len, lines)) != P.n_patches:
            return None
        if not np.array_equal(corners, [a.ravel() for a in np.meshgrid(*lines, indexing="ij")]):
            return None
        pixels = np.unravel_index(layout.pad(np.arange(math.prod(P.dims))), P.dims)
        factors = []
        for axis, (line, side) in enumerate(zip(lines, layout.patch_shape, strict=True)):
            copied = np.moveaxis(pixels[axis].reshape(layout.padded_shape), axis, -1)
            rows = copied[(0,) * (copied.ndim - 1)][line[:, None] + np.arange(side)]
            M = np.zeros((P.dims[axis], len(line)))
            np.add.at(M, (rows, np.arange(len(line))[:, None]), 1)
            factors.append(M / M.sum(1, keepdims=True))
        return cls(P, factors)

    def balance_under(self, f: LeastSquares) -> None:
        """Give every combination of the means the same effect on the misfit, if they are few."""
        count = math.prod(self._grid)
        if count > _LONGEST or count * f.data.size > _MOST_ENTRIES:
            return
        units = (np.eye(1, count, k).reshape(self._grid) for k in range(count))
        images = (_along_axes(self._balanced, unit).ravel() for unit in units)
        seen = np.stack([f.weight**0.5 * f._linear.forward(image) for image in images])
        powers, axes = np.linalg.eigh((seen.conj() @ seen.T).real)
        powers = powers.clip(powers[-1] * max(float(np.finfo(f.data.dtype).eps), 1e-12))
        self._basis = axes.astype(f.data.real.dtype), np.sqrt(np.quantile(powers, 0.8) / powers)

    def _rebased(self, means: Array, power: int = 1) -> Array:
        if self._basis is None:
            return means
        axes, gains = self._basis
        scaled = cast(gains**power, means) * (means.ravel() @ axes)
        return (axes @ scaled).reshape(self._grid)

    def patches(self, z: Array, power: int = -1) -> Array:
        """Return R z in double precision, which its large means need; or R⁻¹ z, at a `power` of 1."""
        rows = z.reshape(-1, self._size)
        means = rows.mean(1, np.result_type(z, np.float64)).reshape(self._grid)
        matrices = [Vt.T * ratio**power @ Vt for Vt, ratio in self._ratios]
        changed = _along_axes(matrices, self._rebased(means) if power < 0 else means)
        changed = changed if power < 0 else self._rebased(changed, -1)
        return (rows + (changed - means).reshape(-1, 1)).ravel()

    def precondition_cogram(self, y: Array, shift: Any) -> Array:
        """Return ``(Q Qᵀ + shift I)⁻¹ y``."""
        return y / (self._Q.cogram_diagonal() + shift)

    def _matvec(self, z: Array) -> Array:
        means = (z.reshape(-1, self._size) @ np.ones(self._size, z.dtype)).reshape(self._grid)
        change = _along_axes(self._balanced, self._rebased(means)) - _along_axes(
            self._factors, means
        )
        return self._Q.matvec(z) + change.ravel() / self._size

    def _rmatvec(self, x: Array) -> Array:
        balanced, plain = (
            _along_axes([M.T for M in each], x.reshape(self._dims))
            for each in (self._balanced, self._factors)
        )
        rows = self._Q.rmatvec(x).reshape(-1, self._size)
        rows += (self._rebased(balanced) - plain).reshape(-1, 1) / self._size
        return rows.ravel()


def _along_axes(matrices: list[Array], values: Array) -> Array:
    for M in matrices:  # Each product moves its axis to the end.
        values = np.tensordot(values, M.astype(values.real.dtype), (0, 1))
    return values
