"""What `deblur`, `inpaint` and `upscale` share: their data is itself an image."""

import abc
import logging
from typing import Any

import scipy.ndimage

from patchops._frontend.channel_scale import ChannelScale
from patchops._frontend.scale import Scale, result_dtype
from patchops._frontend.task import Piece, Task
from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser
from patchops.formulations.measurements import Measurements
from patchops.formulations.weight import Risk
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import BRIGHTEST, Problem
from patchops.methods.inverse.risk import inverse_risk
from patchops.methods.inverse.solution import checked_solution
from patchops.noise.estimation import noise_model
from patchops.noise.model import NoiseModel

# The SNR is low if the noise passes this share of the range.
_LOW_SNR = 0.25


def robust_start(values: Array) -> Array:
    """Return a start without outliers. The prior would take any that it met for detail, and keep them."""
    return scipy.ndimage.median_filter(
        values, 5 if values.ndim == 2 else 3, axes=range(values.ndim - 1)
    )


class InverseTask(Task):
    """A subclass says what problem to build from a piece, and how far its operator will `reach`.

    `suspects` is what to blame, besides sigma, if the result does not explain the data.
    """

    knows_holes = True
    is_blurred = False
    suspects = "the mask"

    def __init__(self, options: Options, reach: int = 0) -> None:
        self.options, denoiser = options, options.denoiser or Denoiser()
        self.halo, self.shape = denoiser.halo and denoiser.halo + reach, denoiser.shape

    @abc.abstractmethod
    def problem(self, piece: Piece) -> Problem:
        """Return the piece's problem in unit scale."""

    def estimate(self, pixels: Array) -> Any:
        """Return a model, scaled as the caller asked; photon counts need none."""
        if self.options.noise == "poisson":
            return 0.0
        model = noise_model(pixels, self.options.kind, self.is_blurred).scaled(
            self.options.noise_scale
        )
        logging.getLogger("patchops").info("estimated %s", model)
        return model

    def measure(self, pixels: Array, noise: Any, data_range: float | None) -> ChannelScale:
        """Give unlike channels their own scales, unless the prior is for the image's own values."""
        self.options.check_noise(pixels, noise)
        shared = Scale.of(pixels, noise, data_range)
        counted = NoiseModel(gain=1) if self.options.noise == "poisson" else noise
        if (
            isinstance(counted, NoiseModel)
            and counted.sigma(shared.centre).min() > _LOW_SNR * shared.span
        ):
            # At a photon or two a pixel, the range of the data is that of its noise.
            width = 2.0 if pixels.ndim > 2 else 8.0
            pixels = scipy.ndimage.gaussian_filter(
                pixels.astype(float), width, axes=range(pixels.ndim - 1)
            )
            noise = counted.scaled(0.25)
            shared = Scale.of(pixels, noise, data_range)
        return ChannelScale.of(shared, None if self.halo is None else pixels, noise)

    def measurements(self, piece: Piece) -> Measurements:
        """Return the piece's pixels as the data."""
        scale, known = piece.scale, True if piece.missing is None else ~piece.missing
        values = scale.to_unit(piece.pixels, BRIGHTEST)
        units = (
            (scale.centres, scale.spans)
            if len(scale.spans) > 1
            else (scale.centres[0], scale.spans[0])
        )
        return Measurements(values, piece.noise, *units, known, self.options.noise)

    def limits(self, piece: Piece) -> tuple[Any, Any]:
        """Return the bounds on the image."""
        return self.options.limits_for(piece.noise, piece.pixels)

    def restore(self, piece: Piece, weight: float) -> Array:
        """Solve, and return to the caller's units and bounds."""
        problem = self.problem(piece)
        image = checked_solution(problem, self.options, weight, self.suspects)
        return image.astype(result_dtype(piece.pixels))

    def risk(self, piece: Piece) -> Risk:
        """Return the risk of the piece's problem."""
        return inverse_risk(self.problem(piece), self.options)
