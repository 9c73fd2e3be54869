"""A description of real noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite

# The radial frequencies, in cycles a pixel, at which a spectrum is given.
FREQUENCIES = np.array([0.09, 0.15, 0.22, 0.31, 0.42, 0.56])


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseModel:
    """Noise of variance ``gain · x + offset`` at intensity x, perhaps correlated and clipped.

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

    Examples
    --------
    >>> po.NoiseModel(gain=2.0, offset=9.0).sigma(8.0)
    array([5.])
    """

    gain: Any = 0.0
    offset: Any = 0.0
    spectrum: Any = None
    clip: tuple[float, float] = (-np.inf, np.inf)

    def __post_init__(self) -> None:
        gain, offset = (
            finite(getattr(self, name), name).astype(float).ravel() for name in ("gain", "offset")
        )
        if 1 not in (gain.size, offset.size) and gain.size != offset.size:
            raise ValueError("gain and offset must each be one number, or one for each channel.")
        gain, offset = np.broadcast_arrays(gain, offset)
        if ((gain == 0) & (offset < 0)).any() or not self.clip[0] < self.clip[1]:
            raise ValueError(
                "Without a gain, offset is a variance and cannot be negative; and clip must rise."
            )
        object.__setattr__(self, "gain", gain)
        object.__setattr__(self, "offset", offset)
        if self.spectrum is not None:
            spectrum = np.atleast_2d(finite(self.spectrum, "spectrum")).astype(float)
            if spectrum.shape[1:] != FREQUENCIES.shape or spectrum.min() <= 0:
                raise ValueError(
                    f"spectrum must be positive, of shape (channels, 6); not {spectrum.shape}."
                )
            object.__setattr__(self, "spectrum", spectrum)

    def sigma(self, intensity: ArrayLike) -> Array:
        """Return each channel's standard deviation at `intensity`, along a last axis."""
        return np.sqrt((np.asarray(intensity)[..., None] * self.gain + self.offset).clip(0))

    def __str__(self) -> str:
        def listed(values: Array) -> str:
            return ", ".join(f"{value:.3g}" for value in values)

        parts = [f"sigma {listed(self.sigma(0))}"]
        if self.gain.any():
            parts = [
                f"variance = gain ({listed(self.gain)}) x intensity + offset ({listed(self.offset)})"
            ]
        if self.spectrum is not None:
            parts.append(f"correlated, with luminance spectrum ({listed(self.spectrum[0])})")
        if limits := [limit for limit in self.clip if np.isfinite(limit)]:
            parts.append("clipped at " + " and ".join(f"{limit:g}" for limit in limits))
        return "; ".join(parts)
