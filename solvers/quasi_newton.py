"""Limited-memory BFGS (Nocedal, 1980), for real or complex x.

SciPy's version takes neither complex vectors nor infinite values, which mark a data term's domain.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from .linear import Array, dot, squared_norm

_MOST_CUTS = 40


class InverseHessian:
    """What the last few steps tell of the inverse Hessian, on top of `scale` times a preconditioner."""

    def __init__(
        self, scale: float, precondition: Callable[[Array], Array] = lambda v: v, memory: int = 6
    ) -> None:
        self.scale, self._precondition = scale, precondition
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)

    def times(self, v: Array) -> Array:
        """Return the product, by the two-loop recursion."""
        shares = []
        for move, change, sy in reversed(self._pairs):
            shares.append(dot(move, v) / sy)
            v = v - shares[-1] * change
        v = self.scale * self._precondition(v)
        for move, change, sy in self._pairs:
            v += (shares.pop() - dot(change, v) / sy) * move
        return v

    def learn(self, move: Array, change: Array) -> bool:
        """Note a step and the gradient's change. Forget all, and return False, if it is not convex."""
        if (sy := dot(move, change)) > 0 and (yy := dot(change, self._precondition(change))) > 0:
            self._pairs.append((move, change, sy))
            self.scale = sy / yy
            return True
        self._pairs.clear()
        return False


def quasi_newton(
    value: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    x: Array,
    first_step: float,
    tol: float,
    max_iter: int,
    eps: float,
) -> Array:
    """Descend from `x` until the gradient is `tol` times the first. Steps are cut until they gain.

    `eps` is the relative precision of the value.
    """
    x, inverse = x.astype(np.result_type(x, np.float64)), InverseHessian(first_step)
    objective, grad = value(x), gradient(x)
    enough = tol**2 * squared_norm(grad)
    for _ in range(max_iter):
        if not squared_norm(grad) > enough:
            break
        move = -inverse.times(grad)
        # A step may pass whose gain is lost in the rounding of the value.
        rounding = 50 * eps * abs(objective)
        for _ in range(_MOST_CUTS):
            if (trial := value(x + move)) <= objective + 1e-4 * dot(grad, move) + rounding:
                break
            move *= 0.3
        else:
            break
        x, objective, before = x + move, trial, grad
        grad = gradient(x)
        if not inverse.learn(move, grad - before):  # Concave here, so be bolder.
            inverse.scale *= 2
    return x
