"""The likelihood: the data, its noise and its mask. It knows no operator and no prior."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array, caller_axes, method_axes, spatial_axes
from patchops.formulations.distributions import (
    GAUSSIAN,
    Clipped,
    NoiseDistribution,
    NoiseKind,
    Rician,
    as_distribution,
)
from patchops.noise.model import NoiseModel
from patchops.noise.terms import depends_on_signal, is_white

# No variance is taken as less than this share of the mean one. Darkness would else pin its pixels.
_LEAST_VARIANCE = 0.03


@dataclass(frozen=True)
class Likelihood:
    """``-log p(values | m)`` for a prediction m. The caller's data is ``origin + unit · values``.

    `noise` is a level, a map or a model, in the caller's units, and `kind` the caller's `noise`
    argument. Only `known` values count. `axis` holds any channels. No deviation is taken as less than
    `least`. Past `bright`, it grows by the share `slack` of the excess.
    """

    values: Array
    noise: Any
    known: Any = True
    kind: NoiseKind = "gaussian"
    axis: int | None = -1
    origin: Any = 0.0
    unit: Any = 1.0
    least: float = 0.0
    bright: float = math.inf
    slack: float = 0.0
    takes_tensors = False

    def __call__(self, predicted: Array) -> float:
        """Return the value at the nearest possible prediction, which iterates reach only in the limit."""
        return float(np.sum(self.costs(self.prox(predicted, 1e-12 * self.level**2))))

    def costs(self, predicted: Array) -> Array:
        """Return each measurement's part of the value."""
        costs = self.distribution.value(self._data, self._callers(predicted), self._data_variance)
        return np.where(self.known, costs, 0)

    def gradient(self, predicted: Array) -> Array:
        """Return the gradient, in the data's shape."""
        m = self._callers(predicted)
        gradient = self.unit * self.distribution.gradient(self._data, m, self._data_variance)
        return np.where(self.known, gradient, 0)

    def prox(self, predicted: Array, tau: float) -> Array:
        """Return the prox of a flat prediction."""
        point = self._callers(predicted)
        moved = self.distribution.prox(self._data, point, tau * self.unit**2, self._data_variance)
        return ((np.where(self.known, moved, point) - self.origin) / self.unit).ravel()

    def quadratic(self, predicted: Array, floor: float = 0.0) -> tuple[Array, Array]:
        """Return the targets and weights of the square that has the true gradient at a prediction.

        Solving and approximating in turn reaches the likelihood's minimum. No variance is under `floor`.
        """
        variances = np.maximum(self.variance(predicted.reshape(self.values.shape)), floor)
        target, weights = self.distribution.quadratic(
            self._data, self._callers(predicted), variances * self.unit**2
        )
        target = ((target - self.origin) / self.unit).astype(self.values.dtype, copy=False)
        return target, np.broadcast_to(self.known * weights * self.unit**2, target.shape)

    def draw(self, predicted: Array, rng: np.random.Generator) -> Array:
        """Return other values that the prediction might have given, each drawn independently."""
        variances = self.variance(predicted) * self.unit**2
        drawn = self.distribution.draw(self._callers(predicted), variances, rng)
        return np.where(self.known, (drawn - self.origin) / self.unit, self.values)

    def variance(self, predicted: Array) -> Any:
        """Return the noise's variance at a prediction."""
        variances = self.mean_variance
        if self._grows:
            floor = np.maximum(_LEAST_VARIANCE * variances, self.least**2)
            variances = np.maximum(self._raw_variance(predicted), floor)
        if self.slack:
            variances = variances + (self.slack * (predicted.real - self.bright)).clip(0) ** 2
        return variances

    def widened(self, factor: float) -> Self:
        """Return the same likelihood, in a unit that is `factor` times as large."""
        return replace(
            self, values=self.values / factor, unit=self.unit * factor, bright=self.bright / factor
        )

    @functools.cached_property
    def distribution(self) -> NoiseDistribution:
        """The law of one measurement: the caller's kind, with what the noise model adds."""
        model = self.model
        found = as_distribution(self.kind, 0.0 if model else self.noise)
        if model and model.rician and found is GAUSSIAN:
            found = Rician()
        if not model or np.isinf(model.clip).all():
            return found
        # A model from another frame may name a limit that this one plainly passes.
        (low, high), data = model.clip, np.where(self.known, self._data, np.nan)
        rounding = 1e-6 * (self.unit + np.nanmax(np.abs(data - self.origin)))
        low = -math.inf if (data < low - rounding * 1e3).any() else low
        high = math.inf if (data > high + rounding * 1e3).any() else high
        reached = ((data <= low + rounding) | (data >= high - rounding)).any()
        return Clipped(found, low, high, rounding) if reached else found

    @property
    def convex(self) -> bool:
        """Whether the value is."""
        return self.distribution.convex

    @functools.cached_property
    def minimum(self) -> float:
        """The value of a prediction that meets the data."""
        return self(self.values)

    @property
    def model(self) -> NoiseModel | None:
        """The noise, if it is a model."""
        return self.noise if isinstance(self.noise, NoiseModel) else None

    @property
    def missing(self) -> Array:
        """Which values are not known, in the data's whole shape but with its channels last."""
        return ~method_axes(np.broadcast_to(self.known, self.values.shape), self.axis)

    @property
    def is_correlated(self) -> bool:
        """Whether the noise has a spectrum."""
        return self.model is not None and not is_white(self.model)

    @property
    def is_quadratic(self) -> bool:
        """Whether targets and weights are the same at every prediction."""
        return self.distribution is GAUSSIAN and not self._grows and not self.slack

    @property
    def conserves_flux(self) -> bool:
        """Whether the noise grows with intensity, and the values' mean is that of the truth."""
        censored = isinstance(self.distribution, Clipped)
        return self._grows and not self.distribution.robust and not censored

    @functools.cached_property
    def mean_variance(self) -> Any:
        """The noise's mean variance: for each channel if it grows with intensity, and else as given."""
        variances = self._raw_variance(self.values)
        if self._grows:
            space = tuple(spatial_axes(self.values.ndim, self.axis))
            known = np.broadcast_to(self.known, self.values.shape)
            counts = known.sum(space, keepdims=True).clip(1)
            variances = (variances * known).sum(space, keepdims=True) / counts
        return np.maximum(variances, self.least**2)

    @functools.cached_property
    def level(self) -> float:
        """A typical deviation of the noise."""
        variances, known = np.broadcast_arrays(self.mean_variance, self.known)
        return math.sqrt(float(np.median(variances[known])))

    @functools.cached_property
    def _grows(self) -> bool:
        one, two = (self.distribution.variance(np.full(1, m), 0.0) for m in (1.0, 2.0))
        return bool(np.any(one != two) or (self.model and depends_on_signal(self.model)))

    @functools.cached_property
    def _data(self) -> Array:
        return self._callers(self.values)

    @functools.cached_property
    def _data_variance(self) -> Any:
        return self.variance(self.values) * self.unit**2

    def _callers(self, values: Array) -> Array:
        double = values.astype(np.result_type(values, np.float64)).reshape(self.values.shape)
        return self.origin + self.unit * double

    def _raw_variance(self, predicted: Array) -> Any:
        if self.model is None and not self._grows:
            return (self.noise / self.unit) ** 2
        callers = self._callers(predicted).real
        if self.model is None:
            stated = self.noise**2
        else:
            stated = caller_axes(self.model.variance(method_axes(callers, self.axis)), self.axis)
        return self.distribution.variance(callers, stated) / self.unit**2
