"""Operators that callers bring: a pair of functions, a SigPy ``Linop`` or a deepinv physics."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .products import Functions
from .tensors import (
    AnyArray,
    Array,
    cast,
    copied,
    detached,
    followed,
    input_like,
    is_tensor,
    placed,
    size_of,
    unrecorded,
)

Dims: TypeAlias = tuple[int, ...]
Function: TypeAlias = Callable[[Array], Any]


def is_foreign(operator: Any) -> bool:
    """Tell whether `as_operator` would wrap this."""
    return _is_pair(operator) or _is_sigpy(operator) or _is_physics(operator)


def as_operator(operator: Any, *, data: Any = None, shape: Sequence[int] | None = None) -> Any:
    """Return a foreign operator as SciPy's, with ``dims`` and ``dimsd``; and any other as it is.

    Functions do not tell their sizes, so they are tried on the unknown's `shape`, or else on the `data`.
    They get tensors if the data is one.
    """
    if not is_foreign(operator):
        return operator
    dims = None if shape is None else tuple(shape)
    if _is_sigpy(operator):
        found = _Functions(operator, operator.H, tuple(operator.ishape))
        found.takes_tensors = False
        return found
    if _is_physics(operator):
        return _of_physics(operator, data, dims)
    forward, adjoint = (
        _fed(each, lambda _: data) if is_tensor(data) else each for each in operator
    )
    if dims is None:
        dims = _first_that_runs(adjoint, [tuple(np.shape(data))], "adjoint", data)[1].shape
        # Flat vectors may stand for an image of any shape.
        return _Functions(forward, adjoint, dims, dims if len(dims) > 1 else ())
    taken = _first_that_runs(forward, [dims, (math.prod(dims),)], "forward function")[0]
    return _Functions(forward, adjoint, taken, dims)


def _fed(function: Function, model: Callable[[Any], Any]) -> Function:
    """Return a function of tensors that takes any array, as one like ``model(that array)``."""

    def fed(x: AnyArray) -> Any:
        like = model(x)
        like = like if "float" in str(like.real.dtype) else placed(np.empty(0, np.float32), like)
        return (function if is_tensor(x) else unrecorded(function))(cast(x, like))

    return fed


class _Functions(Functions):
    """`forward` gets arrays of the shape `taken`, and `adjoint` those that it gives."""

    def __init__(
        self, forward: Function, adjoint: Function, taken: Dims, dims: Dims | None = None
    ) -> None:
        given = _first_that_runs(forward, [taken], "forward function")[1]
        like = np.broadcast_to(np.result_type(given, float).type(), (given.size, math.prod(taken)))
        super().__init__(
            functools.partial(self._apply, forward, "forward function", taken, given.shape),
            functools.partial(self._apply, adjoint, "adjoint", given.shape, taken),
            like,
        )
        self.dims = _unbatched(taken) if dims is None else dims
        self.dimsd = _unbatched(given.shape)

    def _apply(self, function: Function, part: str, taken: Dims, wanted: Dims, x: Any) -> Any:
        # A copy, since the function may work in place; complex, or it may drop an imaginary part.
        result = function((x + 0j if self.dtype.kind == "c" else copied(x)).reshape(taken))
        shape = tuple(np.shape(result))
        if size_of(result) != math.prod(wanted) or (len(shape) == len(wanted) and shape != wanted):
            raise ValueError(
                f"The operator's {part} returns shape {shape} for shape {taken}, but must return "
                f"{wanted}; make the two functions take each other's results."
            )
        return followed(result, x, f"the operator's {part}").ravel()


def _of_physics(physics: Any, data: Any, dims: Dims | None) -> _Functions:
    """Deepinv's tensors have a batch axis and a channel axis in front."""
    if not callable(getattr(physics, "A_adjoint", None)):
        raise TypeError(
            f"{type(physics).__name__} is no linear physics; pass its A and its A_vjp as a "
            "ForwardModel."
        )
    model = functools.partial(input_like, physics)
    forward, adjoint = (_fed(method, model) for method in (physics.A, physics.A_adjoint))
    known = tuple(np.shape(data)) if dims is None else dims
    shapes = [(1,) * (n - len(known)) + known for n in (4, 5, 3, 2) if n >= len(known)]
    if dims is not None:
        return _Functions(forward, adjoint, _first_that_runs(forward, shapes, "A")[0], dims)
    taken = _first_that_runs(adjoint, shapes, "A_adjoint", data)[1].shape
    if taken[0] != 1:
        raise ValueError(f"The data is a batch of {taken[0]}; pass one image's data at a time.")
    return _Functions(forward, adjoint, taken)


def _first_that_runs(
    function: Function, shapes: list[Dims], part: str, like: Any = 0.0
) -> tuple[Dims, Array]:
    """Return the first of `shapes` that the function accepts, in real or complex values, and its result."""
    errors, dtype = [], np.result_type(np.asarray(detached(like)), np.float32)
    for kind, shape in itertools.product([dtype, np.result_type(dtype, np.complex64)], shapes):
        try:
            result = function(np.ones(shape, kind))
        except Exception as error:  # A caller's function may fail in any way.
            errors.append(error)
        else:
            if not hasattr(result, "dtype") and not isinstance(result, list):
                result = None
            if (result := np.asarray(detached(result))).dtype.kind not in "biufc":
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
