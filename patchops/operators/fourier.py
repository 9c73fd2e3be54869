"""Samples of the Fourier transform, as in MRI."""

from typing import Any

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
    centred : bool
        As a scanner stores k-space: zero frequency lies at ``shape // 2``, and so does the image's origin.
        Then ``A x = fftshift(fftn(ifftshift(x), norm="ortho"))[sampled]``.

    Examples
    --------
    >>> (po.FourierSampling([True, False, False, False]) @ np.ones(4)).real
    array([2.])
    """

    def __init__(self, sampled: ArrayLike, *, centred: bool = False) -> None:
        self._sampled = finite(sampled, "sampled") != 0
        if not self._sampled.any():
            raise ValueError("sampled marks no frequency; set the measured ones to True.")
        self._to_corner: Any = scipy.fft.ifftshift if centred else np.asarray
        self._to_centre: Any = scipy.fft.fftshift if centred else np.asarray
        dimsd = (int(self._sampled.sum()),)
        super().__init__(
            dtype=np.dtype(np.complex128), dims=self._sampled.shape, dimsd=dimsd, name="F"
        )

    def solve_shifted(self, rhs: Array, shift: float) -> Array:
        """Solve ``(AᴴA + shift I) x = rhs``; for a real `rhs`, with the real part of AᴴA."""
        power = self._to_corner(self._sampled).astype(rhs.real.dtype)
        if not np.iscomplexobj(rhs):  # A real image ties each frequency to its opposite.
            power = (power + np.roll(np.flip(power), 1, tuple(range(power.ndim)))) / 2
        x = scipy.fft.ifftn(scipy.fft.fftn(rhs.reshape(self.dims)) / (power + shift)).ravel()
        return x if np.iscomplexobj(rhs) else x.real

    def _matvec(self, x: Array) -> Array:
        image = self._to_corner(floating(x).reshape(self.dims))
        return self._to_centre(scipy.fft.fftn(image, norm="ortho"))[self._sampled]

    def _rmatvec(self, y: Array) -> Array:
        spectrum = np.zeros(self.dims, np.result_type(y, np.complex64))
        spectrum[self._sampled] = y.ravel()
        return self._to_centre(scipy.fft.ifftn(self._to_corner(spectrum), norm="ortho")).ravel()
