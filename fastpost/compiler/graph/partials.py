"""The derivative of each operation, and how it enters the chain rule."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from .nodes import ACTIVE, DATA, EXTREME, ROUGH, STEEP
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
    number_of,
    sqrt,
    square,
    times,
    total,
    where,
)

FLAT = frozenset((*STEPWISE, *LOGIC, "fixed", "lookup", "iterate"))  # Their derivatives are 0.
_ROOT_PI = math.sqrt(math.pi)
_ARITHMETIC = ("add", "subtract", "multiply", "negative", "square", "marked")
_SEARCHED = 4096  # Nodes of an expression that are searched for a form.


def _f(op: str) -> Callable[..., Value]:
    return functools.partial(apply, op)


sin, cos, sign, expit, equal, guard = map(_f, ("sin", "cos", "sign", "expit", "eq", "guard"))


def _steep(slope: Value) -> Value:
    """A slope that is infinite at an end of its domain, where the value is finite."""
    return marked(slope, STEEP)


def _log(y: Value, a: Value) -> Value:
    """Beyond its domain log a is NaN, but 1/a is not, and a trajectory would carry on there."""
    slope = 1 / guard(a >= 0, a)
    # `a` may be 0 for every x: by its data, or as the distance of a particle from itself.
    return marked(slope, EXTREME) if a.flags & DATA or len(a.loops) > 1 else slope


def _is_squares(a: Value) -> bool:
    """Whether it is a weighted sum of squares, so that its slope is 0 wherever it is."""
    pending = [a]
    for node in pending:
        if node.op in ("add", "sum", "marked"):
            pending += node.args
        elif node.op in ("multiply", "divide") and not node.args[1].flags & ACTIVE:
            pending.append(node.args[0])
        elif node.op == "multiply" and not node.args[0].flags & ACTIVE:
            pending.append(node.args[1])
        elif node.op != "square" and node.flags & ACTIVE:
            return False
        if len(pending) > _SEARCHED:
            return False
    return True


def _has_factor(value: Value, factor: Value) -> bool:
    """Whether `value` is surely not finite where `factor` is not."""
    pending = [value]
    for node in pending:
        if node is factor:
            return True
        if node.op in _ARITHMETIC and len(pending) < _SEARCHED:
            pending += node.args
    return False


def _root(y: Value, a: Value, change: Value) -> Value:
    """The slope of a square root. A length has a kink at 0, where the mean of its sides is 0."""
    if not _is_squares(a):
        return _steep(0.5 * (1 / y))
    # An energy such as Coulomb's has a pole there, and already has the plain inverse.
    return 0.5 * (1 / y if _has_factor(change, 1 / y) else apply("pseudoinverse", y))


def _power(y: Value, a: Value, b: Value) -> tuple[Value, Value]:
    by_base = times(b, a ** (b - 1))
    return by_base if (number_of(b) or 0) >= 1 else _steep(by_base), times(y, log(a))


def _arctan2(y: Value, a: Value, b: Value) -> tuple[Value, Value]:
    inverse = 1 / (square(a) + square(b))
    return product(b, inverse), product(-a, inverse)


def _series(t: Value, coefficients: Sequence[float]) -> Value:
    return functools.reduce(lambda p, c: p * t + c, coefficients[::-1], ZERO)


# Far out, the usual forms of the next slopes cancel, so asymptotic series take their place.
def _erfcx(y: Value, a: Value) -> Value:
    t = square(1 / a)
    far = t * _series(t, (1, -3 / 2, 15 / 4, -105 / 8, 945 / 16)) * (-1 / _ROOT_PI)
    return where(a > 50, far, 2 * a * y - 2 / _ROOT_PI)


def _inverse_mills(y: Value, a: Value) -> Value:
    far = _series(square(1 / a), (-1, 1, -6, 50, -518))
    return where(a < -50, far, -times(y, a + y))


def _bessel(y: Value, a: Value, near: Value, coefficients: Sequence[float]) -> Value:
    return where(abs(a) > 1000, y * (1 / a) * _series(abs(1 / a), coefficients), near - sign(a) * y)


def _i0e(y: Value, a: Value) -> Value:
    return _bessel(y, a, apply("i1e", a), (-1 / 2, -1 / 8, -1 / 8, -25 / 128, -13 / 32))


def _share(a: Value, b: Value) -> Value:
    return where(a > b, 1, where(equal(a, b), 0.5, 0))


def _number_share(a: Value, b: Value, share: Value) -> Value:
    return where(equal(b, b), where(equal(a, a), share, 0), 1)


def _i1e(y: Value, a: Value) -> Value:
    near = apply("i0e", a) - where(equal(a, 0), 0.5, y / a)
    return _bessel(y, a, near, (-1 / 2, 3 / 8, 3 / 8, 63 / 128, 27 / 32))


# From the value y and the arguments, the derivative by each argument.
_PARTIALS: dict[str, Callable[..., Any]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "negative": lambda y, a: -1,
    "marked": lambda y, a: 1,
    "multiply": lambda y, a, b: (b, a),
    "times": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -(y * (1 / b))),
    "pseudoinverse": lambda y, a: -square(y),
    "hypot": lambda y, a, b: tuple(product(v, apply("pseudoinverse", y)) for v in (a, b)),
    "cbrt": lambda y, a: _steep(1 / (3 * square(y))),
    "power": _power,
    "modulus": lambda y, rest, a, b: (1, 0, 0),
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
    "log_of_sum": _log,
    "log1p": lambda y, a: _log(y, 1 + a),
    "sin": lambda y, a: cos(a),
    "cos": lambda y, a: -sin(a),
    "tan": lambda y, a: 1 + square(y),
    "sinh": lambda y, a: apply("cosh", a),
    "cosh": lambda y, a: apply("sinh", a),
    "tanh": lambda y, a: 1 - square(y),
    "arcsin": lambda y, a: _steep(1 / sqrt((1 - a) * (1 + a))),
    "arccos": lambda y, a: -_steep(1 / sqrt((1 - a) * (1 + a))),
    "arctan": lambda y, a: 1 / (1 + square(a)),
    "arctan2": _arctan2,
    "arcsinh": lambda y, a: 1 / apply("hypot", a, 1),
    "arccosh": lambda y, a: _steep(1 / (sqrt(a - 1) * sqrt(a + 1))),
    "arctanh": lambda y, a: 1 / guard(abs(a) <= 1, (1 - a) * (1 + a)),
    "expit": lambda y, a: y * expit(-a),
    "softplus": lambda y, a: expit(a),
    "logaddexp": lambda y, a, b: (expit(a - b), expit(b - a)),
    "erf": lambda y, a: 2 / _ROOT_PI * exp(-square(a)),
    "erfc": lambda y, a: -2 / _ROOT_PI * exp(-square(a)),
    "erfcx": _erfcx,
    "ndtr": lambda y, a: exp(-0.5 * square(a)) * (1 / math.sqrt(2 * math.pi)),
    "log_ndtr": lambda y, a: apply("inverse_mills", a),
    "ndtri": lambda y, a: _steep(math.sqrt(2 * math.pi) * exp(0.5 * square(y))),
    "inverse_mills": _inverse_mills,
    "lgamma": lambda y, a: apply("polygamma0", a),
    "polygamma0": lambda y, a: apply("polygamma1", a),
    "polygamma1": lambda y, a: apply("polygamma2", a),
    "polygamma2": lambda y, a: apply("polygamma3", a),
    "i0e": _i0e,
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
    if node.op == "result":
        return product(change, node.args[0].detail.slope(node, k - 1))
    if node.op == "max":
        highest = equal(node.args[0], node)
        return where(highest, change / total(highest, [node.detail]), 0)
    if node.op == "where":
        condition = node.args[0]
        return (ZERO, where(condition, change, 0), where(condition, 0, change))[k]
    if node.op == "square":
        return product(product(change, 2 * ONE), node.args[0])  # Squares in a sum share the first.
    if node.op == "sqrt":
        return product(change, _root(node, node.args[0], change))
    slopes = _PARTIALS[node.op](node, *node.args)
    slope = ONE * (slopes[k] if isinstance(slopes, tuple) else slopes)
    if node.op != "times":
        return product(change, slope)
    # A zero among the data, as in xlogy(0, 0), must also cancel the infinite slope that follows.
    return marked(times(change, slope), ROUGH) if slope.flags & DATA else times(change, slope)
