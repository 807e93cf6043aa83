"""Whole-view arithmetic for kernels: `y[:] = x + a * q - h * g` is one loop of fused products.

`y[mask] = ...` assigns only in the lanes of the mask. Users' `x` is frozen and takes no part.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import lower_builtin, models, register_model

from .fill import elementwise
from .lanes import SCALARS, Lane, Mask, declare
from .vector import Vector
from .views import View, data, load


class Combination(types.Type):
    """A sum of views with coefficients, not yet evaluated."""

    def __init__(self, views: tuple[View, ...]) -> None:
        self.views = views
        super().__init__(f"Combination{views}")


@register_model(Combination)
class _CombinationModel(models.StructModel):
    def __init__(self, manager: Any, kind: Combination) -> None:
        members = [member for view in kind.views for member in (view.lane, view)]
        super().__init__(manager, kind, [(f"m{i}", member) for i, member in enumerate(members)])


def _views(kind: Any) -> tuple[View, ...]:
    if isinstance(kind, View) and not kind.frozen:
        return (kind,)
    return kind.views if isinstance(kind, Combination) else ()


def _terms(builder: Any, kind: Any, value: Any) -> list[tuple[Vector, Any]]:
    if isinstance(kind, View):
        return [(Vector.constant(builder, 1.0, kind.width), value)]
    members = [builder.extract_value(value, i) for i in range(2 * len(kind.views))]
    return [(Vector(builder, a), view) for a, view in zip(members[::2], members[1::2], strict=True)]


def _combine(context: Any, builder: Any, kind: Combination, terms: list[Any]) -> Any:
    members = [member for a, view in terms for member in (a.value, view)]
    return impl_ret_borrowed(
        context, builder, kind, cgutils.make_anonymous_struct(builder, members)
    )


def _infer_sum(left: Any, right: Any = None) -> Any:
    views = _views(left) + _views(right)
    if _views(left) and _views(right) and len({view.size for view in views}) == 1:
        return Combination(views)(left, right)
    return None


def _infer_product(left: Any, right: Any) -> Any:
    if isinstance(left, (Lane, *SCALARS)) and _views(right):
        return Combination(_views(right))(_views(right)[0].lane, right)
    return None


def _infer_store(target: Any, index: Any, value: Any) -> Any:
    if isinstance(target, View) and _views(target) and isinstance(index, (types.SliceType, Mask)):
        fits = _views(value) and _views(value)[0].size == target.size
        return types.none(target, index, value) if fits else None
    return None


def _lower_sum(sign: float) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        left, right = (_terms(builder, *pair) for pair in zip(signature.args, values, strict=True))
        terms = left + [(a if sign > 0 else -a, view) for a, view in right]
        return _combine(context, builder, signature.return_type, terms)

    return lower


def _lower_product(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    factor = Vector(builder, values[0])
    terms = [(factor * a, view) for a, view in _terms(builder, signature.args[1], values[1])]
    return _combine(context, builder, signature.return_type, terms)


def _lower_store(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    target, index, source = signature.args
    terms, out = _terms(builder, source, values[2]), data(builder, values[0])
    mask = [Vector(builder, values[1])] if isinstance(index, Mask) else []

    def value(builder: Any, i: Any, width: int, out: Any, *operands: Any) -> Vector:
        def fitted(v: Vector) -> Vector:
            return v if width == target.width else v.pick([0] * width)

        pairs = zip(operands[: len(terms)], operands[len(terms) :], strict=False)
        (a, entry), *rest = [(fitted(a), load(builder, start, i, width)) for a, start in pairs]
        total = a * entry
        for a, entry in rest:
            total = a.fma(entry, total)
        if not mask:
            return total
        total = fitted(operands[-1]).select(total, load(builder, out, i, width))
        # LLVM would make a masked store of this, which takes some processors 20 times as long.
        return total.intrinsic("arithmetic.fence")

    operands = [out, *(a for a, _ in terms), *(data(builder, view) for _, view in terms), *mask]
    elementwise(builder, target, out, operands, value)
    return context.get_dummy_value()


declare(operator.add, _infer_sum)
declare(operator.sub, _infer_sum)
declare(operator.mul, _infer_product)
declare(operator.setitem, _infer_store)
for _right in (View, Combination):
    lower_builtin(operator.mul, Lane, _right)(_lower_product)
    for _index in (types.SliceType, Mask):
        lower_builtin(operator.setitem, View, _index, _right)(_lower_store)
    for _left in (View, Combination):
        lower_builtin(operator.add, _left, _right)(_lower_sum(1.0))
        lower_builtin(operator.sub, _left, _right)(_lower_sum(-1.0))
