"""The `out` of a hand-written Hessian with a sparse layout: `out[i, j]` searches row i for j."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

from .lanes import Lane, declare
from .vector import INT64, Vector
from .views import data, load, store

_PAIR = types.UniTuple(types.intp, 2)


class _SparseView(types.Type):
    def __init__(self, width: int, dim: int) -> None:
        self.width, self.dim, self.lane = width, dim, Lane(width)
        super().__init__(f"SparseView{width}({dim})")


@register_model(_SparseView)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: _SparseView) -> None:
        lists = [(name, types.CPointer(types.int64)) for name in ("starts", "columns")]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *lists])


def _position(context: Any, builder: Any, signature: Any, values: list[Any]) -> ir.Value:
    """By bisection. An entry for which the layout has no room raises."""
    dim = INT64(signature.args[0].dim)
    starts, columns = (builder.extract_value(values[0], k) for k in (1, 2))

    def item(array: ir.Value, index: ir.Value) -> ir.Value:
        return builder.load(builder.gep(array, [index]))

    def refuse(condition: ir.Value) -> None:
        with builder.if_then(condition, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("index out of bounds",))

    i, j = (
        builder.select(builder.icmp_signed("<", k, INT64(0)), builder.add(k, dim), k)
        for k in cgutils.unpack_tuple(builder, values[1])
    )
    refuse(builder.icmp_unsigned(">=", i, dim))
    first, stop = item(starts, i), item(starts, builder.add(i, INT64(1)))
    low, high = (cgutils.alloca_once_value(builder, end) for end in (first, stop))
    halve, found = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(halve)
    builder.position_at_end(halve)  # No row is empty, since each has its diagonal.
    a, b = builder.load(low), builder.load(high)
    middle = builder.lshr(builder.add(a, b), INT64(1))
    beyond = builder.icmp_signed(">", item(columns, middle), j)
    builder.store(a := builder.select(beyond, a, middle), low)
    builder.store(b := builder.select(beyond, middle, b), high)
    builder.cbranch(builder.icmp_signed(">", builder.sub(b, a), INT64(1)), halve, found)
    builder.position_at_end(found)
    refuse(builder.icmp_signed("!=", item(columns, a), j))
    return a


def _is_entry(view: Any, index: Any) -> bool:
    pair = isinstance(view, _SparseView) and isinstance(index, types.BaseTuple) and len(index) == 2
    return pair and all(isinstance(i, types.Integer) for i in index)


def _infer_set(view: Any, index: Any, value: Any) -> Any:
    fits = _is_entry(view, index) and isinstance(value, (Lane, *Lane.accepts))
    return types.none(view, _PAIR, view.lane) if fits else None


declare(operator.getitem, lambda v, index: v.lane(v, _PAIR) if _is_entry(v, index) else None)
declare(operator.setitem, _infer_set)
declare(len, lambda *args: types.intp(*args) if args and isinstance(args[0], _SparseView) else None)


@lower_builtin(operator.getitem, _SparseView, types.UniTuple)
def _get(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    position = _position(context, builder, signature, values)
    return load(builder, data(builder, values[0]), position, signature.args[0].width).value


@lower_builtin(operator.setitem, _SparseView, types.UniTuple, Lane)
def _set(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    position = _position(context, builder, signature, values)
    store(data(builder, values[0]), position, Vector(builder, values[2]))
    return context.get_dummy_value()


@lower_builtin(len, _SparseView)
def _length(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    return INT64(signature.args[0].dim)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _SparseView

    def generic_resolve(self, view: _SparseView, name: str) -> Any:
        return _PAIR if name == "shape" else None


@lower_getattr_generic(_SparseView)
def _shape(context: Any, builder: Any, view: _SparseView, value: Any, name: str) -> Any:
    return cgutils.pack_array(builder, [INT64(view.dim)] * 2)


def sparse_viewer(dim: int) -> Any:
    """A kernel function `view(values, address)`, where the layout's two lists are at `address`."""

    @intrinsic
    def view(context: Any, values: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, given: list[Any]) -> Any:
            words = builder.inttoptr(given[1], INT64.as_pointer().as_pointer())
            lists = [builder.load(cgutils.gep(builder, words, k)) for k in range(2)]
            return cgutils.make_anonymous_struct(builder, [data(builder, given[0]), *lists])

        return _SparseView(values.width, dim)(values, types.intp), lower

    return view
