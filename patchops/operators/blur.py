"""Convolution, with optional decimation."""

import functools
import itertools
import math
from typing import Any, Literal

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike

from patchops._runtime.arrays import fft_of, gather, scatter_add
from patchops._runtime.checks import (
    Array,
    Shape,
    axis_index,
    floating,
    one_of,
    parameter,
    per_axis,
    spatial_axes,
    whole_number,
)
from patchops.operators.base import Operator
from patchops.operators.layout import PatchLayout
from patchops.solvers import (
    AnyArray,
    cast,
    detached,
    first_tensor,
    is_complex,
    is_tensor,
    namespace,
    placed,
)


class Blur(Operator):
    """``A x = scipy.ndimage.convolve(x, kernel)[phase::factor]``, with ``phase = (factor - 1) // 2``.

    Parameters
    ----------
    shape : int or tuple of int
        The sharp image's shape, with its channel axis if it has one.
    kernel : array_like
        One axis for each of the image's but the channels'. It is used as it is, not normalised. A
        tensor that wants a gradient is read anew at each use, so an optimiser may change it.
    boundary : {"periodic", "reflect", "valid"}
        How the image goes on past its edge. "valid" keeps only the outputs that do not need to know,
        and decimates from the first of them.
    factor : int
        Keep every `factor`-th output along each axis.
    channel_axis : int, optional
        An axis along which nothing is mixed.
    dtype : dtype
        What the operator reports to other libraries. Results keep their input's precision.

    Examples
    --------
    >>> (po.Blur(4, [0.5, 0.5], boundary="valid") @ np.array([0.0, 2.0, 4.0, 8.0])).round(6)
    array([1., 3., 6.])
    """

    def __init__(
        self,
        shape: Shape,
        kernel: ArrayLike,
        *,
        boundary: Literal["periodic", "reflect", "valid"] = "periodic",
        factor: int = 1,
        channel_axis: int | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        one_of(boundary, "boundary", ("periodic", "reflect", "valid"))
        shape, self._factor = per_axis(shape, "shape"), whole_number(factor, "factor")
        channels = None if channel_axis is None else axis_index(channel_axis, len(shape))
        self._axes = spatial_axes(len(shape), channels)
        kernel = parameter(kernel, "kernel")
        self._learned, taps = first_tensor(kernel), np.array(detached(kernel), np.float64)
        if taps.ndim != len(self._axes):
            raise ValueError(
                f"kernel must have {len(self._axes)} axes, as the image has; not shape {taps.shape}."
            )
        self._kernel, self._boundary = (
            taps if channels is None else np.expand_dims(taps, channels),
            boundary,
        )
        if boundary == "valid" and np.greater(self._kernel.shape, shape).any():
            raise ValueError(
                f"A kernel of shape {taps.shape} has no valid output on shape {shape}."
            )

        # Every boundary is a periodic convolution of a padded image, of which a part is kept.
        padding, kept, grid = [(0, 0)] * len(shape), [slice(None)] * len(shape), list(shape)
        for axis in self._axes:
            n, k = shape[axis], self._kernel.shape[axis]
            first = min((factor - 1) // 2, n - 1)
            if boundary == "reflect":
                padding[axis] = (k - 1) // 2, k // 2
            if boundary == "periodic":
                kept[axis] = slice(first, n, factor)
            else:
                length = n + sum(padding[axis])
                kept[axis] = slice(
                    (k - 1) // 2 + first * (boundary == "reflect"), length - k // 2, factor
                )
                grid[axis] = factor * scipy.fft.next_fast_len(-(-length // factor), real=True)
        self._margins = PatchLayout(
            shape, (1,) * len(shape), np.zeros(1), tuple(padding), "reflect"
        )
        self._kept, self._grid = tuple(kept), tuple(grid)
        dimsd = tuple(len(range(*part.indices(n))) for part, n in zip(kept, grid, strict=True))
        super().__init__(dtype=np.dtype(dtype), dims=shape, dimsd=dimsd, name="B")

    @property
    def solve_shifted(self) -> Any:
        """A solver of ``(AᵀA + shift I) x = rhs`` by FFT; None unless the problem is periodic."""
        whole = all(self.dims[axis] % self._factor == 0 for axis in self._axes)
        return self.precondition_shifted if self._boundary == "periodic" and whole else None

    def precondition_shifted(self, rhs: Array, shift: float) -> Array:
        """Return ``(AᵀA + shift I)⁻¹ rhs`` for the nearest problem that a fast transform solves."""
        self._refresh()
        if np.iscomplexobj(rhs):
            return self.precondition_shifted(rhs.real, shift) + 1j * self.precondition_shifted(
                rhs.imag, shift
            )
        image, axes = rhs.reshape(self.dims), self._axes
        if self._factor == 1 and self._boundary != "periodic":
            sizes = [self._grid[axis] for axis in axes]
            spectrum = scipy.fft.dctn(image, s=sizes, axes=axes, norm="ortho")
            spectrum /= self._mirrored_power + shift
            smooth = scipy.fft.idctn(spectrum, axes=axes, norm="ortho", overwrite_x=True)
            return smooth[tuple(map(slice, self.dims))].ravel()
        if self._factor == 1:
            return self._filter(image, 1 / (np.abs(self._transfer) ** 2 + shift)).ravel()
        if any(self._grid[axis] % self._factor for axis in axes):
            return rhs / shift
        # Woodbury: A Aᵀ is a convolution on the coarse grid.
        coarse = tuple(
            slice(None) if s.step is None else slice(s.start % s.step, None, s.step)
            for s in self._kept
        )
        blurred, spread = (
            self._filter(image, self._transfer)[coarse],
            np.zeros(self._grid, rhs.dtype),
        )
        spectrum = scipy.fft.fftn(blurred, axes=axes) / (self._coarse_power + shift)
        spread[coarse] = scipy.fft.ifftn(spectrum, axes=axes).real
        back = self._filter(spread, self._transfer.conj())[tuple(map(slice, self.dims))]
        return ((image - back) / shift).ravel()

    def cogram(self, y: Array) -> Array:
        """Return ``A Aᵀ y``, flat or not. Unless there is a mirror, that is one convolution."""
        self._refresh()
        if self._boundary == "valid" or self.solve_shifted is not None:
            return self._coarse_filter(y, self._half_power)
        return self._matvec(self._rmatvec(y.ravel())).reshape(y.shape)

    def precondition_cogram(self, y: Array, shift: Any) -> Array:
        """Return ``(A Aᵀ + shift I)⁻¹ y``, exact away from the edges. Each channel may have its shift."""
        self._refresh()
        if np.ndim(shift):
            shift = shift.mean(
                tuple(self._axes) if shift.ndim == len(self.dims) else None, keepdims=True
            )
        return self._coarse_filter(y, 1 / (self._half_power + shift))

    def _coarse_filter(self, y: Array, response: Array) -> Array:
        sizes = [self._coarse_power.shape[axis] for axis in self._axes]
        filtered = _filtered(y.reshape(self.dimsd), response, sizes, self._axes)
        return filtered[tuple(map(slice, self.dimsd))].reshape(y.shape)

    def _refresh(self) -> None:
        """Forget what was derived from a learned kernel that has since changed."""
        if self._learned is not None:
            taps = np.array(detached(self._learned), np.float64).reshape(self._kernel.shape)
            if not np.array_equal(taps, self._kernel):
                self._kernel = taps
                for name in "_transfer", "_half_power", "_mirrored_power", "_coarse_power":
                    self.__dict__.pop(name, None)

    @functools.cached_property
    def _transfer(self) -> Array:
        return scipy.fft.rfftn(self._wrapped(self._kernel, self._grid), axes=self._axes)

    @functools.cached_property
    def _half_power(self) -> Array:
        last = self._axes[-1]
        return np.take(self._coarse_power, range(self._coarse_power.shape[last] // 2 + 1), last)

    @functools.cached_property
    def _mirrored_power(self) -> Array:
        """|K|² at the DCT's frequencies, averaged over the kernel's mirror images."""
        doubled = tuple(2 * n for n in self._grid)
        power = (
            np.abs(
                scipy.fft.fftn(
                    self._wrapped(self._kernel, doubled).astype(np.float32), axes=self._axes
                )
            )
            ** 2
        )
        choices = [
            [np.arange(n), -np.arange(n)] if axis in self._axes else [np.zeros(1, int)]
            for axis, n in enumerate(self._grid)
        ]
        return np.mean([power[np.ix_(*lines)] for lines in itertools.product(*choices)], axis=0)

    @functools.cached_property
    def _coarse_power(self) -> Array:
        sizes = [self._grid[axis] for axis in self._axes]
        correlation = scipy.fft.irfftn(np.abs(self._transfer) ** 2, sizes, self._axes)
        coarse = correlation[tuple(slice(None, None, part.step) for part in self._kept)]
        return scipy.fft.fftn(coarse, axes=self._axes).real.clip(0)

    def _wrapped(self, kernel: AnyArray, grid: tuple[int, ...]) -> AnyArray:
        """Return the kernel on a periodic grid, with its centre at the origin."""
        shape = [n if axis in self._axes else 1 for axis, n in enumerate(grid)]
        lines = [np.arange(k) - k // 2 for k in self._kernel.shape]
        places = placed(np.ravel_multi_index(np.ix_(*lines), shape, "wrap").ravel(), kernel)
        return scatter_add(kernel.reshape(1, -1), places, math.prod(shape)).reshape(shape)

    def _filter(self, image: AnyArray, transfer: AnyArray) -> AnyArray:
        axes = [axis - len(self.dims) for axis in self._axes]  # From the end, past any batch.
        return _filtered(image, transfer, [self._grid[axis] for axis in axes], axes)

    def _convolved(self, padded: AnyArray, transfer: AnyArray) -> AnyArray:
        return self._filter(padded, transfer)[..., *self._kept]

    def _correlated(self, values: AnyArray, transfer: AnyArray) -> AnyArray:
        """Return the adjoint of `_convolved`."""
        shape = (*values.shape[: -len(self.dims)], *self._grid)
        spread = namespace(values).zeros(shape, dtype=values.dtype, device=values.device)
        spread[..., *self._kept] = values
        return self._filter(spread, transfer.conj())[..., *map(slice, self._margins.padded_shape)]

    def _matvec(self, x: Array) -> Array:
        self._refresh()
        padded = self._margins.pad(floating(x)).reshape(self._margins.padded_shape)
        return self._convolved(padded, self._transfer).ravel()

    def _rmatvec(self, y: Array) -> Array:
        self._refresh()
        return self._margins.fold(self._correlated(floating(y).reshape(self.dimsd), self._transfer))

    def _of_rows(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        kernel = cast(self._kernel if self._learned is None else self._learned, rows)
        transfer = fft_of(rows).rfftn(self._wrapped(kernel, self._grid), axes=self._axes)
        sources, count = self._margins.table("sources", rows), len(rows)
        if adjoint:
            padded = self._correlated(rows.reshape(count, *self.dimsd), transfer)
            return scatter_add(padded.reshape(count, -1), sources, self.shape[1])
        padded = gather(rows, sources).reshape(count, *self._margins.padded_shape)
        return self._convolved(padded, transfer).reshape(count, -1)


def _filtered(image: AnyArray, response: AnyArray, sizes: list[int], axes: list[int]) -> AnyArray:
    """Pad with zeros to `sizes`, and multiply the real FFT by `response`."""
    if is_complex(image):
        real, imaginary = (_filtered(p, response, sizes, axes) for p in (image.real, image.imag))
        return real + 1j * imaginary
    spectrum = fft_of(image).rfftn(image, s=sizes, axes=axes)
    if is_tensor(image):
        return fft_of(image).irfftn(spectrum * response, s=sizes, axes=axes)
    np.multiply(spectrum, response, out=spectrum, dtype=spectrum.dtype)
    return scipy.fft.irfftn(spectrum, sizes, axes, overwrite_x=True)
