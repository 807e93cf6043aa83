"""Arrays of lanes. `x[i]` and `out[i, j]` load and store one whole vector.

A view's shape is part of its type, so loops over it have constant bounds. Vectors in memory
are aligned to 8 bytes only, which costs nothing where they happen to be aligned better.
"""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

from .compiler import register_width
from .lanes import Lane, declare
from .vector import DOUBLE, INT64, Vector

_STACK_BYTES = 32 * 1024
_UNROLL = 24
_ALONG = 16  # Entries. Fewer stay in registers, one by one.


class View(types.Type):
    """`dim` lanes in a row, or with `band`, a matrix that stores only |i − j| ≤ band."""

    def __init__(
        self,
        width: int,
        dim: int,
        band: int | None = None,
        heap: bool = False,
        frozen: bool = False,
    ) -> None:
        self.width, self.dim, self.band, self.heap, self.frozen = width, dim, band, heap, frozen
        self.shape = (dim,) if band is None else (dim, dim)
        self.stride, self.offset, self.size = (0, 0, dim) if band is None else layout(dim, band)
        self.lane = Lane(width)
        super().__init__(f"View{width}({dim}, {band}, {heap}, {frozen})")


def layout(dim: int, band: int) -> tuple[int, int, int]:
    """Stride, offset and size of a matrix: entry (i, j) is at i stride + j + offset."""
    if 2 * band + 1 >= dim:
        return dim, 0, dim * dim
    return 2 * band, band, dim * (2 * band + 1)


def size_of(dim: int, band: int | None) -> int:
    return dim if band is None else layout(dim, band)[2]


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        owner = [("meminfo", types.MemInfoPointer(types.voidptr))] if kind.heap else []
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *owner])


def data(builder: Any, view: ir.Value) -> ir.Value:
    return builder.extract_value(view, 0)


def _slot(builder: Any, pointer: ir.Value, index: ir.Value, width: int) -> ir.Value:
    first = builder.gep(pointer, [builder.mul(index, INT64(width))], inbounds=True)
    return builder.bitcast(first, ir.VectorType(DOUBLE, width).as_pointer())


def load(builder: Any, pointer: ir.Value, index: ir.Value, width: int) -> Vector:
    return Vector(builder, builder.load(_slot(builder, pointer, index, width), align=8))


def store(pointer: ir.Value, index: ir.Value, value: Vector) -> None:
    builder = value.builder
    builder.store(value.value, _slot(builder, pointer, index, value.width), align=8)


def _make(context: Any, builder: Any, kind: View, pointer: ir.Value, meminfo: Any = None) -> Any:
    view = cgutils.create_struct_proxy(kind)(context, builder)
    view.data = builder.bitcast(pointer, DOUBLE.as_pointer())
    if kind.heap:
        view.meminfo = meminfo
    return view._getvalue()


def _index_type(view: Any, index: Any) -> Any:
    if not isinstance(view, View):
        return None
    if view.band is None:
        return types.intp if isinstance(index, types.Integer) else None
    pair = isinstance(index, types.BaseTuple) and len(index) == 2
    whole = pair and all(isinstance(i, types.Integer) for i in index)
    return types.UniTuple(types.intp, 2) if whole else None


def _position(context: Any, builder: Any, view: View, index: ir.Value) -> ir.Value:
    """Only users' code is compiled with checks. Constant bounds let LLVM drop most of them."""

    def require(i: ir.Value, limit: int) -> None:
        with builder.if_then(builder.icmp_unsigned(">=", i, INT64(limit)), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("index out of bounds",))

    def wrapped(i: ir.Value) -> ir.Value:
        if context.enable_boundscheck:
            negative = builder.icmp_signed("<", i, INT64(0))
            i = builder.select(negative, builder.add(i, INT64(view.dim)), i)
            require(i, view.dim)
        return i

    if view.band is None:
        return wrapped(index)
    i, j = map(wrapped, cgutils.unpack_tuple(builder, index))
    if context.enable_boundscheck and view.band < view.dim - 1:
        require(builder.add(builder.sub(i, j), INT64(view.band)), 2 * view.band + 1)
    return builder.add(builder.add(builder.mul(i, INT64(view.stride)), j), INT64(view.offset))


def _infer_get(view: Any, index: Any) -> Any:
    index = _index_type(view, index)
    return None if index is None else view.lane(view, index)


def _infer_set(view: Any, index: Any, value: Any) -> Any:
    index = _index_type(view, index)
    if index is None or view.frozen or not isinstance(value, (Lane, *Lane.accepts)):
        return None
    return types.none(view, index, view.lane)


declare(operator.getitem, _infer_get)
declare(operator.setitem, _infer_set)
declare(len, lambda *args: types.intp(*args) if args and isinstance(args[0], View) else None)


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    view = signature.args[0]
    position = _position(context, builder, view, values[1])
    return load(builder, data(builder, values[0]), position, view.width).value


@lower_builtin(operator.setitem, View, types.Integer, Lane)
@lower_builtin(operator.setitem, View, types.UniTuple, Lane)
def _set(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    position = _position(context, builder, signature.args[0], values[1])
    store(data(builder, values[0]), position, Vector(builder, values[2]))
    return context.get_dummy_value()


@lower_builtin(len, View)
def _length(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    return INT64(signature.args[0].dim)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def generic_resolve(self, view: View, name: str) -> Any:
        return {
            "shape": types.UniTuple(types.intp, len(view.shape)),
            "size": types.intp,
            "bandwidth": types.intp,
        }.get(name)


@lower_getattr_generic(View)
def _attribute(context: Any, builder: Any, view: View, value: Any, name: str) -> Any:
    if name == "shape":
        return cgutils.pack_array(builder, [INT64(n) for n in view.shape])
    return INT64(view.band if name == "bandwidth" else view.dim ** len(view.shape))


def view_at(width: int, dim: int, band: int | None = None) -> Any:
    """A kernel function `at(address, row)`: the view that starts `row` lanes after `address`."""
    kind = View(width, dim, band)

    @intrinsic
    def at(context: Any, address: Any, row: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
            base = builder.inttoptr(values[0], DOUBLE.as_pointer())
            return _make(context, builder, kind, _slot(builder, base, values[1], width))

        return kind(types.intp, types.intp), lower

    return at


def _allocation(view: View) -> tuple[View, Any]:
    count = view.size * view.width
    kind = View(view.width, view.dim, view.band, heap=8 * count > _STACK_BYTES)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        if kind.heap:
            meminfo = context.nrt.meminfo_alloc_aligned(builder, INT64(8 * count), 64)
            pointer = context.nrt.meminfo_data(builder, meminfo)
            return _make(context, builder, kind, pointer, meminfo)
        with builder.goto_entry_block():
            builder.position_at_start(builder.block)
            pointer = builder.alloca(ir.ArrayType(DOUBLE, count))
            pointer.align = 64
        return _make(context, builder, kind, pointer)

    return kind, lower


@intrinsic
def empty_like(context: Any, view: Any) -> Any:
    """A work array: on the stack if small, else on the heap. It must not outlive its function."""
    kind, lower = _allocation(view)
    return kind(view), lower


@intrinsic
def empty_row(context: Any, matrix: Any) -> Any:
    """As `empty_like`, for one row of a matrix."""
    kind, lower = _allocation(View(matrix.width, matrix.dim))
    return kind(matrix), lower


def scratch(width: int, dim: int, band: int | None = None) -> Any:
    """A kernel function without arguments that gives a work array of this shape."""
    kind, lower = _allocation(View(width, dim, band))
    return intrinsic(lambda context: (kind(), lower))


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


def _parts(
    width: int, shapes: Sequence[tuple[int, int | None]], starts: Sequence[int] | None = None
) -> tuple[Any, Callable[..., Any]]:
    """The type of a tuple of views, and what makes one from a pointer."""
    kinds = [View(width, *shape) for shape in shapes]
    result = types.Tuple(kinds)
    rows = starts or [0, *itertools.accumulate(view.size for view in kinds[:-1])]

    def make(context: Any, builder: Any, pointer: ir.Value) -> Any:
        parts = [
            _make(context, builder, view, _slot(builder, pointer, INT64(row), width))
            for view, row in zip(kinds, rows, strict=True)
        ]
        return context.make_tuple(builder, result, parts)

    return result, make


def splitter(
    width: int, shapes: Sequence[tuple[int, int | None]], starts: Sequence[int] | None = None
) -> Any:
    """A kernel function that cuts a view into views of these (dim, band). It must outlive them.

    By default each starts where the one before it ends.
    """
    result, make = _parts(width, shapes, starts)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return make(context, builder, data(builder, values[0]))

    return intrinsic(lambda context, view: (result(view), lower))


@intrinsic
def empty_pair(context: Any, first: Any, second: Any) -> Any:
    """A work array, and its two parts, which are like these views. It must outlive them."""
    whole, allocate = _allocation(View(first.width, first.size + second.size))
    parts, make = _parts(first.width, [(view.dim, view.band) for view in (first, second)])
    result = types.Tuple([whole, parts])

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        both = allocate(context, builder, signature, values)
        return context.make_tuple(
            builder, result, [both, make(context, builder, data(builder, both))]
        )

    return result(first, second), lower


class _Record(types.Type):
    """Named views, one after another, as one pointer. A tuple of many is slow to compile."""

    def __init__(self, fields: dict[str, View]) -> None:
        starts = itertools.accumulate((view.size for view in fields.values()), initial=0)
        self.fields, self.starts = fields, dict(zip(fields, starts, strict=False))
        super().__init__(f"Record{tuple(fields)}{tuple(fields.values())}")


@register_model(_Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Record) -> None:
        super().__init__(manager, kind, DOUBLE.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:
        return record.fields.get(name)


@lower_getattr_generic(_Record)
def _field(context: Any, builder: Any, record: _Record, value: Any, name: str) -> Any:
    view = record.fields[name]
    first = builder.gep(value, [INT64(record.starts[name] * view.width)], inbounds=True)
    return _make(context, builder, view, first)


def views_at(width: int, shapes: Mapping[str, tuple[int, int | None]]) -> Any:
    """As `view_at`, for a value whose attributes are views of these (dim, band)."""
    kind = _Record({name: View(width, *shape) for name, shape in shapes.items()})

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        base = builder.inttoptr(values[0], DOUBLE.as_pointer())
        return builder.gep(base, [builder.mul(values[1], INT64(width))], inbounds=True)

    return intrinsic(lambda context, address, row: (kind(types.intp, types.intp), lower))


def borrow(context: Any, builder: Any, kind: View, value: Any, frozen: bool) -> tuple[View, Any]:
    """The same memory, under the one type that a user's function is compiled for."""
    plain = View(kind.width, kind.dim, kind.band, frozen=frozen)
    return plain, _make(context, builder, plain, data(builder, value))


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


@intrinsic
def address_of(context: Any, view: Any) -> Any:
    """Where a view starts. Lane `k` of entry `i` is the double `i width + k` from there."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.ptrtoint(data(builder, values[0]), INT64)

    return types.intp(view), lower


@intrinsic
def keep(context: Any, view: Any) -> Any:
    """Keep a work array alive up to here, where only its address has been in use."""
    return types.none(view), lambda context, *rest: context.get_dummy_value()
