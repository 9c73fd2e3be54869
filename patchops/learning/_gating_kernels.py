"""A cascade's step, and the derivatives of its entrywise parts. Arrays hold one patch a row.

They use square roots where logarithms and exponentials are usual, because those vectorise.
"""

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import inner, kernel
from patchops._runtime.small_algebra import product

# A coefficient is cut off here before it is gated, so no outlier can move its neighbours far.
LIMIT = 6
# So many patches pass through all the layers together, and stay in the nearest cache meanwhile.
BLOCK_ROWS = 32


@kernel
def stepped(
    patches: Array,
    differences: Array,
    channels: int,
    sigma: float,
    weights: tuple[Array, ...],
    hidden: Array,
    v: Array,
    scratch: Array,
    out: Array,
) -> None:
    """Set `out` to the patches after a step, a block at a time; `v` and `scratch` hold one block."""
    factor = patches.dtype.type(sigma)
    for first in range(0, len(patches), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        _set_inputs(patches[rows], differences[rows], channels, 1 / sigma, v)
        _layers(v[: len(out[rows])], weights, hidden[rows], scratch, 0, out[rows])
        before, after = patches[rows].reshape(-1), out[rows].reshape(-1)
        for i in range(len(after)):
            after[i] = before[i] + factor * after[i]


@kernel
def recorded(
    patches: Array,
    differences: Array,
    channels: int,
    sigma: float,
    weights: tuple[Array, ...],
    hidden: Array,
    v: Array,
    kept: Array,
    change: Array,
) -> None:
    """Set `change` to the step over σ, and leave every patch's activations in `v` and `kept`."""
    for first in range(0, len(patches), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        _set_inputs(patches[rows], differences[rows], channels, 1 / sigma, v[rows])
        _layers(v[rows], weights, hidden[rows], kept, first, change[rows])


@inner
def _layers(
    v: Array, weights: tuple[Array, ...], hidden: Array, kept: Array, at: int, out: Array
) -> None:
    """Take v through a step. `hidden` comes with what was carried, and leaves with the gate's units.

    From row `at` on, `kept` gets c, the energies, the scores and the gated c.
    """
    W, A, a, B, b, D = weights
    rows, drive = slice(at, at + len(v)), np.empty_like(hidden)
    c, energies, scores, gated = kept[0, rows], kept[1, rows], kept[2, rows], kept[3, rows]
    product(v, W, c)
    _energies(c, energies)
    product(energies, A, drive)
    _rectify(hidden, drive, a)
    product(hidden, B, scores)
    _gate(scores, b, c, gated)
    product(gated, D, out)


@inner
def _set_inputs(patches: Array, differences: Array, channels: int, scale: float, v: Array) -> None:
    """Write each patch and its differences, scaled, side by side.

    W ignores a patch's level, but float32 would not, so the middle pixel is taken off first.
    """
    factor, size = patches.dtype.type(scale), patches.shape[1]
    middle = size // channels // 2 * channels
    for m in range(len(patches)):
        source, target = patches[m], v[m]
        if channels == 1:
            level = source[middle]
            for k in range(size):
                target[k] = (source[k] - level) * factor
        else:
            for c in range(channels):
                level = source[middle + c]
                for k in range(size // channels):
                    target[k * channels + c] = (source[k * channels + c] - level) * factor
        source, target = differences[m], v[m, size:]
        for k in range(len(source)):
            target[k] = source[k] * factor


@inner
def _energies(c: Array, out: Array) -> None:
    """Set ``3 - 4 (1 + c²)^(-1/4)``, which rises like log(1 + c²) and then levels off."""
    one, three, four = c.dtype.type(1), c.dtype.type(3), c.dtype.type(4)
    source, target = c.reshape(-1), out.reshape(-1)
    for i in range(len(source)):
        target[i] = three - four / np.sqrt(np.sqrt(one + source[i] * source[i]))


@kernel
def add_energy_slopes(c: Array, upstream: Array, total: Array) -> None:
    """Add `upstream` times the derivative of the energies to `total`."""
    one = c.dtype.type(1)
    source, factor, target = c.reshape(-1), upstream.reshape(-1), total.reshape(-1)
    for i in range(len(source)):
        base = one + source[i] * source[i]
        target[i] += factor[i] * (source[i] + source[i]) / (base * np.sqrt(np.sqrt(base)))


@inner
def _rectify(h: Array, drive: Array, bias: Array) -> None:
    """Replace h by ``max(h + drive + bias, 0)``."""
    zero = h.dtype.type(0)
    for m in range(len(h)):
        row, more = h[m], drive[m]
        for k in range(len(row)):
            value = row[k] + more[k] + bias[k]
            row[k] = value if value > zero else zero


@kernel
def rectify_back(h: Array, upstream: Array, bias_slope: Array) -> None:
    """Zero `upstream` where h is zero, and add its rows to `bias_slope`."""
    zero = h.dtype.type(0)
    for m in range(len(h)):
        row, slopes = h[m], upstream[m]
        for k in range(len(row)):
            value = slopes[k] if row[k] > zero else zero
            slopes[k] = value
            bias_slope[k] += value


@inner
def _gate(t: Array, bias: Array, c: Array, out: Array) -> None:
    """Set ``g · clip(c)``, where ``2 g = 1 + s / √(1 + s²)`` and ``s = t + bias``."""
    one, half, limit = c.dtype.type(1), c.dtype.type(0.5), c.dtype.type(LIMIT)
    for m in range(len(c)):
        scores, values, target = t[m], c[m], out[m]
        for k in range(len(values)):
            s, value = scores[k] + bias[k], values[k]
            value = value if value < limit else limit
            value = value if value > -limit else -limit
            target[k] = (half + half * s / np.sqrt(one + s * s)) * value


@kernel
def gate_back(t: Array, bias: Array, c: Array, upstream: Array, bias_slope: Array) -> None:
    """Turn `upstream` into the slope in c, and t into the slope in t; add that to `bias_slope`."""
    zero, one, half = c.dtype.type(0), c.dtype.type(1), c.dtype.type(0.5)
    limit = c.dtype.type(LIMIT)
    for m in range(len(c)):
        scores, values, slopes = t[m], c[m], upstream[m]
        for k in range(len(values)):
            s, slope = scores[k] + bias[k], half * slopes[k]
            root = one / np.sqrt(one + s * s)
            value = values[k] if values[k] < limit else limit
            value = value if value > -limit else -limit
            scores[k] = slope * value * root * root * root
            slopes[k] = slope * (one + s * root) if value == values[k] else zero
        for k in range(len(values)):
            bias_slope[k] += scores[k]
