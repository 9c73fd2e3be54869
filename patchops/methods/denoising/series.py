"""The method behind ``denoise(..., time_axis=)``.

Video is served by patches that span frames and groups that follow the motion. A series that changes in
contrast but not in place is served by its local low rank. At a cut, each frame is best alone. A risk
estimate weighs them all, place by place.
"""

import copy
from dataclasses import replace

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.cascade import PatchCascade
from patchops.denoisers.local_subspace import LocalSubspace
from patchops.denoisers.rounds import GroupRounds, Round
from patchops.formulations.weight import PROBE_SEED
from patchops.methods import tuned
from patchops.methods.denoising.blending import least_risk_blend
from patchops.methods.denoising.default import Trained, default_chain
from patchops.methods.tuned import Quality
from patchops.noise.drawing import stationary_noise
from patchops.operators.spectrum import correlation_area
from patchops.priors.combination import LinearCombinationPrior as Combination
from patchops.priors.local_gaussian import LocalGaussianPrior as Gaussian

_ROUNDS = {
    "fast": [Round(Combination, 7, 32, 16, 7)],
    "balanced": [
        Round(Combination, 9, 56, 25, 6),
        Round(Combination),
        Round(Combination, 7, 56, 25, 6),
        Round(Combination),
        Round(Gaussian, 6, 48, 25, 5),
    ],
    "best": [
        Round(Combination, 9, 64, 36, 4),
        Round(Combination),
        Round(Combination, 7, 64, 36, 3),
        Round(Combination),
        Round(Gaussian, 5, 64, 36, 3),
    ],
}


class SeriesDenoiser(Denoiser):
    """Denoises a series of signals, images or volumes, with time first."""

    takes_spectrum = any_channels = True
    halo = 24

    def __init__(self, quality: Quality) -> None:
        super().__init__()
        self._quality = quality
        self._subspace = LocalSubspace(default_chain("balanced" if quality == "best" else "fast"))
        # Where a block's rank is high, the estimates that follow the motion win.
        self._low_rank = LocalSubspace(self._subspace._denoiser, 1.0 if quality == "best" else 0.2)

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Blend the estimates of images. Other frames have only their low rank."""
        # A change of frame rate repeats frames, with their noise.
        new = np.append(True, np.any(image[1:] != image[:-1], tuple(range(1, image.ndim))))
        if not new.all():
            return self.denoise(image[new], sigma, context)[np.cumsum(new) - 1]
        spectrum = context.spectrum
        if spectrum is not None and spectrum.ndim == image.ndim - 1:
            spectrum = spectrum.sliced(0)
        of_frame = replace(context, spectrum=spectrum, series=False)
        if len(image) == 1:
            return run(default_chain(self._quality), image[0], sigma, of_frame)[None]
        # A false event is made of noise, so a matched filter meets that where it is strong.
        matched = sigma * correlation_area(spectrum) ** 0.5
        if image.ndim != 4:
            return _with_events(image, run(self._subspace, image, sigma, of_frame), matched)
        probe = sigma * stationary_noise(
            context.spectrum, image.shape, np.random.default_rng(PROBE_SEED)
        )

        def estimates(noisy: Array) -> list[Array]:
            same = replace(context, rng=copy.deepcopy(context.rng))  # Both runs get one jitter.
            cascade = Trained() if spectrum else PatchCascade.natural(video=True)
            pilot = run(cascade, noisy, sigma, same)
            groups = run(
                GroupRounds(_ROUNDS[self._quality]), noisy, sigma, replace(same, pilots=(pilot,))
            )
            found = [pilot, groups, run(self._low_rank, noisy, sigma, of_frame)]
            if self._quality != "fast":
                found.append(np.stack([run(Trained(), frame, sigma, of_frame) for frame in noisy]))
            return found

        blend = least_risk_blend(estimates, image, probe.astype(image.dtype))
        return _with_events(image, blend, matched)


def _with_events(noisy: Array, estimate: Array, sigma: float) -> Array:
    """Fit the height of whatever stands out from the frames before and after it to the data again.

    Every denoiser shrinks such a thing toward its neighbours, and people measure its height.
    """
    padded = np.concatenate([estimate[1:2], estimate, estimate[-2:-1]])
    before, after = padded[:-2], padded[2:]
    events = estimate - estimate.clip(np.minimum(before, after), np.maximum(before, after))
    space = range(1, noisy.ndim - 1)
    side = round(tuned.SERIES_EVENT_PIXELS ** (1 / len(space))) | 1
    products, energies = (
        scipy.ndimage.uniform_filter((events * other).sum(-1, keepdims=True), side, axes=space)
        * (side ** len(space) / sigma**2)
        for other in (noisy - estimate, events)
    )
    energies = energies.clip(1e-6)
    # A matched filter must show both that there is an event, and that its height is wrong.
    event, error = (products + energies) ** 2 / energies, products**2 / energies
    gains = products / energies / (1 + (tuned.SERIES_EVENT_SCORE**2 / event.clip(1e-3)) ** 4)
    gains /= 1 + (tuned.SERIES_ERROR_SCORE**2 / error.clip(1e-3)) ** 2
    return estimate + gains * events
