"""Elementary functions in lanes, as generators of LLVM code.

Error bounds, tested against mpmath: 2 ULP for sin, cos, exp, expm1, log and log1p, and 4 ULP
for arctan2 and those built on them. Huge, subnormal and non-finite arguments go to the C
library.
"""

import math
import operator
import sys
from collections.abc import Callable
from functools import partial, wraps

from .coefficients import ATAN, COS, EXP, HALF_PI, LN2, LOG, SIN
from .vector import Vector, subroutine

# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUND = 1.5 * 2.0**52
_SIGN = 1 << 63
_ONE, _ROOT_HALF, _TWO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000


def _elementary(
    valid: Callable[[Vector], Vector],
) -> Callable[[Callable[[Vector], Vector]], Callable[[Vector], Vector]]:
    """Use the decorated formula where `valid`, and the C function of its name elsewhere.

    The formula runs first and without a branch, so LLVM merges its repeated uses: a gradient
    and a Hessian share one sine.
    """

    def decorate(formula: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        def body(x: Vector) -> Vector:
            return formula(x).unless(~valid(x), lambda: x.libm(formula.__name__))

        return wraps(formula)(lambda x: subroutine(formula.__name__, body, [x], "alwaysinline"))

    return decorate


def sincos_reduced(r: Vector) -> tuple[Vector, Vector]:
    """sin r and cos r for |r| ≤ π/4."""
    z = r * r
    return (r * z).fma(z.polynomial(SIN), r), z.polynomial((1.0, -0.5, *COS))


def _sincos(x: Vector) -> tuple[Vector, Vector]:
    rounded = x.fma(2 / math.pi, _ROUND)
    quadrant, n, r = rounded.bits(), rounded - _ROUND, x
    for part in HALF_PI:
        r = n.fma(-part, r)
    s, c = sincos_reduced(r)
    odd = (quadrant << 63).compare(">=", _SIGN)
    sin = odd.select(c, s).bits() ^ ((quadrant << 62) & _SIGN)
    cos = odd.select(s, c).bits() ^ (((quadrant + 1) << 62) & _SIGN)
    return sin.doubles(), cos.doubles()


@_elementary(lambda x: abs(x) < 1e9)
def sin(x: Vector) -> Vector:
    return _sincos(x)[0]


@_elementary(lambda x: abs(x) < 1e9)
def cos(x: Vector) -> Vector:
    return _sincos(x)[1]


@_elementary(lambda x: abs(x) < 1e9)
def tan(x: Vector) -> Vector:
    s, c = _sincos(x)
    return s / c


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """2ⁿ and p, with exp x = 2ⁿ (1 + p), for |x| < 708."""
    rounded = x.fma(1 / math.log(2), _ROUND)
    n = rounded - _ROUND
    r = n.fma(-LN2[1], n.fma(-LN2[0], x))
    return ((rounded.bits() << 52) + _ONE).doubles(), (r * r).fma(r.polynomial(EXP), r)


def _expm1(x: Vector) -> Vector:
    scale, p = _exp_parts(x)
    return scale.fma(p, scale - 1.0)


@_elementary(lambda x: (abs(x) < 708.0) | (x < -746.0))
def exp(x: Vector) -> Vector:
    # Far tails of Gaussians are common, so their zero stays on the fast path.
    scale, p = _exp_parts(x)
    return (x < -746.0).select(0.0, scale.fma(p, scale))


@_elementary(lambda x: abs(x) < 708.0)
def expm1(x: Vector) -> Vector:
    return _expm1(x)


@_elementary(lambda x: abs(x) < 708.0)
def sinh(x: Vector) -> Vector:
    e = _expm1(abs(x))
    return (0.5 * (e + e / (e + 1.0))).intrinsic("copysign", x)


@_elementary(lambda x: abs(x) < 708.0)
def cosh(x: Vector) -> Vector:
    scale, p = _exp_parts(abs(x))
    e = scale.fma(p, scale)
    return e.fma(0.5, 0.5 / e)


def tanh(x: Vector) -> Vector:
    e = _expm1(2.0 * (abs(x) > 20.0).select(20.0, abs(x)))
    return (e / (e + 2.0)).intrinsic("copysign", x)


def log_normal(x: Vector) -> Vector:
    """log x for a positive, finite x that is not subnormal."""
    shifted = x.bits() + (_ONE - _ROOT_HALF)
    n = ((shifted >> 52) | _TWO_52).doubles() - (2.0**52 + 1023)
    f = ((shifted & (2**52 - 1)) + _ROOT_HALF).doubles() - 1.0
    s = f / (f + 2.0)
    z = s * s
    # 2s = f − s f keeps the leading term free of the division's rounding.
    return n.fma(LN2[0], s.fma(z.fma(z.polynomial(LOG), -f), n.fma(LN2[1], f)))


def _is_normal(x: Vector) -> Vector:
    return (x > sys.float_info.min) & (x < math.inf)


@_elementary(_is_normal)
def log(x: Vector) -> Vector:
    return log_normal(x)


@_elementary(lambda x: _is_normal(x + 1.0))
def log1p(x: Vector) -> Vector:
    u = x + 1.0
    return log_normal(u) + (x - (u - 1.0)) / u


def _arctan2(y: Vector, x: Vector) -> Vector:
    """The angle is a multiple of π/4, plus or minus atan t with |t| ≤ tan(π/8)."""
    steep = abs(y) > abs(x)
    small, large = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    slanted = small > math.tan(math.pi / 8) * large
    t = slanted.select(small - large, small) / slanted.select(small + large, large)
    eighths, backward = slanted.select(1.0, steep.select(2.0, 0.0)), x < 0.0
    eighths, t = backward.select(4.0 - eighths, eighths), (steep ^ backward).select(-t, t)
    z = t * t
    rest = (t * z).fma(z.polynomial(ATAN), eighths.fma(HALF_PI[1] / 2, t))
    angle = eighths.fma(HALF_PI[0] / 2, rest).intrinsic("copysign", y)
    return angle.unless(~_is_normal(small + large), lambda: y.libm("atan2", x))


def arctan2(y: Vector, x: Vector) -> Vector:
    return subroutine("arctan2", _arctan2, [y, x], "alwaysinline")


def _other_leg(x: Vector) -> Vector:
    return (-x).fma(x, 1.0).intrinsic("sqrt")


def _power(x: Vector, p: Vector) -> Vector:
    twice = abs(p) * 2.0
    simple = (twice < 128.0) & twice.compare("==", twice.intrinsic("floor"))
    bits = (twice + _ROUND).bits()
    result = (bits & 1).compare("!=", 0).select(x.intrinsic("sqrt"), 1.0)
    square = x
    for bit in range(1, 7):
        result = (bits & (1 << bit)).compare("!=", 0).select(result * square, result)
        square = square * square
    return (p < 0.0).select(1.0 / result, result).unless(~simple, lambda: x.libm("pow", p))


def power(x: Vector, p: Vector) -> Vector:
    """By multiplication and a square root for multiples of ½ below 64, and else by the C library.

    There is no loop, so a constant exponent folds to just the operations that it needs.
    """
    return subroutine("power", _power, [x, p], "alwaysinline")


def _add(a: Vector, b: Vector, sign: int = 1) -> Vector:
    """a ± b, fused with a product that was just formed.

    LLVM could do this too, but is free to decide differently for each width.
    """
    if getattr(b.value, "opname", "") == "fmul":
        left, right = map(b.wrap, b.value.operands)
        return (left if sign > 0 else -left).fma(right, a)
    if getattr(a.value, "opname", "") == "fmul":
        left, right = map(a.wrap, a.value.operands)
        return left.fma(right, b if sign > 0 else -b)
    return a + b if sign > 0 else a - b


def _overshoots(rest: Vector, b: Vector) -> Vector:
    return ((rest < 0.0) & (b > 0.0)) | ((rest > 0.0) & (b < 0.0))


def _remainder(a: Vector, b: Vector) -> Vector:
    r = a.libm("fmod", b)
    return _overshoots(r, b).select(r + b, r)


def modulus(rest: Vector, a: Vector, b: Vector) -> Vector:
    """a % b. The estimate a − b floor(a/b) is right if it lies strictly between 0 and b."""
    between = ((rest > 0.0) & (rest < b)) | ((rest < 0.0) & (rest > b))
    return rest.unless(~between, lambda: _remainder(a, b))


def quotient(a: Vector, b: Vector) -> Vector:
    """a/b, with the floor of the exact quotient: 5/0.1 rounds up to 50, but 5 // 0.1 is 49."""
    q = a / b
    rest = q.compare("==", 0.0).select(a, (-q).fma(b, a))
    return (q.compare("==", q.intrinsic("floor")) & _overshoots(rest, b)).select(q - 1.0, q)


def _hypot(a: Vector, b: Vector) -> Vector:
    squares = a.fma(a, b * b)
    in_range = (squares > 1e-290) & (squares < math.inf)
    return squares.intrinsic("sqrt").unless(~in_range, lambda: a.libm("hypot", b))


def _logaddexp(a: Vector, b: Vector) -> Vector:
    gap = a.compare("==", b).select(0.0, abs(a - b))
    return (a > b).select(a, b) + log1p(exp(-gap))


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda x, *others: x.intrinsic(name, *others)


def _libm(name: str) -> Callable[..., Vector]:
    return lambda x, *others: x.libm(name, *others)


# Functions from lanes to lanes, under their NumPy names.
UNARY: dict[str, Callable[..., Vector]] = {
    **{f.__name__: f for f in (sin, cos, tan, exp, expm1, sinh, cosh, tanh, log, log1p)},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint", "fabs")},
    **{name: _libm(name) for name in ("cbrt", "exp2")},
    **{f"arc{name}": _libm(f"a{name}") for name in ("sinh", "cosh", "tanh")},
    "arcsin": lambda x: arctan2(x, _other_leg(x)),
    "arccos": lambda x: arctan2(_other_leg(x), x),
    "arctan": lambda x: arctan2(x, x.like(1.0)),
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "absolute": abs,
    "negative": operator.neg,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "sign": lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, x)),
}
BINARY: dict[str, Callable[..., Vector]] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, b, -1),
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": power,
    "remainder": _remainder,
    "fmod": _libm("fmod"),
    "arctan2": arctan2,
    "hypot": _hypot,
    "copysign": _intrinsic("copysign"),
    "logaddexp": _logaddexp,
    "minimum": lambda a, b: ((a < b) | a.compare("!=", a)).select(a, b),
    "maximum": lambda a, b: ((a > b) | a.compare("!=", a)).select(a, b),
    "fmin": _intrinsic("minnum"),
    "fmax": _intrinsic("maxnum"),
}
RELATIONS: dict[str, Callable[..., Vector]] = {
    name: partial(lambda relation, a, b: a.compare(relation, b), relation)
    for name, relation in zip(
        ("lt", "le", "gt", "ge", "eq", "ne"), ("<", "<=", ">", ">=", "==", "!="), strict=True
    )
}
