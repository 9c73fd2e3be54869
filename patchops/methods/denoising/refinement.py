"""The method behind `denoise`: EPLL as a pilot, then rounds of group filters.

The mixture knows natural images, and the groups know this image's repetitions. As in LIChI
(Herbreteau and Kervrann), each round filters an iterate z that keeps a falling share of the noise,
with the last round's result as its pilot.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.ndimage

from patchops._frame.denoising import Denoiser
from patchops._runtime import threads
from patchops._runtime.checks import Array, one_of
from patchops.denoisers.averaging import PatchAverage
from patchops.denoisers.grouping import Grouping
from patchops.methods.denoising.epll import FAST, TUNED, unit_epll
from patchops.methods.denoising.nlm import NlmOptions, unit_nlm
from patchops.priors.combination import LinearCombinationPrior as Combination
from patchops.priors.local_gaussian import LocalGaussianPrior as Gaussian

Quality: TypeAlias = Literal["fast", "balanced", "best"]

# Wider than any patch plus the distance from which matches still count for much.
HALOS = {"fast": 16, "balanced": 32, "best": 48}
_PILOT_SHARE = 0.08
# Round m of M leaves this, times 1 - m / M, of the noise for the later ones.
_NOISE_KEPT = 0.85
_WINDOW_PIXELS = 170


class Round(NamedTuple):
    """A group prior, and how to match its groups; None keeps the last round's.

    Matching looks at ``x + grain · (z - x)``. On x alone it would confirm the pilot's mistakes.
    """

    Prior: type[Combination] | type[Gaussian]
    grouping: Grouping | None = None
    grain: float = 0.5


def quality_denoiser(quality: Quality) -> Denoiser:
    """Return the method of this quality, ready for a caller's image."""
    one_of(quality, "quality", HALOS)
    return Denoiser(lambda noisy, sigma: unit_denoise(noisy, sigma, quality), 8, HALOS[quality])


def unit_denoise(noisy: Array, sigma: float, quality: Quality) -> Array:
    """Denoise an image in unit scale."""
    if noisy.ndim == 2:  # The shipped mixture knows nothing of signals.
        pilot = unit_nlm(noisy, sigma, NlmOptions())
    else:
        pilot = unit_epll(noisy, sigma, TUNED if quality == "best" else FAST)
    if quality == "fast":
        return pilot
    rng = np.random.default_rng(0)
    results = [
        refine(noisy, sigma, pilot, chain, rng)
        for chain in _chains(quality, sigma, noisy.shape[-1])
    ]
    return pilot + (1 - _PILOT_SHARE) * (sum(results) / len(results) - pilot)


def refine(
    noisy: Array, sigma: float, pilot: Array, chain: list[Round], rng: np.random.Generator
) -> Array:
    """Run a chain of rounds. `share` maps how much of the noise's deviation z still holds."""
    x, z, share = pilot, noisy, np.ones_like(noisy)
    for done, (Prior, grouping, grain) in enumerate(threads.tracked(chain, "rounds"), 1):
        if grouping is not None:
            G = grouping.match(x + grain * (z - x), rng, locality=1e-4 * sigma**2)
        prior = Prior(G, pilot=x)._in_uneven_noise(share**2)
        x = PatchAverage(prior, G, weighted=True, taper=1.0).prox(z, sigma**2)
        if kept := _NOISE_KEPT * (1 - done / len(chain)):
            z = x + np.minimum(kept / share, 1) * (z - x)
            share = np.broadcast_to((1 - _local_rms(noisy - z) / sigma).clip(0.8 * kept), z.shape)
    return x


def _local_rms(values: Array) -> Array:
    energy = np.einsum("...c,...c->...", values, values) / values.shape[-1]
    side = round(_WINDOW_PIXELS ** (1 / energy.ndim))
    return np.sqrt(scipy.ndimage.uniform_filter(energy, side).clip(0))[..., None]


def _chains(quality: Quality, sigma: float, channels: int) -> list[list[Round]]:
    """Return the chains whose results are averaged. Louder noise gets larger patches."""
    loudness = min(max(math.log2(sigma / 0.11), 0), 1.5)
    if channels > 1:
        # Only a Gaussian over all channels learns how they move together.
        side = max(3, min(round(5 + 0.7 * loudness), math.isqrt(150 // channels)))
        if quality == "balanced":
            return [
                [
                    Round(Gaussian, Grouping(side, 48, 24, 4)),
                    Round(Gaussian, Grouping(side - 1, 28, 24, 3)),
                ]
            ]
        return [
            [
                Round(Gaussian, Grouping(p, count, 48, 3))
                for p in (first, first, first - 1, first - 1)
            ]
            for first, count in ((side, 40), (side + 1, 64))
        ]

    side, count = round(6 + 2 * loudness), 8 * round(4 + loudness)
    short = [
        Round(Combination, Grouping(side + 1, count + 16, 28, 4)),
        Round(Gaussian, Grouping(side, count, 28, 4)),
        Round(Gaussian, Grouping(side - 1, count - 4, 28, 3)),
    ]
    if quality == "balanced":
        return [short]

    patient, broad = [], []
    for closing in (Combination, Gaussian) * 2:
        patient += [Round(Combination, Grouping(side, 64, 36, 3), grain=1), Round(closing)]
    for growth in (3, 2, 1):
        broad += [Round(Combination, Grouping(side + growth, 64, 48, 4), grain=1), Round(Gaussian)]
    return [patient, broad, [step._replace(grain=0) for step in short]]
