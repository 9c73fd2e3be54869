"""Whether the data is itself an image of the unknown, as under a blur, a mask or a decimation.

That is told by what the operator does to a constant and to ramps, whatever its type.
"""

from typing import NamedTuple

import numpy as np

from patchops._runtime.checks import Array, method_axes
from patchops.formulations.problem import Problem

# An operator that passes a constant at less than this share of its gain shows no brightness.
LEAST_RESPONSE = 0.2


class SamplingGrid(NamedTuple):
    """Datum i is `response` times a mean about ``offset + step · i``, along each axis."""

    response: float
    steps: tuple[float, ...]
    offsets: tuple[float, ...]

    def resampled(self, data: Array, shape: tuple[int, ...]) -> Array:
        """Return data with channels last on the unknown's pixels, interpolated if it is coarser."""
        for axis, (step, offset) in enumerate(zip(self.steps, self.offsets, strict=True)):
            at = ((np.arange(shape[axis]) - offset) / step).clip(0, data.shape[axis] - 1)
            if abs(step) == 1:
                data = data.take(np.floor(at + 0.5 + 1e-3).astype(int), axis)
            else:
                shares = (at % 1).astype(np.float32).reshape(-1, *[1] * (data.ndim - 1 - axis))
                below, above = (data.take(f(at).astype(int), axis) for f in (np.floor, np.ceil))
                data = below + shares * (above - below)
        return data / self.response


def sampling_grid(problem: Problem) -> SamplingGrid | None:
    """Return the grid, if the operator keeps constants and moves most ramps as a regular one would.

    The problem's gain must have been measured.
    """
    data, shape = problem.likelihood, problem.start.shape
    known = ~data.missing
    real = np.isrealobj(data.values) and np.isrealobj(problem.start)
    if (
        not (problem.is_linear and real and known.ndim == len(shape))
        or known.shape[-1] != shape[-1]
    ):
        return None
    if problem.operator is None and known.shape == shape:
        return SamplingGrid(1.0, (1.0,) * (known.ndim - 1), (0.0,) * (known.ndim - 1))

    def seen(image: Array) -> Array:
        return method_axes(problem.measured(image + np.zeros(shape, np.float32)), data.axis)

    flat = seen(np.ones(1, np.float32))[known]
    if np.iscomplexobj(flat) or not np.ptp(flat) < 1e-4 * np.abs(flat).min():
        return None
    if abs(flat.mean()) < LEAST_RESPONSE * problem.gain:
        return None
    response, lines = float(f"{flat.mean(dtype=float):.6g}"), []
    for axis, n in enumerate(shape[:-1]):
        ramp = np.arange(n, dtype=np.float32).reshape(-1, *[1] * (len(shape) - 1 - axis))
        places = np.moveaxis(seen(ramp), axis, -1) / response
        counted, others = np.moveaxis(known, axis, -1), tuple(range(len(shape) - 1))
        index = np.flatnonzero(counted.any(others))
        means = (places * counted).sum(others, float)[index] / counted.sum(others)[index]
        step = round(float(np.median(np.diff(means) / np.diff(index))), 2) if index[1:].size else 1
        offset = float(np.median(means - step * index))
        near = np.abs(places - np.float32(offset + step * np.arange(places.shape[-1]))) < 0.5
        if abs(step) < 1 or near[counted].mean() < 0.5:
            return None
        lines.append((step, offset))
    return SamplingGrid(response, *zip(*lines, strict=True))
