"""The one statement of an inverse problem, which every formulation takes."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array, caller_axes, method_axes
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.scale import Scale
from patchops.formulations.tensors import Tensors
from patchops.operators.nonlinear import ForwardModel
from patchops.solvers import (
    LeastSquares,
    Linear,
    SmoothFunction,
    Unsplit,
    cast,
    constant,
    squared_norm,
)

# Noiseless data still gets this level, which keeps the x-step well conditioned.
LEAST_NOISE = 1e-3
# Stars and beads lie far outside the range of their background. Data is clipped only this far out.
BRIGHTEST = 1e4
_UNSCALED = Scale(0.0, 1.0)


@dataclass(frozen=True)
class Problem:
    """Find u, given the likelihood of ``A u``. The caller's image is ``scale.from_unit(u)[picture]``.

    A is linear, None for the identity, or a `ForwardModel` of the caller's values. `start` has its
    channels last; A expects them on `operator_axis`, and the caller's prior on `channel_axis`. `limits`
    bound the image, in the caller's units. `gain` is a large singular value of A, or of its Jacobian.
    Values of u past ±`bulk` are highlights. All of this is in NumPy; with `tensors`, the solve is not.
    """

    likelihood: Likelihood
    operator: Any
    start: Array
    operator_axis: int | None = None
    channel_axis: int | None = None
    picture: tuple[slice, ...] = ()
    limits: tuple[Any, Any] = (-math.inf, math.inf)
    scale: Scale = _UNSCALED
    gain: float = 1.0
    bulk: float = math.inf
    tensors: Tensors | None = None

    @property
    def is_linear(self) -> bool:
        """Whether A is."""
        return not isinstance(self.operator, ForwardModel)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of u, as A takes it."""
        return caller_axes(self.start, self.operator_axis).shape

    @property
    def level(self) -> float:
        """The deviation of the noise in the image's best measured detail."""
        return self.likelihood.level / self.gain

    @property
    def bounds(self) -> list[Array]:
        """The `limits` on u."""
        return [self.scale.to_unit(limit, math.inf) for limit in self.limits]

    def operand(self, image: Array) -> Array:
        """Return an image that has its channels last as the flat vector that A takes."""
        return caller_axes(image, self.operator_axis).ravel()

    def image(self, operand: Array) -> Array:
        """Undo `operand`."""
        return method_axes(operand.reshape(self.shape), self.operator_axis)

    def measured(self, image: Array) -> Array:
        """Return A u, in the shape of the data."""
        if self.is_linear:
            flat = Linear(self.operator).forward(self.operand(image))
        else:
            flat = self.operator.forward(self._callers(self.operand(image)))
        return flat.reshape(self.likelihood.values.shape)

    def data_term(self) -> Unsplit:
        """Return the likelihood as a function of the operand. Under a linear A, that is a square.

        Unless the likelihood is quadratic, the square only has its typical curvature.
        """
        data, real = self.likelihood, not np.iscomplexobj(self.start)
        if self.is_linear:
            weights = data.known / data.mean_variance
            weights = np.broadcast_to(weights, data.values.shape) if np.ndim(weights) else weights
            return LeastSquares(data.values, self.operator, weight=weights, real=real)
        least = data.costs(data.values)  # Without it, a line search would compare large numbers.

        def value(u: Array) -> float:
            return float(np.sum(data.costs(self.operator.forward(self._callers(u))) - least))

        def gradient(u: Array) -> Array:
            x = self._callers(u)
            predicted = self.operator.forward(x)
            residual = data.gradient(predicted).reshape(predicted.shape)
            return self.scale.span * np.asarray(self.operator.adjoint(x, residual))

        f = SmoothFunction(value, gradient)
        # The likelihood works in double precision, and would hide a model that does not.
        f._noted(self.operator.forward(self._callers(self.operand(self.start))))
        return f

    def lifted(self, f: Unsplit) -> Any:
        """Return the `data_term` f for the solver: on the caller's tensors, with their gradients."""
        tensors, data = self.tensors, self.likelihood
        if tensors is None or not isinstance(f, LeastSquares):
            return f
        origin, centre = (
            cast(data.origin, tensors.like),
            np.broadcast_to(self.scale.centres, self.start.shape),
        )
        if centre.any():  # A's response to mid-grey was taken off the data, and A may be learned.
            response = Linear(self.operator).forward(self.placed(self.operand(centre)))
            origin = origin + (response - constant(response)).reshape(data.values.shape)
        weight = cast(f.weight, tensors.like) / _flat(tensors.noise_factor(data)) ** 2
        return LeastSquares(tensors.values(data, origin), self.operator, weight=weight, real=f.real)

    def placed(self, x: Any) -> Any:
        """Return an array as the solver needs it."""
        return x if self.tensors is None or x is None else cast(x, self.tensors.like)

    @property
    def noise_factor(self) -> Any:
        """1, with the gradient of a level that is proportional to sigma."""
        factor: Any = self.tensors.noise_factor(self.likelihood) if self.tensors else 1.0
        return factor.mean() if np.ndim(factor) else factor

    def unchanging(self) -> Self:
        """Return the problem with its likelihood's own values, for trials that want no gradient."""
        return replace(self, tensors=self.tensors and Tensors(self.tensors.like))

    def with_gain(self) -> Self:
        """Return the problem with its `gain` measured: by two power steps, or at the start."""
        if not self.is_linear:
            curvature = self.data_term()._curvature(self.operand(self.start))  # type: ignore[union-attr]
            return replace(self, gain=self.likelihood.level * math.sqrt(curvature or 1))
        A, x = Linear(self.operator), np.random.default_rng(0).standard_normal(self.start.size)
        x = x.astype(np.result_type(self.start, np.float64))
        for _ in range(2):
            x = A.adjoint(A.forward(x / math.sqrt(squared_norm(x))), real=not np.iscomplexobj(x))
            if not x.any():
                raise ValueError("The operator is zero, so the data says nothing about the image.")
        return replace(self, gain=squared_norm(x) ** (1 / 4))

    def normalised(self, scale: Scale, response: float | None = None) -> Self:
        """Return the problem in unit scale. `response` is A's to a constant, if that is constant too."""
        start, data = (self.start - scale.centres) / scale.spans, self.likelihood
        if not self.is_linear:
            return replace(self, start=start, scale=scale, gain=self.gain * scale.span)
        centres, unit = (_along(values, data) for values in (scale.centres, scale.spans))
        if response is None:
            origin = self.measured(np.broadcast_to(scale.centres, start.shape))
        else:
            origin = response * centres
        values = data.known * np.subtract(data.values, origin, order="C") / unit
        if response is not None:
            values = values.clip(-BRIGHTEST * abs(response), BRIGHTEST * abs(response))
        single = np.complex64 if np.iscomplexobj(start) else np.float32
        values = values.astype(np.complex64 if np.iscomplexobj(values) else single)
        # An outlier is told from the noise, so robust terms need some.
        least = self.gain * LEAST_NOISE * (30 if data.distribution.robust else 1)
        data = replace(data, values=values, origin=origin, unit=unit, least=least)
        return replace(self, likelihood=data, start=start.astype(single), scale=scale, bulk=1.0)

    def widened(self, factor: float) -> Self:
        """Return the same problem, for an image whose range is `factor` times as wide."""
        wide = replace(self, start=self.start / factor, scale=self.scale.widened(factor))
        if self.is_linear:
            return replace(wide, likelihood=self.likelihood.widened(factor))
        return replace(wide, gain=self.gain * factor)

    def with_data(self, **changes: Any) -> Self:
        """Return the problem with these fields of its likelihood changed."""
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def _callers(self, operand: Array) -> Array:
        return (self.scale.centre + np.float64(self.scale.span) * operand).reshape(self.shape)


def _along(values: Array, data: Likelihood) -> Any:
    """Return one value as a number, and one a channel along the data's channel axis."""
    if values.size == 1:
        return values[0]
    return caller_axes(values.reshape(*[1] * (data.values.ndim - 1), -1), data.axis)


def _flat(values: Any) -> Any:
    return values.ravel() if np.ndim(values) else values
