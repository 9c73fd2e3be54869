"""Stars, lamps and glints, which lie far above the range of the rest.

No kernel is exact, and a ring of a few per cent of such a peak is deeper than all around it. Each measure
here grows from nothing with the peak's height.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.methods import tuned
from patchops.methods.inverse.problem import Problem
from patchops.operators.blur import Blur

_RICHARDSON_LUCY_STEPS = 60


def with_highlights(problem: Problem, A: Blur) -> Problem:
    """Trust peaks less, start with their flux in place, and keep their rings off a dark ground."""
    start, data, space = problem.start, problem.data, tuple(range(problem.start.ndim - 1))
    if start.max() <= tuned.HIGHLIGHT_LEVEL:
        return problem
    # At a photon or two a pixel, noise alone lies above the range.
    variances = data.variance(data.values)
    level = tuned.HIGHLIGHT_LEVEL + 2 * np.sqrt(np.max(variances))
    excess, greatest = (start - level).clip(0), max(float(data.values.max() - level), 0)
    if not excess.any():
        return problem
    # Deblurring deepens dark detail. A ground that is flat to within its noise has none, and is a floor.
    darkest, noise = data.values.min(space), np.sqrt(np.median(variances))
    depth = (np.median(data.values, space) - darkest - tuned.HIGHLIGHT_DEEPENING * noise).clip(0)
    floor = (
        darkest - tuned.HIGHLIGHT_DEEPENING * depth - tuned.HIGHLIGHT_RING / (greatest**4 + 1e-9)
    )
    low = np.maximum(problem.limits[0], problem.scale.from_unit(floor))
    # Away from the peaks, Richardson-Lucy would only bring noise.
    share = scipy.ndimage.maximum_filter(excess, 7, axes=space).clip(0, 1)
    return replace(
        problem,
        data=replace(data, bright=tuned.HIGHLIGHT_LEVEL, slack=tuned.HIGHLIGHT_SLACK),
        start=start + share * (_richardson_lucy(A, data.values, start) - start),
        limits=(low, problem.limits[1]),
    )


def _richardson_lucy(A: Blur, data: Array, start: Array) -> Array:
    """Give each peak its flux back. The solver could not, since it holds a bright value only loosely."""
    space = tuple(range(data.ndim - 1))
    darkest = np.minimum(data.min(space), start.min(space)) - 0.1
    light, x = data - darkest, start - darkest
    seen = (A.H @ np.ones_like(light)).clip(1e-2)
    for _ in range(_RICHARDSON_LUCY_STEPS):
        x *= (1 + (A.H @ (light / (A @ x).clip(1e-2) - 1)) / seen).clip(0.2, 5)
    return x + darkest
