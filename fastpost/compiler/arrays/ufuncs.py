"""The ufuncs of NumPy and scipy.special, by name, as functions of values."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..graph import incomplete
from ..graph.nodes import ACTIVE, PARAMETER, ROUGH, STEEP
from ..graph.stable import stably
from ..graph.values import ONE, Value, apply, exp, log, marked, square, times, walled, where
from ..simd.special import LARGE

NEARLY_NORMAL = 1e100  # With these degrees of freedom, Student's t is normal to the last digit.
_AS_THEY_ARE = """add subtract multiply divide power negative square absolute sign sqrt cbrt exp
    expm1 log log1p sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh
    floor ceil trunc rint fmod copysign maximum minimum fmax fmin logaddexp logical_and logical_or
    logical_not hypot erf erfc erfcx ndtr log_ndtr ndtri expit i0e i1e"""
_RENAMED = {
    "fabs": "absolute", "float_power": "power", "gammaln": "lgamma",
    "psi": "polygamma0", "less": "lt", "less_equal": "le", "equal": "eq", "not_equal": "ne",
    "bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not",
}  # fmt: skip


def _f(op: str) -> Callable[..., Value]:
    return functools.partial(stably, op)


lgamma, log1p, floor, equal, differ = map(_f, ("lgamma", "log1p", "floor", "eq", "ne"))


def _betaln(a: Value, b: Value) -> Value:
    """log Γ(big) − log Γ(a + b) would cancel, so their Stirling series are subtracted by hand."""
    big, small = where(a > b, a, b), where(a > b, b, a)
    far = small * (1 - log(a + b)) - (big - 0.5) * log1p(small / big)
    far += incomplete.stirling(big) - incomplete.stirling(a + b)
    return lgamma(small) + where((big > LARGE) & (a + b > LARGE), far, lgamma(big) - lgamma(a + b))


def _gamma_sign(a: Value) -> Value:
    return where((a < 0) & differ(floor(a), 2 * floor(a / 2)), -1, 1)


def _signed_gamma(a: Value) -> Value:
    """The sign of Γ, which has none at a negative pole."""
    sign = where(equal(a, 0), apply("copysign", 1, a), _gamma_sign(a))
    return apply("guard", (a >= 0) | (a > floor(a)), sign)


def _gamma(a: Value) -> Value:
    return _gamma_sign(a) * exp(lgamma(a))


def _sin_pi(a: Value) -> Value:
    """sin πa, which is exactly 0 at whole numbers."""
    whole = apply("rint", a)
    return where(equal(whole, 2 * floor(whole / 2)), 1, -1) * apply("sin", math.pi * (a - whole))


def _binom(n: Value, k: Value) -> Value:
    """Γ(n + 1)/(Γ(a) Γ(b)), by logarithms. Where 1/Γ has zeros, the reflection formula gives it."""
    a, b = n - k + 1, k + 1
    size, factor = lgamma(n + 1), _gamma_sign(n + 1)
    for c in (a, b):
        size += where(c < 0.5, 1, -1) * lgamma(where(c < 0.5, 1 - c, c))
        factor *= where(c < 0.5, _sin_pi(c) / math.pi, 1)
    usual = (a >= 0.5) & (b >= 0.5) & (n > -1)
    value = where(usual, exp(-_betaln(a, b) - log1p(n)), factor * exp(size))
    return walled(value, (n >= 0) | differ(n, floor(n)), math.nan, n + k)


def bare_xlogy(a: Value, b: Value) -> Value:
    """For operands that are known not to be NaN."""
    return times(a, stably("log", b))


def bare_xlog1py(a: Value, b: Value) -> Value:
    return times(a, log1p(b))


def _unless_nan(function: Callable[..., Value]) -> Callable[..., Value]:
    """The function, but NaN where an operand is, as SciPy's functions are."""

    def checked(*operands: Value) -> Value:
        value = function(*operands)
        for a in operands:
            if a.flags & ROUGH:
                value = walled(value, equal(a, a), math.nan, a)
            elif a.flags & ACTIVE:  # No trajectory makes it NaN, so the gradient is spared a test.
                value = apply("guard", equal(a, a), value)
        return value

    return checked


def _weighted(bare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """`xlogy` or its like, in which a weight of 0 beats the logarithm, but not the reverse."""

    def function(a: Value, b: Value) -> Value:
        if not a.flags & (ACTIVE | PARAMETER | ROUGH):
            return bare(a, b)
        plain = a * bare(ONE, b)
        return apply("guard", equal(a, 0) | equal(plain, plain), bare(marked(a, STEEP), b))

    return _unless_nan(function)


def _relative_entropy(a: Value, b: Value) -> Value:
    ratio = a / b
    in_range = (ratio > 1e-300) & (ratio < 1e300)
    value = times(a, where(in_range, log(ratio), log(a) - log(b)))
    return walled(value, (a >= 0) & (b >= 0), math.inf, a + b)


def _huber(delta: Value, r: Value) -> Value:
    value = where(abs(r) <= delta, 0.5 * square(r), delta * (abs(r) - 0.5 * delta))
    return walled(value, delta >= 0, math.inf, delta + r)


def _logit(a: Value) -> Value:
    """Its argument to log1p is exact near ½, where the value is small."""
    return where(a < 0.25, log(a / (1 - a)), apply("log1p", (2 * a - 1) / (1 - a)))


def _not_both(a: Value, b: Value) -> Value:
    return differ(differ(a, 0), differ(b, 0))


def _box_cox(logarithm: Value, power: Value) -> Value:
    z = power * logarithm
    plain = where(abs(power) < 1e-19, logarithm, apply("expm1", z) / power)
    return where(abs(z) < 1e-5, logarithm * (1 + z * (0.5 + z / 6)), plain)


def _inverse_erfc(a: Value) -> Value:
    return -math.sqrt(0.5) * apply("ndtri", a / 2)


def _inverse_erf(a: Value) -> Value:
    """Near 0, one of Newton's steps restores the digits that 1 − a has lost."""
    x = _inverse_erfc(1 - a)
    near = x - (apply("erf", x) - a) * (math.sqrt(math.pi) / 2) * exp(square(x))
    return where(a < -0.5, -_inverse_erfc(1 + a), where(a < 0.5, near, x))


def log_beta_tails(a: Value, b: Value, x: Value, y: Value) -> tuple[Value, Value]:
    return incomplete.log_beta_tails(a, b, x, y, _betaln(a, b))


def log_student_cdf(df: Value, z: Value) -> Value:
    df = apply("minimum", df, NEARLY_NORMAL)
    return incomplete.log_student_cdf(df, z, _betaln(df / 2, ONE / 2))


def _gamma_tail(side: int, a: Value, x: Value) -> Value:
    value = exp(incomplete.log_gamma_tails(a, x)[side])
    return walled(value, (a > 0) & (a < math.inf) & (x >= 0), math.nan, a + x)


def _beta_tail(side: int, a: Value, b: Value, x: Value) -> Value:
    value = exp(log_beta_tails(a, b, x, 1 - x)[side])
    return walled(value, (a > 0) & (b > 0) & (x >= 0) & (x <= 1), math.nan, a + b + x)


def _bessel_k(is_scaled: bool, order: Value, x: Value) -> Value:
    value = incomplete.bessel_k(order, x, is_scaled)
    is_inside, beyond = (x > 0) & (abs(order) < math.inf), where(equal(x, 0), math.inf, math.nan)
    return walled(where(x < math.inf, value, 0), is_inside, beyond, order + x)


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
    "floor_divide": lambda a, b: floor(apply("quotient", a, b)),
    "remainder": lambda a, b: apply("modulus", a - b * floor(a / b), a, b),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "heaviside": lambda a, middle: where(equal(a, 0), middle, 0.5 + 0.5 * apply("sign", a)),
    "isnan": lambda a: differ(a, a),
    "isinf": lambda a: equal(abs(a), math.inf),
    "isfinite": lambda a: abs(a) < math.inf,
    "where": where,
    "log_expit": lambda a: -apply("softplus", -a),
    "logit": _logit,
    "gamma": _gamma,
    "gammasgn": _signed_gamma,
    "betaln": _betaln,
    "beta": lambda a, b: exp(_betaln(a, b)) * _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b),
    "binom": _binom,
    "loggamma": lambda a: walled(lgamma(a), a >= 0, math.nan, a),
    "xlogy": _weighted(bare_xlogy),
    "xlog1py": _weighted(bare_xlog1py),
    "entr": lambda a: walled(-bare_xlogy(a, a), a >= 0, apply("minimum", a, -math.inf), a),
    "rel_entr": _unless_nan(_relative_entropy),
    "i0": lambda a: apply("i0e", a) * exp(abs(a)),
    "i1": lambda a: apply("i1e", a) * exp(abs(a)),
    "erfinv": _inverse_erf,
    "erfcinv": _inverse_erfc,
    "gammainc": functools.partial(_gamma_tail, 0),
    "gammaincc": functools.partial(_gamma_tail, 1),
    "betainc": functools.partial(_beta_tail, 0),
    "betaincc": functools.partial(_beta_tail, 1),
    "stdtr": lambda df, z: walled(exp(log_student_cdf(df, z)), df > 0, math.nan, df + z),
    "kv": functools.partial(_bessel_k, False),
    "kve": functools.partial(_bessel_k, True),
    "huber": _huber,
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
    **dict.fromkeys(("add", "maximum", "fmax"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "fmin"), "logical_and"),
}


def keeps_booleans(name: str) -> bool:
    """Whether NumPy's ufunc gives booleans for booleans, as `abs` does."""
    return any(not kinds.strip("?->") for kinds in getattr(getattr(np, name, None), "types", ()))
