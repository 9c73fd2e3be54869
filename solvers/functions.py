"""What a proximal operator says of itself: its value, and the properties that choose a solver."""

import copy
import math
from typing import Any

import numpy as np

from .linear import Array, dot, norm
from .tensors import (
    AnyArray,
    cast,
    constant,
    copied,
    detached,
    is_tensor,
    on_host,
    plain,
    with_gradient,
)

# PyProximal's classes declare nothing. The first are convex if their parts are.
_OF_PARTS = "_PostcompositionOperator _PrecompositionOperator _SumOperator VStack Orthogonal "
_PYPROXIMAL = {
    "quadratic": _OF_PARTS + "L2 L2Convolve Quadratic",
    "convex": _OF_PARTS
    + "L1 L2 L21 L21_plus_L1 L2Convolve Euclidean Huber HuberCircular Quadratic TV "
    "Box L1Ball EuclideanBall HalfSpace AffineSet Intersection _Simplex Hankel Nuclear NuclearBall Sum "
    "GenericIntersectionProx _AdjointOperator",
}
_DIFFERENCE = 1e-7


def declares(function: Any, name: str) -> bool | None:
    """Return whether a function is "convex", "quadratic" or "smooth", or "takes_tensors"; or else None."""
    if (stated := getattr(function, name, None)) is not None:
        return bool(stated)
    if name == "smooth":  # Without this flag, PyProximal's grad is that of the Moreau envelope.
        return bool(getattr(function, "hasgrad", False))
    if name == "takes_tensors":
        return not _is_pyproximal(function)
    if not (
        _is_pyproximal(function) and type(function).__name__ in _PYPROXIMAL.get(name, "").split()
    ):
        return None
    parts = [part for held in vars(function).values() for part in _as_parts(held)]
    return all(declares(part, name) for part in parts if hasattr(part, "hasgrad")) or None


def prox_of(function: Any, values: AnyArray, tau: Any) -> AnyArray:
    """Return the prox of a copy, since some work in place. Tau goes by position, since its name varies."""
    if is_tensor(values) and not declares(function, "takes_tensors"):
        return _on_host(function, function.prox, values, tau)
    return function.prox(copied(values), tau)


def gradient_of(function: Any, values: AnyArray) -> AnyArray:
    """Return the gradient at a copy."""
    if is_tensor(values) and not declares(function, "takes_tensors"):
        return _on_host(function, lambda v, _: function.grad(v), values, 1.0)
    return function.grad(copied(values))


def _on_host(function: Any, method: Any, values: AnyArray, tau: Any) -> AnyArray:
    """Run a method that takes only NumPy's arrays.

    The prox of a convex function is continuous and has a symmetric Jacobian, as its gradient has. So a
    finite difference along a vector, in double precision, is the product that autograd needs.
    """

    def at(v: Array, step: float) -> Array:
        return np.reshape(method(v.copy(), step), v.shape)

    if not declares(function, "convex"):
        why = f"{type(function).__name__} takes no tensors, and is not declared convex"
        return on_host(at, values, tau, why=why)

    def pull_back(upstream: AnyArray) -> list[Any]:
        v, g = (cast(a, np.empty(0)) for a in (values, upstream))
        step, h = plain(tau), _DIFFERENCE * (norm(v) or 1) / (norm(g) or 1)
        in_values = (at(v + h * g, step) - at(v - h * g, step)) / (2 * h)
        if not is_tensor(tau):
            return [cast(in_values, values), None]
        change = at(v, step * (1 + _DIFFERENCE)) - at(v, step * (1 - _DIFFERENCE))
        return [cast(in_values, values), cast(dot(g, change) / (2 * _DIFFERENCE * step), tau)]

    return with_gradient(on_host(at, values, tau), [values, tau], pull_back)


def feasible_value(function: Any, values: Array) -> float:
    """Return g(values); or, if that is infinite, g at the nearest point where it is not."""
    value = value_of(function, values)
    if value == math.inf:
        value = value_of(function, prox_of(function, values, 1e-12))
    return value


def value_of(function: Any, values: Array) -> float:
    """Return g(values), with an indicator's True and False as 0 and infinity, and NaN for none."""
    values = constant(values) if declares(function, "takes_tensors") else detached(values)
    try:
        value = _with_valued_parts(function)(values) if callable(function) else math.nan
    except NotImplementedError:
        return math.nan
    if isinstance(value, bool | np.bool_):
        return 0.0 if value else math.inf
    return float(constant(value))


class _Valued:
    """A part of a composite function, whose value is a number even if it is an indicator."""

    def __init__(self, part: Any) -> None:
        self._part = part

    def __call__(self, values: Array) -> float:
        return value_of(self._part, values)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._part, name)


def _with_valued_parts(function: Any) -> Any:
    """PyProximal's multiples, sums and stacks would count an indicator's True as 1."""
    if not _is_pyproximal(function):
        return function
    valued = copy.copy(function)
    for name, held in vars(function).items():
        if parts := [_Valued(part) for part in _as_parts(held)]:
            setattr(valued, name, parts if isinstance(held, list | tuple) else parts[0])
    return valued


def _as_parts(held: Any) -> list[Any]:
    parts = list(held) if isinstance(held, list | tuple) else [held]
    return parts if all(callable(part) and hasattr(part, "prox") for part in parts) else []


def _is_pyproximal(function: Any) -> bool:
    return type(function).__module__.startswith("pyproximal.")
