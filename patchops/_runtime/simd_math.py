"""Functions of the vectors in `patchops._runtime.simd`: comparisons, sums along lanes, and exp."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from patchops._runtime.simd import (
    LANES,
    _as_vector,
    _broadcast,
    _indices,
    _lanewise,
    _llvm,
    _multiply_add,
)

minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _reduction(combine: Any) -> Any:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            for step in (8, 4, 2, 1):
                partners = _indices([lane ^ step for lane in range(LANES)])
                value = combine(builder, value, builder.shuffle_vector(value, value, partners))
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), build

    return reduce


lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))
lane_min = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def running_sum(typing: Any, vector: Any, before: Any) -> Any:
    """Return the cumulative sum along the lanes, continued from the last lane of `before`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, previous = args
        # Blocks double in length. Unlike whole shifts, most of these moves stay within a register.
        for step in (1, 2, 4, 8):
            ends = [n // step * step - 1 if n & step else LANES for n in range(LANES)]
            value = builder.fadd(
                value, builder.shuffle_vector(value, value.type(None), _indices(ends))
            )
        return builder.fadd(
            value, builder.shuffle_vector(previous, previous, _indices([LANES - 1] * LANES))
        )

    return vector(vector, before), build


@intrinsic
def exp_minus(typing: Any, vector: Any) -> Any:
    """Return ``exp(-vector)``. In float32 it is good to 3e-6, and never below exp(-50).

    That floor keeps products of weights clear of subnormal numbers, which are very slow.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,) = args
        if vector.dtype == types.float64:
            return _llvm(builder, "llvm.exp.{}", x.type, x.type, [builder.fneg(x)])

        def constant(value: float) -> Any:
            return _broadcast(builder, x.type.element(value))

        x = builder.select(builder.fcmp_ordered("<", x, constant(50)), x, constant(50))
        # Adding 1.5 * 2²³ rounds the power of two to a whole number, held in the lowest bits.
        power, magic = builder.fmul(x, constant(-1 / math.log(2))), constant(1.5 * 2**23)
        rounded = builder.fadd(power, magic)
        fraction = builder.fsub(power, builder.fsub(rounded, magic))
        series = constant(math.log(2) ** 5 / 120)
        for order in range(4, -1, -1):
            term = constant(math.log(2) ** order / math.factorial(order))
            series = _multiply_add(builder, series, fraction, term)
        shift = _indices([23] * LANES)
        exponent = builder.shl(builder.bitcast(rounded, shift.type), shift)
        return builder.bitcast(builder.add(builder.bitcast(series, shift.type), exponent), x.type)

    return vector(vector), build


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _llvm(builder, "llvm.sqrt.{}", args[0].type, args[0].type, [args[0]])

    return vector(vector), build


def _comparison(count: bool) -> Any:
    @intrinsic
    def compare(typing: Any, vector: Any, limit: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            below = builder.fcmp_ordered(
                "<", args[0], _as_vector(context, builder, args[1], limit, vector)
            )
            bits = builder.zext(builder.bitcast(below, ir.IntType(vector.lanes)), ir.IntType(64))
            return builder.ctpop(bits) if count else bits

        return types.int64(vector, limit), build

    return compare


# Which lanes are below a limit, as the bits of an integer; and how many.
lanes_below, count_below = _comparison(False), _comparison(True)
