"""The way into and out of every function that restores an image.

Axes, noise, scale and weight are settled once for the whole array, so that its pieces agree.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from patchops._frontend import chunks, holes
from patchops._frontend.around_holes import restored_around_holes
from patchops._frontend.outliers import without_outliers
from patchops._frontend.task import Piece, Task
from patchops._frontend.windows import typical_windows
from patchops._runtime import threads
from patchops._runtime.checks import (
    Array,
    axis_in_part,
    caller_axes,
    method_axes,
    spatial_ndim,
)
from patchops._runtime.lazy import is_lazy
from patchops.formulations.levels import noise_map
from patchops.formulations.scale import result_dtype
from patchops.formulations.weight import ONLY_CHOOSE, Risk, checked_weight, settled
from patchops.noise.model import NoiseModel
from patchops.noise.samples import padding_value
from patchops.noise.terms import for_axes


class _Plan(NamedTuple):
    """What all pieces share. A map of noise is not here: it is cut up with the image."""

    noise: Any
    scale: Any
    padding: float | None
    weight: float


@dataclass(frozen=True)
class FrontEnd:
    """A caller's choices about an array, as `denoise` documents them."""

    channel_axis: int | None = None
    data_range: float | None = None
    workers: int | None = None
    progress: bool = False
    slicewise: bool = False
    stays_lazy: bool = False
    removes_outliers: bool = False
    series: bool = False  # Whether the first axis is time.
    missing: float | None = None  # A value that means no data.

    def run(self, task: Task, image: Any, sigma: Any, weight: Any = 1.0, mask: Any = None) -> Any:
        """Return the restored array, in the caller's units and axes; lazily if it may stay lazy."""
        weight, (image, masked) = checked_weight(weight), holes.unmasked(image, self.stays_lazy)
        of_frame = axis_in_part(self.channel_axis, image.ndim, self.series)
        if spatial_ndim(image.shape[self.series :], of_frame) != 3 and self.slicewise:
            raise ValueError(f"slicewise is for volumes, but the image has shape {image.shape}.")
        arrays = {"pixels": image}
        if mask is not None:
            arrays["missing"] = holes.full_mask(mask, image.shape, self.channel_axis)
        if masked is not None:
            arrays["missing"] = masked | arrays.get("missing", False)
        if self.missing is not None:
            arrays["missing"] = holes.where_is(image, self.missing) | arrays.get("missing", False)
        if isinstance(sigma, str):
            task, sigma = task.for_kind(sigma), None
        if isinstance(sigma, NoiseModel):
            sigma = for_axes(sigma, image.ndim - self.series, of_frame)
        elif sigma is not None:
            sigma = noise_map(sigma, image.shape, self.channel_axis)
            if np.ndim(sigma):
                arrays["levels"], sigma = sigma, None
        arrays = {name: method_axes(array, self.channel_axis) for name, array in arrays.items()}
        if "levels" in arrays and not any(arrays["levels"].strides[:-1]):  # One a channel.
            sigma = arrays.pop("levels")[(0,) * (arrays["pixels"].ndim - 1)]

        solve = self._lazily if is_lazy(image) else self._in_memory
        result = caller_axes(solve(task, sigma, weight, arrays), self.channel_axis)
        return result if masked is None or task.fills_holes else holes.remasked(result, masked)

    def _lazily(self, task: Task, sigma: Any, weight: Any, arrays: dict[str, Any]) -> Any:
        from_sample = functools.partial(self._sampled_plan, task, sigma, weight)
        plan = chunks.planned(from_sample, arrays, self.series)
        if weight is ONLY_CHOOSE:
            plan.compute()
        alone = replace(self, workers=self.workers or 1)  # Dask runs the chunks in parallel.
        each = functools.partial(alone._chunk, task.on_part())
        return chunks.mapped(each, arrays, plan, task, self.slicewise)

    def _in_memory(self, task: Task, sigma: Any, weight: Any, arrays: dict[str, Any]) -> Any:
        with threads.using(self.workers, self.progress):
            arrays = _marked({name: np.asarray(array) for name, array in arrays.items()}, None)
            self._check_something_is_known(task, arrays.get("missing"))
            plan, arrays = self._plan(task, sigma, weight, arrays, whole=True)
            return self._restore(task, plan, arrays)

    def _check_something_is_known(self, task: Task, missing: Array | None) -> None:
        if missing is None:
            return
        blank = missing.all(tuple(range(missing.ndim - 1)))
        if blank.all() or (task.fills_holes and blank.any()):
            raise ValueError(
                "The mask and any NaN values leave nothing known, in one channel at least; True "
                "marks what is missing."
            )
        if task.fills_holes and self.slicewise and missing.all((1, 2)).any():
            raise ValueError("mask leaves nothing known in one of the slices; leave slicewise out.")

    def _sampled_plan(self, task: Task, sigma: Any, weight: Any, sample: dict[str, Array]) -> _Plan:
        with threads.using(self.workers):
            return self._plan(task, sigma, weight, _marked(sample, None), whole=False)[0]

    def _plan(
        self, task: Task, sigma: Any, weight: Any, arrays: dict[str, Array], whole: bool
    ) -> tuple[_Plan, dict[str, Array]]:
        """Return the plan, and the arrays with their holes filled."""
        padding = None
        if task.meets_padding:
            padding = padding_value(arrays["pixels"], arrays.get("missing"))
        arrays = self._screened(_filled(arrays if padding is None else _marked(arrays, padding)))
        pixels, missing = arrays["pixels"], arrays.get("missing")
        if sigma is None and "levels" not in arrays:
            sigma = task.estimate(pixels if missing is None else np.where(missing, np.nan, pixels))
        elif missing is None:
            task.check_stated(pixels, sigma)
        scale = task.measure(pixels, arrays.get("levels", sigma), self.data_range)
        plan = _Plan(sigma, scale, padding, 1.0)
        risk = functools.partial(self._risk, task, plan, arrays, whole)
        return plan._replace(weight=settled(weight, risk)), arrays

    def _screened(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """If outliers are to be removed, mark them, and put their neighbours' median in their place."""
        if not self.removes_outliers:
            return arrays
        parts = arrays["pixels"] if self.slicewise or self.series else arrays["pixels"][None]
        wild, pixels = (
            np.stack(found) for found in zip(*map(without_outliers, parts), strict=True)
        )
        wild, pixels = (a.reshape(arrays["pixels"].shape) for a in (wild, pixels))
        if "given" in arrays:
            arrays = arrays | {"given": np.where(arrays["missing"], arrays["given"], pixels)}
        return arrays | {"pixels": pixels, "outliers": wild}

    def _risk(self, task: Task, plan: _Plan, arrays: dict[str, Array], whole: bool) -> Risk:
        if self.slicewise:
            depths = np.linspace(0, len(arrays["pixels"]) - 1, 5).round().astype(int)[1:-1]
            pieces = [self._piece(plan, _slice(arrays, depth)) for depth in np.unique(depths)]
        else:
            pieces = [self._piece(plan, arrays)]
        risks = []
        for piece in pieces:
            stays_whole = task.shape is not None or (whole and task.halo is None)
            windows = [] if stays_whole else typical_windows(piece.pixels)
            parts = [
                piece[w] for w in windows if piece.missing is None or piece.missing[w].mean() < 0.95
            ]
            risks += [task.on_part().risk(part) for part in parts] or [task.risk(piece)]
        return lambda weight: float(np.mean([risk(weight) for risk in risks]))

    def _piece(self, plan: _Plan, arrays: dict[str, Array]) -> Piece:
        pixels, noise, axis = arrays["pixels"], arrays.get("levels", plan.noise), self.channel_axis
        if isinstance(noise, np.ndarray):
            noise = np.broadcast_to(noise, pixels.shape)
        axis = axis_in_part(axis, pixels.ndim + 1) if self.slicewise else axis
        return Piece(pixels, noise, arrays.get("missing"), plan.scale, axis)

    def _chunk(self, task: Task, plan: _Plan, arrays: dict[str, Array]) -> Array:
        with threads.using(self.workers):
            return self._restore(task, plan, self._screened(_filled(_marked(arrays, plan.padding))))

    def _restore(self, task: Task, plan: _Plan, arrays: dict[str, Array]) -> Array:
        slices = (
            threads.tracked(range(len(arrays["pixels"])), "slices") if self.slicewise else [None]
        )
        results: list[Array] = []
        result: Array
        for depth in slices:
            part = arrays if depth is None else _slice(arrays, depth)
            piece, missing = self._piece(plan, part), part.get("missing")
            if np.any(part.get("outliers")):
                piece = replace(piece, missing=part["outliers"] | part.get("missing", False))
            if missing is not None and missing.all():  # A chunk or a slice inside a hole.
                result = np.full(piece.pixels.shape, plan.scale.centre, result_dtype(piece.pixels))
            elif piece.missing is None or task.knows_holes:
                result = task.restore(piece, plan.weight)
            else:
                result = restored_around_holes(task, piece, plan.weight)
                result = result.astype(result_dtype(piece.pixels), copy=False)
            if missing is not None and not task.fills_holes:
                missing, given = (
                    holes.enlarged_to(a, result.shape) for a in (missing, part["given"])
                )
                result[missing] = given[missing]
            results.append(result)
        return np.stack(results) if self.slicewise else results[0]


def _slice(arrays: dict[str, Array], depth: int) -> dict[str, Array]:
    part = {name: array[depth] for name, array in arrays.items()}
    return _filled(part | {"pixels": part.get("given", part["pixels"])})


def _marked(arrays: dict[str, Array], padding: float | None) -> dict[str, Array]:
    """Add NaN and any `padding` to what is missing, and refuse infinity elsewhere."""
    pixels, missing = arrays["pixels"], arrays.get("missing")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        missing = np.isnan(pixels) | (False if missing is None else missing)
        if count := np.count_nonzero(np.isinf(pixels) & ~missing):
            raise ValueError(f"image holds {count} infinite values; make them NaN, to be left out.")
    if padding is not None:
        missing = (pixels == padding) | (False if missing is None else missing)
    return arrays if missing is None else arrays | {"missing": missing}


def _filled(arrays: dict[str, Array]) -> dict[str, Array]:
    """Give each missing pixel its nearest known value, and keep what was `given`."""
    if "missing" not in arrays:
        return arrays
    given, missing = arrays["pixels"], arrays["missing"]
    if not missing.any():
        return {name: array for name, array in arrays.items() if name != "missing"}
    filled = holes.nearest_known(np.where(missing, given.dtype.type(0), given), missing)
    return arrays | {"pixels": filled, "given": given}
