"""The posterior's standard deviation, for the problems whose data is an image."""

from typing import Any

import numpy as np

from patchops._frontend.front_end import FrontEnd
from patchops._frontend.task import Piece, Task
from patchops._runtime.checks import Array
from patchops.formulations.scale import result_dtype
from patchops.formulations.weight import Risk
from patchops.methods.inverse.deblur import deblurring, upscaling
from patchops.methods.inverse.inpaint import Filling
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.posterior import pictures
from patchops.methods.inverse.task import InverseTask


def standard_deviation(name: str, image: Any, sigma: Any, n_samples: int, **given: Any) -> Any:
    """Return the spread of the result of the function `name`, for an image with channels last."""
    options = Options.of(
        given.get("prior"),
        given["quality"],
        given.get("noise", "gaussian"),
        given.get("bounds"),
        sigma,
        given.get("noise_scale", 1.0),
    )
    task: InverseTask = Filling(options, "prior")
    if name == "deblur":
        kernel, error = given["kernel"], given.get("kernel_error") or 0.0
        task = deblurring(options, kernel, given["boundary"], image.ndim - 1, -1, "remove", error)
    elif name == "upscale":
        task = upscaling(options, given["kernel"], given["factor"], image.ndim - 1, -1)
    elif name == "denoise":
        task.fills_holes, task.meets_padding = False, True
    front_end = FrontEnd(
        -1, None, given["workers"], given["progress"], stays_lazy=name != "upscale"
    )
    weight, mask = given.get("weight", 1.0), given.get("mask")
    return front_end.run(_Spread(task, n_samples), image, options.stated(sigma), weight, mask)


class _Spread(Task):
    """Another task's problem, whose result is the standard deviation of its samples."""

    knows_holes = True

    def __init__(self, task: InverseTask, count: int) -> None:
        self._task, self._count = task, count
        self.halo, self.shape, self.periodic = task.halo, task.shape, task.periodic
        self.fills_holes, self.meets_padding = task.fills_holes, task.meets_padding

    def estimate(self, pixels: Array) -> Any:
        return self._task.estimate(pixels)

    def measure(self, pixels: Array, noise: Any, data_range: float | None) -> Any:
        return self._task.measure(pixels, noise, data_range)

    def risk(self, piece: Piece) -> Risk:
        return self._task.risk(piece)

    def on_part(self) -> Task:
        return _Spread(self._task.on_part(), self._count)  # type: ignore[arg-type]

    def restore(self, piece: Piece, weight: float) -> Array:
        samples = pictures(self._task.problem(piece), self._task.options, weight, self._count, 0)
        first = next(samples)
        total, squares = np.zeros_like(first), np.zeros_like(first)
        for sample in samples:  # About the first, so that an offset costs no digits.
            total += sample - first
            squares += (sample - first) ** 2
        variances = (squares - total**2 / self._count).clip(0) / (self._count - 1)
        return np.sqrt(variances).astype(result_dtype(piece.pixels))
