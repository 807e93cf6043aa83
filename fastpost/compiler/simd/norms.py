"""Sums over the entries of views, for kernels. Their order is the same at every width."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from .fill import each, vectors_of
from .parallel import LONG, PART, emit_in_parts
from .vector import DOUBLE, INT64, Vector
from .views import View, data, load, store

# From so many entries on, each part of a sum is the sum of its strands, and strand s has entries s,
# s + STRANDS and so on. Those are the lanes of one trajectory's vectors.
_LONG_SUM, _STRANDS = 256, 8


def _reduce(
    builder: Any, view: View, views: list[Any], add: Callable[..., Vector],
    join: Callable[[Vector, Vector], Vector] = operator.add,
) -> Any:  # fmt: skip
    """`add(total, *entries)` takes in one entry of each view, and `join` joins two totals."""
    width, starts = view.width, [data(builder, one) for one in views]

    def new_total(builder: Any, lanes: int) -> Any:
        return cgutils.alloca_once_value(builder, Vector.constant(builder, -0.0, lanes).value)

    def take(builder: Any, total: Any, i: Any, starts: Any) -> None:
        before = Vector(builder, builder.load(total))
        builder.store(
            add(before, *(load(builder, x, i, before.width) for x in starts)).value, total
        )

    def one_part(builder: Any, part: Any, member: Any, sums: Any, *starts: Any) -> None:
        held = (
            [new_total(builder, _STRANDS)]
            if width == 1
            else [new_total(builder, width) for _ in range(_STRANDS)]
        )
        with vectors_of(builder, part, view.size, _STRANDS) as loop:
            first = builder.mul(loop.index, INT64(len(held)))
            for s, total in enumerate(held):
                take(builder, total, builder.add(first, INT64(s)), starts)
        strands = [Vector(builder, builder.load(total)) for total in held]
        strands = strands if width > 1 else [strands[0].pick([s]) for s in range(_STRANDS)]
        store(sums, part, reduce(join, strands))

    total = new_total(builder, width)
    if view.size < _LONG_SUM:
        each(builder, view.size, lambda i: take(builder, total, i, starts))
        return builder.load(total)
    parts = -(-view.size // PART)
    sums = cgutils.alloca_once(builder, DOUBLE, parts * width)
    if width == 1 and view.size >= LONG:
        emit_in_parts(builder, INT64(parts), [sums, *starts], one_part)
    else:
        with cgutils.for_range(builder, INT64(parts)) as loop:
            one_part(builder, loop.index, None, sums, *starts)
    with cgutils.for_range(builder, INT64(parts)) as loop:
        before = Vector(builder, builder.load(total))
        builder.store(join(before, load(builder, sums, loop.index, width)).value, total)
    for i in range(view.size // _STRANDS * _STRANDS, view.size):
        take(builder, total, INT64(i), starts)
    return builder.load(total)


def _of_two(add: Callable[..., Vector], join: Callable[..., Vector] = operator.add) -> Any:
    def typer(context: Any, u: Any, v: Any) -> Any:
        return u.lane(u, v), lambda c, builder, s, values: _reduce(builder, u, values, add, join)

    return intrinsic(typer)


def _greater(a: Vector, b: Vector) -> Vector:
    return (b > a).select(b, a)


dot = _of_two(lambda total, a, b: a.fma(b, total))
squared_distance = _of_two(lambda total, a, b: (a - b).fma(a - b, total))
# The greatest difference between two entries. It skips any NaN.
greatest_difference = _of_two(lambda most, a, b: _greater(most, abs(a - b)), _greater)


@intrinsic
def norm1(context: Any, u: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return _reduce(builder, u, values, lambda total, a: total + abs(a))

    return u.lane(u), lower
