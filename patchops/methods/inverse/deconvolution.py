"""A blurred image as an inverse problem: its margins, its noise and its outliers."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from patchops._frame.holes import nearest_known
from patchops._frame.task import Piece
from patchops._runtime.checks import Array
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.task import InverseTask
from patchops.noise.outliers import too_sharp
from patchops.operators.blur import Blur

# An image whose peak is this many ranges above the rest is of bright points on a dark ground. Such a
# point is known only to the second number, since no kernel is exact.
_STARRY, _STAR_SLACK = 2.0, 0.03
_GATHERING_STEPS = 60


class Deconvolution(InverseTask):
    """Undoing a blur, and keeping only every `factor`-th pixel of it."""

    def __init__(self, options: Options, kernel: Array, factor: int, boundary: Any) -> None:
        super().__init__(options, max(kernel.shape))
        self._kernel, self._factor, self._boundary = kernel, factor, boundary
        self.periodic, self.meets_padding = boundary == "periodic", factor == 1
        self.suspects, self.is_blurred = "the kernel", factor == 1

    def on_part(self) -> InverseTask:
        """Return the task for a part, which does not wrap around on itself."""
        if self.periodic and self.shape is None:
            return Deconvolution(self.options, self._kernel, self._factor, "unknown")
        return self

    def _smoothed(self, pixels: Array) -> Array:
        return scipy.ndimage.uniform_filter(pixels, 5, axes=range(pixels.ndim - 1))

    def problem(self, piece: Piece) -> Problem:
        """Return the problem, with a margin if the boundary is unknown."""
        kernel, factor, boundary = self._kernel, self._factor, self._boundary
        data, limits = self.measurements(piece), self.limits(piece)
        start = data.values
        if factor == 1 and data.kind in ("gaussian", "poisson"):
            deviations = np.sqrt(data.variance(self._smoothed(start)) + 1e-6)
            if (outliers := too_sharp(start, kernel, deviations)).any():
                start = nearest_known(start, outliers)
                data = replace(data, values=start, known=data.known & ~outliers)
        if data.kind in ("l1", "huber"):
            start = scipy.ndimage.median_filter(start, 3, axes=range(start.ndim - 1))
        elif not data.is_fixed:  # The first weights come from the start, so it must not be noise.
            start = scipy.ndimage.gaussian_filter(start, 1.0, axes=range(start.ndim - 1))
        if (
            data.kind not in ("l1", "huber")
            and start.max() > 0.5 + _STARRY
            and start.min() > -_STARRY
        ):
            # A ring of a few per cent of a star's height is deeper than the whole sky.
            darkest = data.values.min(tuple(range(start.ndim - 1)))
            limits = np.maximum(limits[0], piece.scale.from_unit(darkest)), limits[1]
            data = replace(data, bright=0.5, slack=_STAR_SLACK)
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
        if data.slack:
            start = _gathered(A, data.values, start)
        return Problem(data, A, start, piece.scale, limits, piece.channel_axis, picture=picture)


def _gathered(A: Blur, data: Array, start: Array) -> Array:
    """Return Richardson and Lucy's estimate, in which each star has its light back.

    The solver could not get there itself, because it holds a bright measurement only loosely.
    """
    space = tuple(range(data.ndim - 1))
    darkest = np.minimum(data.min(space), start.min(space)) - 0.1
    light, x = data - darkest, start - darkest
    seen = (A.H @ np.ones_like(light)).clip(1e-2)
    for _ in range(_GATHERING_STEPS):
        x *= (1 + (A.H @ (light / (A @ x).clip(1e-2) - 1)) / seen).clip(0.2, 5)
    # Only the stars are wanted of it: on the sky it is noisy.
    is_star = scipy.ndimage.maximum_filter(start, 7, axes=space) > 0.5 + _STARRY
    return np.where(is_star, x + darkest, start)
