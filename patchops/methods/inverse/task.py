"""The front end's task for a problem whose data is an image: `deblur`, `inpaint` and `upscale`."""

from typing import Any

import numpy as np

from patchops._frontend.task import Piece, Task
from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser
from patchops.formulations.arguments import check_counts
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.problem import Problem
from patchops.formulations.scale import Scale, result_dtype
from patchops.formulations.weight import Risk
from patchops.methods.inverse.building import estimated_noise, measured_scale, prepared
from patchops.methods.inverse.diagnosis import check_fit
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.reconstruction import callers_picture, reconstruct, risk_of


class InverseTask(Task):
    """A subclass gives an operator, which has a `reach`, and may leave more pixels out.

    `suspects` is what to blame, besides sigma, if the result does not explain the data.
    """

    knows_holes = keeps_brightness = True
    is_blurred = False
    suspects = "the mask"

    def __init__(self, options: Options, reach: int = 0) -> None:
        self.options, denoiser = options, options.denoiser or Denoiser()
        self.halo, self.shape = denoiser.halo and denoiser.halo + reach, denoiser.shape

    def operator(self, shape: tuple[int, ...]) -> tuple[Any, tuple[slice, ...]]:
        """Return A for data of this shape, and the part of its unknown that is no margin."""
        return None, ()

    def likelihood(self, piece: Piece) -> Likelihood:
        """Return that of the piece's known pixels."""
        known = True if piece.missing is None else ~piece.missing
        return Likelihood(piece.pixels, piece.noise, known, self.options.noise)

    def kept(self, piece: Piece, problem: Problem) -> Any:
        """Return which pixels of the result keep the data's values."""
        return False

    def problem(self, piece: Piece) -> Problem:
        """Return the piece's problem in unit scale."""
        A, picture = self.operator(piece.pixels.shape)
        blank = np.zeros(piece.pixels.shape if A is None else A.dims, np.float32)
        problem = Problem(self.likelihood(piece), A, blank, -1, piece.channel_axis, picture)
        return prepared(problem, self.options, piece.scale if self.keeps_brightness else None)

    def estimate(self, pixels: Array) -> Any:
        """Return a model; photon counts need none."""
        if self.options.noise == "poisson":
            return 0.0
        return estimated_noise(pixels, self.options, self.is_blurred)

    def measure(self, pixels: Array, noise: Any, data_range: float | None) -> Scale:
        """Return the scale of all pieces."""
        check_counts(self.options.noise, pixels, noise)
        return measured_scale(pixels, noise, self.options, data_range)

    def restore(self, piece: Piece, weight: float) -> Array:
        """Solve, and return to the caller's units and bounds."""
        problem = self.problem(piece)
        u = reconstruct(problem, self.options, weight)
        check_fit(problem, u, self.suspects, self.options.denoiser is not None or weight != 1)
        image: Array = callers_picture(problem, u).astype(result_dtype(piece.pixels))
        if np.any(kept := self.kept(piece, problem)):
            np.copyto(image, piece.pixels, "unsafe", kept)
        return image

    def risk(self, piece: Piece) -> Risk:
        """Return the risk of the piece's problem."""
        return risk_of(self.problem(piece), self.options)
