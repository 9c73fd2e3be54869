"""Vectors of 16 floats for Numba kernels.

LLVM's loop vectoriser does not keep a block of sums in registers, and is slow on loops as short as
a patch's row. These intrinsics state the vectors outright; LLVM maps them onto whatever registers
the processor has. Arrays must be C-contiguous. Indices are flat, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from patchops._runtime.checks import Array

LANES = 16
TILE_ROWS = 8

_INT = ir.IntType(32)
_INDICES = ir.VectorType(_INT, LANES)


class Vector(types.Type):
    """The Numba type of `LANES` floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index], inbounds=True)


def _vector_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Point at the vector that starts at ``args[0].flat[args[1]]``."""
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    address = _address(context, builder, signature.args[0], args[0], index)
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(address, vector.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, _INDICES([0] * LANES))


def _as_vector(context: Any, builder: Any, value: Any, value_type: Any, vector: Vector) -> Any:
    if isinstance(value_type, Vector):
        return value
    return _broadcast(builder, context.cast(builder, value, value_type, vector.dtype))


def _llvm(builder: Any, name: str, vector: Any, result: Any, args: list[Any]) -> Any:
    """Call the LLVM intrinsic `name`, whose ``{}`` stands for the type `vector`."""
    suffix = f"v{LANES}f{32 if isinstance(vector.element, ir.FloatType) else 64}"
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, name.format(suffix))
    return builder.call(function, args)


def _first_lanes(builder: Any, count: Any) -> Any:
    limit = _broadcast(builder, builder.trunc(count, _INT))
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), limit)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, "llvm.fmuladd.{}", a.type, a.type, [a, b, c])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + LANES]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, args), align=4)

    return Vector(array.dtype)(array, index), build


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set ``array.flat[index : index + LANES]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_address(context, builder, signature, args), align=4)

    return types.void(array, index, vector), build


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Load the first `count` lanes, and zero the others."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _vector_address(context, builder, signature, args)
        vector = context.get_value_type(signature.return_type)
        operands = [address, _INT(4), _first_lanes(builder, args[2]), vector(None)]
        return _llvm(builder, "llvm.masked.load.{}.p0", vector, vector, operands)

    return Vector(array.dtype)(array, index, types.int64), build


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Store the first `count` lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _vector_address(context, builder, signature, args)
        operands = [args[3], address, _INT(4), _first_lanes(builder, args[2])]
        _llvm(builder, "llvm.masked.store.{}.p0", args[3].type, ir.VoidType(), operands)

    return types.void(array, index, types.int64, vector), build


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """Return `value` in every lane, with the precision of the array or vector `like`."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, vector)

    return vector(like, value), build


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``; `a` and `b` may be scalars."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return _multiply_add(builder, *(_as_vector(context, builder, *pair, c) for pair in pairs))

    return c(a, b, c), build


def _on_lanes(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Make the code of an operation on two operands, of which one may be a scalar."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, vector = zip(args, signature.args, strict=True), signature.return_type
        return emit(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    return build


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        return (a if isinstance(a, Vector) else b)(a, b), _on_lanes(emit)

    return operation


def _overload_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    """Type and lower an operator directly: `overload` would compile a function for each use."""

    def typer(a, b):  # type: ignore[no-untyped-def]  # Numba reads the signature.
        return a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

    build = _on_lanes(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
            lower_builtin(symbol, *operands)(build)


_overload_operator((operator.add, operator.iadd), "fadd")
_overload_operator((operator.sub, operator.isub), "fsub")
_overload_operator((operator.mul, operator.imul), "fmul")
_overload_operator((operator.truediv,), "fdiv")


@intrinsic
def zero_tile(typing: Any, like: Any) -> Any:
    """Return a tile of zeros: `TILE_ROWS` vectors, few enough to stay in registers."""
    tile = types.UniTuple(Vector(like.dtype), TILE_ROWS)
    return tile(like), lambda context, builder, signature, args: context.get_value_type(tile)(None)


@intrinsic
def add_outer(typing: Any, tile: Any, array: Any, index: Any, step: Any, factor: Any) -> Any:
    """Add ``array.flat[index + r * step] * factor`` to row r; `factor` is a vector or a tile."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, values, start, stride, right = args
        for r in range(TILE_ROWS):
            at = builder.add(start, builder.mul(stride, stride.type(r)))
            left = _broadcast(builder, builder.load(_address(context, builder, array, values, at)))
            row = right if isinstance(factor, Vector) else builder.extract_value(right, r)
            total = _multiply_add(builder, left, row, builder.extract_value(result, r))
            result = builder.insert_value(result, total, r)
        return result

    return tile(tile, array, types.intp, types.intp, factor), build


@intrinsic
def store_tile(typing: Any, array: Any, index: Any, step: Any, tile: Any) -> Any:
    """Store row r of `tile` at ``index + r * step``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for r in range(TILE_ROWS):
            at = builder.add(args[1], builder.mul(args[2], args[2].type(r)))
            address = _vector_address(context, builder, signature, (args[0], at))
            builder.store(builder.extract_value(args[3], r), address, align=4)

    return types.void(array, types.intp, types.intp, tile), build


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an unset array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def aligned(values: Array) -> Array:
    """Return a C-ordered copy that starts on a cache line."""
    copy = aligned_empty(values.shape, values.dtype)
    copy[...] = values
    return copy
