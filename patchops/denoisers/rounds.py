"""Rounds of group filters, each with the last result as its pilot."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from patchops._runtime import threads
from patchops._runtime.arrays import mirrored
from patchops._runtime.checks import Array, number, whole_number
from patchops.denoisers.averaging import PatchAverage
from patchops.denoisers.base import Denoiser, DenoiserContext, whitened
from patchops.operators.boxes import box_sums
from patchops.operators.grouping import Grouping
from patchops.operators.motion import estimate_motion
from patchops.priors.base import PatchPrior
from patchops.solvers import detached, namespace, plain

# The noise that is left is measured over this many pixels.
_WINDOW_PIXELS = 170
# About the noise that a pilot keeps, on the coarse grids where motion is found.
_MOTION_COST = 1e-3


@dataclass(frozen=True)
class Round:
    """One round of `GroupRounds`: a group prior, and how its groups are matched.

    Parameters
    ----------
    prior : callable
        Builds the prior as ``prior(G, pilot=pilot)``, as the class of a `GroupPrior` does. Both
        have their channels last, and the units that the denoiser gets.
    patch_size : int, optional
        Pixels a side. Without it, the round keeps the last round's groups.
    group_size, search_radius, stride : int
        As for `GroupExtraction`. These sizes are for images; signals and volumes get patches and
        windows of like content.
    grain : float
        Matching looks at ``x + grain · (z - x)``. On the pilot x alone it would confirm the pilot's
        mistakes.

    Examples
    --------
    >>> po.Round(po.LocalGaussianPrior, 6, 32).stride
    4
    """

    prior: Callable[..., PatchPrior]
    patch_size: int | None = None
    group_size: int = 32
    search_radius: int = 24
    stride: int = 4
    _: KW_ONLY
    grain: float = 0.5

    def __post_init__(self) -> None:
        if isinstance(self.prior, PatchPrior) or not callable(self.prior):
            raise TypeError("A round builds its own prior: pass the class, not an instance.")
        for name in ("group_size", "search_radius", "stride"):
            whole_number(getattr(self, name), name)
        number(self.grain, "grain", allow_zero=True)


Schedule: TypeAlias = Sequence[Round] | Callable[[float, int], Sequence[Round]]


class GroupRounds(Denoiser):
    """Refine a pilot by filtering groups of similar patches, round after round.

    As in LIChI (Herbreteau and Kervrann, 2024), round m of M filters an iterate z that starts at y.
    Its result x is the next pilot, and z moves toward x until it holds the share
    ``noise_kept · (1 - m / M)`` of the noise. A map tracks how much is left at each place.
    Coloured noise is matched and shrunk in the whitened image, where distances are Mahalanobis'.
    In a series, patches span two frames, and the search follows the pilot's motion.

    Parameters
    ----------
    *schedules : sequence of Round, or callable
        The rounds; or a function of sigma and the number of channels that returns them. The
        results of several schedules are averaged.
    noise_kept : float
        See above; below 1.
    locality : float
        As for `GroupExtraction`, over σ².
    coloured : sequence of Round, or callable, optional
        The schedule for coloured noise, in place of `schedules`. Neighbouring pixels share such
        noise, so it gains more from a short stride than white noise does.

    Examples
    --------
    >>> chain = po.Chain([po.nlm, po.GroupRounds([po.Round(po.LocalGaussianPrior, 5)])])
    >>> noisy = np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(chain.prox(noisy, 1.0).std() < 0.2)
    True
    """

    takes_spectrum = any_channels = True

    def __init__(
        self,
        *schedules: Schedule,
        noise_kept: float = 0.85,
        locality: float = 1e-4,
        coloured: Schedule | None = None,
    ) -> None:
        super().__init__()
        if not schedules or any(isinstance(each, Round) for each in (*schedules, coloured)):
            raise TypeError("GroupRounds needs a list of rounds: GroupRounds([Round(...), ...]).")
        self.schedules, self.coloured = schedules, coloured
        self.noise_kept = number(noise_kept, "noise_kept", allow_zero=True)
        self.locality = number(locality, "locality", allow_zero=True)
        if self.noise_kept >= 1:
            raise ValueError(f"noise_kept must be below 1, not {noise_kept}.")

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Run each schedule from the context's last pilot."""
        if not context.pilots:
            raise ValueError("GroupRounds needs a pilot; put it after another stage of a Chain.")
        if context.spectrum is not None:
            rounds = copy.copy(self)
            rounds.schedules = self.schedules if self.coloured is None else (self.coloured,)
            return whitened(rounds, image, sigma, replace(context, pilots=context.pilots[-1:]))
        pilot = context.pilots[-1]
        motion = None
        if context.series and image.ndim == 4 and len(image) > 1:
            motion = estimate_motion(detached(pilot).mean(-1), _MOTION_COST * plain(sigma) ** 2)
        total: Any = sum(
            self._refine(image, sigma, pilot, schedule, context.rng, motion)
            for schedule in self.schedules
        )
        return total / len(self.schedules)

    def _refine(
        self,
        noisy: Array,
        sigma: float,
        x: Array,
        schedule: Schedule,
        rng: np.random.Generator,
        motion: Array | None,
    ) -> Array:
        rounds = schedule(plain(sigma), noisy.shape[-1]) if callable(schedule) else schedule
        if not rounds or rounds[0].patch_size is None:
            raise ValueError("The first round must match groups: give it a patch_size.")
        z, share = noisy, None  # How much of the noise's deviation z still holds, as a map.
        for done, step in enumerate(threads.tracked(rounds, "rounds"), 1):
            if step.patch_size is not None:
                sizes = Grouping(step.patch_size, step.group_size, step.search_radius, step.stride)
                G = sizes.match(
                    x + step.grain * (z - x), rng, self.locality * plain(sigma) ** 2, motion
                )
            variances = None if share is None else share**2
            prior = step.prior(G, pilot=x)
            x = PatchAverage(prior, G, weighted=True, taper=1.0, variances=variances).prox(
                z, sigma**2
            )
            if kept := self.noise_kept * (1 - done / len(rounds)):
                z = x + (kept if share is None else (kept / share).clip(None, 1)) * (z - x)
                left = (1 - _local_rms(noisy - z) / sigma).clip(0.8 * kept)
                share = namespace(z).broadcast_to(left, z.shape)
        return x


def _local_rms(values: Array) -> Array:
    energy = namespace(values).einsum("...c,...c->...", values, values) / values.shape[-1]
    side = round(_WINDOW_PIXELS ** (1 / energy.ndim))
    padded = mirrored(energy, [(side // 2, (side - 1) // 2)] * energy.ndim)
    return (box_sums(padded, (side,) * energy.ndim) / side**energy.ndim + 1e-30)[..., None] ** 0.5
