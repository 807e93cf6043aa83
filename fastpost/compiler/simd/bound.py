"""Functions with their parameters as one kernel value, so that a kernel says `V.gradient(y, g)`.

The kernel calls each by a symbol, so its code is the same for all functions of those shapes. They
are its unit's callees, which LLVM links and inlines.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, models, register_model

from .compiler import CALLEE
from .views import View, borrow

_ROLES = (
    "energy",
    "gradient",
    "hessian",
    "third",
    "value",
    "diffusion",
    "jacobian",
    "reflect",
    "step",
)


class Bound(types.Type):
    """Each role is a routine `(x, table, rows, out)`. Its callee's name is `prefix + role`."""

    def __init__(self, roles: tuple[str, ...], prefix: str) -> None:
        self.roles, self.prefix = roles, prefix
        super().__init__(f"Bound({prefix}, {roles})")


@register_model(Bound)
class _BoundModel(models.StructModel):
    def __init__(self, manager: Any, kind: Bound) -> None:
        super().__init__(manager, kind, [(name, types.intp) for name in ("rows", *kind.roles)])


def _method(role: str) -> type[AbstractTemplate]:
    class Method(AbstractTemplate):
        key = f"fastpost.{role}"

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return types.none(*arguments).replace(recvr=self.this)

    @lower_builtin(Method.key, Bound, View, View)
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        x_type, x = borrow(context, builder, signature.args[1], values[1], frozen=True)
        out_type, out = borrow(context, builder, signature.args[2], values[2], frozen=False)
        fields = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
        table, rows = getattr(fields, role), fields.rows
        convention, kinds = context.call_conv, [x_type, types.intp, types.intp, out_type]
        routine = cgutils.get_or_insert_function(
            builder.module,
            convention.get_function_type(types.none, kinds),
            CALLEE + signature.args[0].prefix + role,
        )
        operands = [x, table, rows, out]
        status, _ = convention.call_function(builder, routine, types.none, kinds, operands)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return Method


_METHODS = {role: _method(role) for role in _ROLES}


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Bound

    def generic_resolve(self, bound: Bound, name: str) -> Any:
        return types.BoundFunction(_METHODS[name], bound) if name in bound.roles else None


@functools.cache
def binder(*roles: str, prefix: str = "") -> Any:
    """A kernel function `bind(tables, rows)`. The routines' tables are the words at `tables`."""
    kind = Bound(roles, prefix)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        words = builder.inttoptr(values[0], values[0].type.as_pointer())
        tables = [builder.load(cgutils.gep(builder, words, k)) for k in range(len(roles))]
        return cgutils.make_anonymous_struct(builder, [values[1], *tables])

    return intrinsic(lambda context, tables, rows: (kind(types.intp, types.intp), lower))
