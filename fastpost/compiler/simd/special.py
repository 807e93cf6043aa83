"""The special functions of densities, in lanes, as generators of LLVM code.

docs/potentials.md gives their error bounds, which are tested against mpmath. The form of erfcx is
that of Shepherd and Laframboise (1981).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.polynomial import Polynomial

from .coefficients import ERF, ERFCX, I0, I1, LGAMMA
from .vector import Vector, subroutine
from .vmath import exp, log, log1p, log_normal, tan

# B₂, B₄ ...
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
# log Γ(x) = (x − ½) log x − x + ½ log 2π + P(1/x²)/x, for x ≥ LARGE.
STIRLING = tuple(b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI))
LARGE = 8.5
_SHIFT = 12  # From here on, the asymptotic series of polygamma and Bessel functions are used.
_ROOT_HALF = math.sqrt(0.5)


def expit(x: Vector) -> Vector:
    e = exp(-abs(x))
    return (x < 0.0).select(e, 1.0) / (1.0 + e)


def softplus(x: Vector) -> Vector:
    return (x < 0.0).select(0.0, x) + log1p(exp(-abs(x)))


def lgamma(x: Vector) -> Vector:
    n = x.intrinsic("rint")
    t, factors = x - n, x.like(1.0)
    for k in range(2, 8):
        factors = (n > k).select(factors * (t + k), factors)
    below = (n < 1.0).select(x.fma(x, x), x)
    # One logarithm serves all three ranges.
    logarithm = log_normal((x > LARGE).select(x, (n < 2.0).select(below, factors)))
    near = t.fma(t.polynomial(LGAMMA), (n < 2.0).select(-logarithm, logarithm))
    r = 1.0 / x
    far = r.fma((r * r).polynomial(STIRLING), (math.log(2 * math.pi) - 1) / 2)
    result = (x > LARGE).select((x - 0.5).fma(logarithm - 1.0, far), near)
    return result.unless(~((x > 1e-300) & (x < 1e300)), lambda: x.libm("lgamma"))


def polygamma(n: int, x: Vector) -> Vector:
    """The derivative of log Γ of order n + 1."""

    def power(r: Vector, p: int) -> Vector:
        return r if p == 1 else r * power(r, p - 1)

    y = (x < 0.0).select(1.0 - x, x)
    r = 1.0 / (y + _SHIFT)
    weights = [
        b * math.factorial(2 * k + 1 + n) / math.factorial(2 * k + 2)
        for k, b in enumerate(_BERNOULLI)
    ]
    total = power(r, n + 1) * r.fma((r * r).polynomial(weights), math.factorial(n) / 2)
    total = total + (math.factorial(n - 1) * power(r, n) if n else log(r))
    for k in reversed(range(_SHIFT)):
        total = total + math.factorial(n) * power(1.0 / (y + k), n + 1)
    result = total if n % 2 else -total

    def reflected() -> Vector:
        derivative = Polynomial([0, math.pi])  # Of π cot πx, in powers of cot πx.
        for _ in range(n):
            derivative = derivative.deriv() * Polynomial([-math.pi, 0, -math.pi])
        cotangent = 1.0 / tan(math.pi * (x - x.intrinsic("rint")))
        return -total - cotangent.polynomial([*map(float, derivative.coef)])

    return result.unless(x < 0.0, reflected)


def _gaussian(x: Vector, factor: float) -> Vector:
    """exp(factor x²), without the error from rounding x². The factor is a power of two."""
    x = (abs(x) > 40.0).select(40.0, x)
    square = x * x
    return exp(factor * square) * x.fma(x, -square).fma(factor, 1.0)


def _erfcx_of_size(x: Vector) -> Vector:
    size = abs(x)
    t = (size < 1e18).select((size - 4.0) / (size + 4.0), 1.0)
    return 0.5 * t.polynomial(ERFCX) / (size + 0.5)


def erfcx(x: Vector) -> Vector:
    right = _erfcx_of_size(x)
    return right.unless(x < 0.0, lambda: 2.0 * _gaussian((x < -27.0).select(27.0, x), 1.0) - right)


def erfc(x: Vector) -> Vector:
    tail = _gaussian(x, -1.0) * _erfcx_of_size(x)
    return (x < 0.0).select(2.0 - tail, tail)


def erf(x: Vector) -> Vector:
    far = (1.0 - _gaussian(x, -1.0) * _erfcx_of_size(x)).intrinsic("copysign", x)
    return (abs(x) < 1.0).select(x * (x * x).polynomial(ERF), far)


def _normal_tail(x: Vector) -> tuple[Vector, Vector]:
    """exp(−x²/2), and the chance of a normal beyond |x| over that."""
    return _gaussian(x, -0.5), 0.5 * _erfcx_of_size(_ROOT_HALF * x)


def ndtr(x: Vector) -> Vector:
    bell, ratio = _normal_tail(x)
    return (x < 0.0).select(bell * ratio, 1.0 - bell * ratio)


def log_ndtr(x: Vector) -> Vector:
    bell, ratio = _normal_tail(x)
    return (x < 0.0).select((-0.5 * x).fma(x, log(ratio)), log1p(-(bell * ratio)))


def inverse_mills(x: Vector) -> Vector:
    """The derivative of log_ndtr."""
    bell, ratio = _normal_tail(x)
    above = (x < 0.0).select(1.0, bell) * (1 / math.sqrt(2 * math.pi))
    return above / (x < 0.0).select(ratio, 1.0 - bell * ratio)


def ndtri(p: Vector) -> Vector:
    """Two of Halley's steps, from the approximation of Hastings (1955)."""
    tail = (p > 0.5).select(1.0 - p, p)
    exponent = log(tail)
    t = (-2.0 * exponent).intrinsic("sqrt")
    x = (
        t.polynomial((2.515517, 0.802853, 0.010328))
        / t.polynomial((1, 1.432788, 0.189269, 0.001308))
        - t
    )
    for _ in range(2):
        # The error of the chance, over the bell. Near the middle, erf keeps a small x's digits.
        inverse_bell = exp(x.fma(0.5 * x, (tail < 0.25).select(exponent, 0.0)))
        middle = (
            0.5 * _ROOT_HALF * x * (0.5 * x * x).polynomial(ERF) + (0.5 - tail)
        ) * inverse_bell
        outer = 0.5 * _erfcx_of_size(_ROOT_HALF * x) - inverse_bell
        newton = math.sqrt(2 * math.pi) * (tail < 0.25).select(outer, middle)
        x = x - newton / newton.fma(0.5 * x, 1.0)
    x = tail.compare("==", 0.0).select(-math.inf, tail.compare("==", 0.5).select(0.0, x))
    return (p > 0.5).select(-x, x)


def bessel(n: int, x: Vector) -> Vector:
    """exp(−|x|) Iₙ(x), for n = 0 or 1."""
    size = abs(x)
    small = (size > _SHIFT).select(0.0, x)
    series = [1 / (math.factorial(k) * math.factorial(k + n)) for k in range(27)]
    near = (0.25 * small * small).polynomial(series) * exp(-abs(small))
    far = (2.0 * _SHIFT / size - 1.0).polynomial((I0, I1)[n]) / size.intrinsic("sqrt")
    if n:
        near, far = 0.5 * small * near, far.intrinsic("copysign", x)
    return (size > _SHIFT).select(far, near)


def _once(name: str, function: Any) -> Callable[[Vector], Vector]:
    return lambda x: subroutine(f"special.{name}", function, [x], "alwaysinline")


_PLAIN = (expit, softplus, lgamma, erf, erfc, erfcx, ndtr, log_ndtr, inverse_mills, ndtri)
FUNCTIONS = {
    name: _once(name, function)
    for name, function in {
        **{function.__name__: function for function in _PLAIN},
        **{f"polygamma{n}": partial(polygamma, n) for n in range(4)},
        **{f"i{n}e": partial(bessel, n) for n in range(2)},
    }.items()
}
