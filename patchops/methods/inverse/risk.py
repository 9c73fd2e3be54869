"""The error of an inverse problem's result, estimated from its data."""

from dataclasses import replace

import numpy as np

from patchops._runtime.checks import Array, method_axes
from patchops.formulations.weight import PROBE_SEED, Risk, stein_risk
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import (
    LEAST_NOISE,
    Problem,
    operator_gain,
    quadratic_term,
    smooth_solution,
)
from patchops.methods.inverse.reconstruction import as_operand, reconstruct
from solvers.conjugate_gradients import conjugate_gradients
from solvers.linear import Linear, with_precision

_HELD_OUT = 0.1
# With fewer measurements a pixel than this, most of the error lies where the data cannot show it.
_WELL_MEASURED = 0.7
# Detail that the operator passes at less than the root of this is left out of the predicted risk.
_FAINTEST = 1e-3


def inverse_risk(problem: Problem, options: Options) -> Risk:
    """Return the predicted risk if the data shows the error, and else that on held-out data."""
    A, x0, y = Linear(problem.operator), as_operand(problem.start, problem), problem.data.ravel()
    f, level, _ = quadratic_term(problem, options.noise, x0)
    rng, gain = np.random.default_rng(PROBE_SEED), operator_gain(A, x0)
    weights = np.broadcast_to(f.weight, y.shape)
    known = weights > 0

    def predicted(changed: Problem, weight: float) -> Array:
        return A.forward(as_operand(reconstruct(changed, options, weight), problem).ravel())

    measured = known.sum() >= _WELL_MEASURED * problem.start[problem.picture].size
    if measured and level > 1.5 * LEAST_NOISE and options.noise == "gaussian":
        probe = rng.standard_normal(y.size)
        if np.iscomplexobj(y):
            probe = probe + 1j * rng.standard_normal(y.size)
        probe = known * probe / np.sqrt(np.where(known, weights, 1))

        def sharpened(residual: Array) -> Array:
            """Return ``(A Aᴴ + λ)⁻¹`` of the known residual."""

            def apply(v: Array) -> Array:
                return known * A.forward(A.adjoint(known * v)) + _FAINTEST * gain**2 * v

            rhs = known * residual.astype(np.result_type(residual, np.float64))
            return conjugate_gradients(apply, lambda v: v, rhs, 0 * rhs, 1e-4, 300)

        def predict(data: Array, weight: float) -> Array:
            changed = replace(problem, data=with_precision(data, y).reshape(problem.data.shape))
            return predicted(changed, weight)

        return stein_risk(predict, y, probe, sharpened)

    held = known & (rng.random(y.size) < _HELD_OUT)
    if not held.any():
        raise ValueError("There are too few measurements to hold some out; pass a weight.")
    # The start must not know the held-out data, or a weak prior would seem to predict it.
    like = x0.astype(np.result_type(x0, np.float64))
    start = smooth_solution(A, y, known & ~held, gain, like, problem.operator_axis)
    reduced = replace(
        problem,
        sigma=np.where(held.reshape(problem.data.shape), np.inf, problem.sigma),
        start=method_axes(start.astype(x0.dtype), problem.operator_axis),
    )
    power = 1 if options.noise in ("l1", "huber") else 2
    shares = weights[held] / weights[held].mean()

    def risk(weight: float) -> float:
        errors = np.abs(predicted(reduced, weight) - y)[held] / gain
        return float(np.mean(shares * errors**power))

    return risk
