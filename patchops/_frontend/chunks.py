"""Dask arrays, restored in overlapping chunks. Arrays here have their channels last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from patchops._frontend.task import Task
from patchops._runtime.checks import Array
from patchops._runtime.lazy import sample_of

_RUN = 16


def planned(plan: Callable[[dict[str, Array]], Any], arrays: dict[str, Any], series: bool) -> Any:
    """Return the delayed `plan` of windows from wherever the arrays have content.

    A `series` shows one scene throughout, so only three runs of its frames are searched.
    """
    import dask

    if series and (count := len(arrays["pixels"])) > 3 * _RUN:
        frames = np.add.outer(np.linspace(0, count - _RUN, 3).astype(int), range(_RUN)).ravel()
        arrays = {name: array[frames] for name, array in arrays.items()}
    return dask.delayed(plan)(sample_of(arrays, list(range(arrays["pixels"].ndim - 1))))


def mapped(
    restore: Callable[[Any, dict[str, Array]], Array],
    arrays: dict[str, Any],
    plan: Any,
    task: Task,
    slicewise: bool,
) -> Any:
    """Return the lazy array of ``restore(plan, chunk of each array)``."""
    import dask.array

    image = arrays["pixels"]
    linked = range(slicewise, image.ndim - 1)
    sizes = dict(enumerate(image.chunksize)) | {image.ndim - 1: -1}
    depths = {}
    for axis, side, reach in zip(linked, *task.cuts(len(linked)), strict=True):
        if task.shape is not None:
            sizes[axis] = -1
        elif not max(3 * reach, side // 8) <= sizes[axis] <= 2 * side:
            sizes[axis] = side
        depths[axis] = reach * (task.shape is None)
    wide = image.dtype.itemsize > (4 if image.dtype.kind == "f" else 2)
    dtype = np.float64 if wide else np.float32
    return dask.array.map_overlap(
        _restore_chunk,
        *(dask.array.asarray(array).rechunk(sizes) for array in arrays.values()),
        restore=restore,
        names=tuple(arrays),
        plan=plan,
        precision=dtype,
        depth={axis: min(depths.get(axis, 0), n) for axis, n in enumerate(image.shape)},
        boundary="periodic" if task.periodic else "none",
        meta=np.empty((0,) * image.ndim, dtype),
    )


def _restore_chunk(
    *chunks: Array,
    restore: Callable[..., Array],
    names: tuple[str, ...],
    plan: Any,
    precision: type,
) -> Array:
    return restore(plan, dict(zip(names, chunks, strict=True))).astype(precision, copy=False)
