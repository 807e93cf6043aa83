"""The ufuncs of NumPy and scipy.special, by name, as functions of values."""

import functools
import math
from collections.abc import Callable

from ..graph.stable import stably
from ..graph.values import ONE, Value, apply, exp, log, sqrt, square, times, where
from ..simd.special import LARGE, STIRLING

_AS_THEY_ARE = """add subtract multiply divide power negative square absolute sign sqrt cbrt exp
    expm1 log log1p sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh
    floor ceil trunc rint fmod copysign maximum minimum fmax fmin logaddexp logical_and logical_or
    logical_not erf erfc erfcx ndtr log_ndtr expit i0e i1e"""
_RENAMED = {
    "fabs": "absolute", "float_power": "power", "gammaln": "lgamma", "loggamma": "lgamma",
    "psi": "polygamma0", "less": "lt", "less_equal": "le", "equal": "eq", "not_equal": "ne",
    "bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not",
}  # fmt: skip


def _f(op: str) -> Callable[..., Value]:
    return functools.partial(stably, op)


lgamma, log1p, floor, equal, differ = map(_f, ("lgamma", "log1p", "floor", "eq", "ne"))


def _stirling(a: Value) -> Value:
    r = 1 / a
    return r * functools.reduce(lambda p, c: p * square(r) + c, STIRLING[::-1], ONE * 0)


def _betaln(a: Value, b: Value) -> Value:
    """log Γ(big) − log Γ(a + b) would cancel, so their Stirling series are subtracted by hand."""
    big, small = where(a > b, a, b), where(a > b, b, a)
    far = small * (1 - log(a + b)) - (big - 0.5) * log1p(small / big)
    far += _stirling(big) - _stirling(a + b)
    return lgamma(small) + where((big > LARGE) & (small > 0), far, lgamma(big) - lgamma(a + b))


def _gamma_sign(a: Value) -> Value:
    return where((a < 0) & differ(floor(a), 2 * floor(a / 2)), -1, 1)


def _gamma(a: Value) -> Value:
    return _gamma_sign(a) * exp(lgamma(a))


def _xlogy(a: Value, b: Value) -> Value:
    return times(a, stably("log", b))


def _logit(a: Value) -> Value:
    """Its argument to log1p is exact near ½, where the value is small."""
    return where(a < 0.25, log(a / (1 - a)), apply("log1p", (2 * a - 1) / (1 - a)))


def _not_both(a: Value, b: Value) -> Value:
    return differ(differ(a, 0), differ(b, 0))


def _box_cox(logarithm: Value, power: Value) -> Value:
    z = power * logarithm
    return where(abs(z) < 1e-5, logarithm * (1 + z * (0.5 + z / 6)), apply("expm1", z) / power)


UFUNCS: dict[str, Callable[..., Value]] = {
    **{name: _f(name) for name in _AS_THEY_ARE.split()},
    **{name: _f(op) for name, op in _RENAMED.items()},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), _not_both),
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "reciprocal": lambda a: stably("divide", ONE, a),
    "log2": lambda a: stably("log", a) / math.log(2),
    "log10": lambda a: stably("log", a) / math.log(10),
    "exp2": lambda a: exp(a * math.log(2)),
    "exp10": lambda a: exp(a * math.log(10)),
    "hypot": lambda a, b: sqrt(square(a) + square(b)),
    "floor_divide": lambda a, b: floor(a / b),
    "remainder": lambda a, b: a - b * floor(a / b),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "heaviside": lambda a, middle: where(equal(a, 0), middle, 0.5 + 0.5 * apply("sign", a)),
    "isnan": lambda a: differ(a, a),
    "isinf": lambda a: equal(abs(a), math.inf),
    "isfinite": lambda a: abs(a) < math.inf,
    "where": where,
    "log_expit": lambda a: -apply("softplus", -a),
    "logit": _logit,
    "gamma": _gamma,
    "gammasgn": _gamma_sign,
    "betaln": _betaln,
    "beta": lambda a, b: exp(_betaln(a, b)) * _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b),
    "binom": lambda n, k: _gamma(n + 1) / (_gamma(k + 1) * _gamma(n - k + 1)),
    "xlogy": _xlogy,
    "xlog1py": lambda a, b: times(a, log1p(b)),
    "entr": lambda a: where(a < 0, -math.inf, -_xlogy(a, a)),
    "rel_entr": lambda a, b: _xlogy(a, a / b),
    "i0": lambda a: apply("i0e", a) * exp(abs(a)),
    "i1": lambda a: apply("i1e", a) * exp(abs(a)),
    "huber": lambda d, r: where(abs(r) <= d, 0.5 * square(r), d * (abs(r) - 0.5 * d)),
    "boxcox": lambda a, power: _box_cox(log(a), power),
    "boxcox1p": lambda a, power: _box_cox(log1p(a), power),
}  # fmt: skip

BITWISE = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert")
# These give booleans.
TESTS = frozenset(
    """less less_equal greater greater_equal equal not_equal logical_and logical_or logical_not
    logical_xor bitwise_and bitwise_or bitwise_xor invert isnan isinf isfinite""".split()  # noqa: SIM905
)
# What these mean if all their operands are booleans.
ON_BOOLEANS = {
    "add": "logical_or", "maximum": "logical_or", "multiply": "logical_and",
    "minimum": "logical_and",
}  # fmt: skip
