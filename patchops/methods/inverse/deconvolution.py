"""The operator and the mask of a blurred image."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from patchops._frontend.holes import solid_bars
from patchops._frontend.outliers import too_sharp
from patchops._frontend.task import Piece
from patchops._runtime.checks import Array
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.problem import BRIGHTEST, LEAST_NOISE, Problem
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.task import InverseTask
from patchops.noise.model import NoiseModel
from patchops.operators.blur import Blur


class Deconvolution(InverseTask):
    """Undoing a blur, and keeping only every `factor`-th pixel of it."""

    suspects = "the kernel"
    kernel_error, keeps_outliers = 0.0, False

    def __init__(self, options: Options, kernel: Array, factor: int, boundary: Any) -> None:
        super().__init__(options, max(kernel.shape))
        self._kernel, self._factor, self._boundary = kernel, factor, boundary
        self.periodic = boundary == "periodic"
        self.keeps_brightness = bool(np.isclose(kernel.sum(), 1))
        self.meets_padding = factor == 1
        self.is_blurred = factor == 1 and len(np.flatnonzero(kernel)) > 1

    def on_part(self) -> InverseTask:
        """Return the task for a part, which does not wrap around on itself."""
        part = copy.copy(self)
        if self.periodic and self.shape is None:
            part._boundary, part.periodic = "unknown", False
        return part

    def operator(self, shape: tuple[int, ...]) -> tuple[Blur, tuple[slice, ...]]:
        """Return the blur. If the boundary is unknown, its unknown has a margin."""
        kernel, factor, sides = self._kernel, self._factor, self._factor * np.array(shape[:-1])
        if self._boundary != "unknown":
            return Blur(shape, kernel, boundary=self._boundary, channel_axis=-1), ()
        # The unknown is everything that the data's pixels saw, and at least the frame itself.
        reach = np.array(
            [((k - 1) // 2 - (factor - 1) // 2, k // 2 - factor // 2) for k in kernel.shape]
        )
        kernel, margins = np.pad(kernel, (-reach).clip(0)[:, ::-1]), reach.clip(0)
        picture = tuple(map(slice, margins[:, 0], margins[:, 0] + sides))
        dims = (*(sides + margins.sum(1)), shape[-1])
        return Blur(dims, kernel, boundary="valid", factor=factor, channel_axis=-1), picture

    def kept(self, piece: Piece, problem: Problem) -> Any:
        """Return any bars around the picture, and the outliers if they are to stay."""
        if self.keeps_outliers:
            return np.logical_not(problem.likelihood.known)
        return self._factor == 1 and solid_bars(piece.pixels)

    def likelihood(self, piece: Piece) -> Likelihood:
        """Leave out the pixels that are sharper than the kernel allows."""
        data = super().likelihood(piece)
        if self.kernel_error:
            data = replace(data, noise=_with_more(data.noise, self.kernel_error * piece.scale.span))
        if self._factor > 1 or self.options.robust or not self.keeps_brightness:
            return data
        pixels = piece.scale.without_outliers(piece.pixels, BRIGHTEST)
        smooth = scipy.ndimage.uniform_filter(pixels, 5, axes=range(pixels.ndim - 1))
        variances = (
            replace(data, values=pixels).variance(smooth) + (LEAST_NOISE * piece.scale.spans) ** 2
        )
        outliers = too_sharp(pixels, self._kernel, np.sqrt(variances)) | solid_bars(pixels)
        return replace(data, known=data.known & ~outliers) if outliers.any() else data


def _with_more(noise: Any, deviation: float) -> Any:
    if isinstance(noise, NoiseModel):
        return replace(noise, offset=noise.offset + deviation**2)
    return (noise**2 + deviation**2) ** 0.5
