"""The Radon transform, as in parallel-beam CT."""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.arrays import gather, scatter_add
from patchops._runtime.checks import Array, Shape, finite, floating, per_axis, whole_number
from patchops.operators import _projection_kernels as kernels
from patchops.operators.base import Operator
from patchops.solvers import AnyArray, cast, namespace, placed

_CHUNK_WORK, _BLOCK_WORK = 1 << 20, 1 << 24


class ParallelBeam(Operator):
    """``(A x)[θ, t] = ∫ x`` along the line ``right · cos θ + up · sin θ = t``, in pixels.

    The image is interpolated linearly along each ray (Joseph, 1982), and the adjoint is exact. The
    axis of rotation is the middle of the image. A sinogram has shape (..., views, bins).

    Parameters
    ----------
    shape : tuple of int
        The image's. Any axes before the last two are slices, each projected alone.
    angles : int or array_like
        θ in degrees; or how many to spread evenly over 180.
    n_bins : int, optional
        Detector bins, each a pixel wide. By default they see the whole image in every view.
    centre : float, optional
        The bin onto which the axis of rotation falls. The default is the middle.

    Examples
    --------
    >>> po.ParallelBeam((2, 2), [0, 90], n_bins=2) @ np.array([[1.0, 2.0], [3.0, 4.0]])
    array([[4., 6.],
           [7., 3.]])
    """

    def __init__(
        self,
        shape: Shape,
        angles: int | ArrayLike,
        *,
        n_bins: int | None = None,
        centre: float | None = None,
    ) -> None:
        dims = per_axis(shape, "shape")
        if len(dims) < 2 or np.ndim(angles) > 1:
            raise ValueError(
                f"shape needs two axes or more, and angles at most one; they have {len(dims)} and "
                f"{np.ndim(angles)}."
            )
        if np.ndim(angles) == 0:
            angles = np.linspace(0, 180, whole_number(angles, "A count of angles"), endpoint=False)
        (height, width), radians = dims[-2:], np.radians(finite(angles, "angles").astype(float))
        whole = width + 2 * math.ceil((math.hypot(height, width) - width) / 2)
        bins = whole if n_bins is None else whole_number(n_bins, "n_bins")
        middle = (bins - 1) / 2 if centre is None else float(finite(centre, "centre"))
        down, across = -np.sin(radians), np.cos(radians)
        origin = 1 + middle - (down * (height - 1) + across * (width - 1)) / 2
        self._views = np.column_stack([origin, down, across, 1 / np.abs([down, across]).max(0)])
        dimsd = (*dims[:-2], len(radians), bins)
        super().__init__(dtype=np.dtype(np.float64), dims=dims, dimsd=dimsd, name="R")

    def cogram(self, y: Array) -> Array:
        """Return ``A Aᵀ y``, flat or not."""
        return self._matvec(self._rmatvec(y.ravel())).reshape(y.shape)

    def precondition_cogram(self, y: Array, shift: Any) -> Array:
        """Return nearly ``(A Aᵀ + shift I)⁻¹ y``: a ramp filter that levels off where the views part.

        At the frequency f, V views overlap to the density V / πf. Each also meets itself, over a chord.
        """
        (views, bins), side = self.dimsd[-2:], math.sqrt(math.prod(self.dims[-2:]))
        frequencies = (np.arange(bins) + 1) / (2 * bins)
        spectrum = scipy.fft.dct(floating(y).reshape(self.dimsd))
        spectrum /= views / (np.pi * frequencies) + side / 2 + np.mean(shift)
        return scipy.fft.idct(spectrum, overwrite_x=True).reshape(y.shape)

    def _matvec(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        images = np.require(floating(x), requirements="W").reshape(-1, *self.dims[-2:])
        padded = np.zeros((len(images), len(self._views), self.dimsd[-1] + 2), images.dtype)
        parts = threads.chunks(len(self._views), images[0].size, _CHUNK_WORK)
        threads.for_each(
            lambda job: kernels.project(
                images[job[0]], self._views[job[1]], *_scratch(images), padded[job]
            ),
            [(index, views) for index in range(len(images)) for views in parts],
            "views",
        )
        return padded[..., 1:-1].ravel()

    def _rmatvec(self, y: Array) -> Array:
        if np.iscomplexobj(y):
            return self._rmatvec(y.real) + 1j * self._rmatvec(y.imag)
        padded = np.pad(floating(y).reshape(-1, *self.dimsd[-2:]), [(0, 0), (0, 0), (1, 1)])
        images = np.zeros((len(padded), *self.dims[-2:]), padded.dtype)
        parts = threads.chunks(self.dims[-2], len(self._views) * self.dims[-1], _CHUNK_WORK)
        threads.for_each(
            lambda job: kernels.back_project(
                padded[job[0]], self._views, job[1].start, *_scratch(images), images[job]
            ),
            [(index, rows) for index in range(len(images)) for rows in parts],
            "rows",
        )
        return images.ravel()

    def _on_device(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        """The kernels' sums, for many views at a time."""
        xp, (height, width), (count, bins) = namespace(rows), self.dims[-2:], self.dimsd[-2:]
        planes, parts = (
            rows.reshape(-1, *((count, bins) if adjoint else (1, height * width))),
            list[Any](),
        )
        pixels = placed(np.indices((height, width), float).reshape(2, -1), rows)
        for some in threads.chunks(count, len(planes) * height * width, _BLOCK_WORK):
            views = placed(self._views[some], rows)
            place = views[:, :1] + views[:, 1:3] @ pixels - 1
            nearest = xp.stack([xp.floor(place), xp.floor(place) + 1])
            shadows = views[:, 3:] * (1 - abs(place - nearest) * views[:, 3:]).clip(0)
            weights = cast(shadows * ((nearest >= 0) & (nearest < bins)), rows)
            first = bins * xp.arange(len(views), device=rows.device)[:, None]
            index = (xp.astype(nearest.clip(0, bins - 1), xp.int64) + first).ravel()
            if adjoint:
                seen = gather(planes[:, some].reshape(len(planes), -1), index)
                parts = [sum(parts) + (seen.reshape(-1, *weights.shape) * weights).sum((1, 2))]
            else:
                cast_on = (planes[:, None] * weights).reshape(len(planes), -1)
                parts.append(scatter_add(cast_on, index, len(views) * bins))
        return xp.concat(parts, axis=1).reshape(len(rows), -1)


def _scratch(images: Array) -> tuple[Array, Array]:
    return np.empty(images.shape[-1], np.int32), np.empty((2, images.shape[-1]), images.dtype)
