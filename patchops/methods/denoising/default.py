"""The method behind `denoise`: a trained pilot, rounds of group filters, and trained closing rounds.

The cascade knows natural images, and the groups know this image's repetitions. The closing rounds
judge, patch by patch, which of the two to believe.
"""

import math
from dataclasses import replace

from patchops._runtime.checks import Array, one_of
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.denoisers.cascade import PatchCascade
from patchops.denoisers.chain import Chain
from patchops.denoisers.ensemble import SelfEnsemble
from patchops.denoisers.rounds import GroupRounds, Round
from patchops.denoisers.subspace import SpectralSubspace
from patchops.methods import tuned
from patchops.methods.tuned import QUALITIES, Quality
from patchops.operators.channels import turn_to_grey
from patchops.priors.combination import LinearCombinationPrior as Combination
from patchops.priors.local_gaussian import LocalGaussianPrior as Gaussian

# Wider than any patch plus the distance from which matches still count for much.
_HALOS = {"fast": 24, "balanced": 32, "best": 48}


def default_chain(quality: Quality = "balanced") -> Chain:
    """Return the stages that `denoise` runs, to study or to swap.

    Parameters
    ----------
    quality : {"fast", "balanced", "best"}
        As for `denoise`.

    Returns
    -------
    Chain
        For images with a range of about 1, or for any image as the `prior` of `denoise`. It runs on
        more than 8 channels through a `SpectralSubspace`.

    Examples
    --------
    >>> pilot, groups, closing = po.default_chain().stages
    >>> type(groups).__name__
    'GroupRounds'
    """
    one_of(quality, "quality", QUALITIES)
    stages: list[Denoiser] = [Trained(large=quality == "best")]
    if quality != "fast":
        schedules = [_sparse] if quality == "balanced" else [_short, _patient]
        rounds = GroupRounds(
            *schedules,
            noise_kept=tuned.ROUNDS_NOISE_KEPT,
            locality=tuned.ROUNDS_LOCALITY,
            coloured=_short if quality == "balanced" else None,
        )
        stages += [rounds, Trained(closing=True, large=quality == "best")]
    if quality == "best":
        stages[::2] = [SelfEnsemble(stage, 4) for stage in stages[::2]]
    chain = _DefaultChain(stages)
    chain.halo = _HALOS[quality]
    return chain


class _DefaultChain(Chain):
    takes_spectrum = True

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        return SpectralSubspace(Chain(self.stages)).denoise(image, sigma, context)


class Trained(Denoiser):
    """The shipped cascade that suits the data's axes and channels, and its noise.

    With `iterates`, that is the error of a plug-and-play iterate. It is `large` if there is such a one.
    """

    takes_spectrum = any_channels = True

    def __init__(self, closing: bool = False, iterates: bool = False, large: bool = False) -> None:
        super().__init__()
        self._closing, self._iterates, self._large = closing, iterates, large

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Run the joint model on three channels, and the grey one on any other number."""
        if image.ndim == 2:
            if self._closing:  # Signals have no closing rounds, so both results count alike.
                return (context.pilots[-2] + context.pilots[-1]) / 2
            return run(PatchCascade.natural(signal=True), image, sigma, context)
        spectrum, colour = context.spectrum, image.shape[-1] == 3
        volume = image.ndim == 4 and not (spectrum or colour)
        cascade = PatchCascade.natural(
            colour=colour,
            closing=self._closing,
            spectrum=bool(spectrum),
            volume=volume,
            iterates=self._iterates and not spectrum,
            large=self._large and not (spectrum or volume),
        )
        if not colour:
            return cascade.denoise(image, sigma, context)
        # Channels on unlike scales would cost the joint model 3 dB: it expects edges to be grey.
        turn = turn_to_grey(image)
        pilots = tuple(pilot @ turn.T for pilot in context.pilots)
        context = replace(context, pilots=pilots, spectrum=spectrum and spectrum.mixed(turn))
        return cascade.denoise(image @ turn.T, sigma, context) @ turn


def _sizes(sigma: float, channels: int) -> tuple[int, int]:
    """Return a patch's side and a group's size. A lower SNR gets larger ones."""
    doublings = min(max(math.log2(sigma / tuned.ROUNDS_LOW_SNR), 0), 1.5)
    if channels > 1:
        return max(3, min(round(5 + 0.7 * doublings), math.isqrt(150 // channels))), 48
    return round(6 + 2 * doublings), 8 * round(4 + doublings)


def _short(sigma: float, channels: int) -> list[Round]:
    side, count = _sizes(sigma, channels)
    if channels > 1:  # Only a Gaussian over all channels learns how they move together.
        return [Round(Gaussian, side, count, 24, 4), Round(Gaussian, side - 1, 28, 24, 3)]
    return [
        Round(Combination, side + 2, count + 16, 28, 5),
        Round(Gaussian, side, count, 28, 4),
        Round(Gaussian),
    ]


def _sparse(sigma: float, channels: int) -> list[Round]:
    """In grey, references need not overlap: their groups do, and that is enough for the closing rounds."""
    rounds = _short(sigma, channels)
    if channels > 1:
        return rounds
    return [replace(r, stride=r.patch_size or r.stride, search_radius=27) for r in rounds]


def _patient(sigma: float, channels: int) -> list[Round]:
    side = _sizes(sigma, channels)[0]
    if channels > 1:
        return [Round(Gaussian, p, 40, 48, 3) for p in (side, side, side - 1, side - 1)]
    matching = Round(Combination, side, 64, 36, 3, grain=1)
    return [matching, Round(Combination), matching, Round(Gaussian)]
