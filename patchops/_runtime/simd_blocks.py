"""Blocks of the vectors in `patchops._runtime.simd`, for solving one small problem in each lane."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from patchops._runtime.simd import _INDICES, LANES, Vector, _address, _broadcast, _multiply_add

BLOCK = 4


def _vector_at(context: Any, builder: Any, array_type: Any, place: Any, count: int) -> Any:
    array, start, step = place
    index = builder.add(start, builder.mul(step, step.type(count)))
    vector = context.get_value_type(Vector(array_type.dtype))
    return builder.bitcast(
        _address(context, builder, array_type, array, index), vector.as_pointer()
    )


@intrinsic
def zero_block(typing: Any, like: Any) -> Any:
    """Return `BLOCK` x `BLOCK` vectors of zeros, as a flat tuple."""
    block = types.UniTuple(Vector(like.dtype), BLOCK * BLOCK)
    return block(like), lambda context, builder, signature, args: context.get_value_type(block)(
        None
    )


def _scalar_at(context: Any, builder: Any, array_type: Any, place: Any, count: int) -> Any:
    array, start, step = place
    index = builder.add(start, builder.mul(step, step.type(count)))
    return _broadcast(builder, builder.load(_address(context, builder, array_type, array, index)))


def _loaded(context: Any, builder: Any, array_type: Any, place: Any, count: int) -> Any:
    return builder.load(_vector_at(context, builder, array_type, place, count), align=4)


def _accumulation(read_left: Any) -> Any:
    @intrinsic
    def add(
        typing: Any, block: Any, a: Any, a_at: Any, a_step: Any, b: Any, b_at: Any, b_step: Any
    ) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = args[0]
            left = [read_left(context, builder, a, args[1:4], i) for i in range(BLOCK)]
            for j in range(BLOCK):
                right = _loaded(context, builder, b, args[4:7], j)
                for i in range(BLOCK):
                    before = builder.extract_value(result, i * BLOCK + j)
                    total = _multiply_add(builder, left[i], right, before)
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


@intrinsic
def transpose(
    typing: Any, source: Any, s_at: Any, s_step: Any, target: Any, t_at: Any, t_step: Any
) -> Any:
    """Copy `LANES` vectors, `s_step` apart, to as many `t_step` apart, swapping rows and lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [_loaded(context, builder, source, args[:3], i) for i in range(LANES)]
        half = LANES // 2
        weaves = [
            _INDICES([start + lane // 2 + LANES * (lane % 2) for lane in range(LANES)])
            for start in (0, half)
        ]
        for _ in range(LANES.bit_length() - 1):  # Perfect shuffles, repeated, transpose.
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], w)
                for i in range(half)
                for w in weaves
            ]
        for i, row in enumerate(rows):
            builder.store(row, _vector_at(context, builder, target, args[3:], i), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build
