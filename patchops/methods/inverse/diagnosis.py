"""Warnings for results that the data does not bear out."""

import math
import warnings

import numpy as np

from patchops._runtime.checks import Array, RestorationWarning
from patchops.formulations.arguments import Opaque
from patchops.formulations.problem import Problem
from patchops.methods import tuned
from patchops.noise.level import estimate_sigma
from patchops.operators.intensity import intensity_bounds

_CROP = 96
_CHI_SQUARED_MEDIAN = 0.455


def warn(message: str) -> None:
    """Issue a `RestorationWarning`."""
    warnings.warn(message, RestorationWarning, stacklevel=2)


def deviation(errors: Array, robust: bool) -> float:
    """Return the root mean square of each real part; or, if `robust`, what the median implies."""
    squares = np.abs(errors) ** 2 / (1 + np.iscomplexobj(errors))
    return math.sqrt(np.median(squares) / _CHI_SQUARED_MEDIAN if robust else np.mean(squares))


def check_fit(problem: Problem, u: Array, suspects: str, own_prior: bool) -> None:
    """Warn if `u` does not explain the data to within its noise, or if it amplifies that noise."""
    data = problem.likelihood
    if isinstance(data.kind, Opaque):
        return
    predicted = problem.measured(u)
    floor = (tuned.WARN_LEAST_JUDGED * problem.gain) ** 2
    variances = np.maximum(data.variance(predicted), floor)
    target, weights = data.quadratic(predicted, floor)
    counted = weights > 0
    errors = ((predicted - target) / np.sqrt(variances))[counted]
    if not errors.size:
        return
    misfit, bulk = deviation(errors, data.distribution.robust), deviation(errors, True)
    causes = [suspects, "sigma, which may be too small"]
    if not problem.is_linear:
        causes = ["the forward model", causes[1], "x0, since the search may end in a local minimum"]
    if np.iscomplexobj(target) and not np.iscomplexobj(u):
        causes.insert(0, "whether the image has a phase, which needs complex_image=True")
    if any(np.isfinite(limit).any() for limit in problem.limits):
        causes.append("the bounds")
    if own_prior:
        causes.append('the weight of the prior, which weight="auto" finds')
    if misfit > tuned.WARN_MISFIT:
        if bulk < tuned.WARN_MISFIT / 1.3:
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
    return min(-low, high) > tuned.WARN_SWING


def _is_noisy(problem: Problem, u: Array) -> bool:
    def middle(image: Array) -> Array:
        side = _CROP if image.ndim <= 3 else _CROP // 4
        return image.real[tuple(slice(max((n - side) // 2, 0), None) for n in image.shape[:-1])][
            (slice(side),) * (image.ndim - 1)
        ]

    part = middle(u[problem.picture])
    # A cheap bound first: most results are far too smooth to need the estimate.
    if (
        min(part.shape[:-1]) < 8
        or np.median(np.abs(np.diff(part, axis=-2))) < 0.8 * tuned.WARN_NOISE
    ):
        return False
    level = estimate_sigma(part, channel_axis=-1)
    return level > max(tuned.WARN_NOISE, 1.2 * problem.level)
