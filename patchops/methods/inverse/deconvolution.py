"""A blurred image as an inverse problem: its margins, its noise and its outliers."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from patchops._frontend.holes import nearest_known
from patchops._frontend.outliers import too_sharp
from patchops._frontend.task import Piece
from patchops._runtime.checks import Array
from patchops.formulations.measurements import Measurements
from patchops.methods.inverse.highlights import with_highlights
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.task import InverseTask, robust_start
from patchops.operators.blur import Blur


class Deconvolution(InverseTask):
    """Undoing a blur, and keeping only every `factor`-th pixel of it."""

    def __init__(
        self,
        options: Options,
        kernel: Array,
        factor: int,
        boundary: Any,
        keeps_outliers: bool = False,
    ) -> None:
        super().__init__(options, max(kernel.shape))
        self._kernel, self._factor, self._boundary = kernel, factor, boundary
        self._keeps_outliers = keeps_outliers
        self.periodic, self.meets_padding = boundary == "periodic", factor == 1
        self.suspects, self.is_blurred = "the kernel", factor == 1

    def on_part(self) -> InverseTask:
        """Return the task for a part, which does not wrap around on itself."""
        if self.periodic and self.shape is None:
            return Deconvolution(
                self.options, self._kernel, self._factor, "unknown", self._keeps_outliers
            )
        return self

    def restore(self, piece: Piece, weight: float) -> Array:
        """Solve. Outliers that are to be kept take no part in that, and are put back."""
        result = super().restore(piece, weight)
        if self._keeps_outliers:
            np.copyto(result, piece.pixels, "unsafe", self._outliers(self.measurements(piece)))
        return result

    def _outliers(self, data: Measurements) -> Array:
        smooth = scipy.ndimage.uniform_filter(data.values, 5, axes=range(data.values.ndim - 1))
        return too_sharp(data.values, self._kernel, np.sqrt(data.variance(smooth) + 1e-6))

    def problem(self, piece: Piece) -> Problem:
        """Return the problem, with a margin if the boundary is unknown."""
        kernel, factor, boundary = self._kernel, self._factor, self._boundary
        data, limits = self.measurements(piece), self.limits(piece)
        start = data.values
        if (
            factor == 1
            and data.kind in ("gaussian", "poisson")
            and (outliers := self._outliers(data)).any()
        ):
            start = nearest_known(start, outliers)
            data = replace(data, values=start, known=data.known & ~outliers)
        if data.kind in ("l1", "huber"):
            start = robust_start(start)
        elif not data.is_fixed:  # The first weights come from the start, so it must not be noise.
            start = scipy.ndimage.gaussian_filter(start, 1.0, axes=range(start.ndim - 1))
        if factor > 1:
            zoom = [factor] * kernel.ndim + [1]
            start = scipy.ndimage.zoom(start, zoom, order=1, mode="nearest", grid_mode=True)
        picture: tuple[slice, ...] = ()
        if boundary == "unknown":
            # The unknown is everything that the data's pixels saw, and at least the frame itself.
            reach = np.array(
                [((k - 1) // 2 - (factor - 1) // 2, k // 2 - factor // 2) for k in kernel.shape]
            )
            kernel, margins = np.pad(kernel, (-reach).clip(0)[:, ::-1]), reach.clip(0)
            sides = zip(margins[:, 0], start.shape[:-1], strict=True)
            picture = tuple(slice(before, before + n) for before, n in sides)
            start, boundary = np.pad(start, [*margins, (0, 0)], "edge"), "valid"
        A = Blur(start.shape, kernel, boundary=boundary, factor=factor, channel_axis=-1)
        problem = Problem(data, A, start, piece.scale, limits, piece.channel_axis, picture=picture)
        if data.kind in ("l1", "huber"):  # There a peak that the fit misses is an outlier.
            return problem
        return with_highlights(problem, A)
