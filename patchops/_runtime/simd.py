"""Vectors of floats for Numba kernels.

LLVM's loop vectoriser does not keep a block of sums in registers, and is slow on loops as short as
a patch's row. These intrinsics state the vectors outright; LLVM maps them onto whatever registers
the processor has. Arrays must be C-contiguous. Indices are flat, and are not checked.

A vector has `LANES` floats on every processor, so that tables and results do not depend on it, and
takes several registers where those are narrower. Kernels that need many different vectors at once
use those of `patchops._runtime.simd_blocks`, which take one.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from patchops._runtime.checks import Array
from patchops._runtime.registers import REGISTERS

LANES = 16
# A tile takes up to half of the registers. Its rows divide 8, to which callers round their arrays.
TILE_ROWS = min(8, REGISTERS.number * REGISTERS.width // (2 * LANES))

_INT = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of `lanes` floats."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _indices(values: Iterable[int]) -> Any:
    entries = list(values)
    return ir.VectorType(_INT, len(entries))(entries)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index], inbounds=True)


def _vector_address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    """Point at the vector that starts at ``args[0].flat[args[1]]``."""
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    address = _address(context, builder, signature.args[0], args[0], index)
    return builder.bitcast(address, context.get_value_type(vector).as_pointer())


def _broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, _indices([0] * lanes))


def _as_vector(context: Any, builder: Any, value: Any, value_type: Any, vector: Vector) -> Any:
    if isinstance(value_type, Vector):
        return value
    return _broadcast(builder, context.cast(builder, value, value_type, vector.dtype), vector.lanes)


def _llvm(builder: Any, name: str, vector: Any, result: Any, args: list[Any]) -> Any:
    """Call the LLVM intrinsic `name`, whose ``{}`` stands for the type `vector`."""
    suffix = f"v{vector.count}f{32 if isinstance(vector.element, ir.FloatType) else 64}"
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, name.format(suffix))
    return builder.call(function, args)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, "llvm.fmuladd.{}", a.type, a.type, [a, b, c])


def loader(lanes: int) -> Any:
    """Make the intrinsic that returns ``array.flat[index : index + lanes]``."""

    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_vector_address(context, builder, signature, args, vector), align=4)

        return vector(array, index), build

    return load


def splatter(lanes: int) -> Any:
    """Make the intrinsic that puts `value` in all `lanes`, with the precision of `like`."""

    @intrinsic
    def splat(typing: Any, like: Any, value: Any) -> Any:
        vector = Vector(like.dtype, lanes)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _as_vector(context, builder, args[1], value, vector)

        return vector(like, value), build

    return splat


load, splat = loader(LANES), splatter(LANES)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` to ``array.flat``, from `index` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_address(context, builder, signature, args, vector), align=4)

    return types.void(array, index, vector), build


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
            address = _vector_address(context, builder, signature, (args[0], at), tile.dtype)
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
