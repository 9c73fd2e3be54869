"""Limited-memory BFGS (Nocedal, 1980), for real or complex x.

SciPy's version takes neither complex vectors nor infinite values, which mark a data term's domain.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from solvers.linear import Array, squared_norm

_MEMORY, _MOST_CUTS = 6, 40


def quasi_newton(
    value: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    x: Array,
    first_step: float,
    tol: float,
    max_iter: int,
) -> Array:
    """Descend from `x` until the gradient is `tol` times the first. Steps are cut until they gain."""
    x = x.astype(np.result_type(x, np.float64))
    height, slopes = value(x), gradient(x)
    enough = tol**2 * squared_norm(slopes)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    for _ in range(max_iter):
        if not squared_norm(slopes) > enough:
            break
        move = -_inverse_hessian_times(slopes, pairs, first_step)
        for _ in range(_MOST_CUTS):
            # The last term lets a step pass whose gain is lost in the rounding of the value.
            if (lower := value(x + move)) <= height + 1e-4 * _dot(slopes, move) + 1e-14 * abs(
                height
            ):
                break
            move *= 0.3
        else:
            break
        x, height, before = x + move, lower, slopes
        slopes = gradient(x)
        if (bend := _dot(move, slopes - before)) > 0:
            pairs.append((move, slopes - before, bend))
            first_step = bend / squared_norm(slopes - before)
        else:  # Concave here, so be bolder.
            pairs.clear()
            first_step *= 2
    return x


def _inverse_hessian_times(
    v: Array, pairs: deque[tuple[Array, Array, float]], scale: float
) -> Array:
    shares = []
    for move, change, bend in reversed(pairs):
        shares.append(_dot(move, v) / bend)
        v = v - shares[-1] * change
    v = scale * v
    for move, change, bend in pairs:
        v += (shares.pop() - _dot(change, v) / bend) * move
    return v


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)
