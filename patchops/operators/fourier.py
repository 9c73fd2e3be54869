"""Samples of the Fourier transform, as in MRI."""

import numpy as np
import pylops
import scipy.fft
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, floating


class FourierSampling(pylops.LinearOperator):
    """``A x = fftn(x, norm="ortho")[sampled]``.

    Parameters
    ----------
    sampled : array_like of bool
        Of the image's shape: True at each measured frequency, with zero frequency first, as
        `numpy.fft.fftn` orders them.

    Examples
    --------
    >>> (po.FourierSampling([True, False, False, False]) @ np.ones(4)).real
    array([2.])
    """

    def __init__(self, sampled: ArrayLike) -> None:
        self._sampled = finite(sampled, "sampled") != 0
        if not self._sampled.any():
            raise ValueError("sampled marks no frequency; set the measured ones to True.")
        dimsd = (int(self._sampled.sum()),)
        super().__init__(
            dtype=np.dtype(np.complex128), dims=self._sampled.shape, dimsd=dimsd, name="F"
        )

    def solve_shifted(self, rhs: Array, shift: float) -> Array:
        """Solve ``(AᴴA + shift I) x = rhs``; for a real `rhs`, with the real part of AᴴA."""
        power = self._sampled.astype(rhs.real.dtype)
        if not np.iscomplexobj(rhs):  # A real image ties each frequency to its opposite.
            power = (power + np.roll(np.flip(power), 1, tuple(range(power.ndim)))) / 2
        x = scipy.fft.ifftn(scipy.fft.fftn(rhs.reshape(self.dims)) / (power + shift)).ravel()
        return x if np.iscomplexobj(rhs) else x.real

    def _matvec(self, x: Array) -> Array:
        return scipy.fft.fftn(floating(x).reshape(self.dims), norm="ortho")[self._sampled]

    def _rmatvec(self, y: Array) -> Array:
        spectrum = np.zeros(self.dims, np.result_type(y, np.complex64))
        spectrum[self._sampled] = y.ravel()
        return scipy.fft.ifftn(spectrum, norm="ortho").ravel()
