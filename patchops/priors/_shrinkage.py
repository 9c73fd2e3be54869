"""The penalty ``|c|^r`` on single coefficients, and its prox."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, parameter
from patchops._runtime.jit import kernel
from patchops.solvers import (
    AnyArray,
    cast,
    constant,
    eps_of,
    is_complex,
    is_tensor,
    namespace,
    on_host,
    size_of,
)


def coefficient_weights(weight: ArrayLike, count: int) -> AnyArray:
    """Return one non-negative weight for each of `count` coefficients; or a tensor as it is."""
    weights = parameter(weight, "weight")
    if size_of(weights) not in (1, count) or weights.min() < 0:
        raise ValueError(
            f"weight must be non-negative: one number, or one for each of {count} coefficients."
        )
    return weights if is_tensor(weights) else np.broadcast_to(weights.ravel(), count).copy()


def penalty(coefficients: AnyArray, weights: AnyArray, exponent: float) -> AnyArray:
    """Return ``Σ w |c|^r`` for each row; r = 0 counts the entries that are more than rounding."""
    sizes, xp = abs(coefficients), namespace(coefficients)
    if exponent < 1:
        counted = sizes > 100 * eps_of(sizes) * xp.max(sizes, axis=1, keepdims=True)
        return (counted * xp.where(counted, sizes, 1) ** exponent) @ weights
    return (sizes if exponent == 1 else sizes**exponent) @ weights


def slopes(coefficients: AnyArray, weights: AnyArray, exponent: float) -> AnyArray:
    """Return the derivative of ``w |c|^r``, which is smooth only for r above 1."""
    if exponent <= 1:
        raise NotImplementedError(f"|c|^{exponent:g} has no gradient: it is not smooth.")
    sizes = abs(coefficients)
    return exponent * weights * coefficients * (sizes + (sizes == 0)) ** (exponent - 2)


def shrink(coefficients: AnyArray, strengths: AnyArray, exponent: float) -> AnyArray:
    """Return ``argmin_z s |z|^r + ½ |z - c|²`` for each entry, with one s a column."""
    if is_complex(coefficients):
        sizes = abs(coefficients)
        return coefficients / (sizes + (sizes == 0)) * shrink(sizes, strengths, exponent)
    strengths = cast(strengths, coefficients)
    if exponent == 0:
        return coefficients * (coefficients**2 > 2 * strengths)
    if not is_tensor(coefficients):
        out = np.empty_like(coefficients)
        if exponent == 1:
            _soft_threshold(coefficients, strengths, out)
        else:
            _shrink_power(coefficients, strengths, float(exponent), out)
        return out
    if exponent == 1:
        return coefficients - coefficients.clip(-strengths, strengths)
    # From the kernel's root, a step of Newton's changes nothing, and has the root's gradient.
    z = on_host(shrink, coefficients, strengths, exponent)
    pull = exponent * strengths * (abs(z) + (z == 0)) ** (exponent - 2)
    excess = z + pull * z - coefficients
    return z - (z != 0) * (excess - constant(excess)) / constant(
        1 + (z != 0) * (exponent - 1) * pull
    )


@kernel
def _soft_threshold(values: Array, limits: Array, out: Array) -> None:
    for m in range(values.shape[0]):
        for k in range(values.shape[1]):
            out[m, k] = values[m, k] - min(max(values[m, k], -limits[k]), limits[k])


@kernel
def _shrink_power(values: Array, strengths: Array, r: float, out: Array) -> None:
    """Solve ``z + s r z^(r-1) = |c|`` by Newton's method in log z, where the left side is convex."""
    for k in range(values.shape[1]):
        s, threshold = np.float64(strengths[k]), 0.0
        if r < 1 and s > 0:  # Below this, zero beats the other local minimum.
            jump = (2 * s * (1 - r)) ** (1 / (2 - r))
            threshold = jump + s * r * jump ** (r - 1)
        for m in range(values.shape[0]):
            size = z = abs(np.float64(values[m, k]))
            if size <= threshold:
                out[m, k] = 0
                continue
            for _ in range(200):
                slope = s * r * z ** (r - 1)
                step = (z + slope - size) / (z + (r - 1) * slope)
                z *= np.exp(-step)
                if not step > 1e-9 or z == 0:
                    break
            out[m, k] = z if values[m, k] > 0 else -z
