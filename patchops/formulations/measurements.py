"""Measurements in real noise, as the weighted square that matches them at a prediction.

Each effect changes a measurement's target or its weight, so that at the prediction the square has the
gradient of the true negative log-likelihood. Solving and linearising in turn then reaches its minimum.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.special

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.data_terms import NoiseKind, robust_share
from patchops.noise.model import NoiseModel

# No variance is taken as less than this share of the mean one. Darkness would else pin its pixels.
_LEAST_VARIANCE = 0.03
# A clipped value that the prediction passes by this many deviations says nothing more.
_SURELY_CLIPPED = 2.5


@dataclass(frozen=True)
class Measurements:
    """`values` in unit scale; in the caller's units, and those of `noise`, they are ``origin + unit · values``.

    `noise` is a level, a map or a model. Only `known` values count. `axis` holds any channels. No
    deviation is taken as less than `least`. Past `bright`, it grows by the share `slack` of the excess.
    """

    values: Array
    noise: Any
    origin: Any
    unit: Any
    known: Any = True
    kind: NoiseKind = "gaussian"
    axis: int | None = -1
    least: float = 0.0
    bright: float = math.inf
    slack: float = 0.0

    def widened(self, factor: float) -> Self:
        """Return the same measurements, in a unit that is `factor` times as large."""
        return replace(
            self, values=self.values / factor, unit=self.unit * factor, bright=self.bright / factor
        )

    @property
    def model(self) -> NoiseModel | None:
        """The noise, if it is a model."""
        return self.noise if isinstance(self.noise, NoiseModel) else None

    @functools.cached_property
    def is_fixed(self) -> bool:
        """Whether targets and weights are the same at every prediction."""
        model = self.model
        varies = model is not None and (self._grows or model.rician or self._clipped.any())
        return self.kind == "gaussian" and not varies and not self.slack

    @property
    def counts_everything(self) -> bool:
        """Whether the noise grows with intensity, and the values' mean is that of the truth."""
        return self._grows and self.kind in ("gaussian", "poisson") and not self._clipped.any()

    @property
    def _grows(self) -> bool:
        model = self.model
        return self.kind == "poisson" or (
            model is not None and bool(model.gain.any() or model.curvature.any())
        )

    @functools.cached_property
    def _clipped(self) -> Array:
        """1 where a value was cut off from above, -1 where from below, and else 0."""
        low, high = self.model.clip if self.model is not None else (-math.inf, math.inf)
        if np.isinf([low, high]).all():
            return np.zeros(1, int)
        rounding = 1e-6 * (1 + np.abs(self.values))
        above = self.values >= (high - self.origin) / self.unit - rounding
        below = self.values <= (low - self.origin) / self.unit + rounding
        # A model from another frame may name a limit that this one plainly passes.
        callers = self.origin + self.unit * self.values
        above &= not (callers > high + 1e-3 * self.unit).any()
        below &= not (callers < low - 1e-3 * self.unit).any()
        return above.astype(int) - below

    def _raw_variance(self, predicted: Array) -> Any:
        if self.model is None and self.kind != "poisson":
            return (self.noise / self.unit) ** 2
        callers = self.origin + self.unit * predicted.real.astype(np.float64)
        if self.model is None:
            return (callers.clip(0) + self.noise**2) / self.unit**2
        variances = self.model.variance(method_axes(callers, self.axis))
        return caller_axes(variances, self.axis) / self.unit**2

    @functools.cached_property
    def mean_variance(self) -> Any:
        """The noise's mean variance: for each channel if it grows with intensity, and else as given."""
        variances = self._raw_variance(self.values)
        if not self._grows:
            return np.maximum(variances, self.least**2)
        space = tuple(
            a
            for a in range(self.values.ndim)
            if self.axis is None or a != self.axis % self.values.ndim
        )
        known = np.broadcast_to(self.known, self.values.shape)
        means = (variances * known).sum(space, keepdims=True) / known.sum(
            space, keepdims=True
        ).clip(1)
        return np.maximum(means, self.least**2)

    @functools.cached_property
    def level(self) -> float:
        """A typical deviation of the noise."""
        variances, known = np.broadcast_arrays(self.mean_variance, self.known)
        return math.sqrt(float(np.median(variances[known])))

    def variance(self, predicted: Array) -> Any:
        """Return the noise's variance at a prediction."""
        variances = self.mean_variance
        if self._grows:
            floor = np.maximum(_LEAST_VARIANCE * variances, self.least**2)
            variances = np.maximum(self._raw_variance(predicted), floor)
        if self.slack:
            variances = variances + (self.slack * (predicted.real - self.bright).clip(0)) ** 2
        return variances

    def linearised(self, predicted: Array) -> tuple[Array, Any]:
        """Return the target and the weight of each measurement, at a prediction of their shape."""
        target, variances = self.values, self.variance(predicted)
        weights = self.known / variances
        if self.model is not None and self.model.rician:
            # The magnitude times the mean cosine of its unknown phase is unbiased.
            zero = -self.origin / self.unit
            snr = (target - zero) * np.abs(predicted - zero) / variances
            target = zero + (target - zero) * scipy.special.i1e(snr) / scipy.special.i0e(snr)
        if self._clipped.any():
            deviation, side = np.sqrt(variances), self._clipped
            short = (side * (self.values - predicted) / deviation).clip(-_SURELY_CLIPPED, 30)
            # Newton's step on the log of the Gaussian's tail, by its inverse Mills ratio.
            mills = math.sqrt(2 / math.pi) / scipy.special.erfcx(short / math.sqrt(2))
            beyond = self.values + side * deviation * (1 / (mills - short) - short)
            target = np.where(side, beyond, target)
            shares = mills * (mills - short) * (short > -_SURELY_CLIPPED)
            weights = weights * np.where(side, shares, 1)
        if self.kind in ("l1", "huber"):
            weights = weights * robust_share(
                self.kind, np.abs(predicted - target) / np.sqrt(variances)
            )
        return target.astype(self.values.dtype, copy=False), weights
