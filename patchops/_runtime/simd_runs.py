"""Copies and sums of a run of 1 to `LANES` adjacent floats, which touch nothing beyond the run.

A run is covered by one plain vector, or by two that overlap. Both are read before either is written,
so they agree. One masked vector takes a third longer on AMD's Zen 5, and ten times as long on Zen 3.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from patchops._runtime.simd import _address, _broadcast, _multiply_add

# From a vector of each operand, the new vector of the first.
Formula = Callable[..., Any]


def _plain(
    builder: Any, lanes: int, shifts: list[Any], starts: list[Any], formula: Formula
) -> None:
    pointer = ir.VectorType(starts[0].type.pointee, lanes).as_pointer()
    stores: list[tuple[Any, Any]] = []
    for shift in shifts:
        places = [builder.bitcast(builder.gep(start, [shift]), pointer) for start in starts]
        stores.append((formula(*(builder.load(p, align=4) for p in places)), places[0]))
    for value, place in stores:
        builder.store(value, place, align=4)


def _overlapping(builder: Any, count: Any, starts: list[Any], formula: Formula) -> None:
    done, whole = builder.append_basic_block(), count.type
    # The usual lengths come first.
    for lanes, paired in (8, False), (4, True), (8, True), (4, False), (2, True), (1, False):
        excess = builder.sub(count, whole(lanes))
        if not paired:
            fits = builder.icmp_unsigned("==", excess, whole(0))
        elif lanes == 2:
            fits = builder.icmp_unsigned("<", excess, whole(2))
        else:
            fits = builder.icmp_unsigned("<", builder.sub(excess, whole(1)), whole(lanes))
        with builder.if_then(fits):
            _plain(builder, lanes, [whole(0), excess][: 1 + paired], starts, formula)
            builder.branch(done)
    builder.branch(done)
    builder.position_at_end(done)


def _update(context: Any, builder: Any, signature: Any, args: Any, formula: Formula) -> None:
    """Apply `formula` to the runs of ``args[0]`` values that each (array, index) in `args` starts."""
    starts = [
        _address(context, builder, kind, args[i], args[i + 1])
        for i, kind in enumerate(signature.args)
        if isinstance(kind, types.Array)
    ]
    _overlapping(builder, args[0], starts, formula)


def _transfer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def transfer(typing: Any, count: Any, target: Any, t_at: Any, source: Any, s_at: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            _update(context, builder, signature, args, lambda t, s: combine(builder, t, s))

        return types.void(types.intp, target, types.intp, source, types.intp), build

    return transfer


# Copy, or add, `count` values of `source`, from `s_at` on, to those of `target` from `t_at` on.
copy_run = _transfer(lambda builder, old, new: new)
add_run = _transfer(lambda builder, old, new: builder.fadd(old, new))


@intrinsic
def add_weighted_run(
    typing: Any,
    count: Any,
    target: Any,
    t_at: Any,
    source: Any,
    s_at: Any,
    window: Any,
    w_at: Any,
    weight: Any,
) -> Any:
    """Add ``weight * window * source`` to `target`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def formula(total: Any, values: Any, taper: Any) -> Any:
            factor = builder.fmul(taper, _broadcast(builder, args[-1], taper.type.count))
            return _multiply_add(builder, factor, values, total)

        _update(context, builder, signature, args, formula)

    at = types.intp
    return types.void(at, target, at, source, at, window, at, target.dtype), build
