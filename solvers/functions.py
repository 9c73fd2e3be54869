"""What a proximal operator says of itself: its value, and the properties that choose a solver."""

import copy
import math
from typing import Any

import numpy as np

from .linear import Array

# PyProximal's classes declare nothing. The first are convex if their parts are.
_OF_PARTS = "_PostcompositionOperator _PrecompositionOperator _SumOperator VStack Orthogonal "
_PYPROXIMAL = {
    "quadratic": _OF_PARTS + "L2 L2Convolve Quadratic",
    "convex": _OF_PARTS
    + "L1 L2 L21 L21_plus_L1 L2Convolve Euclidean Huber HuberCircular Quadratic TV "
    "Box L1Ball EuclideanBall HalfSpace AffineSet Intersection _Simplex Hankel Nuclear NuclearBall Sum "
    "GenericIntersectionProx _AdjointOperator",
}


def declares(function: Any, name: str) -> bool | None:
    """Return whether a function is "convex", "quadratic" or "smooth"; or None, if it does not say."""
    if (stated := getattr(function, name, None)) is not None:
        return bool(stated)
    if name == "smooth":  # Without this flag, PyProximal's grad is that of the Moreau envelope.
        return bool(getattr(function, "hasgrad", False))
    if not (
        _is_pyproximal(function) and type(function).__name__ in _PYPROXIMAL.get(name, "").split()
    ):
        return None
    parts = [part for held in vars(function).values() for part in _as_parts(held)]
    return all(declares(part, name) for part in parts if hasattr(part, "hasgrad")) or None


def feasible_value(function: Any, values: Array) -> float:
    """Return g(values); or, if that is infinite, g at the nearest point where it is not."""
    value = value_of(function, values)
    if value == math.inf:
        value = value_of(function, function.prox(values.copy(), 1e-12))
    return value


def value_of(function: Any, values: Array) -> float:
    """Return g(values), with an indicator's True and False as 0 and infinity, and NaN for none."""
    try:
        value = _with_valued_parts(function)(values) if callable(function) else math.nan
    except NotImplementedError:
        return math.nan
    if isinstance(value, bool | np.bool_):
        return 0.0 if value else math.inf
    return float(value)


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
