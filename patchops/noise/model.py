"""A description of real noise."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, number, numeric

# The radial frequencies, in cycles a pixel, at which a spectrum is given.
FREQUENCIES = np.array([0.09, 0.15, 0.22, 0.31, 0.42, 0.56])

Kind: TypeAlias = Literal["white", "poisson", "speckle", "rician", "correlated", "curved"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseModel:
    """Noise of variance ``curvature · x² + gain · x + offset``, perhaps correlated and clipped.

    `estimate_noise` returns one. Pass it as `sigma` to `denoise` or to any named method.

    Parameters
    ----------
    gain, offset : float or array_like
        One for all channels, or one each. Photon counts have a gain of 1 and an offset of 0. White
        Gaussian noise has a gain of 0 and an offset of σ².
    spectrum : array_like, shape (channels, 6), optional
        The noise's amplitude, relative to white noise of that variance, at 0.09, 0.15, 0.22, 0.31,
        0.42 and 0.56 cycles a pixel. Rows are for the DCT across channels: luminance, then colour
        differences. `psd` is the general form. In an estimate, this is only its radial summary.
    clip : (float, float)
        The values at which the noisy data was cut off; infinite where it was not.
    curvature : float or array_like
        One for all channels, or one each. Speckle of L looks has 1/L in intensity, and about 1/4L in
        amplitude. A tone curve may make it negative.
    rician : bool
        The data is the magnitude of x plus complex Gaussian noise, of variance `offset` in each part,
        as in MRI. There is then no gain or curvature.
    psd : array_like, optional
        The power spectral density of any stationary noise, in the order of `numpy.fft.fftn`. It has
        the image's axes, with or without that of the channels, and any size along each. Only its
        shape counts: it is scaled to a mean of 1, so the variance stays as above. Without `psd` or
        `spectrum`, the noise is white, and independent between channels.
    mixing : array_like, shape (channels, sources), optional
        For noise that is correlated between channels: how each is mixed from independent sources.
        `psd` then has a last axis with one density a source, as in a `NoiseSpectrum`.
    uncertainty : float
        In an estimate, the expected error of the noise's deviation, as a share of it.

    Examples
    --------
    >>> po.NoiseModel(gain=2.0, offset=9.0).sigma(8.0)
    array([5.])

    Noise of deviation 3 that was averaged over four pixels along each row:

    >>> po.NoiseModel(offset=9.0, psd=np.abs(np.fft.fft2(np.ones((1, 4)), (1, 64))) ** 2).psd.max()
    np.float64(4.0)
    """

    gain: Any = 0.0
    offset: Any = 0.0
    spectrum: Any = None
    clip: tuple[float, float] = (-np.inf, np.inf)
    curvature: Any = 0.0
    rician: bool = False
    psd: Any = None
    mixing: Any = None
    uncertainty: float = 0.0
    _summary: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        names = "curvature", "gain", "offset"
        terms = [finite(getattr(self, name), name).astype(float).ravel() for name in names]
        if len({term.size for term in terms} - {1}) > 1:
            raise ValueError(
                "curvature, gain and offset must each be one number, or one for each channel."
            )
        curvature, gain, offset = np.broadcast_arrays(*terms)
        steady = (gain == 0) & (curvature == 0)
        if (steady & (offset < 0)).any() or not self.clip[0] < self.clip[1]:
            raise ValueError(
                "Without a gain, offset is a variance and cannot be negative; and clip must rise."
            )
        if self.rician and not steady.all():
            raise ValueError("Rician noise has only an offset, σ²; leave out gain and curvature.")
        for name, term in zip(names, (curvature, gain, offset), strict=True):
            object.__setattr__(self, name, term)
        if self.spectrum is not None:
            spectrum = np.atleast_2d(finite(self.spectrum, "spectrum")).astype(float)
            if spectrum.shape[1:] != FREQUENCIES.shape or spectrum.min() <= 0:
                raise ValueError(
                    f"spectrum must be positive, of shape (channels, 6); not {spectrum.shape}."
                )
            object.__setattr__(self, "spectrum", spectrum)
        number(self.uncertainty, "uncertainty", allow_zero=True)
        self._settle_psd()

    def _settle_psd(self) -> None:
        psd, mixing = self.psd, self.mixing
        if psd is None:
            if mixing is not None and self._summary is None:
                raise ValueError("mixing needs a psd, with a last axis of one density a source.")
            mixing = None
        elif self._summary is None and self.spectrum is not None:
            raise ValueError("psd and spectrum both describe the correlation; pass one of them.")
        elif self._summary is not None and not np.array_equal(self.spectrum, self._summary):
            psd = mixing = None  # The caller has replaced an estimate's spectrum.
        else:
            psd = np.array(numeric(psd, "psd", allow_complex=True))
            is_power = psd.dtype.kind != "c" and np.isfinite(psd).all() and psd.min() >= 0
            if not (is_power and psd.any() and 1 <= psd.ndim <= 4):
                raise ValueError(
                    "psd must be an array with the image's axes, of real powers that are finite, "
                    "not negative and not all zero; for example abs(fftn(kernel, shape)) ** 2."
                )
            psd = psd / psd.mean(dtype=float)
            if mixing is not None:
                mixing = finite(mixing, "mixing").astype(float)
                if psd.ndim < 2 or mixing.shape[1:] != psd.shape[-1:]:
                    raise ValueError(
                        f"mixing has shape {mixing.shape}, but needs a column for each entry along "
                        f"the last axis of psd, which has shape {psd.shape}."
                    )
        object.__setattr__(self, "psd", psd)
        object.__setattr__(self, "mixing", mixing)

    def sigma(self, intensity: ArrayLike) -> Array:
        """Return each channel's standard deviation at `intensity`, along a last axis."""
        return np.sqrt(self.variance(np.asarray(intensity)[..., None]))

    def variance(self, image: ArrayLike) -> Array:
        """Return the variance, never negative, at each pixel of a clean image with channels last.

        For Rician noise it is that of each complex part.
        """
        x = np.asarray(image)
        return ((self.curvature * x + self.gain) * x + self.offset).clip(0)

    def scaled(self, factor: float) -> Self:
        """Return the model whose standard deviation is `factor` times this one's."""
        power = number(factor, "factor", allow_zero=True) ** 2
        return replace(
            self,
            curvature=power * self.curvature,
            gain=power * self.gain,
            offset=power * self.offset,
        )

    def __str__(self) -> str:
        def listed(values: Array) -> str:
            if len(values) > 8:
                return f"{values.min():.3g} to {values.max():.3g}"
            return ", ".join(f"{value:.3g}" for value in values)

        parts = [f"{'Rician, ' if self.rician else ''}sigma {listed(self.sigma(0))}"]
        if self.gain.any() or self.curvature.any():
            square = f"curvature ({listed(self.curvature)}) x intensity^2 + "
            line = f"gain ({listed(self.gain)}) x intensity + offset ({listed(self.offset)})"
            parts = [f"variance = {square if self.curvature.any() else ''}{line}"]
        if self.spectrum is not None:
            parts.append(f"correlated, with luminance spectrum ({listed(self.spectrum[0])})")
        elif self.psd is not None:
            parts.append(f"correlated, with a psd of shape {self.psd.shape}")
        if limits := [limit for limit in self.clip if np.isfinite(limit)]:
            parts.append("clipped at " + " and ".join(f"{limit:g}" for limit in limits))
        if self.uncertainty:
            parts.append(f"uncertain by {self.uncertainty:.0%}")
        return "; ".join(parts)
