"""The way into and out of every function that restores an image.

Axes, noise, scale and weight are settled once for the whole array, so that its pieces agree.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from patchops._frame import chunks
from patchops._frame.holes import full_mask, nearest_known
from patchops._frame.levels import noise_map
from patchops._frame.scale import Scale, result_dtype
from patchops._frame.task import Piece, Task
from patchops._frame.windows import typical_windows
from patchops._runtime import threads
from patchops._runtime.checks import (
    Array,
    caller_axes,
    finite,
    method_axes,
    numeric,
    spatial_ndim,
)
from patchops._runtime.lazy import is_lazy
from patchops.formulations.weight import CURVE, WeightChoice, checked_weight, is_sought, least_risk
from patchops.noise.model import NoiseModel


class _Plan(NamedTuple):
    """What all pieces share. A map of noise is not here: it is cut up with the image."""

    noise: Any
    scale: Scale
    weight: float
    choice: WeightChoice | None


@dataclass(frozen=True)
class Frame:
    """A caller's choices about an array, as `denoise` documents them."""

    channel_axis: int | None = None
    data_range: float | None = None
    workers: int | None = None
    progress: bool = False
    slicewise: bool = False
    stays_lazy: bool = False

    def run(self, task: Task, image: Any, sigma: Any, weight: Any = 1.0, mask: Any = None) -> Any:
        """Return the restored array, in the caller's units and axes; lazily if it may stay lazy."""
        weight, lazy = checked_weight(weight), self.stays_lazy and is_lazy(image)
        if lazy:
            numeric(np.empty(min(image.size, 1), image.dtype), "image")
        else:
            image = numeric(image, "image")
        if spatial_ndim(image.shape, self.channel_axis) != 3 and self.slicewise:
            raise ValueError(f"slicewise is for volumes, but the image has shape {image.shape}.")
        arrays = {"pixels": image}
        if mask is not None:
            arrays["missing"] = full_mask(mask, image.shape, self.channel_axis)
        if not isinstance(sigma, NoiseModel) and sigma is not None:
            sigma = noise_map(sigma, image.shape, self.channel_axis)
            if np.ndim(sigma):
                arrays["levels"], sigma = sigma, None
        arrays = {name: method_axes(array, self.channel_axis) for name, array in arrays.items()}
        if "levels" in arrays and not any(arrays["levels"].strides[:-1]):  # One a channel.
            sigma = arrays.pop("levels")[(0,) * (arrays["pixels"].ndim - 1)]

        if lazy:
            plan = chunks.planned(
                functools.partial(self._sampled_plan, task, sigma, weight), arrays
            )
            if weight is CURVE:
                return plan.compute().choice
            # Dask runs the chunks in parallel.
            each = functools.partial(
                replace(self, workers=self.workers or 1)._chunk, task.on_part()
            )
            return caller_axes(
                chunks.mapped(each, arrays, plan, task, self.slicewise), self.channel_axis
            )

        arrays = {name: np.asarray(array) for name, array in arrays.items()}
        self._check_something_is_known(arrays.get("missing"))
        with threads.using(self.workers, self.progress):
            arrays = _filled(arrays)
            plan = self._plan(task, sigma, weight, arrays, whole=True)
            if weight is CURVE:
                return plan.choice
            return caller_axes(self._restore(task, plan, arrays), self.channel_axis)

    def _check_something_is_known(self, missing: Array | None) -> None:
        if missing is None:
            return
        if missing.all(tuple(range(missing.ndim - 1))).any():
            raise ValueError(
                "mask leaves nothing known, in one channel at least; True marks what is missing."
            )
        if self.slicewise and missing.all((1, 2)).any():
            raise ValueError("mask leaves nothing known in one of the slices; leave slicewise out.")

    def _sampled_plan(self, task: Task, sigma: Any, weight: Any, sample: dict[str, Array]) -> _Plan:
        with threads.using(self.workers):
            return self._plan(task, sigma, weight, _filled(sample), whole=False)

    def _plan(
        self, task: Task, sigma: Any, weight: Any, arrays: dict[str, Array], whole: bool
    ) -> _Plan:
        pixels = arrays["pixels"]
        if sigma is None and "levels" not in arrays:
            sigma = task.estimate(pixels)
        scale = Scale.of(pixels, arrays.get("levels", sigma), self.data_range)
        plan = _Plan(sigma, scale, 1.0, None)
        if not is_sought(weight):
            return plan._replace(weight=weight)
        if self.slicewise:
            depths = np.unique(np.linspace(0, len(pixels) - 1, 5).round().astype(int)[1:-1])
            pieces = [self._piece(plan, _slice(arrays, depth)) for depth in depths]
        else:
            pieces = [self._piece(plan, arrays)]
        risks = []
        for piece in pieces:
            stays_whole = task.shape is not None or (whole and task.halo is None)
            windows = [] if stays_whole else typical_windows(piece.pixels)
            risks += [task.on_part().risk(piece[w]) for w in windows] or [task.risk(piece)]
        choice = least_risk(lambda w: float(np.mean([risk(w) for risk in risks])))
        return plan._replace(weight=choice.weight, choice=choice)

    def _piece(self, plan: _Plan, arrays: dict[str, Array]) -> Piece:
        pixels, noise, axis = arrays["pixels"], arrays.get("levels", plan.noise), self.channel_axis
        if isinstance(noise, np.ndarray):
            noise = np.broadcast_to(noise, pixels.shape)
        if self.slicewise and axis is not None:
            axis = max(axis % (pixels.ndim + 1) - 1, 0)
        return Piece(pixels, noise, arrays.get("missing"), plan.scale, axis)

    def _chunk(self, task: Task, plan: _Plan, arrays: dict[str, Array]) -> Array:
        with threads.using(self.workers):
            return self._restore(task, plan, _filled(arrays))

    def _restore(self, task: Task, plan: _Plan, arrays: dict[str, Array]) -> Array:
        def one(arrays: dict[str, Array]) -> Array:
            piece = self._piece(plan, arrays)
            space = tuple(range(piece.pixels.ndim - 1))
            if piece.missing is not None and piece.missing.all(space).any():  # A chunk in a hole.
                grey = np.where(piece.missing, plan.scale.centre, piece.pixels)
                return grey.astype(result_dtype(piece.pixels))
            return task.restore(piece, plan.weight)

        if not self.slicewise:
            return one(arrays)
        depths = threads.tracked(range(len(arrays["pixels"])), "slices")
        return np.stack([one(_slice(arrays, depth)) for depth in depths])


def _slice(arrays: dict[str, Array], depth: int) -> dict[str, Array]:
    return _filled({name: array[depth] for name, array in arrays.items()})


def _filled(arrays: dict[str, Array]) -> dict[str, Array]:
    """Check the pixels, and give each missing one its nearest known value."""
    pixels, missing = arrays["pixels"], arrays.get("missing")
    if missing is None:
        finite(pixels, "image")
        return arrays
    known = finite(np.where(missing, 0, pixels), "image, outside the mask,")
    return arrays | {"pixels": nearest_known(known, missing)}
