"""A denoiser, averaged over flips and turns of the image."""

import itertools
from dataclasses import replace
from typing import Any

from patchops._runtime.checks import Array, floating, whole_number
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser, DenoiserContext, run
from patchops.solvers import namespace


class SelfEnsemble(Denoiser):
    """``x ↦ mean_T T⁻¹ D(T x)``, over some of the eight symmetries T of a square.

    A trained denoiser errs a little differently in each orientation, and each moves its grids. They
    are drawn anew at each call, so even one at a time evens out a solver's steps.

    Parameters
    ----------
    denoiser : Denoiser, patch prior or callable
        The denoiser D. It must take an image of any shape.
    count : int
        How many symmetries, up to 8. A volume is turned within its slices; a signal has two.

    Examples
    --------
    >>> shift = lambda image, sigma: np.roll(image, 1)
    >>> po.SelfEnsemble(shift, 2).prox(np.array([0.0, 0.0, 2.0, 0.0, 0.0]), 1.0)
    array([0., 1., 0., 1., 0.])
    """

    takes_spectrum = True

    def __init__(self, denoiser: Any, count: int = 8) -> None:
        super().__init__()
        self.denoiser, self.count = as_denoiser(denoiser), whole_number(count, "count")
        if self.denoiser.halo is None or self.count > 8:
            raise ValueError("SelfEnsemble needs a denoiser for any shape, and a count up to 8.")
        self.halo, self.any_channels = self.denoiser.halo, self.denoiser.any_channels

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Turn the image and its pilots, denoise, and turn back."""
        axes = list(range(image.ndim - 1))[-2:]
        flips = [f for n in range(len(axes) + 1) for f in itertools.combinations(axes, n)]
        turns = list(itertools.product(flips, [False, True][: len(axes)]))

        picks, total = context.rng.permutation(len(turns))[: self.count], 0 * image
        for flip, swap in (turns[pick] for pick in picks):
            inner = replace(context, pilots=tuple(_turned(p, flip, swap) for p in context.pilots))
            if context.spectrum is not None:
                order = [*range(axes[0]), *axes[:: -1 if swap else 1]]
                inner = replace(inner, spectrum=context.spectrum.turned(flip, order))
            result = run(self.denoiser, _turned(image, flip, swap), sigma, inner)
            total = total + namespace(image).flip(
                result.swapaxes(-2, -3) if swap else result, axis=flip
            )
        return total / len(picks)


def _turned(image: Array, flip: tuple[int, ...], swap: bool) -> Array:
    flipped = namespace(image).flip(image, axis=flip)
    return floating(flipped.swapaxes(-2, -3) if swap else flipped)
