"""The choices that every inverse problem shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array, number, one_of
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser
from patchops.formulations.distributions import NoiseKind, as_distribution
from patchops.methods.tuned import QUALITIES, Quality
from patchops.noise.model import KINDS, NoiseModel


@dataclass(frozen=True)
class Options:
    """A caller's prior, if any, and choices. `limits` are in the caller's units, infinite for none.

    `kind` and `noise_scale` steer an estimate of the noise. `solver` and `terms` are `plug_and_play`'s.
    """

    denoiser: Denoiser | None
    quality: Quality
    noise: NoiseKind
    limits: tuple[float, float]
    kind: Any = None
    noise_scale: float = 1.0
    solver: Any = None
    terms: Sequence[Any] = ()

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
        as_distribution(noise)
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

    @property
    def robust(self) -> bool:
        """Whether the likelihood allows for outliers."""
        return as_distribution(self.noise).robust

    @property
    def scales_channels(self) -> bool:
        """Whether unlike channels may get their own scales, as they may unless a part is for all."""
        if self.terms or getattr(self.solver, "rho", None) is not None:
            return False
        return self.denoiser is None or self.denoiser.halo is not None

    def stated(self, sigma: Any) -> Any:
        """Return sigma, or None if it is to be estimated."""
        return None if self.kind else sigma

    def limits_for(self, noise: Any, values: Array, response: float | None) -> tuple[Any, Any]:
        """Return the bounds; where the caller set no lower one, that below which `noise` has no light.

        If the `values` are an image, `response` is their gain.
        """
        (low, high), space = self.limits, tuple(range(values.ndim - 1))
        if low > -math.inf or not isinstance(noise, NoiseModel):
            return low, high
        if noise.rician:
            return 0.0, high
        # Photons and speckle have no noise without light, so their data never lies below the dark.
        darkest = values.min(space).astype(np.float64)
        variances = noise.variance(darkest)
        if not (variances < 0.3 * noise.variance(values.mean(space, np.float64))).all():
            return low, high
        if response is None or response < 0:
            return 0.0 if (darkest >= 0).all() else low, high
        return (darkest - np.sqrt(variances)) / response, high
