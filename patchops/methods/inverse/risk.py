"""The error of an inverse problem's result, estimated from its data."""

from dataclasses import replace

import numpy as np

from patchops._runtime.checks import Array, method_axes
from patchops.formulations.model_fit import ModelFit
from patchops.formulations.weight import PROBE_SEED, Risk, stein_risk
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import LEAST_NOISE, Problem, smooth_solution
from patchops.methods.inverse.reconstruction import reconstruct
from patchops.methods.inverse.smooth_problem import SmoothProblem
from patchops.noise.terms import is_white
from solvers import SmoothFunction
from solvers.conjugate_gradients import conjugate_gradients
from solvers.linear import Linear, with_precision

# A tenth of the measurements is held out at a time, until this many were, or half of them.
_FOLDS, _ENOUGH_HELD = 10, 2000
# With fewer measurements a pixel than this, most of the error lies where the data cannot show it.
_WELL_MEASURED = 0.7
# Detail that the operator passes at less than the root of this is left out of the predicted risk.
_FAINTEST = 1e-3


def inverse_risk(problem: Problem | SmoothProblem, options: Options) -> Risk:
    """Return the predicted risk where the data shows the error, and else that on held-out data."""
    if isinstance(problem, SmoothProblem):
        if problem.term.fit is None:
            raise ValueError("A SmoothFunction does not show its measurements; pass a weight.")
        deviations = problem.term.fit.deviations
        if deviations is None or np.count_nonzero(deviations) < _WELL_MEASURED * problem.start.size:
            return _held_out_of_model(problem, problem.term.fit, options)
        return _predicted_of_model(problem, problem.term.fit, deviations, options)
    risks = _Risks(problem, options)
    share = risks.known.sum() / problem.start[problem.picture].size
    white = problem.data.model is None or is_white(problem.data.model)
    noisy = (
        white and problem.data.is_fixed and problem.data.level > 1.5 * LEAST_NOISE * problem.gain
    )
    if not noisy or (problem.operator is not None and share < _WELL_MEASURED):
        return risks.held_out()
    if problem.operator is not None or share == 1:
        return risks.predicted()
    on_known, in_holes = risks.predicted(), risks.held_out()
    return lambda weight: on_known(weight) + (1 - share) * in_holes(weight)


def _predicted_of_model(
    problem: SmoothProblem, fit: ModelFit, deviations: Array, options: Options
) -> Risk:
    """Return SURE of the predicted measurements, each over its noise."""
    rng, known = np.random.default_rng(PROBE_SEED), deviations > 0
    probe = rng.standard_normal(fit.size)
    if np.iscomplexobj(fit.residual(problem.term.start)):
        probe = probe + 1j * rng.standard_normal(fit.size)

    def predict(change: Array, weight: float) -> Array:
        other = fit.moved(change * deviations)
        f = SmoothFunction(other.value, other.gradient, problem.term.f.shape)
        u = reconstruct(
            replace(problem, term=replace(problem.term, f=f, fit=other)), options, weight
        )
        residual = fit.residual(problem.operand(problem.scale.from_unit(u)))
        return residual / np.where(known, deviations, 1)

    return stein_risk(predict, 0 * probe, known * probe)


def _held_out_of_model(problem: SmoothProblem, fit: ModelFit, options: Options) -> Risk:
    """Return the misfit of measurements that the solver did not get."""
    held = np.random.default_rng(PROBE_SEED).integers(0, _FOLDS, fit.size) == 0
    test, term = fit.only(held), problem.term.without(held, problem.channel_axis)
    start = (
        method_axes(term.start, problem.channel_axis) - problem.scale.centres
    ) / problem.scale.spans
    rest = replace(problem, term=term, start=start)

    def risk(weight: float) -> float:
        return test.value(rest.operand(rest.scale.from_unit(reconstruct(rest, options, weight))))

    return risk


class _Risks:
    def __init__(self, problem: Problem, options: Options) -> None:
        data = problem.data
        self._problem, self._options, self._y = problem, options, data.values.ravel()
        self._A, self._gain = Linear(problem.operator), problem.gain
        self._rng = np.random.default_rng(PROBE_SEED)
        self._weights = np.broadcast_to(data.known / data.mean_variance, data.values.shape).ravel()
        self.known = self._weights > 0

    def _measured(self, problem: Problem, weight: float) -> Array:
        return problem.measured(reconstruct(problem, self._options, weight)).ravel()

    def predicted(self) -> Risk:
        """Return SURE of the error in A x, under the metric ``(A Aᴴ + λ)⁻¹``."""
        A, y, known, problem = self._A, self._y, self.known, self._problem
        probe = self._rng.standard_normal(y.size)
        if np.iscomplexobj(y):
            probe = probe + 1j * self._rng.standard_normal(y.size)
        probe = known * probe / np.sqrt(np.where(known, self._weights, 1))

        def cogram(v: Array) -> Array:
            return known * A.forward(A.adjoint(known * v)) + _FAINTEST * self._gain**2 * v

        def sharpened(residual: Array) -> Array:
            rhs = known * residual.astype(np.result_type(residual, np.float64))
            return conjugate_gradients(cogram, lambda v: v, rhs, 0 * rhs, 1e-4, 300)

        def predict(data: Array, weight: float) -> Array:
            shaped = with_precision(data, y).reshape(problem.data.values.shape)
            return self._measured(
                replace(problem, data=replace(problem.data, values=shaped)), weight
            )

        return stein_risk(predict, y, probe, sharpened)

    def held_out(self) -> Risk:
        """Return the error in predicting measurements that the solver did not get."""
        folds = np.where(self.known, self._rng.integers(0, _FOLDS, self._y.size), -1)
        count = min(-(-_ENOUGH_HELD * _FOLDS // self.known.sum()), _FOLDS // 2)
        parts = [held for fold in range(count) if (held := folds == fold).any()]
        if not parts or self.known.sum() < _FOLDS:
            raise ValueError("There are too few measurements to hold some out; pass a weight.")
        problems = [self._without(held) for held in parts]
        power = 1 if self._options.noise in ("l1", "huber") else 2
        weights = np.concatenate([self._weights[held] for held in parts])

        def risk(weight: float) -> float:
            pairs = zip(problems, parts, strict=True)
            errors = np.concatenate([(self._measured(p, weight) - self._y)[h] for p, h in pairs])
            return float(np.average(np.abs(errors / self._gain) ** power, weights=weights))

        return risk

    def _without(self, held: Array) -> Problem:
        # The start must not know the held-out data, or a weak prior would seem to predict it.
        problem, axis = self._problem, self._problem.operator_axis
        x0, known = problem.operand(problem.start), self.known & ~held
        like = x0.astype(np.result_type(x0, np.float64))
        start = smooth_solution(self._A, self._y, known, self._gain, like, axis)
        data = replace(problem.data, known=known.reshape(problem.data.values.shape))
        return replace(problem, data=data, start=method_axes(start.astype(x0.dtype), axis))
