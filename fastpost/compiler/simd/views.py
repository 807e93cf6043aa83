"""Arrays of lanes. `x[i]` and `out[i, j]` load and store one whole vector.

A view's shape is part of its type, so loops over it have constant bounds. Vectors in memory
are aligned to 8 bytes only, which costs nothing where they happen to be aligned better.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

from .lanes import Lane, declare
from .vector import DOUBLE, INT64, Vector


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
        strides = (0, 0, dim) if band is None else band_strides(dim, band)
        self.stride, self.offset, self.size = strides
        self.lane = Lane(width)
        super().__init__(f"View{width}({dim}, {band}, {heap}, {frozen})")


def band_strides(dim: int, band: int) -> tuple[int, int, int]:
    """Stride, offset and size of a matrix: entry (i, j) is at i stride + j + offset."""
    if 2 * band + 1 >= dim:
        return dim, 0, dim * dim
    return 2 * band, band, dim * (2 * band + 1)


def size_of(dim: int, band: int | None) -> int:
    return dim if band is None else band_strides(dim, band)[2]


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        owner = [("meminfo", types.MemInfoPointer(types.voidptr))] if kind.heap else []
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *owner])


def data(builder: Any, view: ir.Value) -> ir.Value:
    return builder.extract_value(view, 0)


def slot(builder: Any, pointer: ir.Value, index: ir.Value, width: int) -> ir.Value:
    first = builder.gep(pointer, [builder.mul(index, INT64(width))], inbounds=True)
    return builder.bitcast(first, ir.VectorType(DOUBLE, width).as_pointer())


def load(builder: Any, pointer: ir.Value, index: ir.Value, width: int) -> Vector:
    return Vector(builder, builder.load(slot(builder, pointer, index, width), align=8))


def store(pointer: ir.Value, index: ir.Value, value: Vector) -> None:
    builder = value.builder
    builder.store(value.value, slot(builder, pointer, index, value.width), align=8)


def make_view(
    context: Any, builder: Any, kind: View, pointer: ir.Value, meminfo: Any = None
) -> Any:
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
            return make_view(context, builder, kind, slot(builder, base, values[1], width))

        return kind(types.intp, types.intp), lower

    return at


def borrow(context: Any, builder: Any, kind: View, value: Any, frozen: bool) -> tuple[View, Any]:
    """The same memory, under the one type that a user's function is compiled for."""
    plain = View(kind.width, kind.dim, kind.band, frozen=frozen)
    return plain, make_view(context, builder, plain, data(builder, value))


@intrinsic
def address_of(context: Any, view: Any) -> Any:
    """Where a view starts. Lane `k` of entry `i` is the double `i width + k` from there."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.ptrtoint(data(builder, values[0]), INT64)

    return types.intp(view), lower
