"""Warnings for results that the data does not bear out."""

import math
import warnings

import numpy as np

from patchops._runtime.checks import Array, RestorationWarning
from patchops.formulations.arguments import Opaque
from patchops.formulations.problem import Problem
from patchops.noise.level import estimate_sigma
from patchops.operators.intensity import intensity_bounds

# A residual is too large past this many deviations of the noise, or of the second number's share of
# the range: the steps are few, so they do not fit noiseless data exactly.
_MOST_MISFIT, _LEAST_JUDGED = 1.8, 0.004
# A result is noisy if its own noise passes this share of the range, and that of the data.
_MOST_NOISE = 0.05
_CROP = 96
CHI_SQUARED_MEDIAN = 0.455
# In ranges from mid-grey.
_MOST_SWING = 1.5


def warn(message: str) -> None:
    """Issue a `RestorationWarning`."""
    warnings.warn(message, RestorationWarning, stacklevel=2)


def check_fit(problem: Problem, u: Array, suspects: str, own_prior: bool) -> None:
    """Warn if `u` does not explain the data to within its noise, or if it amplifies that noise."""
    data = problem.likelihood
    if isinstance(data.kind, Opaque):
        return
    predicted = problem.measured(u)
    floor = (_LEAST_JUDGED * problem.gain) ** 2
    variances = np.maximum(data.variance(predicted), floor)
    target, weights = data.quadratic(predicted, floor)
    counted = weights > 0
    squares = (np.abs(predicted - target) ** 2 / variances)[counted] / (1 + np.iscomplexobj(target))
    if not squares.size:
        return
    bulk = math.sqrt(float(np.median(squares)) / CHI_SQUARED_MEDIAN)
    misfit = bulk if data.distribution.robust else math.sqrt(float(np.mean(squares)))
    causes = [suspects, "sigma, which may be too small"]
    if not problem.is_linear:
        causes = ["the forward model", causes[1], "x0, since the search may end in a local minimum"]
    if np.iscomplexobj(target) and not np.iscomplexobj(u):
        causes.insert(0, "whether the image has a phase, which needs complex_image=True")
    if any(np.isfinite(limit).any() for limit in problem.limits):
        causes.append("the bounds")
    if own_prior:
        causes.append('the weight of the prior, which weight="auto" finds')
    if misfit > _MOST_MISFIT:
        if bulk < _MOST_MISFIT / 1.3:
            causes.append('whether there are outliers, which need noise="huber"')
        warn(
            f"The result misses the data by {misfit:.3g} times the noise. Check {'; '.join(causes)}."
        )
    elif problem.operator is not None and _rings(u[problem.picture]):
        warn(f"The result swings far past the data's range, both ways. Check {'; '.join(causes)}.")
    elif (problem.operator is not None or own_prior) and _is_noisy(problem, u):
        warn(f"The result amplifies the noise. Check {'; '.join(causes)}.")


def _rings(picture: Array) -> bool:
    """Stars and print overshoot to one side. A kernel that is too wide, or wrong, does so to both."""
    low, high = intensity_bounds(picture.real)
    return min(-low, high) > _MOST_SWING


def _is_noisy(problem: Problem, u: Array) -> bool:
    def middle(image: Array) -> Array:
        side = _CROP if image.ndim <= 3 else _CROP // 4
        return image.real[tuple(slice(max((n - side) // 2, 0), None) for n in image.shape[:-1])][
            (slice(side),) * (image.ndim - 1)
        ]

    part = middle(u[problem.picture])
    # A cheap bound first: most results are far too smooth to need the estimate.
    if min(part.shape[:-1]) < 8 or np.median(np.abs(np.diff(part, axis=-2))) < 0.8 * _MOST_NOISE:
        return False
    level = estimate_sigma(part, channel_axis=-1)
    return level > max(_MOST_NOISE, 1.2 * problem.level)
