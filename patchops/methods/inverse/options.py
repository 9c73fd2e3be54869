"""The choices that every inverse problem shares."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import one_of
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser
from patchops.formulations.data_terms import NOISE_KINDS, NoiseKind
from patchops.methods.tuned import QUALITIES, Quality


@dataclass(frozen=True)
class Options:
    """A caller's prior, if any, and choices. `limits` are in the caller's units, infinite for none."""

    denoiser: Denoiser | None
    quality: Quality
    noise: NoiseKind
    limits: tuple[float, float]

    @classmethod
    def of(cls, prior: Any, quality: Quality, noise: NoiseKind, bounds: Any) -> Self:
        """Check the arguments of these names. Counts cannot be negative."""
        one_of(quality, "quality", QUALITIES)
        one_of(noise, "noise", NOISE_KINDS)
        pair = (None, None) if bounds is None else bounds
        if np.array(pair).shape == (2,):
            lowest = 0.0 if noise == "poisson" else -math.inf
            limits = (
                lowest if pair[0] is None else pair[0],
                math.inf if pair[1] is None else pair[1],
            )
            if limits[0] <= limits[1]:
                return cls(None if prior is None else as_denoiser(prior), quality, noise, limits)
        raise ValueError(f"bounds must be (low, high), with None for no limit; not {bounds!r}.")
