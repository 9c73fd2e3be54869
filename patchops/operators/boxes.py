"""Sums over small boxes, several times faster than SciPy's running means."""

from patchops._runtime.checks import Array


def box_sums(values: Array, extent: tuple[int, ...]) -> Array:
    """Return the sum over each box of this `extent` that fits, at the place of its first value."""
    for axis, side in enumerate(extent):
        lines = values.swapaxes(0, axis)
        total = lines[side - 1 :] + 0
        for first in range(side - 1):
            total += lines[first : first + len(total)]
        values = total.swapaxes(0, axis)
    return values
