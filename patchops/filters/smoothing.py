"""A smoothing filter as a linear operator."""

import math

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import ArrayLike

from patchops._runtime import memory
from patchops._runtime.checks import Array, channels_last, floating
from patchops.filters.kernels import Kernel
from patchops.filters.normalisation import Normalization, scalings, sweeps


class SmoothingFilter(pylops.LinearOperator):
    """``F = diag(left) W diag(right)``, where W holds a kernel's affinities on a guide image.

    W is never stored. With row normalisation, ``F @ y`` minimises ``Σ_ij W_ij (z_i - y_j)²``.

    Parameters
    ----------
    guide : array_like
        The signal, image or volume from which weights are taken. F acts on arrays of its shape.
    kernel : GaussianKernel, BilateralKernel, NLMKernel or LARKKernel
        The affinity.
    normalization : {"row", "one-step", "sinkhorn"}
        Make rows sum to 1; or columns and then rows; or repeat that. At convergence F is symmetric
        and doubly stochastic, and a warning says if it was not reached.
    iterations : int, optional
        For "sinkhorn", do exactly this many column-then-row sweeps.
    channel_axis : int, optional
        The guide's channel axis. All channels share one set of weights.

    Examples
    --------
    >>> guide = np.random.default_rng(0).random((6, 6))
    >>> kernel = po.NLMKernel(patch_size=3, h_range=1.0, h_space=2.0)
    >>> F = po.SmoothingFilter(guide, kernel, normalization="sinkhorn")
    >>> bool(np.allclose(F @ np.ones((6, 6)), 1) and np.allclose(F @ guide, F.H @ guide))
    True
    """

    def __init__(
        self,
        guide: ArrayLike,
        kernel: Kernel,
        normalization: Normalization = "row",
        *,
        iterations: int | None = None,
        channel_axis: int | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be one of patchops' kernels, such as NLMKernel; not {kernel!r}."
            )
        count = sweeps(normalization, iterations)
        self.kernel, self._channel_axis = kernel, channel_axis
        self._guide = np.moveaxis(channels_last(guide, channel_axis, "guide"), -1, 0).astype(
            np.float64
        )
        dtype, shape = floating(guide).dtype, np.shape(guide)
        ones = np.ones((1, *self._guide.shape[1:]), dtype)
        self._left, self._right = scalings(lambda v: kernel._apply(self._guide, v), ones, count)
        super().__init__(dtype=dtype, dims=shape, dimsd=shape, name="F")

    def tosparse(self) -> scipy.sparse.csr_array:
        """Return F as a SciPy sparse matrix."""
        shape, radius = self._guide.shape[1:], self.kernel._radius(self._guide.shape[1:])
        entries = self.shape[0] * math.prod(min(2 * radius + 1, n) for n in shape)
        memory.require(60 * entries, "The sparse matrix", "Use a smaller search_radius.")
        index = self._planes(np.arange(self.shape[0]))
        rows, columns, weights = [index.ravel()], [index.ravel()], [np.ones(index.size)]
        for here, there, values in self.kernel._diagonals(self._guide):
            a, b = index[:, *here].ravel(), index[:, *there].ravel()
            rows += [a, b]
            columns += [b, a]
            weights += [np.tile(values.ravel(), len(index))] * 2
        i, j = np.concatenate(rows), np.concatenate(columns)
        left, right = (
            self._flat(np.broadcast_to(s, index.shape)) for s in (self._left, self._right)
        )
        scaled = (left[i] * np.concatenate(weights) * right[j]).astype(self.dtype)
        return scipy.sparse.csr_array((scaled, (i, j)), self.shape)

    def laplacian(self) -> pylops.LinearOperator:
        """Return the graph Laplacian ``diag(S 1) - S`` of ``S = (F + Fᵀ) / 2``.

        It is I - F after Sinkhorn-Knopp.
        """
        symmetric = 0.5 * (self + self.H)
        degrees = symmetric @ np.ones(self.dims, self.dtype)
        return pylops.Diagonal(degrees, dtype=self.dtype) - symmetric

    def _matvec(self, x: Array) -> Array:
        return self._product(self._left, self._right, floating(x))

    def _rmatvec(self, x: Array) -> Array:
        return self._product(self._right, self._left, floating(x))

    def _product(self, after: Array, before: Array, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._product(after, before, x.real) + 1j * self._product(after, before, x.imag)
        values = np.multiply(before, self._planes(x), dtype=x.dtype)
        return self._flat(
            np.multiply(after, self.kernel._apply(self._guide, values), dtype=x.dtype)
        )

    def _planes(self, x: Array) -> Array:
        image = x.reshape(self.dims)
        return (
            image[None] if self._channel_axis is None else np.moveaxis(image, self._channel_axis, 0)
        )

    def _flat(self, planes: Array) -> Array:
        return np.moveaxis(planes, 0, self._channel_axis or 0).ravel()
