"""Several views that lie one after another in memory, as a tuple or by name."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from .vector import DOUBLE, INT64
from .views import View, data, make_view, slot


def parts_of(
    width: int, shapes: Sequence[tuple[int, int | None]], starts: Sequence[int] | None = None
) -> tuple[Any, Callable[..., Any]]:
    """The type of a tuple of views, and what makes one from a pointer."""
    kinds = [View(width, *shape) for shape in shapes]
    result = types.Tuple(kinds)
    rows = starts or [0, *itertools.accumulate(view.size for view in kinds[:-1])]

    def make(context: Any, builder: Any, pointer: ir.Value) -> Any:
        parts = [
            make_view(context, builder, view, slot(builder, pointer, INT64(row), width))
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
    result, make = parts_of(width, shapes, starts)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return make(context, builder, data(builder, values[0]))

    return intrinsic(lambda context, view: (result(view), lower))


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
    return make_view(context, builder, view, first)


def views_at(width: int, shapes: Mapping[str, tuple[int, int | None]]) -> Any:
    """As `view_at`, for a value whose attributes are views of these (dim, band)."""
    kind = _Record({name: View(width, *shape) for name, shape in shapes.items()})

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        base = builder.inttoptr(values[0], DOUBLE.as_pointer())
        return builder.gep(base, [builder.mul(values[1], INT64(width))], inbounds=True)

    return intrinsic(lambda context, address, row: (kind(types.intp, types.intp), lower))
