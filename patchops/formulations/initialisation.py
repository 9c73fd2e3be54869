"""A first image for any problem, in that problem's own units."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from patchops._runtime.checks import Array, method_axes, spatial_axes
from patchops.formulations.arguments import Opaque, checked_start
from patchops.formulations.problem import Problem
from patchops.formulations.sampling_grid import SamplingGrid
from patchops.operators.membrane import filled
from patchops.solvers import Linear, conjugate_gradients, quasi_newton, squared_norm

# The penalty on roughness, as a share of the data's curvature.
_ROUGHNESS = 0.02
_LINEAR_STEPS, _QUASI_NEWTON_STEPS = 60, 40
_ROUNDS, _STEPS, _ROUNDING = 20, 12, 0.004


def initialised(problem: Problem, grid: SamplingGrid | None, x0: Any = None) -> Problem:
    """Return the problem with a start: the caller's, the data if it is an image, or a smooth fit."""
    start = None if x0 is None else checked_start(x0, problem)
    if not problem.is_linear:
        problem = replace(problem, start=_best_constant(problem) if start is None else start)
        opaque = isinstance(problem.likelihood.kind, Opaque)
        blame = "The gradient" if opaque else "The forward model's adjoint"
        problem.data_term()._check_gradient(problem.operand(problem.start), blame)  # type: ignore[union-attr]
    return replace(problem, start=first_image(problem, grid) if start is None else start)


def first_image(problem: Problem, grid: SamplingGrid | None) -> Array:
    """Return an image that follows only the known data. A non-linear fit begins at the start."""
    if grid:
        return _data_as_image(problem, grid)
    if not problem.is_linear:
        return problem.image(_descended(problem))
    A, data, shape = Linear(problem.operator), problem.likelihood, problem.shape
    y = data.values.astype(np.result_type(data.values, np.float64)).ravel()
    known, real, power = np.ravel(data.known), np.isrealobj(problem.start), problem.gain**2
    flat = known * A.forward(np.ones(problem.start.size))
    passed = squared_norm(flat) / (power * problem.start.size)
    mean = np.vdot(flat, y) / squared_norm(flat) if passed > 1e-3 else 0.0
    mean = np.real(mean) if real else mean

    def apply(x: Array) -> Array:
        return A.adjoint(known * A.forward(x), real) / power + _ROUGHNESS * _laplacian(problem, x)

    rhs = A.adjoint(known * y - mean * flat, real) / power
    rhs = rhs.astype(np.result_type(rhs, problem.start))
    x = mean + conjugate_gradients(apply, lambda r: r, rhs, 0 * rhs, 1e-4, _LINEAR_STEPS)
    if real and passed < 0.01 * np.mean(known):
        level = data.level if data.level > data.least else float(np.std(A.forward(x) - y))
        x = _by_total_variation(A, y, known, level, x.reshape(shape), problem.operator_axis)
    return problem.image(x)


def _data_as_image(problem: Problem, grid: SamplingGrid) -> Array:
    data = problem.likelihood
    image = _compressed(method_axes(data.values, data.axis), abs(grid.response) * problem.bulk)
    if not np.all(data.known):
        image = filled(image, data.missing)
    space = range(image.ndim - 1)
    if data.distribution.robust:  # The prior would take an outlier for detail, and keep it.
        image = scipy.ndimage.median_filter(image, 5 if image.ndim == 2 else 3, axes=space)
    elif not data.is_quadratic:  # The first weights come from the start, so it must not be noise.
        image = scipy.ndimage.gaussian_filter(image, 1.0, axes=space)
    return _compressed(grid.resampled(image, problem.start.shape), problem.bulk, np.expm1)


def _compressed(values: Array, knee: float, curve: Any = np.log1p) -> Array:
    """Go on as a logarithm past ±`knee`, so that no peak floods its neighbours in an interpolation."""
    inside = values.clip(-knee, knee)
    excess = values - inside
    return (
        inside + np.sign(excess) * knee * curve(np.abs(excess) / knee) if excess.any() else values
    )


def _laplacian(problem: Problem, x: Array) -> Array:
    """Return the gradient of ``|∇x|² / 2`` at an operand."""
    image, axes = x.reshape(problem.shape), spatial_axes(len(problem.shape), problem.operator_axis)
    return np.ravel(sum(scipy.ndimage.correlate1d(image, [-1, 2, -1], axis) for axis in axes))


def _best_constant(problem: Problem) -> Array:
    # Zero is left out, since the gradient of an even model vanishes there. Ties go to the positive.
    f, ones, sizes = problem.data_term(), np.ones_like(problem.start), np.logspace(-9, 9, 37)
    return ones * min([*sizes, *-sizes], key=lambda value: f(value * ones.ravel()))


def _descended(problem: Problem) -> Array:
    f: Any = problem.data_term()

    def fit(x: Array, share: float) -> Array:
        curvature = f._curvature(x) or 1.0
        return quasi_newton(
            lambda v: f(v) + share * curvature * np.vdot(v, _laplacian(problem, v)).real / 2,
            lambda v: f._gradient(v) + share * curvature * _laplacian(problem, v),
            x,
            1 / curvature,
            1e-4,
            _QUASI_NEWTON_STEPS,
            f._eps,
        )

    return fit(fit(problem.operand(problem.start), 10 * _ROUGHNESS), _ROUGHNESS)


def _by_total_variation(
    A: Linear, y: Array, known: Array, level: float, x: Array, channel_axis: int | None
) -> Array:
    """Minimise ``|A x - y|² / 2 + λ |∇x|`` by reweighted least squares, from the smooth solution x.

    This is for an operator that hardly sees slow changes, such as a gradient. No patch prior knows of
    them either, so the result keeps the start's. Total variation ties them to the edges.
    """
    shape, axes, span = x.shape, spatial_axes(x.ndim, channel_axis), float(np.ptp(x)) or 1.0
    weight = max(level, 1e-3 * math.sqrt(squared_norm(y) / y.size)) ** 2 / span

    def gram(v: Array) -> Array:
        return A.adjoint(known * A.forward(v.ravel()), real=True).reshape(shape)

    def differences(v: Array) -> list[Array]:
        return [np.diff(v, axis=axis, append=np.take(v, [-1], axis)) for axis in axes]

    # The response to a point stands in for AᵀA in the preconditioner.
    point = np.zeros(shape)
    point[tuple(n // 2 for n in shape)] = 1
    passed = np.abs(scipy.fft.fftn(gram(point), axes=axes))
    passed = passed if channel_axis is None else passed.max(channel_axis, keepdims=True)
    lines = [
        np.sin(np.pi * np.arange(n) / n) ** 2 * (a in axes) for a, n in enumerate(passed.shape)
    ]
    roughness = 4 * sum(np.ix_(*lines))
    rhs = A.adjoint(known * y, real=True).reshape(shape)
    for done in range(_ROUNDS):
        sizes = np.sqrt(
            sum(difference**2 for difference in differences(x)) + (_ROUNDING * span) ** 2
        )
        weights = weight / (sizes if done else np.full(shape, 0.1 * span))
        response = passed + float(np.median(weights)) * roughness
        inverse = np.divide(1, response, out=0 * response, where=roughness > 0)

        def apply(v: Array, weights: Array = weights) -> Array:
            parts = zip(axes, differences(v), strict=True)
            return gram(v) - sum(np.diff(weights * s, axis=a, prepend=0) for a, s in parts)

        def precondition(r: Array, inverse: Array = inverse) -> Array:
            return scipy.fft.ifftn(inverse * scipy.fft.fftn(r, axes=axes), axes=axes).real

        x = conjugate_gradients(apply, precondition, rhs, x, 1e-3, _STEPS)
    return x
