"""Work arrays of lanes, which a kernel has until it returns."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from . import algebra  # noqa: F401  (It gives work arrays their arithmetic.)
from .parts import parts_of
from .vector import DOUBLE, INT64
from .views import View, data, make_view

_STACK_BYTES = 32 * 1024


def _allocation(view: View) -> tuple[View, Any]:
    count = view.size * view.width
    kind = View(view.width, view.dim, view.band, heap=8 * count > _STACK_BYTES)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        if kind.heap:
            meminfo = context.nrt.meminfo_alloc_aligned(builder, INT64(8 * count), 64)
            pointer = context.nrt.meminfo_data(builder, meminfo)
            return make_view(context, builder, kind, pointer, meminfo)
        with builder.goto_entry_block():
            builder.position_at_start(builder.block)
            pointer = builder.alloca(ir.ArrayType(DOUBLE, count))
            pointer.align = 64
        return make_view(context, builder, kind, pointer)

    return kind, lower


@intrinsic
def empty_like(context: Any, view: Any) -> Any:
    """A work array: on the stack if small, else on the heap. It must not outlive its function."""
    kind, lower = _allocation(view)
    return kind(view), lower


@intrinsic
def empty_row(context: Any, matrix: Any) -> Any:
    """As `empty_like`, for the entries of a matrix's row that are left of the diagonal."""
    kind, lower = _allocation(View(matrix.width, max(1, min(matrix.band, matrix.dim - 1))))
    return kind(matrix), lower


def scratch(width: int, dim: int, band: int | None = None) -> Any:
    """A kernel function without arguments that gives a work array of this shape."""
    kind, lower = _allocation(View(width, dim, band))
    return intrinsic(lambda context: (kind(), lower))


def sized(dim: int, band: int | None = None) -> Any:
    """A kernel function that gives a work array of this shape, with the width of a view."""

    def typer(context: Any, view: Any) -> Any:
        kind, lower = _allocation(View(view.width, dim, band))
        return kind(view), lower

    return intrinsic(typer)


@intrinsic
def empty_pair(context: Any, first: Any, second: Any) -> Any:
    """A work array, and its two parts, which are like these views. It must outlive them."""
    whole, allocate = _allocation(View(first.width, first.size + second.size))
    parts, make = parts_of(first.width, [(view.dim, view.band) for view in (first, second)])
    result = types.Tuple([whole, parts])

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        both = allocate(context, builder, signature, values)
        return context.make_tuple(
            builder, result, [both, make(context, builder, data(builder, both))]
        )

    return result(first, second), lower


@intrinsic
def keep(context: Any, view: Any) -> Any:
    """Keep a work array alive up to here, where only its address has been in use."""
    return types.none(view), lambda context, *rest: context.get_dummy_value()
