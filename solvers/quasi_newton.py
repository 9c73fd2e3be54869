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
    objective, grad = value(x), gradient(x)
    enough = tol**2 * squared_norm(grad)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    for _ in range(max_iter):
        if not squared_norm(grad) > enough:
            break
        move = -_inverse_hessian_times(grad, pairs, first_step)
        for _ in range(_MOST_CUTS):
            # The last term lets a step pass whose gain is lost in the rounding of the value.
            if (trial := value(x + move)) <= objective + 1e-4 * _dot(grad, move) + 1e-14 * abs(
                objective
            ):
                break
            move *= 0.3
        else:
            break
        x, objective, before = x + move, trial, grad
        grad = gradient(x)
        if (sy := _dot(move, grad - before)) > 0:
            pairs.append((move, grad - before, sy))
            first_step = sy / squared_norm(grad - before)
        else:  # Concave here, so be bolder.
            pairs.clear()
            first_step *= 2
    return x


def _inverse_hessian_times(
    v: Array, pairs: deque[tuple[Array, Array, float]], scale: float
) -> Array:
    shares = []
    for move, change, sy in reversed(pairs):
        shares.append(_dot(move, v) / sy)
        v = v - shares[-1] * change
    v = scale * v
    for move, change, sy in pairs:
        v += (shares.pop() - _dot(change, v) / sy) * move
    return v


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)
