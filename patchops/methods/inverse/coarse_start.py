"""A start for operators that hardly see slow changes, such as a high-pass filter or a gradient.

No patch prior knows of structure much wider than its patches, so the result keeps that of the start.
Least squares fills it with noise, and a smooth solution leaves it out. Total variation ties it to the
edges, which such an operator does see.
"""

import math

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array, spatial_axes
from solvers.conjugate_gradients import conjugate_gradients
from solvers.linear import Linear, squared_norm

_ROUNDS, _STEPS = 20, 12
# The weight is σ² over this share of the range: light, since the prior removes the fine noise later.
_TYPICAL_STEP = 1.0
_ROUNDING = 0.004


def misses_the_mean(A: Linear, gain: float, size: int) -> bool:
    """Tell whether the operator passes a constant at under a tenth of its gain."""
    return squared_norm(A.forward(np.ones(size))) < 0.01 * gain**2 * size


def total_variation_start(
    A: Linear, y: Array, known: Array, level: float, x: Array, channel_axis: int | None
) -> Array:
    """Minimise ``|A x - y|² / 2 + λ |∇x|`` by reweighted least squares, from the smooth solution x."""
    shape, axes, span = x.shape, spatial_axes(x.ndim, channel_axis), float(np.ptp(x)) or 1.0
    weight = max(level, 1e-3 * math.sqrt(squared_norm(y) / y.size)) ** 2 / (_TYPICAL_STEP * span)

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
