"""A description of real noise."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, number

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
        differences. None means white, and independent between channels.
    clip : (float, float)
        The values at which the noisy data was cut off; infinite where it was not.
    curvature : float or array_like
        One for all channels, or one each. Speckle of L looks has 1/L in intensity, and about 1/4L in
        amplitude. A tone curve may make it negative.
    rician : bool
        The data is the magnitude of x plus complex Gaussian noise, of variance `offset` in each part,
        as in MRI. There is then no gain or curvature.

    Examples
    --------
    >>> po.NoiseModel(gain=2.0, offset=9.0).sigma(8.0)
    array([5.])
    """

    gain: Any = 0.0
    offset: Any = 0.0
    spectrum: Any = None
    clip: tuple[float, float] = (-np.inf, np.inf)
    curvature: Any = 0.0
    rician: bool = False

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
            bend = f"curvature ({listed(self.curvature)}) x intensity^2 + "
            line = f"gain ({listed(self.gain)}) x intensity + offset ({listed(self.offset)})"
            parts = [f"variance = {bend if self.curvature.any() else ''}{line}"]
        if self.spectrum is not None:
            parts.append(f"correlated, with luminance spectrum ({listed(self.spectrum[0])})")
        if limits := [limit for limit in self.clip if np.isfinite(limit)]:
            parts.append("clipped at " + " and ".join(f"{limit:g}" for limit in limits))
        return "; ".join(parts)
