"""Denoisers in a row, each guided by the results before it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from patchops._runtime.checks import Array
from patchops.denoisers.adapters import as_denoiser
from patchops.denoisers.base import Denoiser, DenoiserContext, run


class Chain(Denoiser):
    """``x_k = stage_k(y, σ; pilot x_{k-1})``: each stage denoises the same image, with a pilot.

    Parameters
    ----------
    stages : iterable
        Each is anything that `denoise` takes as `prior`. A `Denoiser` finds the earlier results in
        its context, and a function gets the last one if it has a parameter named ``pilot``. A patch
        prior takes no pilot, so it belongs first.

    Attributes
    ----------
    stages : tuple of Denoiser

    Examples
    --------
    Replace the first stage of `denoise`:

    >>> stages = [po.TransformPrior((8, 8), 4.0, exponent=0), *po.default_chain().stages[1:]]
    >>> noisy = np.random.default_rng(0).standard_normal((32, 32))
    >>> bool(po.denoise(noisy, 1.0, prior=po.Chain(stages)).std() < 0.3)
    True
    """

    takes_spectrum = True

    def __init__(self, stages: Iterable[Any]) -> None:
        super().__init__()
        self.stages = tuple(map(as_denoiser, stages))
        if not self.stages:
            raise ValueError("stages is empty; pass at least one denoiser.")
        halos = [stage.halo for stage in self.stages]
        # Influence fades far sooner than the stages' reaches add up.
        self.halo = None if None in halos else max(halo or 0 for halo in halos)
        self.any_channels = all(stage.any_channels for stage in self.stages)
        self.shape = next((stage.shape for stage in self.stages if stage.shape), None)

    def denoise(self, image: Array, sigma: float, context: DenoiserContext) -> Array:
        """Return the last stage's result."""
        for stage in self.stages:
            result = run(stage, image, sigma, context)
            context = replace(context, pilots=(*context.pilots, result))
        return result
