"""Functions with their parameters as one kernel value, so that a kernel says `V.gradient(y, g)`."""

import itertools
from collections.abc import Mapping
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, models, register_model

from .compiler import lower as lower_kernel
from .views import View, borrow

_serial = itertools.count()
_ROLES = ("gradient", "hessian", "third", "value")


class Bound(types.Type):
    """Each routine is a kernel `routine(x, table, rows, out)`."""

    def __init__(self, routines: Mapping[str, Any]) -> None:
        self.routines = routines
        super().__init__(f"Bound{next(_serial)}")


@register_model(Bound)
class _BoundModel(models.StructModel):
    def __init__(self, manager: Any, kind: Bound) -> None:
        super().__init__(manager, kind, [(name, types.intp) for name in ("rows", *kind.routines)])


def _method(role: str) -> type[AbstractTemplate]:
    class Method(AbstractTemplate):
        key = f"fastpost.{role}"

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return types.none(*arguments).replace(recvr=self.this)

    @lower_builtin(Method.key, Bound, View, View)
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        routine = signature.args[0].routines[role]
        x_type, x = borrow(context, builder, signature.args[1], values[1], frozen=True)
        out_type, out = borrow(context, builder, signature.args[2], values[2], frozen=False)
        fields = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
        table, rows = getattr(fields, role), fields.rows
        compiled = lower_kernel(routine, (x_type, types.intp, types.intp, out_type))
        context.add_linking_libs([compiled.library])
        context.call_internal(builder, compiled.fndesc, compiled.signature, [x, table, rows, out])
        return context.get_dummy_value()

    return Method


_METHODS = {role: _method(role) for role in _ROLES}


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Bound

    def generic_resolve(self, bound: Bound, name: str) -> Any:
        return types.BoundFunction(_METHODS[name], bound) if name in bound.routines else None


def binder(**routines: Any) -> Any:
    """A kernel function `bind(tables, rows)`. The routines' tables are the words at `tables`."""
    kind = Bound(routines)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        words = builder.inttoptr(values[0], values[0].type.as_pointer())
        tables = [builder.load(cgutils.gep(builder, words, k)) for k in range(len(routines))]
        return cgutils.make_anonymous_struct(builder, [values[1], *tables])

    return intrinsic(lambda context, tables, rows: (kind(types.intp, types.intp), lower))
