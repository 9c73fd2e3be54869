"""What a round's gate learns from the last round's: its hidden units, at the patches around.

For patch m, with n(m, t) the last round's nearest patch and its neighbours along each axis::

    hidden[m] = relu(energy(c[m]) A + a + Σ_t M[t] · last_hidden[n(m, t)])

So a gate judges from a wider view than its patch, at almost no arithmetic.
"""

from collections.abc import Sequence

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.jit import kernel
from patchops._runtime.simd import LANES, fma, load, splat, store


def neighbours(centres: Sequence[Array], last_centres: Sequence[Array]) -> Array:
    """Return n, of shape (patches, 3^axes), from each grid's places along the stack and each axis."""
    table = np.arange(len(centres[0]), dtype=np.int32)[:, None]
    for line, last in zip(centres[1:], last_centres[1:], strict=True):
        nearest = np.searchsorted((last[1:] + last[:-1]) / 2, line)
        around = (nearest[:, None] + np.arange(-1, 2)).clip(0, len(last) - 1).astype(np.int32)
        table = len(last) * table[:, None, :, None] + around[:, None]
        table = table.reshape(len(table) * len(line), -1)
    return table


def mixed(M: Array, last_hidden: Array, table: Array, out: Array | None = None) -> Array:
    """Return the sum over t, for these rows of n."""
    if out is None:
        out = np.empty((len(table), M.shape[1]), last_hidden.dtype)
    _mix(np.ascontiguousarray(M, out.dtype), np.ascontiguousarray(last_hidden), table, out)
    return out


def mixed_back(M: Array, last_hidden: Array, table: Array, upstream: Array) -> tuple[Array, Array]:
    """Return the gradients in M and in the last round's units."""
    in_M, in_last = np.zeros_like(M), np.zeros_like(last_hidden)
    _mix_back(M, last_hidden, table, upstream, in_M, in_last)
    return in_M, in_last


@kernel
def _mix(M: Array, last: Array, table: Array, out: Array) -> None:
    units = M.shape[1]
    whole = units - units % LANES
    for m in range(len(table)):
        for k in range(0, whole, LANES):
            total = splat(out, 0)
            for t in range(len(M)):
                total = fma(load(M, t * units + k), load(last, table[m, t] * units + k), total)
            store(out, m * units + k, total)
        for k in range(whole, units):
            out[m, k] = 0
            for t in range(len(M)):
                out[m, k] += M[t, k] * last[table[m, t], k]


@kernel
def _mix_back(
    M: Array, last: Array, table: Array, upstream: Array, in_M: Array, in_last: Array
) -> None:
    for m in range(len(table)):
        gradient = upstream[m]
        for t in range(len(M)):
            units, in_units, weights, in_weights = (
                last[table[m, t]],
                in_last[table[m, t]],
                M[t],
                in_M[t],
            )
            for k in range(len(gradient)):
                in_weights[k] += gradient[k] * units[k]
            for k in range(len(gradient)):
                in_units[k] += gradient[k] * weights[k]
