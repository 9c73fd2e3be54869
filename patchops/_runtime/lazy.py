"""Recognising Dask arrays, and sampling them. Dask is imported only for one."""

import copy
import itertools
import sys
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array, spatial_axes, spatial_ndim

_SIDES = {1: 1 << 16, 2: 384, 3: 64, 4: 32}
_PER_AXIS = {1: 8, 2: 4, 3: 3, 4: 2}
_FRAME_VALUES = 1 << 21


def is_lazy(image: Any) -> bool:
    """Tell whether `image` is a Dask array."""
    return type(image).__module__.startswith("dask.array")


def sample_of(arrays: dict[str, Any], axes: list[int]) -> Any:
    """Return the same windows of each Dask array, joined end to end, as one delayed dictionary.

    The windows stand for all the places where "pixels" varies, from the plainest to the busiest. One
    pass finds them, in a computation of its own, or Dask would keep every chunk for the work that follows.
    """
    import dask
    import dask.array

    shape, side, count = arrays["pixels"].shape, _SIDES[len(axes)], _PER_AXIS[len(axes)]
    sides = [side if axis in axes and n > count * side else n for axis, n in enumerate(shape)]
    if sides == list(shape):
        return dask.delayed(dict)(arrays)
    chunks = []
    for n, least, size in zip(shape, sides, arrays["pixels"].chunksize, strict=True):
        step = min(size * -(-least // size), n)
        chunks.append((*[step] * (n // step - 1), step + n % step))
    grids = [dask.array.asarray(a).rechunk(chunks).to_delayed().flat for a in arrays.values()]
    most = count ** sum(np.less(sides, shape))
    found = [
        dask.delayed(_windows)(dict(zip(arrays, parts, strict=True)), sides, most)
        for parts in zip(*grids, strict=True)
    ]
    while len(found) > 1:
        found = [dask.delayed(_thinned)(found[i : i + 4], most) for i in range(0, len(found), 4)]
    return dask.delayed(_Apart(dask.delayed(_joined)(found[0], axes[0])))()


class _Apart:
    """Computes a graph from inside a task, so that it shares no chunk with the outer one."""

    def __init__(self, graph: Any) -> None:
        self.graph = graph

    def __call__(self) -> Any:
        # A cluster lends its workers. A local pool may have no thread but this one.
        worker = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
        return self.graph.compute(scheduler=None if hasattr(worker, "key") else "synchronous")


class _Window(NamedTuple):
    """A part of each array, its deviation, and how many windows it stands for."""

    parts: dict[str, Array]
    spread: float
    weight: float


def _windows(chunk: dict[str, Array], sides: list[int], most: int) -> list[_Window]:
    lengths, found = zip(chunk["pixels"].shape, sides, strict=True), []
    starts = [np.linspace(0, n - side, -(-n // side)).astype(int) for n, side in lengths]
    for corner in itertools.product(*starts):
        parts = {name: a[*map(slice, corner, np.add(corner, sides))] for name, a in chunk.items()}
        pixels = np.ma.masked_invalid(parts["pixels"])
        known = np.ma.masked_where(parts.get("missing", False), pixels).compressed()
        spread = float(known.std(dtype=float)) if known.size and known.min() < known.max() else 0.0
        found.append(_Window(parts, spread, 1.0))
    # A view would keep its whole chunk alive.
    return [w._replace(parts=copy.deepcopy(w.parts)) for w in _thinned([found], most)]


def _thinned(groups: list[list[_Window]], most: int) -> list[_Window]:
    """Return the windows at even quantiles of the deviation. Blank ones count only if all are."""
    windows = sorted(itertools.chain(*groups), key=lambda window: window.spread)
    windows = [window for window in windows if window.spread] or windows[:1]
    if len(windows) <= most:
        return windows
    total = np.cumsum([window.weight for window in windows])
    picks = np.unique(np.searchsorted(total, np.linspace(0, total[-1], most + 1)[1:]))
    weights = np.diff(total[picks], prepend=0)
    return [windows[i]._replace(weight=w) for i, w in zip(picks, weights, strict=True)]


def _joined(windows: list[_Window], axis: int) -> dict[str, Array]:
    return {
        name: np.concatenate([w.parts[name] for w in windows], axis) for name in windows[0].parts
    }


def frames_end_to_end(series: Any) -> Any:
    """Return frames from all through a series, whose first axis is time, joined along their own first."""
    count = min(max(_FRAME_VALUES // (series.size // len(series)), 3), len(series))
    frames = series[np.linspace(0, len(series) - 1, count).astype(int)]
    frames = frames.compute() if is_lazy(frames) and frames.size < 4 * _FRAME_VALUES else frames
    return frames.reshape(-1, *frames.shape[2:])


def sampled(image: Any, channel_axis: int | None) -> Any:
    """Return an array as it is; or, for a Dask array, windows of it joined end to end."""
    if not is_lazy(image):
        return image
    spatial_ndim(image.shape, channel_axis)
    axes = spatial_axes(image.ndim, channel_axis)
    return np.asarray(sample_of({"pixels": image}, axes).compute()["pixels"])
