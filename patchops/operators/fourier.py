"""Samples of the Fourier transform, as in MRI."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from patchops._runtime.arrays import fft_of, gather
from patchops._runtime.checks import Array, floating, parameter
from patchops.operators.base import Operator
from patchops.solvers import AnyArray, cast, detached, first_tensor, namespace, placed


class FourierSampling(Operator):
    """``A x = fftn(x, norm="ortho")[sampled]``.

    Parameters
    ----------
    sampled : array_like of bool
        Of the image's shape: True at each measured frequency, with zero frequency first, as
        `numpy.fft.fftn` orders them. A tensor that wants a gradient also weighs each of its non-zero
        frequencies, and is read anew at each use.
    centred : bool
        As a scanner stores k-space: zero frequency lies at ``shape // 2``, and so does the image's origin.
        Then ``A x = fftshift(fftn(ifftshift(x), norm="ortho"))[sampled]``.

    Examples
    --------
    >>> (po.FourierSampling([True, False, False, False]) @ np.ones(4)).real
    array([2.])
    """

    def __init__(self, sampled: ArrayLike, *, centred: bool = False) -> None:
        sampled = parameter(sampled, "sampled")
        self._learned, self._sampled = first_tensor(sampled), detached(sampled) != 0
        if not self._sampled.any():
            raise ValueError("sampled marks no frequency; set the measured ones to True.")
        self._centred, self._measured = centred, np.flatnonzero(self._sampled)
        dimsd = (int(self._sampled.sum()),)
        super().__init__(
            dtype=np.dtype(np.complex128), dims=self._sampled.shape, dimsd=dimsd, name="F"
        )

    def solve_shifted(self, rhs: Array, shift: float) -> Array:
        """Solve ``(AᴴA + shift I) x = rhs``; for a real `rhs`, with the real part of AᴴA."""
        power = (
            self._sampled if self._learned is None else self._sampled * detached(self._learned) ** 2
        )
        power = self._shifted(power, "ifftshift").astype(rhs.real.dtype)
        if not np.iscomplexobj(rhs):  # A real image ties each frequency to its opposite.
            power = (power + np.roll(np.flip(power), 1, tuple(range(power.ndim)))) / 2
        x = scipy.fft.ifftn(scipy.fft.fftn(rhs.reshape(self.dims)) / (power + shift)).ravel()
        return x if np.iscomplexobj(rhs) else x.real

    def _shifted(self, x: AnyArray, name: str) -> AnyArray:
        axes = tuple(range(-len(self.dims), 0))
        return getattr(fft_of(x), name)(x, axes=axes) if self._centred else x

    def _transformed(self, rows: AnyArray, name: str) -> AnyArray:
        images = self._shifted(rows.reshape(-1, *self.dims), "ifftshift")
        found = getattr(fft_of(rows), name)(images, axes=tuple(range(1, images.ndim)), norm="ortho")
        return self._shifted(found, "fftshift").reshape(len(rows), -1)

    def _of_rows(self, rows: AnyArray, adjoint: bool) -> AnyArray:
        def weighed(values: AnyArray) -> AnyArray:
            return (
                values
                if self._learned is None
                else values * cast(self._learned, rows).ravel()[index]
            )

        index, xp = placed(self._measured, rows), namespace(rows)
        if not adjoint:
            return weighed(gather(self._transformed(rows, "fftn"), index))
        spectra = xp.zeros((len(rows), self.shape[1]), dtype=rows.dtype, device=rows.device)
        spectra[:, index] = weighed(rows)
        return self._transformed(spectra, "ifftn")

    def _matvec(self, x: Array) -> Array:
        return self._of_rows(floating(x).reshape(1, -1), False)[0]

    def _rmatvec(self, y: Array) -> Array:
        return self._of_rows(floating(y).reshape(1, -1), True)[0]
