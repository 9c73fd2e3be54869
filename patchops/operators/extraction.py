"""P, the operator that extracts patches."""

import functools
from typing import Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from patchops._runtime import threads
from patchops._runtime.arrays import gather, scatter_add
from patchops._runtime.checks import (
    Array,
    Seed,
    Shape,
    axis_index,
    floating,
    one_of,
    per_axis,
    spatial_axes,
)
from patchops.operators.base import Operator
from patchops.operators.grid import boundary_padding, grid_starts
from patchops.operators.layout import PatchLayout
from patchops.solvers import AnyArray


class PatchExtraction(Operator):
    """Stack the patches of an image as the rows of a matrix.

    ``(P x)[m] = x[positions[m] : positions[m] + patch_shape].ravel()``

    Each entry of P x copies one pixel, so PᵀP is diagonal. The result keeps the precision of the
    input: float32, float64 or complex. A tensor gives a tensor, and its leading axes are a batch.

    Parameters
    ----------
    shape : int or tuple of int
        Shape of the signal, image or volume, with its channel axis if it has one.
    patch_shape : int or tuple of int
        Extent of a patch along each axis but the channels'.
    stride : int or tuple of int
        Step between patches, at most the patch's extent. Every pixel is covered: the last step
        along an axis is shorter if it must be.
    boundary : {"valid", "periodic", "reflect"}
        "valid" keeps patches inside the image. At stride 1, "periodic" starts one at every pixel,
        and "reflect" centres one on every pixel of the mirrored image (``b a | a b c``).
    channel_axis : int, optional
        An axis that every patch spans whole.
    jitter : int or numpy.random.Generator, optional
        A seed, to move each patch at random about its place on the grid.
    positions : array_like of int, shape (n_patches, n_axes), optional
        The first pixel of each patch, in place of a grid. The channel axis has no column.
    dtype : dtype
        What the operator reports to other libraries.

    Attributes
    ----------
    patch_shape : tuple of int
        Shape of one patch, with its channel axis.
    n_patches, patch_size : int
        The shape of ``P @ image``.

    Examples
    --------
    >>> P = po.PatchExtraction(4, 2, boundary="periodic")
    >>> P @ np.array([1.0, 2.0, 3.0, 4.0])
    array([[1., 2.],
           [2., 3.],
           [3., 4.],
           [4., 1.]])
    >>> P.counts
    array([2, 2, 2, 2])
    """

    def __init__(
        self,
        shape: Shape,
        patch_shape: Shape,
        *,
        stride: Shape = 1,
        boundary: Literal["valid", "periodic", "reflect"] = "valid",
        channel_axis: int | None = None,
        jitter: Seed | None = None,
        positions: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        one_of(boundary, "boundary", ("valid", "periodic", "reflect"))
        shape = per_axis(shape, "shape")
        channels = None if channel_axis is None else axis_index(channel_axis, len(shape))
        self._axes = spatial_axes(len(shape), channels)
        patch = list(per_axis(patch_shape, "patch_shape", len(self._axes)))
        strides = list(per_axis(stride, "stride", len(self._axes)))
        _check_geometry(tuple(shape[axis] for axis in self._axes), tuple(patch), tuple(strides))
        padding = [boundary_padding(extent, boundary) for extent in patch]
        if channels is not None:
            patch.insert(channels, shape[channels])
            strides.insert(channels, 1)
            padding.insert(channels, (0, 0))
        padded = tuple(n + sum(pad) for n, pad in zip(shape, padding, strict=True))

        if positions is None:
            rng = None if jitter is None else np.random.default_rng(jitter)
            starts = grid_starts(padded, tuple(patch), tuple(strides), boundary == "periodic", rng)
        elif jitter is not None or max(strides) > 1:
            raise ValueError("positions replaces the grid: leave stride and jitter out.")
        else:
            starts = _flat_starts(positions, self._axes, padded, patch, padding)
        self._grid = starts.shape
        self._adopt(
            PatchLayout(shape, tuple(patch), starts.ravel(), tuple(padding), boundary), dtype
        )

    def _adopt(self, layout: PatchLayout, dtype: DTypeLike) -> None:
        self._layout = layout
        self.patch_shape = layout.patch_shape
        self.n_patches, self.patch_size = layout.n_rows, layout.row_size
        dimsd = (self.n_patches, self.patch_size)
        super().__init__(dtype=np.dtype(dtype), dims=layout.shape, dimsd=dimsd, name="P")

    @property
    def positions(self) -> Array:
        """The first pixel of each patch, shape (n_patches, n_axes); negative in a mirrored margin."""
        layout = self._layout
        corners = np.unravel_index(layout.starts[:, 0], layout.padded_shape)
        return np.stack([corners[axis] - layout.padding[axis][0] for axis in self._axes], axis=-1)

    @functools.cached_property
    def counts(self) -> Array:
        """How many entries of P x copy each pixel: the diagonal of PᵀP, shaped like the image."""
        counts = self._overlaps.astype(np.int64).reshape(self.dims)
        counts.flags.writeable = False
        return counts

    @functools.cached_property
    def _overlaps(self) -> Array:
        """`counts`, flat and as float32."""
        layout = self._layout
        padded = layout.zeros(np.float32)
        parts = threads.chunks(layout.n_rows, layout.row_size)
        ones = np.ones((parts[0].stop, layout.row_size), np.float32)
        for rows in parts:
            layout.scatter(padded, ones[: rows.stop - rows.start], rows)
        return layout.fold(padded)

    def gram_diagonal(self) -> Array:
        """Return the flat diagonal of PᵀP, by which solvers recognise that it has no other entry."""
        return self.counts.ravel()

    def tosparse(self) -> scipy.sparse.csr_array:
        """Return P as a SciPy sparse matrix, with a single 1 in each row."""
        columns = self._layout.pixel_indices()
        ones = np.ones(len(columns), self.dtype)
        return scipy.sparse.csr_array((ones, columns, np.arange(len(columns) + 1)), self.shape)

    def _matvec(self, x: Array) -> Array:
        return self._layout.gather(self._layout.pad(floating(x))).ravel()

    def _rmatvec(self, z: Array) -> Array:
        return self._layout.adjoint(floating(z))

    def _on_host(self, rows: Array, adjoint: bool) -> Array:
        layout = self._layout.stacked(len(rows))
        found = layout.adjoint(rows) if adjoint else layout.gather(layout.pad(rows))
        return found.reshape(len(rows), -1)

    def _on_device(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        pixels = self._layout.table("pixels", rows)
        return scatter_add(rows, pixels, self.shape[1]) if adjoint else gather(rows, pixels)


def _check_geometry(
    shape: tuple[int, ...], patch: tuple[int, ...], strides: tuple[int, ...]
) -> None:
    if np.greater(patch, shape).any():
        raise ValueError(
            f"Patches of shape {patch} do not fit in an image of shape {shape}; "
            "use smaller patches, pad the image, or pass channel_axis if it has channels."
        )
    if np.greater(strides, patch).any():
        raise ValueError(
            f"A stride of {strides} would skip pixels between patches of shape {patch}; "
            "use a stride no larger than the patch, or pass positions."
        )


def _flat_starts(
    positions: ArrayLike,
    axes: list[int],
    padded_shape: tuple[int, ...],
    patch: list[int],
    padding: list[tuple[int, int]],
) -> Array:
    given = np.asarray(positions)
    if given.ndim == 1 and len(axes) == 1:
        given = given[:, None]
    if given.dtype.kind not in "iu" or given.shape[1:] != (len(axes),) or not given.size:
        raise ValueError(
            f"positions must be integers of shape (n_patches, {len(axes)}), "
            f"not {given.dtype} of shape {given.shape}."
        )
    corners = np.zeros((len(padded_shape), len(given)), np.int64)
    for axis, column in zip(axes, given.T.astype(np.int64), strict=True):
        first = -padding[axis][0]
        last = first + padded_shape[axis] - patch[axis]
        if column.min() < first or column.max() > last:
            raise ValueError(
                f"positions along axis {axis} must lie from {first} to {last}, "
                f"but run from {column.min()} to {column.max()}."
            )
        corners[axis] = column - first
    return np.asarray(np.ravel_multi_index(tuple(corners), padded_shape))
