"""Preconditioned conjugate gradients, in the precision of their arguments."""

from collections.abc import Callable

import numpy as np

from .linear import Array, squared_norm


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    x: Array,
    tol: float,
    max_iter: int,
) -> Array:
    """Solve ``apply(x) = rhs`` from `x`, until the residual is `tol` times the first."""
    x, residual = x.copy(), rhs - apply(x)
    rounding = np.finfo(x.dtype).eps ** 2 * squared_norm(rhs)
    enough = max(tol**2 * squared_norm(residual), float(rounding))
    direction, previous = np.zeros_like(x), 1.0
    for _ in range(max_iter):
        if not squared_norm(residual) > enough:
            break
        gradient = precondition(residual)
        product = float(np.vdot(residual, gradient).real)
        direction = gradient + product / previous * direction
        image = apply(direction)
        curvature = float(np.vdot(direction, image).real)
        if curvature <= 0:
            break
        x += product / curvature * direction
        residual -= product / curvature * image
        previous = product
    return x
