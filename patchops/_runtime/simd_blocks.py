"""Vectors of one register each, and blocks of them that fill the registers without spilling."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from patchops._runtime.registers import REGISTERS
from patchops._runtime.simd import (
    Vector,
    _address,
    _broadcast,
    _indices,
    _multiply_add,
    loader,
    splatter,
)

WIDTH = REGISTERS.width
# A block of sums, BLOCK by BLOCK or by SCALARS, shares the registers with BLOCK + 1 operands.
BLOCK = 4 if REGISTERS.number >= 32 else 3
SCALARS = 4

load_register, splat_register = loader(WIDTH), splatter(WIDTH)


def _vector_at(context: Any, builder: Any, array_type: Any, place: Any, count: int) -> Any:
    array, start, step = place
    index = builder.add(start, builder.mul(step, step.type(count)))
    vector = context.get_value_type(Vector(array_type.dtype, WIDTH))
    return builder.bitcast(
        _address(context, builder, array_type, array, index), vector.as_pointer()
    )


def _zeros(rows: int) -> Any:
    @intrinsic
    def zeros(typing: Any, like: Any) -> Any:
        block = types.UniTuple(Vector(like.dtype, WIDTH), rows * BLOCK)
        return block(like), lambda context, *_: context.get_value_type(block)(None)

    return zeros


# Rows of BLOCK vectors, as a flat tuple, for `add_products` and for `add_multiples`.
zero_block, zero_multiples = _zeros(BLOCK), _zeros(SCALARS)


def _scalar_at(context: Any, builder: Any, array_type: Any, place: Any, count: int) -> Any:
    array, start, step = place
    index = builder.add(start, builder.mul(step, step.type(count)))
    return _broadcast(
        builder, builder.load(_address(context, builder, array_type, array, index)), WIDTH
    )


def _loaded(context: Any, builder: Any, array_type: Any, place: Any, count: int) -> Any:
    return builder.load(_vector_at(context, builder, array_type, place, count), align=4)


def _accumulation(read_left: Any) -> Any:
    @intrinsic
    def add(
        typing: Any, block: Any, a: Any, a_at: Any, a_step: Any, b: Any, b_at: Any, b_step: Any
    ) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = args[0]
            right = [_loaded(context, builder, b, args[4:7], j) for j in range(BLOCK)]
            for i in range(block.count // BLOCK):
                left = read_left(context, builder, a, args[1:4], i)
                for j in range(BLOCK):
                    before = builder.extract_value(result, i * BLOCK + j)
                    total = _multiply_add(builder, left, right[j], before)
                    result = builder.insert_value(result, total, i * BLOCK + j)
            return result

        return block(block, a, types.intp, types.intp, b, types.intp, types.intp), build

    return add


# Add to entry (i, j) the vector, or the number, at a_at + i * a_step times that at b_at + j * b_step.
add_products, add_multiples = _accumulation(_loaded), _accumulation(_scalar_at)


@intrinsic
def store_block(typing: Any, array: Any, at: Any, down: Any, along: Any, block: Any) -> Any:
    """Store entry (i, j) of a block at ``at + i * down + j * along``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values, start, row_step, column_step, entries = args
        for i in range(BLOCK):
            row = builder.add(start, builder.mul(row_step, row_step.type(i)))
            for j in range(BLOCK):
                address = _vector_at(context, builder, array, (values, row, column_step), j)
                builder.store(builder.extract_value(entries, i * BLOCK + j), address, align=4)

    return types.void(array, types.intp, types.intp, types.intp, block), build


def _interleave(builder: Any, rows: list[Any], unit: int) -> list[Any]:
    """Transpose each square that `rows` hold side by side, whose entries are `unit` lanes wide."""
    half, span = len(rows) // 2, len(rows) * unit
    weaves = [
        _indices(
            square + (first + entry) * unit + lane + other
            for square in range(0, WIDTH, span)
            for entry in range(half)
            for other in (0, WIDTH)
            for lane in range(unit)
        )
        for first in ((0, half) if half else ())
    ]
    for _ in range(half.bit_length()):  # Perfect shuffles, repeated, transpose.
        rows = [
            builder.shuffle_vector(rows[i], rows[i + half], w) for i in range(half) for w in weaves
        ]
    return rows


@intrinsic
def transpose(
    typing: Any, source: Any, s_at: Any, s_step: Any, target: Any, t_at: Any, t_step: Any
) -> Any:
    """Copy `WIDTH` vectors, `s_step` apart, to as many `t_step` apart, swapping rows and lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [_loaded(context, builder, source, args[:3], i) for i in range(WIDTH)]
        # Shuffles are single instructions within four lanes, and between whole fours.
        for i in range(0, WIDTH, 4):
            rows[i : i + 4] = _interleave(builder, rows[i : i + 4], 1)
        for i in range(4):
            rows[i::4] = _interleave(builder, rows[i::4], 4)
        for i, row in enumerate(rows):
            builder.store(row, _vector_at(context, builder, target, args[3:], i), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build
