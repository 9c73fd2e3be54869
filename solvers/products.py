"""Any operator's product with an array or a tensor."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse.linalg

from .tensors import (
    AnyArray,
    cast,
    detached,
    is_complex,
    is_tensor,
    is_tracked,
    linear_map,
    on_host,
    without_gradient,
)


class Functions(scipy.sparse.linalg.LinearOperator):
    """Two functions that take flat arrays and tensors alike, with the shape and the type of `like`."""

    takes_tensors = True

    def __init__(
        self, forward: Callable[[Any], Any], adjoint: Callable[[Any], Any], like: Any
    ) -> None:
        super().__init__(like.dtype, like.shape)
        self._forward, self._backward = forward, adjoint

    @classmethod
    def of(cls, matrix: AnyArray) -> Self:
        """Return the operator of a matrix that is a tensor."""

        def times(M: AnyArray, x: AnyArray) -> AnyArray:
            v = cast(x, M)
            return (M + 0j) @ (v + 0j) if is_complex(M) != is_complex(v) else M @ v

        like = np.broadcast_to(detached(matrix[0, 0]), matrix.shape)
        return cls(lambda x: times(matrix, x), lambda y: times(matrix.conj().T, y), like)

    def _matvec(self, x: AnyArray) -> AnyArray:
        return cast(self._forward(x.ravel()), x)

    def _rmatvec(self, y: AnyArray) -> AnyArray:
        return cast(self._backward(y.ravel()), y)


def applied(A: Any, x: AnyArray, adjoint: bool = False) -> AnyArray:
    """Return A x or Aᴴ x, flat and like x. Unless A `takes_tensors`, it works on the host."""
    if not is_tensor(x):
        return cast(A.rmatvec(x) if adjoint else A.matvec(x), x).ravel()
    if getattr(A, "takes_tensors", False):
        name = "_" * isinstance(A, Functions) + ("rmatvec" if adjoint else "matvec")
        return cast(getattr(A, name)(x), x).ravel()
    if pair := operands(A, "Product"):
        first, second = pair if adjoint else pair[::-1]
        return applied(second, applied(first, x, adjoint), adjoint)
    if pair := operands(A, "Sum"):
        return applied(pair[0], x, adjoint) + applied(pair[1], x, adjoint)
    if (pair := operands(A, "Scaled")) and isinstance(pair[1], numbers.Real):
        return float(pair[1]) * applied(pair[0], x, adjoint)
    maps = (
        lambda v, way=way: on_host(lambda v: applied(A, v, way), v)
        for way in (adjoint, not adjoint)
    )
    result = linear_map(*maps, x)  # type: ignore[call-arg]
    if lost := _tracked_inside(A):
        why = f"{type(A).__name__} runs in NumPy; write the operator as a pair of functions"
        return without_gradient(result, [result, *lost], why)
    return result


def operands(operator: Any, kind: str) -> Any:
    """PyLops and SciPy both keep the operands of ``c * A``, ``B @ A`` and ``A + B`` so."""
    return operator.args if type(operator).__name__ == f"_{kind}LinearOperator" else None


def _tracked_inside(held: Any) -> list[Any]:
    if is_tracked(held):
        return [held]
    is_operator = hasattr(held, "rmatvec")
    parts = vars(held).values() if is_operator else held if isinstance(held, list | tuple) else ()
    return [tensor for part in parts for tensor in _tracked_inside(part)]
