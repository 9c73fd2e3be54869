"""The penalty ``|c|^r`` on single coefficients, and its prox."""

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite
from patchops._runtime.jit import kernel


def coefficient_weights(weight: ArrayLike, count: int) -> Array:
    """Return one non-negative weight for each of `count` coefficients."""
    weights = finite(weight, "weight").astype(np.float64).ravel()
    if weights.size not in (1, count) or weights.min() < 0:
        raise ValueError(
            f"weight must be non-negative: one number, or one for each of {count} coefficients."
        )
    return np.broadcast_to(weights, count).copy()


def penalty(coefficients: Array, weights: Array, exponent: float) -> Array:
    """Return ``Σ w |c|^r`` for each row; r = 0 counts the entries that are more than rounding."""
    sizes = np.abs(coefficients)
    if exponent < 1:
        sizes[sizes <= 100 * np.finfo(sizes.dtype).eps * sizes.max(1, keepdims=True)] = 0
    return (
        sizes > 0 if exponent == 0 else sizes if exponent == 1 else sizes**exponent
    ) @ weights.astype(sizes.dtype)


def slopes(coefficients: Array, weights: Array, exponent: float) -> Array:
    """Return the derivative of ``w |c|^r``, which is smooth only for r above 1."""
    if exponent <= 1:
        raise NotImplementedError(f"|c|^{exponent:g} has no gradient: it is not smooth.")
    return exponent * weights * np.sign(coefficients) * np.abs(coefficients) ** (exponent - 1)


def shrink(coefficients: Array, strengths: Array, exponent: float) -> Array:
    """Return ``argmin_z s |z|^r + ½ |z - c|²`` for each entry, with one s a column."""
    if coefficients.dtype.kind == "c":
        return np.exp(1j * np.angle(coefficients)) * shrink(
            np.abs(coefficients), strengths, exponent
        )
    out = np.empty_like(coefficients)
    strengths = strengths.astype(coefficients.dtype)
    if exponent == 0:
        return np.multiply(coefficients, coefficients**2 > 2 * strengths, out=out)
    if exponent == 1:
        _soft_threshold(coefficients, strengths, out)
    else:
        _shrink_power(coefficients, strengths, float(exponent), out)
    return out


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
