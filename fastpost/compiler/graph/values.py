"""Values: floats in lanes, with the simplifications that keep derivatives short.

Operations have NumPy's names. Those that NumPy lacks are:

- `times(a, b)`: a product in which 0 beats inf and NaN.
- `guard(condition, a)`: a, or NaN where the condition fails.
- `wall(condition, a, outside)`: 0 where the condition holds. Elsewhere it is `outside`, and its
  derivative by a is NaN, so that a trajectory which gets there fails.
- `fixed(a)`: a, with no derivative.
- `log_of_sum(a)`: log a, for a sum of exponentials whose largest is 1.
- `pseudoinverse(a)`: 1/a, but 0 at 0.
- `quotient(a, b)`: a/b, kept below any whole number that the exact quotient falls short of.
- `modulus(rest, a, b)`: a % b, given the estimate `rest`, whose derivatives it has.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .indices import Index, Position, length
from .nodes import DATA, EXTREME, PARAMETER, ROUGH, STEEP, Loop, Node, make
from .zeros import POLES, may_vanish

RELATIONS = ("lt", "le", "eq", "ne")
LOGIC = ("logical_and", "logical_or", "logical_not")
STEPWISE = (*RELATIONS, "sign", "floor", "ceil", "trunc", "rint")
_TAME = """add subtract multiply negative square absolute times sin cos tanh arctan erf erfc ndtr
    expit softplus copysign fixed"""
_GATES = (*RELATIONS, *LOGIC, "sign", "where", "maximum", "minimum", "fmax", "fmin")
_BOUNDED = "sin cos tanh arctan erf erfc ndtr expit log log_of_sum log1p lgamma"
_GROWING = "exp expm1 sinh cosh erfcx inverse_mills power wall"
_BELOW_ONE = 1 - 2.0**-53  # A product with it is the next float towards 0.
# The flags that each operation sets and clears. Any other sets ROUGH.
_FLAGS = {
    **dict.fromkeys(_TAME.split(), (0, 0)),
    **{op: (0 if op in _TAME.split() else ROUGH, EXTREME) for op in _BOUNDED.split()},
    **dict.fromkeys(_GROWING.split(), (ROUGH | EXTREME, 0)),
    **dict.fromkeys(_GATES, (EXTREME, 0)),
    **dict.fromkeys((*RELATIONS, *LOGIC), (EXTREME, ROUGH | STEEP)),
}
_FOLDED: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in RELATIONS},
    **{op: getattr(np, op) for op in ("add", "subtract", "divide", *LOGIC)},
    "negative": lambda a: 0.0 - a, "multiply": lambda a, b: a * b + 0.0,  # Never −0.
    **{op: getattr(np, op) for op in ("square", "sqrt", "log", "exp", "maximum", "minimum")},
}  # fmt: skip


def _operator(op: str, swap: bool = False) -> Callable[..., Value]:
    return (lambda a, b: apply(op, b, a)) if swap else (lambda *operands: apply(op, *operands))


class Value(Node):
    __slots__ = ()

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    __and__, __or__ = _operator("logical_and"), _operator("logical_or")
    __neg__, __abs__, __pow__ = _operator("negative"), _operator("absolute"), _operator("power")


def _flags_of(number: float) -> int:
    return 0 if math.isfinite(number) else ROUGH | STEEP * math.isinf(number)


def constant(number: float) -> Value:
    number = float(number)
    return make(Value, "constant", (), number.hex(), sets=_flags_of(number))


ZERO, ONE = constant(0), constant(1)


def number_of(value: Node) -> float | None:
    return float.fromhex(value.detail) if value.op == "constant" else None


def datum(number: float) -> Value:
    """A number that compiled code reads from its table, so that it can change."""
    return Value("datum", (), float(number), DATA | _flags_of(number))


def parameter(name: str, singular: bool = False) -> Value:
    """It is `singular` if it is infinite, or is 0 where that makes something else infinite."""
    value = make(Value, "parameter", (), name, sets=PARAMETER)
    return marked(value, ROUGH | STEEP) if singular else value


def real(position: Position) -> Value:
    if isinstance(position, Index):
        return make(Value, "real", (position,), cost=0)
    return constant(position)


def marked(value: Value, flags: int) -> Value:
    """The same value, with these flags."""
    return value if value.op == "constant" else make(Value, "marked", (value,), flags, sets=flags)


def unmarked(value: Value, flags: int) -> Value:
    """The same value, without these flags."""
    return make(Value, "marked", (value,), ~flags, clears=flags) if value.flags & flags else value


def apply(op: str, *operands: Value | float) -> Value:
    args = tuple([a if isinstance(a, Value) else constant(a) for a in operands])
    if args[0].op == args[-1].op == "constant" and op in _FOLDED:
        with np.errstate(all="ignore"):
            return constant(_FOLDED[op](*map(number_of, args)))
    if (rule := _SIMPLER.get(op)) and (simpler := rule(*args)) is not None:
        return simpler
    sets, clears = _FLAGS.get(op, (ROUGH, 0))
    if op == "divide" and not args[0].flags & EXTREME:
        clears = EXTREME
    if op in POLES and may_vanish(args[-1]):
        sets |= STEEP
    return make(Value, op, args, sets=sets, clears=clears)


where, times, sqrt, exp, log, square = (
    functools.partial(apply, op) for op in ("where", "times", "sqrt", "exp", "log", "square")
)


def walled(value: Value, inside: Value, outside: Value | float, cause: Value) -> Value:
    """The value where `inside`. Elsewhere it is `outside`, and its slope by `cause` is NaN."""
    wall = apply("wall", inside, cause, outside)
    if wall is ZERO or math.isnan(number_of(ONE * outside) or 0):
        return value + wall
    return where(inside, value, 0) + wall


def is_gated(value: Value) -> bool:
    """Whether it is a choice between something and 0, as derivatives through a branch are."""
    return value.op == "where" and (value.args[1] is ZERO or value.args[2] is ZERO)


def _under_one_gate(op: str, a: Value, b: Value) -> Value | None:
    if is_gated(a) and is_gated(b) and a.args[0] is b.args[0]:
        return where(a.args[0], apply(op, a.args[1], b.args[1]), apply(op, a.args[2], b.args[2]))
    return None


def _add(a: Value, b: Value) -> Value | None:
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    if b.op == "negative":
        return a - b.args[0]
    return b - a.args[0] if a.op == "negative" else _under_one_gate("add", a, b)


def _subtract(a: Value, b: Value) -> Value | None:
    if a is ZERO or b is ZERO:
        return -b if a is ZERO else a
    if b.op == "negative":
        return a + b.args[0]
    return ZERO if a is b else _under_one_gate("subtract", a, b)


def _negative(a: Value) -> Value | None:
    return a.args[0] if a.op == "negative" else None


def _multiply(a: Value, b: Value) -> Value | None:
    if b.op == "constant":
        return b * a
    if a.op == "negative" or b.op == "negative":
        return -(a.args[0] * b) if a.op == "negative" else -(a * b.args[0])
    if (factor := number_of(a)) is None:
        return square(a) if a is b else None
    if factor in (0, 1):
        return b if factor else ZERO
    if factor < 0:
        return -(-factor * b)
    if b.op == "multiply" and (inner := number_of(b.args[0])) and 1e-100 < factor * inner < 1e100:
        return factor * inner * b.args[1]
    return None


def _times(a: Value, b: Value) -> Value | None:
    if a is ZERO or b is ZERO:
        return ZERO
    plain = any(v.op == "constant" and not v.flags for v in (a, b))
    return a * b if plain or not (a.flags | b.flags) & ROUGH else None


def _divide(a: Value, b: Value) -> Value | None:
    if a is ZERO or a.op == "negative":
        return a if a is ZERO else -(a.args[0] / b)
    exact = (divisor := number_of(b)) is not None and abs(math.frexp(divisor)[0]) == 0.5
    # One division, outside the loop.
    return a * (1 / b) if exact or not set(a.loops) <= set(b.loops) else None


def _square(a: Value) -> Value | None:
    if a.op in ("negative", "absolute"):
        return square(a.args[0])
    return _under_root(a) if a.op in ("sqrt", "hypot") else None


def _under_root(a: Value) -> Value | None:
    """a², if a is a square root or has one as its divisor, as distances and their powers do."""
    if a.op == "hypot":
        return square(a.args[0]) + square(a.args[1])
    if a.op == "divide" and a.args[1].op == "sqrt" and never_negative(a.args[1].args[0]):
        return square(a.args[0]) / a.args[1].args[0]
    return a.args[0] if a.op == "sqrt" and never_negative(a.args[0]) else None


def _power(a: Value, b: Value) -> Value | None:
    """Whole powers are products."""
    p = number_of(b)
    if p is None or not abs(p) < 64 or 2 * p % 1:
        return None
    if p and not p % 2 and (squared := _under_root(a)) is not None:
        return squared ** (p / 2) if p > 0 else (1 / squared) ** (-p / 2)
    if p < 0:
        return 1 / a**-p
    if p % 1:
        return sqrt(a) if p == 0.5 else None
    if p < 2:
        return a if p else ONE
    return a * a ** (p - 1) if p % 2 else square(a ** (p / 2))


def _where(condition: Value, a: Value, b: Value) -> Value | None:
    if condition.op == "constant":
        return a if number_of(condition) else b
    if (a is ZERO and b.op == "negative") or (b is ZERO and a.op == "negative"):
        return -where(condition, -a, -b)
    return a if a is b else None


def _square_of(root: Value, least: bool) -> Value:
    """The least or greatest float with this rounded root. It is root², or the float next to it."""
    near = root * abs(root)
    beside = near * _BELOW_ONE if least else near / _BELOW_ONE
    return where(apply("eq", sqrt(beside), root), beside, near)


def _less(op: str, a: Value, b: Value) -> Value | None:
    """A distance and its cutoff are compared by their squares, which may spare the root."""

    def is_distance(root: Value, other: Value) -> bool:
        in_loop = root.op == "sqrt" and bool(root.loops) and not other.loops
        return in_loop and never_negative(root.args[0])

    if is_distance(a, b):
        return apply(op, a.args[0], _square_of(b, least=op == "lt"))
    return apply(op, _square_of(a, least=op == "le"), b.args[0]) if is_distance(b, a) else None


def _surely(condition: Value) -> bool:
    """Whether its form shows that it holds, but for NaN and underflow."""
    if condition.op not in ("logical_and", "lt", "le"):
        return condition is ONE
    a, b = condition.args
    if condition.op == "logical_and":
        return _surely(a) and _surely(b)
    if a is ZERO:
        return never_negative(b) if condition.op == "le" else b.op in ("exp", "expit", "softplus")
    return a.op == "expit" and b is ONE


_SIMPLER: dict[str, Callable[..., Value | None]] = {
    "add": _add, "subtract": _subtract, "negative": _negative, "multiply": _multiply,
    "times": _times, "divide": _divide, "square": _square, "power": _power, "where": _where,
    **{op: functools.partial(_less, op) for op in ("lt", "le")},
    "exp": lambda a: apply("ndtr", a.args[0]) if a.op == "log_ndtr" else None,
    "guard": lambda condition, a: a if _surely(condition) else None,
    "wall": lambda condition, a, outside: ZERO if _surely(condition) else None,
}  # fmt: skip


def never_negative(value: Value) -> bool:
    """Whether its form shows that."""
    pending = [value]
    for node in pending:
        if node.op in ("add", "multiply", "divide", "sum") and len(pending) < 256:
            pending += node.args
        elif node.op not in ("square", "absolute", "sqrt", "exp", "expit", "softplus", "cosh"):
            if (number := number_of(node)) is None or not number >= 0:
                return False
    return True


def factors(value: Value, loop: Loop, depth: int = 8) -> tuple[Value, Value]:
    """Two factors, of which the first does not vary along the loop."""
    if loop not in value.loops:
        return value, ONE
    if depth and value.op in ("multiply", "negative", "square"):
        outer, inner = zip(*(factors(a, loop, depth - 1) for a in value.args), strict=True)
        if value.op == "negative":
            return -outer[0], inner[0]
        return apply(value.op, *outer), apply(value.op, *inner)
    return ONE, value


def _reduction(op: str, value: Value, loop: Loop) -> Value:
    loops = tuple(other for other in value.loops if other != loop)
    return make(Value, op, (value,), loop, loops=loops, cost=loop.turns * (1 + value.cost))


def total(value: Value, loops: Iterable[Loop]) -> Value:
    """The sum over these loops. Factors that do not vary are kept outside."""
    for loop in sorted(loops, reverse=True):
        outer, inner = factors(value, loop)
        value = outer * (real(length(loop)) if inner is ONE else _reduction("sum", inner, loop))
    return value


def largest(value: Value, loops: Iterable[Loop]) -> Value:
    for loop in sorted(loops, reverse=True):
        if loop in value.loops:
            value = _reduction("max", value, loop)
    return value
