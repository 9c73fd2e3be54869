"""Operators that callers bring: a pair of functions, a SigPy ``Linop`` or a deepinv physics."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse.linalg
from numpy.typing import NDArray

from .tensors import as_array, as_tensor, tensor_dtype

Array: TypeAlias = NDArray[Any]
Dims: TypeAlias = tuple[int, ...]
Function: TypeAlias = Callable[[Array], Any]


def is_foreign(operator: Any) -> bool:
    """Tell whether `as_operator` would wrap this."""
    return _is_pair(operator) or _is_sigpy(operator) or _is_physics(operator)


def as_operator(operator: Any, *, data: Any = None, shape: Sequence[int] | None = None) -> Any:
    """Return a foreign operator as SciPy's, with ``dims`` and ``dimsd``; and any other as it is.

    Functions do not tell their sizes, so they are tried on the unknown's `shape`, or else on the `data`.
    """
    if not is_foreign(operator):
        return operator
    dims = None if shape is None else tuple(shape)
    if _is_sigpy(operator):
        return _Functions(operator, operator.H, tuple(operator.ishape))
    if _is_physics(operator):
        return _of_physics(operator, data, dims)
    forward, adjoint = operator
    if dims is None:
        dims = _first_that_runs(adjoint, [np.shape(data)], "adjoint", np.asarray(data).dtype)[
            1
        ].shape
        # Flat vectors may stand for an image of any shape.
        return _Functions(forward, adjoint, dims, dims if len(dims) > 1 else ())
    taken = _first_that_runs(forward, [dims, (math.prod(dims),)], "forward function")[0]
    return _Functions(forward, adjoint, taken, dims)


class _Functions(scipy.sparse.linalg.LinearOperator):
    """`forward` gets arrays of the shape `taken`, and `adjoint` those that it gives."""

    def __init__(
        self, forward: Function, adjoint: Function, taken: Dims, dims: Dims | None = None
    ) -> None:
        given = _first_that_runs(forward, [taken], "forward function")[1]
        super().__init__(np.result_type(given, float), (given.size, math.prod(taken)))
        self._functions, self._shapes = (forward, adjoint), (taken, given.shape)
        self.dims = _unbatched(taken) if dims is None else dims
        self.dimsd = _unbatched(given.shape)

    def _matvec(self, x: Array) -> Array:
        return self._apply(0, x, "forward function")

    def _rmatvec(self, y: Array) -> Array:
        return self._apply(1, y, "adjoint")

    def _apply(self, way: int, values: Array, part: str) -> Array:
        # A copy, since the function may work in place; complex, or it may drop an imaginary part.
        dtype = np.result_type(values, np.complex64 if self.dtype.kind == "c" else np.float32)
        given, wanted = values.astype(dtype).reshape(self._shapes[way]), self._shapes[1 - way]
        result = as_array(self._functions[way](given), f"The result of the operator's {part}")
        if result.size != math.prod(wanted) or (
            result.ndim == len(wanted) and result.shape != wanted
        ):
            raise ValueError(
                f"The operator's {part} returns shape {result.shape} for shape {given.shape}, but "
                f"must return {wanted}; make the two functions take each other's results."
            )
        return result.ravel()


def _of_physics(physics: Any, data: Any, dims: Dims | None) -> _Functions:
    """Deepinv's tensors have a batch axis and a channel axis in front."""
    if not callable(getattr(physics, "A_adjoint", None)):
        raise TypeError(
            f"{type(physics).__name__} is no linear physics; pass its A and its A_vjp as a "
            "ForwardModel."
        )
    dtype = tensor_dtype(physics, "The physics")

    def on_arrays(method: Any, values: Array) -> Any:
        return method(as_tensor(values, dtype))

    forward, adjoint = (functools.partial(on_arrays, m) for m in (physics.A, physics.A_adjoint))
    known = np.shape(data) if dims is None else dims
    shapes = [(1,) * (n - len(known)) + known for n in (4, 5, 3, 2) if n >= len(known)]
    if dims is not None:
        return _Functions(forward, adjoint, _first_that_runs(forward, shapes, "A")[0], dims)
    taken = _first_that_runs(adjoint, shapes, "A_adjoint", np.asarray(data).dtype)[1].shape
    if taken[0] != 1:
        raise ValueError(f"The data is a batch of {taken[0]}; pass one image's data at a time.")
    return _Functions(forward, adjoint, taken)


def _first_that_runs(
    function: Function, shapes: list[Dims], part: str, dtype: Any = float
) -> tuple[Dims, Array]:
    """Return the first of `shapes` that the function accepts, and its result."""
    errors = []
    for shape in shapes:
        try:
            result = function(np.ones(shape, np.result_type(dtype, np.float32)))
        except Exception as error:  # A caller's function may fail in any way.
            errors.append(error)
        else:
            result = as_array(result, f"The result of the operator's {part}")
            if result.dtype.kind not in "biufc":
                raise TypeError(f"The operator's {part} must return one array of numbers.")
            return shape, result
    raise ValueError(
        f"The operator's {part} fails on an array of shape {shapes[0]} ({errors[0]}); check it, "
        "and the shapes of the data and the image."
    ) from errors[0]


def _unbatched(shape: Dims) -> Dims:
    while len(shape) > 1 and shape[0] == 1:
        shape = shape[1:]
    return shape


def _is_pair(operator: Any) -> bool:
    return (
        isinstance(operator, tuple | list) and len(operator) == 2 and all(map(callable, operator))
    )


def _is_sigpy(operator: Any) -> bool:
    return hasattr(operator, "ishape") and hasattr(operator, "H")


def _is_physics(operator: Any) -> bool:
    return hasattr(operator, "A_dagger") or hasattr(operator, "A_adjoint")
