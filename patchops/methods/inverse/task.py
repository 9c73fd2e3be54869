"""What `deblur`, `inpaint` and `upscale` share: their data is itself an image."""

import abc
from typing import Any

import numpy as np

from patchops._frame.scale import result_dtype
from patchops._frame.task import Piece, Task
from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser
from patchops.formulations.weight import Risk
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.reconstruction import reconstruct
from patchops.methods.inverse.risk import inverse_risk
from patchops.noise.level import estimate_sigma
from patchops.noise.model import NoiseModel


class InverseTask(Task):
    """A subclass says what problem a piece poses, and how far its operator will `reach`."""

    def __init__(self, options: Options, reach: int = 0) -> None:
        self.options, denoiser = options, options.denoiser or Denoiser()
        self.halo, self.shape = denoiser.halo and denoiser.halo + reach, denoiser.shape

    @abc.abstractmethod
    def problem(self, piece: Piece) -> Problem:
        """Return the piece's problem in unit scale."""

    def estimate(self, pixels: Array) -> Any:
        """Return the level of white noise."""
        return 0.0 if self.options.noise == "poisson" else estimate_sigma(pixels, channel_axis=-1)

    def restore(self, piece: Piece, weight: float) -> Array:
        """Solve, and return to the caller's units and bounds."""
        problem = self.problem(piece)
        unit = reconstruct(problem, self.options, weight)[problem.picture]
        image = unit * np.float64(piece.scale.span) + piece.scale.centre
        return image.clip(*self.options.limits).astype(result_dtype(piece.pixels))

    def risk(self, piece: Piece) -> Risk:
        """Return the risk of the piece's problem."""
        return inverse_risk(self.problem(piece), self.options)


def unit_levels(piece: Piece) -> Any:
    """Return the piece's sigma in unit scale."""
    if isinstance(piece.noise, NoiseModel):
        raise TypeError(
            'Only denoising takes a NoiseModel; pass a number, a map, or noise="poisson".'
        )
    return piece.noise / piece.scale.span
