"""Any operator and its data as a problem in unit scale, and the noise level that its fit implies."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from patchops._frontend.channel_scale import ChannelScale
from patchops._frontend.levels import noise_map
from patchops._frontend.scale import Scale
from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.measurements import Measurements
from patchops.formulations.weight import PROBE_SEED
from patchops.methods.inverse.coarse_start import misses_the_mean, total_variation_start
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem, operator_gain, smooth_solution
from patchops.methods.inverse.reconstruction import reconstruct
from patchops.noise.model import NoiseModel
from patchops.noise.terms import for_axes
from solvers.linear import Linear, squared_norm

_MOST_ROUNDS, _SETTLED, _PROBE_STEP = 5, 1.1, 0.3


def build_problem(
    y: Array,
    known: Any,
    A: Linear,
    sigma: Any,
    like: Array,
    options: Options,
    channel_axis: int | None,
    data_range: float | None,
) -> Problem:
    """Return the problem. Its start and its scale come from a smooth solution."""
    A.check_adjoint(like.ravel())
    y = y.astype(np.result_type(y, np.float64))
    axis = _channels_of_data(A, y, like, channel_axis)
    noise = (
        for_axes(sigma, y.ndim, axis)
        if isinstance(sigma, NoiseModel)
        else noise_map(0.0 if sigma is None else sigma, y.shape, axis)
    )
    options.check_noise(y.real, noise)
    gain = operator_gain(A, like)
    start = smooth_solution(A, y.ravel(), np.ravel(known), gain, like, channel_axis)
    callers = Measurements(y, noise, 0.0, 1.0, known, options.noise, axis)
    if np.isrealobj(like) and misses_the_mean(A, gain, like.size):
        level = (
            callers.level
            if sigma is not None
            else float(np.std(A.forward(start.ravel()) - y.ravel()))
        )
        start = total_variation_start(A, y.ravel(), np.ravel(known), level, start, channel_axis)
    start = method_axes(start, channel_axis)
    parts = np.concatenate([start.real, start.imag], -1) if np.iscomplexobj(like) else start
    shared = Scale.of(parts, callers.level / gain, data_range)
    scale = ChannelScale.of(shared)
    if (
        axis is not None
        and np.isrealobj(like)
        and (options.denoiser is None or options.denoiser.halo)
    ):
        variances = method_axes(np.broadcast_to(callers.mean_variance, y.shape), axis)
        levels = np.sqrt(variances.mean(tuple(range(y.ndim - 1)))) / gain
        scale = ChannelScale.of(shared, start, levels)

    middle = caller_axes(np.broadcast_to(scale.centres, start.shape), channel_axis)
    origin, unit = A.forward(middle.ravel()).reshape(y.shape), scale.spans[0]
    if len(scale.spans) > 1:
        unit = caller_axes(np.broadcast_to(scale.spans, method_axes(y, axis).shape), axis)
    single = np.complex64 if np.iscomplexobj(like) or np.iscomplexobj(y + origin) else np.float32
    values = (known * (y - origin) / unit).astype(single)
    unit_start = scale.to_unit(start.real, 16)
    if np.iscomplexobj(like):
        unit_start = unit_start + 1j * (start.imag / scale.spans).astype(np.float32)
    data = Measurements(values, noise, origin, unit, known, options.noise, axis)
    limits = (
        options.limits
        if np.iscomplexobj(values)
        else options.limits_for(noise, method_axes(y, axis), False)
    )
    return Problem(data, A.operator, unit_start, scale, limits, channel_axis, channel_axis)


def _channels_of_data(A: Linear, y: Array, like: Array, channel_axis: int | None) -> int | None:
    """Return the data's channel axis, if it has the image's channels and A keeps them apart."""
    if channel_axis is None or y.ndim < 2:
        return None
    count = like.shape[channel_axis]
    x, factors = np.random.default_rng(0).standard_normal(like.shape), np.linspace(1, 2, count)
    plain = A.forward(x.ravel()).reshape(y.shape)
    scaled = A.forward(caller_axes(method_axes(x, channel_axis) * factors, channel_axis).ravel())
    for axis in (-1, channel_axis, 0):
        if -y.ndim <= axis < y.ndim and y.shape[axis] == count:
            expected = caller_axes(method_axes(plain, axis) * factors, axis).ravel()
            if squared_norm(scaled - expected) <= 1e-8 * squared_norm(expected):
                return axis
    return None


def with_found_level(problem: Problem, options: Options) -> Problem:
    """Return the problem with the σ for which ``σ² = |residual|² / (measurements - degrees of freedom)``.

    That is MacKay's (1992) condition for the likeliest noise. It is iterated from the misfit of the
    smooth start, and the degrees of freedom come from the response to a random probe.
    """
    data, quick = problem.data, replace(options, quality="fast")
    known, parts = np.broadcast_to(data.known, data.values.shape), 1 + np.iscomplexobj(data.values)
    draws = np.random.default_rng(PROBE_SEED).standard_normal((2, *data.values.shape), np.float32)
    probe = known * (draws[0] + 1j * draws[1] if parts == 2 else draws[0])

    def at(level: float, values: Array = data.values) -> Problem:
        return replace(problem, data=replace(data, noise=level * data.unit, values=values))

    def mean_square(residual: Array) -> float:
        squares = np.abs(residual[known]) ** 2 / parts
        return float(np.median(squares) / 0.455 if data.kind != "gaussian" else np.mean(squares))

    level = math.sqrt(mean_square(problem.measured(problem.start) - data.values))
    for _ in range(_MOST_ROUNDS):
        if level <= data.least:
            break
        predicted, moved = (
            problem.measured(reconstruct(at(level, values), quick, 1.0))
            for values in (data.values, data.values + np.float32(_PROBE_STEP * level) * probe)
        )
        followed = np.vdot(probe, moved - predicted).real / (
            _PROBE_STEP * level * squared_norm(probe)
        )
        previous, level = (
            level,
            math.sqrt(mean_square(predicted - data.values) / max(1 - followed, 0.02)),
        )
        if max(level / previous, previous / max(level, 1e-30)) < _SETTLED:
            break
    return at(options.noise_scale * level)
