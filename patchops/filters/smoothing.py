"""A smoothing filter as a linear operator."""

import math
from typing import Literal, TypeAlias

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import ArrayLike

from patchops._runtime import memory
from patchops._runtime.arrays import gather, scatter_add
from patchops._runtime.checks import Array, channels_last, floating, number, numeric, one_of
from patchops.filters.affinity import AffinityKernel, diagonals, odd_side
from patchops.filters.normalisation import Normalization, scalings, sweeps
from patchops.operators.base import Operator
from patchops.solvers import AnyArray, cast, placed

Aggregation: TypeAlias = Literal["pixelwise", "patchwise"]
Centre: TypeAlias = Literal["one", "max", "zero"] | float

# A pixel's own weight is at least this, so that a row of underflowed weights gives no 0/0.
_LEAST_WEIGHT = 1e-15


class SmoothingFilter(Operator):
    """``F = diag(left) W diag(right)``, where W holds a kernel's affinities on a guide image.

    W is never stored, except on a GPU. With row normalisation, ``F @ y`` minimises
    ``Σ_ij W_ij (z_i - y_j)²``.

    Parameters
    ----------
    guide : array_like
        The signal, image or volume from which weights are taken. F acts on arrays of its shape.
    kernel : AffinityKernel
        `GaussianKernel`, `BilateralKernel`, `NLMKernel`, `LARKKernel`, or your own.
    normalization : {"row", "one-step", "sinkhorn"}
        Make rows sum to 1; or columns and then rows; or repeat that. At convergence F is symmetric
        and doubly stochastic, and a warning says if it was not reached.
    iterations : int, optional
        For "sinkhorn", do exactly this many column-then-row sweeps.
    centre : {"one", "max", "zero"} or float
        W_ii, a pixel's weight on itself: 1; the largest among its neighbours; none; or this number.
    aggregation : {"pixelwise", "patchwise"}
        Let each weight link two pixels; or the two patches of ``kernel.patch_size`` around them, so
        that ``F @ y`` minimises ``Σ_ij W_ij |P_i z - P_j y|²``. The guide is mirrored for patches
        that cross the border, and "max" is taken after the patches' weights are averaged.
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
        kernel: AffinityKernel,
        normalization: Normalization = "row",
        *,
        iterations: int | None = None,
        centre: Centre = "one",
        aggregation: Aggregation = "pixelwise",
        channel_axis: int | None = None,
    ) -> None:
        methods = "affinities", "neighbour_sums", "radius"
        if isinstance(kernel, type) or not all(hasattr(kernel, name) for name in methods):
            raise TypeError(
                "kernel must be an instance of NLMKernel, or of another subclass of "
                f"AffinityKernel; not {kernel!r}."
            )
        count = sweeps(normalization, iterations)
        one_of(aggregation, "aggregation", ("pixelwise", "patchwise"))
        self._patchwise = aggregation == "patchwise"
        if self._patchwise:
            if (side := getattr(kernel, "patch_size", None)) is None:
                raise ValueError(
                    f'aggregation="patchwise" needs a kernel with a patch_size, such as NLMKernel; '
                    f"{type(kernel).__name__} has none."
                )
            odd_side(side)
        self.kernel, self._channel_axis = kernel, channel_axis
        guide = numeric(guide, "guide")
        dtype, shape = floating(guide).dtype, guide.shape
        super().__init__(dtype=dtype, dims=shape, dimsd=shape, name="F")
        pixels = channels_last(guide, channel_axis, "guide")
        planes = np.array(np.moveaxis(pixels, -1, 0), np.result_type(pixels, dtype), order="C")
        self._guide = np.moveaxis(planes, 0, -1)
        # The row sums, and the largest weights for "max", wait for the first product, in which
        # they cost one more plane instead of a pass over all the weights.
        self._row_sums: Array | None = None
        self._entries: dict[str, list[AnyArray]] = {}
        self._diagonal: Array | float | None = None if centre == "max" else least_centre(centre)
        self._right = ones = np.ones((1, *planes.shape[1:]), dtype)
        if count != 0:
            left, self._right = scalings(self._weighted, ones, count)
            self._row_sums = None if count is None else 1 / left

    def tosparse(self) -> scipy.sparse.csr_array:
        """Return F as a SciPy sparse matrix."""
        shape = self._guide.shape[:-1]
        radius = self.kernel.radius(shape)
        entries = self.shape[0] * math.prod(min(2 * radius + 1, n) for n in shape)
        memory.require(60 * entries, "The sparse matrix", "Use a smaller search_radius.")
        index = self._planes(np.arange(self.shape[0]))
        totals, right = (
            self._flat(np.broadcast_to(s, index.shape)) for s in (self._totals(), self._right)
        )
        rows, columns = [index.ravel()], [index.ravel()]
        weights = [np.full(index.shape, self._diagonal, np.float64).ravel()]
        for here, there, values in diagonals(self.kernel, self._guide, self._patchwise):
            a, b = index[:, *here].ravel(), index[:, *there].ravel()
            rows += [a, b]
            columns += [b, a]
            weights += [np.tile(values.ravel(), len(index))] * 2
        i, j = np.concatenate(rows), np.concatenate(columns)
        scaled = (np.concatenate(weights) * right[j] / totals[i]).astype(self.dtype)
        return scipy.sparse.csr_array((scaled, (i, j)), self.shape)

    def laplacian(self) -> pylops.LinearOperator:
        """Return the graph Laplacian ``diag(S 1) - S`` of ``S = (F + Fᵀ) / 2``.

        It is I - F after Sinkhorn-Knopp.
        """
        symmetric = 0.5 * (self + self.H)
        degrees = symmetric @ np.ones(self.dims, self.dtype)
        return pylops.Diagonal(degrees, dtype=self.dtype) - symmetric

    def _matvec(self, x: Array) -> Array:
        x = floating(x)
        if x.dtype.kind == "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        planes = self._planes(x)
        fused = self._row_sums is None and x.dtype == self.dtype
        values = np.empty((len(planes) + fused, *planes.shape[1:]), x.dtype)
        np.multiply(self._right, planes, out=values[: len(planes)])
        values[len(planes) :] = self._right
        if fused:
            sums = self._weighted(values)
            sums, totals = sums[:-1], sums[-1:].copy()
            self._row_sums = totals
        else:
            totals, sums = self._totals(), self._weighted(values)
        return self._flat(np.divide(sums, totals, out=sums))

    def _rmatvec(self, x: Array) -> Array:
        x = floating(x)
        if x.dtype.kind == "c":
            return self._rmatvec(x.real) + 1j * self._rmatvec(x.imag)
        sums = self._weighted(np.divide(self._planes(x), self._totals(), dtype=x.dtype))
        return self._flat(np.multiply(sums, self._right, out=sums))

    def _on_device(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        if (device := str(rows.device)) not in self._entries:
            F = self.tosparse().tocoo()
            self._entries[device] = [
                placed(a, rows) for a in (*np.array(F.coords, np.int64), F.data)
            ]
        *ends, weights = self._entries[device]
        sources, targets = ends if adjoint else ends[::-1]
        return scatter_add(gather(rows, sources) * cast(weights, rows), targets, self.shape[0])

    def _totals(self) -> Array:
        """Return the row sums of ``W diag(right)``, whose inverse is `left`."""
        if self._row_sums is None:
            self._row_sums = self._weighted(self._right)
        return self._row_sums

    def _weighted(self, planes: Array) -> Array:
        """Return W times each plane."""
        values, with_max = np.moveaxis(planes, 0, -1), self._diagonal is None
        sums, largest = self.kernel.neighbour_sums(
            self._guide, values, patchwise=self._patchwise, with_max=with_max
        )
        no_maxima = largest is None or largest.shape != values.shape[:-1]
        if np.shape(sums) != values.shape or (with_max and no_maxima):
            raise ValueError(
                f"{type(self.kernel).__name__}.neighbour_sums must return sums of shape "
                f"{values.shape} and, if with_max, maxima of shape {values.shape[:-1]}."
            )
        if with_max and largest is not None:
            self._diagonal = np.maximum(largest, _LEAST_WEIGHT)
        total = np.multiply(planes, self._diagonal, dtype=planes.dtype)  # type: ignore[arg-type]
        total += np.moveaxis(sums, -1, 0)
        return total

    def _planes(self, x: Array) -> Array:
        image = x.reshape(self.dims)
        return (
            image[None] if self._channel_axis is None else np.moveaxis(image, self._channel_axis, 0)
        )

    def _flat(self, planes: Array) -> Array:
        return np.moveaxis(planes, 0, self._channel_axis or 0).ravel()


def least_centre(centre: Centre) -> float:
    """Return a pixel's weight on itself under a centre rule; for "max", its lower bound."""
    if isinstance(centre, str):
        one_of(centre, "centre", ("one", "max", "zero"))
        centre = float(centre == "one")
    return max(number(centre, "centre", allow_zero=True), _LEAST_WEIGHT)
