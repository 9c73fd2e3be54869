"""The choices that every inverse problem shares."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array, number, one_of
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser
from patchops.formulations.data_terms import NOISE_KINDS, NoiseKind
from patchops.methods.tuned import QUALITIES, Quality
from patchops.noise.model import KINDS, NoiseModel


@dataclass(frozen=True)
class Options:
    """A caller's prior, if any, and choices. `limits` are in the caller's units, infinite for none.

    `kind` and `noise_scale` steer an estimate of the noise.
    """

    denoiser: Denoiser | None
    quality: Quality
    noise: NoiseKind
    limits: tuple[float, float]
    kind: Any = None
    noise_scale: float = 1.0

    @classmethod
    def of(
        cls,
        prior: Any,
        quality: Quality,
        noise: NoiseKind,
        bounds: Any,
        sigma: Any,
        noise_scale: float,
        non_linear: bool = False,
    ) -> Self:
        """Check the arguments of these names. Counts need ``x ≥ 0``, unless `non_linear`."""
        one_of(quality, "quality", QUALITIES)
        one_of(noise, "noise", NOISE_KINDS)
        kind = sigma if isinstance(sigma, str) else None
        if kind is not None:
            one_of(kind, "A named sigma", KINDS)
        if number(noise_scale, "noise_scale") != 1 and (
            noise == "poisson" or not (sigma is None or kind)
        ):
            raise ValueError("noise_scale scales an estimate of the noise; leave it out, or sigma.")
        if kind and noise == "poisson":
            raise ValueError('noise="poisson" takes a number as sigma; or leave noise out.')
        pair = (None, None) if bounds is None else bounds
        if np.array(pair).shape == (2,):
            lowest = 0.0 if noise == "poisson" and not non_linear else -math.inf
            limits = (
                lowest if pair[0] is None else pair[0],
                math.inf if pair[1] is None else pair[1],
            )
            if limits[0] <= limits[1]:
                denoiser = None if prior is None else as_denoiser(prior)
                return cls(denoiser, quality, noise, limits, kind, float(noise_scale))
        raise ValueError(f"bounds must be (low, high), with None for no limit; not {bounds!r}.")

    def check_noise(self, values: Array, noise: Any) -> None:
        """Refuse a `noise`, or data, that the kind of data term cannot have."""
        if isinstance(noise, NoiseModel):
            if self.noise == "poisson":
                raise ValueError(
                    'A NoiseModel says how the noise grows; leave out noise="poisson".'
                )
        elif (
            self.noise == "poisson" and not np.any(noise) and values.min() < -1e-3 * np.ptp(values)
        ):
            raise ValueError(
                'noise="poisson" needs counts of zero or more; for read noise on top, pass sigma.'
            )

    def stated(self, sigma: Any) -> Any:
        """Return sigma, or None if it is to be estimated."""
        return None if self.kind else sigma

    def limits_for(self, noise: Any, values: Array, is_image: bool = True) -> tuple[Any, Any]:
        """Return the bounds; where the caller set no lower one, that below which `noise` has no light."""
        low, high = self.limits
        if low > -math.inf or not isinstance(noise, NoiseModel):
            return low, high
        if noise.rician:
            return 0.0, high
        # Photons and speckle have no noise without light, so their data never lies below the dark.
        darkest = values.min(tuple(range(values.ndim - 1))).astype(np.float64)
        typical = noise.variance(values.mean(tuple(range(values.ndim - 1)), np.float64))
        if (
            not (is_image or (darkest >= 0).all())
            or not (noise.variance(darkest) < 0.3 * typical).all()
        ):
            return low, high
        return (darkest - np.sqrt(noise.variance(darkest)) if is_image else 0.0), high
