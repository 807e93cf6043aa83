"""The derivative of each operation, and how it enters the chain rule."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .nodes import DATA, EXTREME, ROUGH, STEEP
from .values import (
    LOGIC,
    ONE,
    STEPWISE,
    ZERO,
    Value,
    apply,
    exp,
    is_gated,
    log,
    marked,
    sqrt,
    square,
    times,
    total,
    where,
)

FLAT = frozenset((*STEPWISE, *LOGIC, "fixed", "lookup"))  # Their derivatives are 0.
_ROOT_PI = math.sqrt(math.pi)


def _f(op: str) -> Callable[..., Value]:
    return functools.partial(apply, op)


sin, cos, sign, expit, equal, guard = map(_f, ("sin", "cos", "sign", "expit", "eq", "guard"))


def _at_zeros(a: Value, slope: Value, flags: int) -> Value:
    """`a` may be 0 for every x: by its data, or as the distance of a particle from itself."""
    return marked(slope, flags) if a.flags & DATA or len(a.loops) > 1 else slope


def _log(y: Value, a: Value) -> Value:
    """Beyond its domain log a is NaN, but 1/a is not, and a trajectory would carry on there."""
    return _at_zeros(a, 1 / guard(a >= 0, a), EXTREME)


def _share(a: Value, b: Value) -> Value:
    return where(a > b, 1, where(equal(a, b), 0.5, 0))


def _number_share(a: Value, b: Value, share: Value) -> Value:
    return where(equal(b, b), where(equal(a, a), share, 0), 1)


def _i1e(y: Value, a: Value) -> Value:
    return apply("i0e", a) - where(equal(a, 0), 0.5, y / a) - sign(a) * y


# From the value y and the arguments, the derivative by each argument.
_PARTIALS: dict[str, Callable[..., Any]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "negative": lambda y, a: -1,
    "marked": lambda y, a: 1,
    "multiply": lambda y, a, b: (b, a),
    "times": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -(y * (1 / b))),
    "sqrt": lambda y, a: _at_zeros(a, 0.5 * (1 / y), STEEP),
    "cbrt": lambda y, a: 1 / (3 * square(y)),
    "power": lambda y, a, b: (
        _at_zeros(a, times(b, a ** (b - 1)), STEEP), times(y, log(a))
    ),
    "absolute": lambda y, a: sign(a),
    "copysign": lambda y, a, b: (sign(a) * apply("copysign", 1, b), 0),
    "fmod": lambda y, a, b: (1, -apply("trunc", a / b)),
    "maximum": lambda y, a, b: (_share(a, b), _share(b, a)),
    "minimum": lambda y, a, b: (_share(b, a), _share(a, b)),
    "fmax": lambda y, a, b: (_number_share(a, b, _share(a, b)), _number_share(b, a, _share(b, a))),
    "fmin": lambda y, a, b: (_number_share(a, b, _share(b, a)), _number_share(b, a, _share(a, b))),
    "guard": lambda y, condition, a: (0, 1),
    "wall": lambda y, condition, a, outside: (0, where(condition, 0, math.nan), 0),
    "exp": lambda y, a: y,
    "expm1": lambda y, a: exp(a),
    "log": _log,
    "log1p": lambda y, a: _log(y, 1 + a),
    "sin": lambda y, a: cos(a),
    "cos": lambda y, a: -sin(a),
    "tan": lambda y, a: 1 + square(y),
    "sinh": lambda y, a: apply("cosh", a),
    "cosh": lambda y, a: apply("sinh", a),
    "tanh": lambda y, a: 1 - square(y),
    "arcsin": lambda y, a: 1 / sqrt((1 - a) * (1 + a)),
    "arccos": lambda y, a: -1 / sqrt((1 - a) * (1 + a)),
    "arctan": lambda y, a: 1 / (1 + square(a)),
    "arctan2": lambda y, a, b: (b * (inverse := 1 / (square(a) + square(b))), -a * inverse),
    "arcsinh": lambda y, a: 1 / sqrt(square(a) + 1),
    "arccosh": lambda y, a: 1 / (sqrt(a - 1) * sqrt(a + 1)),
    "arctanh": lambda y, a: 1 / guard(abs(a) <= 1, (1 - a) * (1 + a)),
    "expit": lambda y, a: y * expit(-a),
    "softplus": lambda y, a: expit(a),
    "logaddexp": lambda y, a, b: (expit(a - b), expit(b - a)),
    "erf": lambda y, a: 2 / _ROOT_PI * exp(-square(a)),
    "erfc": lambda y, a: -2 / _ROOT_PI * exp(-square(a)),
    "erfcx": lambda y, a: 2 * a * y - 2 / _ROOT_PI,
    "ndtr": lambda y, a: exp(-0.5 * square(a)) * (1 / math.sqrt(2 * math.pi)),
    "log_ndtr": lambda y, a: apply("inverse_mills", a),
    "inverse_mills": lambda y, a: -times(y, a + y),
    "lgamma": lambda y, a: apply("polygamma0", a),
    "polygamma0": lambda y, a: apply("polygamma1", a),
    "polygamma1": lambda y, a: apply("polygamma2", a),
    "polygamma2": lambda y, a: apply("polygamma3", a),
    "i0e": lambda y, a: apply("i1e", a) - sign(a) * y,
    "i1e": _i1e,
}  # fmt: skip


def product(a: Value, b: Value) -> Value:
    """a × b in the chain rule, where a branch that is not taken adds nothing, even if it is NaN.

    The same goes for 0 × inf, as in the slope of 1/(2 + exp x) far out. The flags say where that
    can happen, so that other products cost nothing extra.
    """
    if a.op == "negative" and is_gated(a.args[0]):
        return -product(a.args[0], b)
    if is_gated(a) and set(b.loops) <= set(a.loops):  # One test at the end serves all the factors.
        condition, *branches = a.args
        return where(condition, *(v if v is ZERO else product(v, b) for v in branches))
    risky = (a.flags & EXTREME and b.flags & ROUGH) or (b.flags & EXTREME and a.flags & ROUGH)
    if risky or (a.flags | b.flags) & STEEP:
        return times(a, b)
    if all(v.op == "multiply" and v.args[0].op == "constant" for v in (a, b)):
        return (a.args[0] * b.args[0]) * (a.args[1] * b.args[1])
    return a * b


def chained(node: Value, k: int, change: Value) -> Value:
    """`change` times the derivative of a node by its argument k, in each turn of their loops."""
    if node.op == "sum":
        return change
    if node.op == "max":
        highest = equal(node.args[0], node)
        return where(highest, change / total(highest, [node.detail]), 0)
    if node.op == "where":
        condition = node.args[0]
        return (ZERO, where(condition, change, 0), where(condition, 0, change))[k]
    if node.op == "square":
        return product(product(change, 2 * ONE), node.args[0])  # Squares in a sum share the first.
    slopes = _PARTIALS[node.op](node, *node.args)
    slope = ONE * (slopes[k] if isinstance(slopes, tuple) else slopes)
    if node.op != "times":
        return product(change, slope)
    # A zero among the data, as in xlogy(0, 0), must also cancel the infinite slope that follows.
    return marked(times(change, slope), ROUGH) if slope.flags & DATA else times(change, slope)
