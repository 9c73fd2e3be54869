"""Preconditioned conjugate gradients, in the precision of their arguments."""

from collections.abc import Callable

from .linear import Array, dot, squared_norm
from .tensors import (
    copied,
    eps_of,
    namespace,
)


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    x: Array,
    tol: float,
    max_iter: int,
) -> Array:
    """Solve ``apply(x) = rhs`` from `x`, until the residual is `tol` times the first."""
    x, residual = copied(x), rhs - apply(x)
    rounding = eps_of(x) ** 2 * squared_norm(rhs)
    enough = max(tol**2 * squared_norm(residual), rounding)
    direction, previous = namespace(x).zeros_like(x), 1.0
    for _ in range(max_iter):
        if not squared_norm(residual) > enough:
            break
        gradient = precondition(residual)
        product = dot(residual, gradient)
        direction = gradient + product / previous * direction
        image = apply(direction)
        curvature = dot(direction, image)
        if curvature <= 0:
            break
        x += product / curvature * direction
        residual -= product / curvature * image
        previous = product
    return x
