"""Recognising Dask arrays, and sampling them, without importing Dask."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from patchops._runtime.checks import spatial_axes, spatial_ndim

_SIDES = {1: 1 << 16, 2: 384, 3: 64, 4: 32}
_PER_AXIS = {1: 8, 2: 4, 3: 3, 4: 2}
_FRAME_VALUES = 1 << 21


def is_lazy(image: Any) -> bool:
    """Tell whether `image` is a Dask array."""
    return type(image).__module__.startswith("dask.array")


def sample_windows(
    shape: tuple[int, ...], axes: list[int], longest: Sequence[int] = ()
) -> list[tuple[slice, ...]]:
    """Return equal windows spread over an array; along a short axis, one takes it whole.

    `longest` limits their sides along the first axes.
    """
    count, sides = _PER_AXIS[len(axes)], np.full(len(shape), _SIDES[len(axes)])
    sides[: len(longest)] = np.minimum(sides[0], longest)
    spans = [
        [slice(start, start + side) for start in np.linspace(0, n - side, count).astype(int)]
        if axis in axes and n > count * side
        else [slice(None)]
        for axis, (n, side) in enumerate(zip(shape, sides, strict=True))
    ]
    return list(itertools.product(*spans))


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
    return np.asarray(
        np.concatenate([image[window] for window in sample_windows(image.shape, axes)], axes[0])
    )
