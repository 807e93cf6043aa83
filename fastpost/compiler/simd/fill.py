"""Loops that store every entry of a view."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import register_width
from .lanes import Lane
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


def elementwise(builder: Any, view: View, target: Any, value: Callable[[Any, int], Vector]) -> None:
    """Store `value(i, width)` as vector i. One trajectory's long view takes entries as lanes."""
    out, lanes = data(builder, target), register_width()
    if view.width > 1 or view.size <= _ALONG:
        return each(builder, view.size, lambda i: store(out, i, value(i, view.width)))
    each(builder, view.size // lanes, lambda i: store(out, i, value(i, lanes)))
    for i in map(INT64, range(view.size // lanes * lanes, view.size)):
        store(out, i, value(i, 1))


@intrinsic
def clear(context: Any, view: Any) -> Any:
    """Fill a view with zeros."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        elementwise(builder, view, values[0], lambda i, width: Vector.constant(builder, 0.0, width))
        return context.get_dummy_value()

    return types.none(view), lower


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
            origin = data(builder, values[1])
            elementwise(
                builder, target, values[0], lambda i, width: load(builder, origin, i, width)
            )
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
