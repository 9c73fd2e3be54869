"""The noise of data that is no image, from the residuals of quick solves.

MacKay's (1992) condition for the likeliest level is ``σ² = |residual|² / (measurements - degrees of
freedom)``. It holds in each window of the data too, and a Student weight allows for heavy tails.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.stats

from patchops._runtime.checks import Array
from patchops.formulations.distributions import white_noise
from patchops.formulations.problem import Problem
from patchops.formulations.weight import PROBE_SEED
from patchops.methods.inverse.diagnosis import deviation, warn
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.reconstruction import reconstruct

_FIRST_LEVEL, _MOST_ROUNDS, _SETTLED, _PROBE_STEP = 0.2, 6, 1.15, 0.3
# The measurements in a window, and the degrees of freedom of Student's distribution.
_WINDOW, _TAILS = 400, 3
# A richer model must gain so many nats a measurement.
_EVIDENCE = 0.1
_MOST_CORRELATION = 0.35


def with_found_noise(problem: Problem, options: Options) -> Problem:
    """Return the problem with one level of noise; or one for each measurement, if the residuals ask it."""
    data, quick = problem.likelihood, replace(options, quality="fast")
    known = np.broadcast_to(data.known, data.values.shape)
    probe = known * white_noise(np.random.default_rng(PROBE_SEED), data.values)

    def fitted(levels: Any) -> tuple[Array, Array]:
        """Return the residuals, and a noisy estimate of the share of each that the fit leaves free."""
        step = _PROBE_STEP * levels
        predicted, moved = (
            problem.measured(
                reconstruct(problem.with_data(noise=levels * data.unit, values=v), quick, 1)
            )
            for v in (data.values, data.values + step * probe)
        )
        followed = (probe.conj() * (moved - predicted)).real / np.mean(np.abs(probe[known]) ** 2)
        return known * (predicted - data.values), known * (1 - followed / step)

    # From below, a fit would follow the noise of the worst measurements, and so hide it.
    tried: Any = deviation((problem.measured(problem.start) - data.values)[known], options.robust)
    tried = max(tried, _FIRST_LEVEL * problem.gain)
    for _ in range(_MOST_ROUNDS):
        residuals, free = fitted(tried)
        levels = np.maximum(_likeliest_levels(residuals, free, known, options.robust), data.least)
        if np.mean(np.abs(np.log(tried / levels))) < math.log(_SETTLED):
            break
        # One level that has fallen will fall further. Windows must not overshoot.
        fall = 1.0 if np.ndim(levels) else np.clip(levels / np.median(tried), 0.3, 1) ** 0.5
        tried = np.maximum(levels * fall, data.least)
    if np.median(levels) > 4 * data.least:
        _check_independent(residuals / np.maximum(levels, data.least))
    return problem.with_data(noise=options.noise_scale * levels * data.unit)


def _likeliest_levels(residuals: Array, free: Array, known: Array, robust: bool) -> Any:
    """Return the likeliest of one level, a level for each window, and either with Student's tails."""
    squares = np.abs(residuals) ** 2 / (1 + np.iscomplexobj(residuals))
    side = round(_WINDOW ** (1 / max(sum(n > 4 for n in squares.shape), 1)))
    window = [side if n > 4 else 1 for n in squares.shape]

    def locally(values: Array) -> Array:
        return scipy.ndimage.uniform_filter(values, window, float) / counts

    def overall(values: Array) -> Any:
        return values[known].mean(dtype=float)

    counts = scipy.ndimage.uniform_filter(1.0 * known, window).clip(1e-3)
    models = []
    for mean, penalty in (overall, 0.0), (locally, _EVIDENCE):
        shares = np.clip(mean(free), 0.02, 1)
        variances = np.maximum(mean(squares), 1e-30)
        cost = -overall(scipy.stats.norm.logpdf(np.sqrt(squares), 0, np.sqrt(variances)))
        models.append((cost + penalty, variances / shares))
        for _ in range(20):  # EM for the scale.
            each = (_TAILS * variances + squares) / (_TAILS + 1)
            variances = np.maximum(mean(squares * variances / each), 1e-30)
        cost = -overall(scipy.stats.t.logpdf(np.sqrt(squares), _TAILS, 0, np.sqrt(variances)))
        # A robust data term weighs each measurement by itself.
        models.append((cost + penalty + _EVIDENCE, (variances if robust else each) / shares))
    return np.sqrt(min(models, key=lambda model: model[0])[1])


def _check_independent(errors: Array) -> None:
    products = (
        np.vdot(a[1:], a[:-1]).real for a in (errors.swapaxes(0, k) for k in range(errors.ndim))
    )
    if (correlation := max(products) / np.vdot(errors, errors).real) > _MOST_CORRELATION:
        warn(
            f"What the result leaves of the data is no white noise: neighbours correlate by "
            f"{correlation:.0%}. Check the operator, such as a scanner's centre and angles; or, for "
            "coloured noise, pass a NoiseModel."
        )
