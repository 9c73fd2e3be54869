"""Stars, lamps and glints, which lie far above the range of the rest.

No kernel is exact, and a ring of a few per cent of such a peak is deeper than all around it. Each measure
here grows from nothing with the peak's height.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.problem import Problem
from patchops.formulations.sampling_grid import SamplingGrid
from patchops.methods import tuned
from patchops.operators.membrane import filled
from patchops.solvers import Linear

_RICHARDSON_LUCY_STEPS = 60


def with_highlights(problem: Problem, grid: SamplingGrid) -> Problem:
    """Trust peaks less, start with their flux in place, and limit their rings."""
    start, data, space = problem.start, problem.likelihood, tuple(range(problem.start.ndim - 1))
    if start.max() <= tuned.HIGHLIGHT_LEVEL:
        return problem
    # At a photon or two a pixel, noise alone lies above the range.
    variances = data.variance(data.values) / grid.response**2
    values = method_axes(data.values, data.axis) / grid.response
    values = filled(values, data.missing)
    level = tuned.HIGHLIGHT_LEVEL + 2 * np.sqrt(
        np.max(np.where(values < tuned.HIGHLIGHT_LEVEL, variances, 0))
    )
    excess, greatest = (start - level).clip(0), max(float(values.max() - level), 0)
    if not excess.any():
        return problem
    # Deblurring deepens dark detail. A ground that is flat to within its noise has none, and is a floor.
    darkest, noise = values.min(space), np.sqrt(np.median(variances))
    depth = (np.median(values, space) - darkest - tuned.HIGHLIGHT_DEEPENING * noise).clip(0)
    floor = (
        darkest - tuned.HIGHLIGHT_DEEPENING * depth - tuned.HIGHLIGHT_RING / (greatest**4 + 1e-9)
    )
    # Beside a peak, what lies below the darkest value is its ring.
    near = scipy.ndimage.maximum_filter(excess, tuned.HIGHLIGHT_NEAR, axes=space)
    floor = np.maximum(floor, darkest - tuned.HIGHLIGHT_NEAR_RING / (near + 1e-9))
    low = np.maximum(problem.limits[0], problem.scale.from_unit(floor))
    # Away from the peaks, Richardson-Lucy would only bring noise.
    share = scipy.ndimage.maximum_filter(excess, tuned.HIGHLIGHT_CORE, axes=space).clip(0, 1)
    slack = tuned.HIGHLIGHT_SLACK * float(np.sign(grid.response))
    return replace(
        problem,
        likelihood=replace(
            data,
            bright=tuned.HIGHLIGHT_LEVEL * grid.response,
            slack=slack,
        ),
        start=start + share * (_richardson_lucy(problem, values, grid.response) - start),
        limits=(low, problem.limits[1]),
    )


def _richardson_lucy(problem: Problem, data: Array, response: float) -> Array:
    """Give each peak its flux back. The solver could not, since it holds a bright value only loosely."""
    A, axis, space = Linear(problem.operator), problem.likelihood.axis, tuple(range(data.ndim - 1))

    def back_projected(values: Array) -> Array:
        return problem.image(A.adjoint(caller_axes(values, axis).ravel())) / response

    darkest = np.minimum(data.min(space), problem.start.min(space)) - 0.1
    light, x = data - darkest, problem.start - darkest
    seen = back_projected(np.ones_like(light)).clip(1e-2)
    for _ in range(_RICHARDSON_LUCY_STEPS):
        predicted = method_axes(problem.measured(x), axis) / response
        x *= (1 + back_projected(light / predicted.clip(1e-2) - 1) / seen).clip(0.2, 5)
    return x + darkest
