"""The error of an inverse problem's result, estimated from its data."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from patchops._runtime.checks import Array
from patchops.formulations.arguments import Opaque
from patchops.formulations.initialisation import first_image
from patchops.formulations.problem import Problem
from patchops.formulations.sampling_grid import sampling_grid
from patchops.formulations.weight import PROBE_SEED, Risk, stein_risk
from patchops.solvers import Linear, cast, conjugate_gradients

# Maps a problem and a weight to an image, shaped like the start.
Solve: TypeAlias = Callable[[Problem, float], Array]

# A tenth of the measurements is held out at a time, until this many were, or half of them.
_FOLDS, _ENOUGH_HELD = 10, 2000
# With fewer measurements a pixel than this, most of the error lies where the data cannot show it.
_WELL_MEASURED = 0.7
# Detail that the operator passes at less than the root of this is left out of the predicted risk.
_FAINTEST = 1e-3


def inverse_risk(problem: Problem, solve: Solve) -> Risk:
    """Return the predicted risk where the data shows the error, and else that on held-out data."""
    data = problem.likelihood
    if isinstance(data.kind, Opaque):
        raise ValueError("A SmoothFunction does not show its measurements; pass a weight.")
    weights = np.broadcast_to(data.known / data.variance(data.values), data.values.shape)
    share = np.count_nonzero(weights) / problem.start[problem.picture].size
    gaussian = data.is_quadratic if problem.is_linear else not data.distribution.robust
    noisy = gaussian and not data.is_correlated and data.level > 1.5 * data.least
    if not noisy or (problem.operator is not None and share < _WELL_MEASURED):
        return _held_out(problem, solve)
    on_known = _predicted(problem, solve, weights.ravel())
    if problem.operator is not None or share == 1:
        return on_known
    in_holes = _held_out(problem, solve)
    return lambda weight: on_known(weight) + (1 - share) * in_holes(weight)


def _predicted(problem: Problem, solve: Solve, weights: Array) -> Risk:
    """Return SURE of the error in A x: under the metric ``(A Aᴴ + λ)⁻¹``, or else over its noise."""
    data, known = problem.likelihood, weights > 0
    y, A = data.values.ravel(), Linear(problem.operator if problem.is_linear else None)
    probe = data.draw(data.values, np.random.default_rng(PROBE_SEED)).ravel() - y

    def cogram(v: Array) -> Array:
        return known * A.forward(A.adjoint(known * v)) + _FAINTEST * problem.gain**2 * v

    def metric(residual: Array) -> Array:
        if not problem.is_linear:
            return weights * residual
        rhs = known * residual.astype(np.result_type(residual, np.float64))
        return conjugate_gradients(cogram, lambda v: v, rhs, 0 * rhs, 1e-4, 300)

    def predict(values: Array, weight: float) -> Array:
        other = problem.with_data(values=cast(values, y).reshape(data.values.shape))
        return problem.measured(solve(other, weight)).ravel()

    return stein_risk(predict, y, probe, metric)


def _held_out(problem: Problem, solve: Solve) -> Risk:
    """Return the error in predicting measurements that the solver did not get."""
    data, rng = problem.likelihood, np.random.default_rng(PROBE_SEED)
    weights = np.broadcast_to(data.known / data.mean_variance, data.values.shape)
    known, grid = weights > 0, sampling_grid(problem)
    folds = np.where(known, rng.integers(0, _FOLDS, known.shape), -1)
    count = min(-(-_ENOUGH_HELD * _FOLDS // known.sum()), _FOLDS // 2)
    parts = [held for fold in range(count) if (held := folds == fold).any()]
    if not parts or known.sum() < _FOLDS:
        raise ValueError("There are too few measurements to hold some out; pass a weight.")
    # The start must not know the held-out data, or a weak prior would seem to predict it.
    rests = [problem.with_data(known=known & ~held) for held in parts]
    rests = [replace(p, start=first_image(p, grid).astype(p.start.dtype)) for p in rests]

    def risk(weight: float) -> float:
        errors = [
            (rest.measured(solve(rest, weight)) - data.values)[held]
            for rest, held in zip(rests, parts, strict=True)
        ]
        sizes = np.abs(np.concatenate(errors) / problem.gain) ** (
            1 if data.distribution.robust else 2
        )
        return float(np.average(sizes, weights=np.concatenate([weights[held] for held in parts])))

    return risk
