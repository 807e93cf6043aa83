"""Loops that store every entry of a view."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import register_width
from .lanes import Lane
from .parallel import LONG, PART, emit_in_parts
from .vector import INT64, Vector
from .views import View, data, load, store

_UNROLL = 24
_ALONG = 16  # Entries. Fewer stay in registers, one by one.


def each(builder: Any, size: int, body: Callable[[ir.Value], None]) -> None:
    """Emit `body` for every index. Short loops are written out, so their data fit in registers."""
    if size <= _UNROLL:
        for i in range(size):
            body(INT64(i))
    else:
        with cgutils.for_range(builder, INT64(size)) as loop:
            body(loop.index)


def vectors_of(builder: Any, part: Any, size: int, lanes: int) -> Any:
    """A loop over the whole vectors of so many entries, in one part of `size` entries."""
    start, last = builder.mul(part, INT64(PART // lanes)), INT64(size // lanes)
    stop = builder.add(start, INT64(PART // lanes))
    stop = builder.select(builder.icmp_signed("<", stop, last), stop, last)
    return cgutils.for_range(builder, stop, start)


def elementwise(
    builder: Any, view: View, out: Any, operands: Sequence[Any], value: Callable[..., Vector]
) -> None:
    """Store `value(builder, i, width, *operands)` as vector i after the pointer `out`.

    One trajectory's long view takes entries as lanes, and a crew shares a very long one.
    """

    def put(builder: Any, i: Any, width: int, out: Any, *operands: Any) -> None:
        store(out, i, value(builder, i, width, *operands))

    def one_part(builder: Any, part: Any, member: Any, *passed: Any) -> None:
        with vectors_of(builder, part, view.size, lanes) as loop:
            put(builder, loop.index, lanes, *passed)

    lanes, passed = register_width(), (out, *operands)
    if view.width > 1 or view.size <= _ALONG:
        return each(builder, view.size, lambda i: put(builder, i, view.width, *passed))
    if view.size >= LONG:
        emit_in_parts(builder, INT64(-(-view.size // PART)), passed, one_part)
    else:
        each(builder, view.size // lanes, lambda i: put(builder, i, lanes, *passed))
    for i in map(INT64, range(view.size // lanes * lanes, view.size)):
        put(builder, i, 1, *passed)


@intrinsic
def clear(context: Any, view: Any) -> Any:
    """Fill a view with zeros."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        out = data(builder, values[0])
        elementwise(builder, view, out, (), lambda b, i, width: Vector.constant(b, 0.0, width))
        return context.get_dummy_value()

    return types.none(view), lower


@intrinsic
def multiply_entries(context: Any, target: Any, u: Any, v: Any) -> Any:
    """Store the products of the entries of two views."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        def product(builder: Any, i: Any, width: int, u: Any, v: Any) -> Vector:
            return load(builder, u, i, width) * load(builder, v, i, width)

        out, *factors = (data(builder, view) for view in values)
        elementwise(builder, target, out, factors, product)
        return context.get_dummy_value()

    return types.none(target, u, v), lower


@intrinsic
def assign(context: Any, target: Any, source: Any) -> Any:
    """Store a view, a number or a (nested) tuple of numbers in a view of as many entries."""

    def leaves(kind: Any) -> list[Any]:
        nested = isinstance(kind, types.BaseTuple)
        return [leaf for item in kind for leaf in leaves(item)] if nested else [kind]

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        def unpack(kind: Any, value: Any) -> list[Any]:
            if not isinstance(kind, types.BaseTuple):
                return [context.cast(builder, value, kind, target.lane)]
            items = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
            return [leaf for item in items for leaf in unpack(*item)]

        if isinstance(source, View):
            out, origin = (data(builder, view) for view in values)
            elementwise(builder, target, out, [origin], lambda b, i, width, x: load(b, x, i, width))
        else:
            for i, value in enumerate(unpack(source, values[1])):
                store(data(builder, values[0]), INT64(i), Vector(builder, value))
        return context.get_dummy_value()

    if isinstance(source, View):
        fits = source.size == target.size
    else:
        items = leaves(source)
        fits = len(items) == target.size and all(
            isinstance(i, (Lane, *Lane.accepts)) for i in items
        )
    return (types.none(target, source), lower) if fits else None
