"""The potentials of a ridge penalty, on responses with one patch a row and one filter a column.

`shape` has the rows (q, p, r, n, b) of ``ψ'(t) = q t + p clip(t, ±r) - n clip(t, ±b)``.
"""

from patchops._runtime.checks import Array
from patchops._runtime.jit import kernel


@kernel
def slopes(t: Array, shape: Array, out: Array) -> None:
    """Set ψ'(t)."""
    q, p, r, n, b = shape[0], shape[1], shape[2], shape[3], shape[4]
    for m in range(len(t)):
        row, target = t[m], out[m]
        for k in range(len(row)):
            near = row[k] if row[k] < r[k] else r[k]
            far = row[k] if row[k] < b[k] else b[k]
            near, far = near if near > -r[k] else -r[k], far if far > -b[k] else -b[k]
            target[k] = q[k] * row[k] + p[k] * near - n[k] * far


@kernel
def to_values(t: Array, shape: Array) -> None:
    """Replace t by ψ(t)."""
    q, p, r, n, b = shape[0], shape[1], shape[2], shape[3], shape[4]
    half = t.dtype.type(0.5)
    for m in range(len(t)):
        row = t[m]
        for k in range(len(row)):
            size = abs(row[k])
            near, far = size if size < r[k] else r[k], size if size < b[k] else b[k]
            rising = half * q[k] * size * size + p[k] * near * (size - half * near)
            row[k] = rising - n[k] * far * (size - half * far)
