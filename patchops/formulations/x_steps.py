"""The x-step of plug-and-play, where the likelihood is not split off and so may be no square."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.problem import Problem
from patchops.noise.terms import is_white, spectrum_of
from patchops.operators.channels import from_planes, to_planes
from patchops.operators.spectrum import in_planes, interpolated, real_frequencies
from patchops.solvers import (
    ConjugateGradientStep,
    LeastSquares,
    Linear,
    NormalEquations,
    QuadraticStep,
    Term,
    automatic_step,
    conjugate_gradients,
    fitting_step,
    smooth_step,
)

# No frequency is taken to have less than this share of the mean power: quiet bands hold a model's errors.
_LEAST_POWER = 0.5
_MOST_STEPS = 40
_PRIMAL_STEPS = "gram_diagonal", "cogram_diagonal", "solve_shifted", "precondition_shifted"


def x_step(problem: Problem, effort: int, more_terms: bool = False) -> QuadraticStep:
    """Return a step for the problem's `data_term`. An iterative one does work in proportion to `effort`."""
    if not problem.is_linear:
        return functools.partial(smooth_step, max_iter=10 + 2 * effort)
    data, A = problem.likelihood, Linear(problem.operator)
    even = data.is_quadratic and np.all(data.known) and not np.ptp(data.mean_variance)
    fewer = data.values.size < problem.start.size
    if has_fast_cogram(A, data):  # In even noise the primal form serves, if closed or no larger.
        dual = not even or (fewer and not A.offers("solve_shifted"))
    else:  # Plain conjugate gradients converge sooner on the smaller matrix.
        dual = fewer and not any(map(A.offers, _PRIMAL_STEPS))
    if more_terms and data.is_correlated:
        raise ValueError("terms need white noise; leave them out, or state sigma as numbers.")
    if (dual or data.is_correlated) and not more_terms:
        return DualStep(data, effort / 16, problem.gain)
    most = effort if A.offers("precondition_shifted") else 30
    iterative = ConjugateGradientStep(tol=1e-2, max_iter=most)
    if not data.is_quadratic:
        return ReweightedStep(functools.partial(automatic_step, otherwise=iterative), data)
    alone = NormalEquations(problem.data_term(), [Term(data)], 1.0, problem.operand(problem.start))
    return iterative if more_terms else fitting_step(alone, iterative)


class _System(NamedTuple):
    """A matrix and its preconditioner, and when conjugate gradients stop."""

    apply: Callable[[Array], Array]
    precondition: Callable[[Array], Array]
    steps: int
    tol: float


@dataclass(frozen=True)
class ReweightedStep:
    """Takes `inner` a few times, each with the targets and weights of the last x."""

    inner: QuadraticStep
    likelihood: Likelihood
    repeats: int = 3

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the minimiser of the true data term plus the splitting's squares."""
        f = system.f
        for _ in range(self.repeats):
            target, weights = self.likelihood.quadratic(f._linear.forward(x))
            square = LeastSquares(target, f.operator, weight=weights, real=f.real)
            x = self.inner(replace(system, f=square), x)
        return x


class DualStep:
    """``x = v + Aᵀ w``, where ``(A Aᵀ + ρ Σ) w = y - A v``: the dual (Woodbury) form of the x-step.

    The noise's covariance Σ enters as it is, so correlation needs no inverse, and a missing value is
    just left out. With fewer measurements than unknowns, A Aᵀ is also the better conditioned matrix.
    Each call goes on from the last one's solution, for steps in proportion to `effort`. `gain` is a
    large singular value of A.
    """

    def __init__(self, likelihood: Likelihood, effort: float, gain: float) -> None:
        self._likelihood, self._effort, self._gain = likelihood, effort, gain
        self._misfit: Array | None = None
        self._peak: float | None = None
        self._correlate, self._power = _correlation(likelihood)

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`, linearised at x."""
        A, v, data = system.f._linear, system.pull, self._likelihood
        shape, real = data.values.shape, not np.iscomplexobj(v)
        if has_fast_cogram(A, data) and self._peak is None:
            self._peak = max(float(A.steps.cogram(np.ones(shape, v.dtype)).max()), self._gain**2)
        if (
            self._peak
            and data.is_quadratic
            and self._correlate is None
            and np.ndim(system.f.weight) == 0
        ):
            target, live = data.values, np.ones((), v.real.dtype)
            apply, precondition, steps, tol = self._even(A, system.rho / system.f.weight)
        else:
            target, weights = data.quadratic(A.forward(x))
            live = (weights > 0).astype(v.real.dtype)
            variances = system.rho * np.divide(1, weights, out=np.zeros(shape), where=weights > 0)
            apply, precondition, steps, tol = self._uneven(A, variances, live, real)
        rhs = live * (target - A.forward(v).reshape(shape))
        w = 0 * rhs if self._misfit is None else live * self._misfit / system.rho
        w = conjugate_gradients(apply, precondition, rhs, w, tol, steps)
        self._misfit = system.rho * w
        return v + A.adjoint(w.ravel(), real)

    def _even(self, A: Linear, shift: float) -> _System:
        # Stopping early amplifies the error at the edges, the more so the worse the conditioning.
        steps = math.ceil(self._effort * ((self._peak or 1) / shift) ** (1 / 3))
        return _System(
            lambda w: A.steps.cogram(w) + shift * w,
            lambda r: A.steps.precondition_cogram(r, shift),
            min(max(steps, 2), _MOST_STEPS),
            1e-4,
        )

    def _uneven(self, A: Linear, variances: Array, live: Array, real: bool) -> _System:
        roots, correlate = np.sqrt(variances).astype(live.dtype), self._correlate or (lambda w: w)

        def apply(w: Array) -> Array:
            spread = A.steps.cogram(w) if self._peak else A.forward(A.adjoint(w.ravel(), real))
            return live * spread.reshape(w.shape) + roots * correlate(roots * w)

        if not self._peak:
            return _System(apply, lambda r: r, math.ceil(_MOST_STEPS * self._effort), 1e-3)
        axis = self._likelihood.axis
        shifts, counted = (method_axes(a, axis) for a in (self._power * variances, live > 0))
        shifts = shifts / self._peak
        low, high = _bulk_of(shifts, counted)
        # Far past the greatest shift, as an outlier's variance is, the diagonal is all that matters.
        damping = counted * np.sqrt((1 + high) / (1 + np.maximum(shifts, high)))
        damping = caller_axes(damping.astype(np.float32), axis)
        shift = self._peak * np.sqrt(low * high).reshape((1,) * (shifts.ndim - 1) + (-1,))
        shift = shift.item() if shift.size == 1 else caller_axes(shift, axis)

        def precondition(r: Array) -> Array:
            return damping * A.steps.precondition_cogram(damping * r, shift)

        steps = math.ceil(min(2 + 2 * self._effort * low.min() ** (-1 / 3), _MOST_STEPS))
        return _System(apply, precondition, steps, 1e-3)


def has_fast_cogram(A: Linear, data: Likelihood) -> bool:
    """Tell whether the operator offers the steps of the dual form, for this data."""
    return A.offers("cogram") and A.offers("precondition_cogram") and np.isrealobj(data.values)


def _bulk_of(shifts: Array, counted: Array) -> Array:
    """Return a low and a high shift for each channel, from those that count."""
    each = np.where(counted, shifts, np.nan).reshape(-1, shifts.shape[-1])
    sample = each[:: 1 + 2 * (len(each) // 8000)]
    return np.nanpercentile(np.where(np.isnan(sample).all(0), 1.0, sample), [2, 99.5], axis=0)


def _correlation(likelihood: Likelihood) -> tuple[Callable[[Array], Array] | None, float]:
    """Return the product with the noise's correlation matrix, if there is one, and its typical power."""
    model, axis = likelihood.model, likelihood.axis
    if model is None or is_white(model):
        return None, 1.0
    *shape, channels = method_axes(likelihood.values, axis).shape
    spectrum = None if len(shape) > 3 else spectrum_of(model, (*shape, channels))
    if not spectrum or len(spectrum.mixing) != channels or np.iscomplexobj(likelihood.values):
        raise ValueError(
            f"The noise model's spectrum does not suit the data's {channels} channel(s), or the data "
            "is complex; shape real data as an image, and pass channel_axis if it has one."
        )
    rotation, power = in_planes(spectrum)
    power = np.maximum(power, _LEAST_POWER * power.mean()).astype(np.float32)
    lines = real_frequencies(shape)
    powers, axes = np.moveaxis(interpolated(power, lines), -1, 0), range(1, len(shape) + 1)

    def correlate(values: Array) -> Array:
        spectra = scipy.fft.rfftn(to_planes(method_axes(values, axis), rotation), axes=axes)
        planes = scipy.fft.irfftn(powers * spectra, shape, axes, overwrite_x=True)
        return caller_axes(from_planes(planes, rotation), axis)

    return correlate, float(np.exp(np.log(power).mean()))
