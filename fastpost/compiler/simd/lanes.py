"""The lane type: a number in each of W trajectories, which numba treats as one scalar.

Scalar code compiled for this type runs in vector registers. A comparison gives a mask, which
has no truth value, so an `if` on a coordinate fails to type instead of going wrong.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, overload, register_model

from . import special, vmath
from .vector import BIT, DOUBLE, Vector

SCALARS = (types.Float, types.Integer, types.Boolean)


class _Wide(types.Type):
    element: ir.Type
    accepts: tuple[type, ...]

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, self.accepts) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, self.accepts) else None


class Mask(_Wide):
    element, accepts = BIT, (types.Boolean,)


class Lane(_Wide):
    element, accepts = DOUBLE, (*SCALARS, Mask)


@register_model(Lane)
@register_model(Mask)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Wide) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


def _broadcast(context: Any, builder: Any, source: Any, target: _Wide, value: Any) -> Any:
    scalar = types.float64 if isinstance(target, Lane) else types.boolean
    return Vector.splat(builder, context.cast(builder, value, source, scalar), target.width).value


for _source in (*SCALARS, types.IntegerLiteral, types.BooleanLiteral):
    lower_cast(_source, Lane)(_broadcast)
for _source in (types.Boolean, types.BooleanLiteral):
    lower_cast(_source, Mask)(_broadcast)


@lower_cast(Mask, Lane)
def _indicator(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return Vector(builder, value).select(1.0, 0.0).value


def _width(arguments: tuple[types.Type, ...], accepts: tuple[type, ...]) -> int:
    """The width of the lanes among `arguments`; 0 if there are none, or anything foreign."""
    if not all(isinstance(a, accepts) for a in arguments):
        return 0
    return max((a.width for a in arguments if isinstance(a, _Wide)), default=0)


def declare(function: Any, infer: Callable[..., Any]) -> None:
    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else infer(*arguments)

    infer_global(function, types.Function(Template))


# As in NumPy, the sum of two booleans is their "or", and not a count.
_ON_MASKS = {
    **dict.fromkeys((operator.add, operator.iadd, np.add, np.maximum), operator.or_),
    **dict.fromkeys((operator.mul, operator.imul, np.multiply, np.minimum), operator.and_),
}


def _define(
    function: Any,
    emit: Callable[..., Vector],
    arity: int,
    operand: type[_Wide] = Lane,
    result: type[_Wide] = Lane,
) -> None:
    """Teach numba `function` on lanes. It casts scalar operands by itself."""

    def infer(*arguments: types.Type) -> Any:
        width = _width(arguments, (operand, *operand.accepts))
        if not width or len(arguments) != arity:
            return None
        if operand is Lane and function in _ON_MASKS and _width(arguments, (Mask, *Mask.accepts)):
            return None
        return result(width)(*[operand(width)] * arity)

    declare(function, infer)

    @lower_builtin(function, *[operand] * arity)
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return emit(*(Vector(builder, value) for value in values)).value


def fma(a: Any, b: Any, c: Any) -> Any:
    """a b + c. In lanes it is rounded once."""
    return a * b + c


def _register() -> None:
    aliases: dict[str, list[Any]] = {
        "absolute": [abs],
        "negative": [operator.neg],
        "positive": [operator.pos, float],
        "add": [operator.add, operator.iadd],
        "subtract": [operator.sub, operator.isub],
        "multiply": [operator.mul, operator.imul],
        "divide": [operator.truediv, operator.itruediv],
        "power": [operator.pow, operator.ipow, pow, math.pow],
        "remainder": [operator.mod, operator.imod],
    }
    for arity, table in ((1, {**vmath.UNARY, **special.FUNCTIONS}), (2, vmath.BINARY)):
        for name, emit in table.items():
            # math.remainder rounds its quotient to the nearest; NumPy's is Python's `%`.
            c_name = "" if name == "remainder" else name.replace("arc", "a")
            spellings = [getattr(np, name, None), getattr(math, c_name, None)]
            for function in spellings + aliases.get(name, []):
                if function is not None:
                    _define(function, emit, arity)
    for name, emit in vmath.RELATIONS.items():
        _define(getattr(operator, name), emit, 2, result=Mask)
    for name in ("and", "or", "xor"):
        emit = getattr(operator, f"__{name}__")
        for function in (emit, getattr(operator, f"i{name}"), getattr(np, f"logical_{name}")):
            _define(function, emit, 2, Mask, Mask)
    for function, emit in _ON_MASKS.items():
        _define(function, emit, 2, Mask, Mask)
    for function in (operator.invert, operator.not_, np.logical_not):
        _define(function, operator.invert, 1, Mask, Mask)
    _define(fma, Vector.fma, 3)
    for arity in (2, 3):
        _define(min, lambda *v: reduce(lambda a, b: (b < a).select(b, a), v), arity)
        _define(max, lambda *v: reduce(lambda a, b: (b > a).select(b, a), v), arity)


def where(condition: Any, a: Any, b: Any) -> Any:
    """`a` where `condition` holds, else `b`.

    Use it in place of `if` in an energy, a gradient or an observable. It can be differentiated,
    and it lets the function run for many trajectories at once.

    Args:
        condition: A comparison, or an array of them.
        a: The value where it holds.
        b: The value where it does not. Both are computed, and the one not chosen may be NaN.
    """
    chosen = np.where(condition, a, b)
    return chosen[()] if isinstance(chosen, np.ndarray) else chosen


@overload(where)
def _where_scalar(condition, a, b):  # type: ignore[no-untyped-def]
    if isinstance(condition, types.Boolean):
        return lambda condition, a, b: a if condition else b
    if isinstance(condition, types.Array):
        return lambda condition, a, b: np.where(condition, a, b)
    return None


def _infer_where(*arguments: types.Type) -> Any:
    width = _width(arguments, (Lane, *Lane.accepts))
    if width and len(arguments) == 3 and isinstance(arguments[0], Mask):
        return Lane(width)(Mask(width), Lane(width), Lane(width))
    return None


for _function in (where, np.where):
    declare(_function, _infer_where)
    lower_builtin(_function, Mask, Lane, Lane)(
        lambda c, builder, s, values: builder.select(*values)
    )


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    """Whether the mask is set in some lane."""
    return types.boolean(mask), lambda c, builder, s, values: Vector(builder, values[0]).any()


_register()
