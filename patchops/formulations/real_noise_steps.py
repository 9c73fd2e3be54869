"""x-steps for `Measurements`, whose one split term is on x itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.measurements import Linearisation, Measurements
from patchops.noise.terms import is_white, spectrum_of
from patchops.operators.channels import from_planes, to_planes
from patchops.operators.spectrum import in_planes, interpolated
from solvers import LeastSquares, NormalEquations, QuadraticStep
from solvers.conjugate_gradients import conjugate_gradients
from solvers.linear import Linear

# No frequency is taken to have less than this share of the mean power: quiet bands hold a model's errors.
_LEAST_POWER = 0.5
# The preconditioner blends inverses at variances this far apart.
_RUNG_RATIO, _MOST_RUNGS = 12.0, 3


@dataclass(frozen=True)
class ReweightedStep:
    """Takes `inner` a few times, each with the targets and weights of the last x."""

    inner: QuadraticStep
    linearise: Linearisation
    repeats: int = 3

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the minimiser of the true data term plus the splitting's squares."""
        f = system.f
        for _ in range(self.repeats):
            target, weights = self.linearise(f._linear.forward(x))
            square = LeastSquares(target, f.operator, weight=weights, real=f.real)
            x = self.inner(replace(system, f=square), x)
        return x


class MeasurementStep:
    """``x = v + Aᵀ w``, where ``(A Aᵀ + ρ Σ) w = y - A v`` on the measurements that count.

    Among the measurements the noise's covariance Σ enters as it is, so correlation needs no inverse,
    and a missing value is just left out. Each call goes on from the last one's solution. If the
    data is a blurred image with channels last, A Aᵀ and its inverse come `by_fft`.
    """

    def __init__(self, measurements: Measurements, effort: float, by_fft: bool) -> None:
        self._measurements, self._effort, self._by_fft = measurements, effort, by_fft
        self._linearise = Linearisation(measurements)
        self._misfit: Array | None = None
        self._correlate, self._power = _correlation(measurements)

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the solution of `system`, linearised at x."""
        A, v, shape = system.f._linear, system.pull, self._measurements.values.shape
        target, weights = self._linearise(A.forward(x))
        counted = weights > 0
        variances = system.rho * np.divide(1, weights, out=np.zeros(shape), where=counted)
        roots = np.sqrt(variances).astype(v.real.dtype)
        cogram, precondition, steps = self._parts(A, self._power * variances, counted)
        live = counted.astype(roots.dtype)

        def apply(w: Array) -> Array:
            return live * cogram(w).reshape(shape) + roots * self._correlate(roots * w)

        rhs = live * (target - A.forward(v).reshape(shape))
        w = 0 * rhs if self._misfit is None else live * self._misfit / system.rho
        w = conjugate_gradients(apply, precondition, rhs, w, 1e-3, steps)
        self._misfit = system.rho * w
        return v + A.adjoint(w.ravel(), real=not np.iscomplexobj(v))

    def _parts(self, A: Linear, shifts: Array, counted: Array) -> tuple[Any, Any, int]:
        """Return A Aᵀ, an approximate inverse of the system, and how many steps to take."""
        if not self._by_fft:
            real = not np.iscomplexobj(self._measurements.values)
            return (
                lambda w: A.forward(A.adjoint(w.ravel(), real)),
                lambda r: r,
                math.ceil(40 * self._effort),
            )
        cogram, inverse = A.operator._cogram(), A.operator._periodic_inverse
        space = tuple(range(shifts.ndim - 1))
        each = np.moveaxis(np.where(counted, shifts, np.nan), -1, 0).reshape(shifts.shape[-1], -1)
        sample = each[:, :: 1 + 2 * (each.shape[1] // 8000)]
        sample = np.where(np.isnan(sample).all(1, keepdims=True), 1.0, sample)
        low, high = np.nanpercentile(sample, [2, 99.5], axis=1)
        ratio = float(np.max(high / low))
        count = 1 if ratio < 3 else min(1 + math.ceil(math.log(ratio, _RUNG_RATIO)), _MOST_RUNGS)
        if count == 1:
            blend = [(counted, np.sqrt(low * high))]
        else:
            place = np.log(shifts.clip(low, high) / low) / np.log(1.001 * high / low) * (count - 1)
            blend = [
                (
                    counted * np.sqrt((1 - np.abs(place - k)).clip(0)),
                    low * (high / low) ** (k / (count - 1)),
                )
                for k in range(count)
            ]
        # Far past the last rung, as an outlier's variance is, the diagonal is all that matters.
        damping = np.sqrt((1 + high) / (1 + np.maximum(shifts, high)))
        blocks = [
            ((damping * share).astype(np.float32), inverse(np.expand_dims(shift, space)))
            for share, shift in blend
        ]

        def precondition(r: Array) -> Array:
            return sum((share * solve(share * r) for share, solve in blocks), 0 * r)

        steps = 2 + 2 * self._effort * float(np.min(low)) ** (-1 / 3)
        return cogram, precondition, math.ceil(min(steps, 40))


def _correlation(measurements: Measurements) -> tuple[Callable[[Array], Array], float]:
    """Return the product with the noise's correlation matrix, and its typical power."""
    model, axis = measurements.model, measurements.axis
    if model is None or is_white(model):
        return lambda values: values, 1.0
    *shape, channels = method_axes(measurements.values, axis).shape
    spectrum = None if len(shape) > 3 else spectrum_of(model, (*shape, channels))
    if not spectrum or len(spectrum.mixing) != channels or np.iscomplexobj(measurements.values):
        raise ValueError(
            f"The noise model's spectrum does not suit the data's {channels} channel(s), or the data "
            "is complex; shape real data as an image, and pass channel_axis if it has one."
        )
    rotation, power = in_planes(spectrum)
    power = np.maximum(power, _LEAST_POWER * power.mean()).astype(np.float32)
    lines = [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]
    powers, axes = np.moveaxis(interpolated(power, lines), -1, 0), range(1, len(shape) + 1)

    def correlate(values: Array) -> Array:
        spectra = scipy.fft.rfftn(to_planes(method_axes(values, axis), rotation), axes=axes)
        planes = scipy.fft.irfftn(powers * spectra, shape, axes, overwrite_x=True)
        return caller_axes(from_planes(planes, rotation), axis)

    return correlate, float(np.exp(np.log(power).mean()))
