"""The incomplete gamma and beta functions and the Bessel function K, as iterations.

Those give their derivatives by every argument. The continued fractions are Legendre's for the
gamma function, and that of DiDonato and Morris (1992) for the beta function.
"""

import functools
import math
from collections.abc import Callable

from ..simd.special import LARGE, STIRLING
from .iterations import iterated
from .values import ONE, ZERO, Value, apply, exp, log, sqrt, square, times, where

_TINY = 2.0**-56  # A series ends at a term that is this share of its sum.
_MOST, _USUAL = 100_000, 25  # Terms. About 10 √a are needed near the middle of a gamma density.
_LEAST = 4  # Terms, so that derivatives are right where the higher ones vanish.
log1p, lgamma, fixed = (functools.partial(apply, op) for op in ("log1p", "lgamma", "fixed"))


def log_complement(a: Value) -> Value:
    """log(1 − exp a), for a ≤ 0 (Mächler, 2012)."""
    return where(a > -math.log(2), log(-apply("expm1", a)), log1p(-exp(a)))


def stirling(a: Value) -> Value:
    """log Γ(a) − (a − ½) log a + a − ½ log 2π, for a ≥ LARGE."""
    r = 1 / a
    return r * functools.reduce(lambda p, c: p * square(r) + c, STIRLING[::-1], ONE * 0)


def _log_gamma_term(a: Value, x: Value) -> Value:
    """log(xᵃ e⁻ˣ/Γ(a + 1)). For a large a, its terms are cancelled by hand."""
    excess = (x - a) / a
    near = a * (log1p(excess) - excess) - log(math.tau * a) / 2 - stirling(a)
    return where((a > LARGE) & (abs(excess) < 0.5), near, a * log(x) - x - lgamma(a + 1))


def _fraction(first: Value, terms: Callable[[Value], tuple[Value, Value, Value]]) -> Value:
    """1/(first + a₁/(b₁ + a₂/(b₂ + …))), by Steed's method.

    `terms(n)` gives aₙ, bₙ and a bound on |aₙ| that is never 0. Where an aₙ is 0 the fraction ends,
    but its derivative does not, so that bound decides when to stop.
    """

    def step(
        n: Value, d: Value, change: Value, size: Value, total: Value
    ) -> tuple[list[Value], Value]:
        a, b, bound = terms(n)
        new = 1 / (b + a * d)
        change, size = -a * d * new * change, fixed(size * bound * abs(d * new))
        return [n + 1, new, change, size, total + change], size > _TINY * abs(total)

    d = 1 / first
    return iterated(step, [1, d, d, fixed(abs(d)), d], _MOST, _USUAL)[-1]


def log_gamma_tails(a: Value, x: Value) -> tuple[Value, Value]:
    """log P(a, x) and log Q(a, x), for a > 0 and x ≥ 0."""
    is_low, is_valid = (x < a + 1) | (x < 2), (a > 0) & (x >= 0) & (a + x < math.inf)
    near, far = (
        where(is_low & is_valid, x, 0),
        where(is_valid & (x >= a + 1) & (x >= 2), x - a, 1e20),
    )
    shape = where(is_valid, a, 1)

    def step(n: Value, term: Value, total: Value) -> tuple[list[Value], Value]:
        term = term * near / (shape + n)
        return [n + 1, term, total + term], (term > _TINY * total) | (n < _LEAST)

    series = iterated(step, [1, 1, 1], _MOST, _USUAL)[-1]
    fraction = _fraction(
        far + 1, lambda n: (n * (shape - n), far + 2 * n + 1, n * (abs(shape - n) + 1))
    )
    own = _log_gamma_term(a, x) + log(where(is_low, series, a * fraction))
    own = apply("minimum", where(x < math.inf, own, -x), 0)
    other = log_complement(own)
    return where(is_low, own, other), where(is_low, other, own)


def beta_fraction(a: Value, b: Value, x: Value, y: Value) -> tuple[Value, Value]:
    """Whether x lies in the lower tail; and that tail, or else the upper, over xᵃ yᵇ/B(a, b).

    y is 1 − x, which is given too, so that neither loses digits.
    """
    is_low, is_valid = (b + 1) * x < (a + 1) * y, (a > 0) & (b > 0) & (x >= 0) & (y >= 0)
    a, b, x, y = (
        where(is_valid, where(is_low, own, other), usual)
        for own, other, usual in ((a, b, 1), (b, a, 1), (x, y, 0), (y, x, 1))
    )
    lead = a * y - b * x + 1

    def terms(n: Value) -> tuple[Value, Value, Value]:
        share = x / (a + 2 * n - 1)
        factor = (a + n - 1) * (a + b + n - 1) * n * square(share)
        below = n + n * (b - n) * share + (a + n) * (lead + n * (1 + y)) / (a + 2 * n + 1)
        return factor * (b - n), below, factor * (abs(b - n) + 1)

    return is_low, _fraction(a * lead / (a + 1), terms)


def log_beta_tails(a: Value, b: Value, x: Value, y: Value, log_beta: Value) -> tuple[Value, Value]:
    """log Iₓ(a, b) and log(1 − Iₓ(a, b)), where y = 1 − x."""
    is_low, fraction = beta_fraction(a, b, x, y)
    logs = (where(v < 0.5, log(v), log1p(-rest)) for v, rest in ((x, y), (y, x)))
    own = times(a, next(logs)) + times(b, next(logs)) - log_beta + log(fraction)
    own = apply("minimum", own, 0)
    other = log_complement(own)
    return where(is_low, own, other), where(is_low, other, own)


def log_student_cdf(df: Value, z: Value, log_beta: Value) -> Value:
    """`log_beta` is log B(df/2, ½). Near 0 it takes no logarithm of z², so its slope is finite."""
    ratio = apply("minimum", square(z) / df, 1e300)
    in_tail, fraction = beta_fraction(df / 2, ONE / 2, 1 / (1 + ratio), ratio / (1 + ratio))
    size = where(ratio < 1e300, log1p(ratio), 2 * log(abs(z)) - log(df))
    rest = log(fraction / 2) - df / 2 * size - log_beta
    tail = rest + log(ratio / (1 + ratio)) / 2
    middle = log(0.5 + z / sqrt(df + square(z)) * exp(rest))
    return where(in_tail, where(z < 0, tail, log1p(-exp(tail))), middle)


def bessel_k(order: Value, x: Value, is_scaled: bool) -> Value:
    """Kᵥ(x) or eˣ times that, for x > 0: the trapezoidal rule for ∫ exp(−x cosh t) cosh vt dt.

    The integrand is analytic and has one peak, so this spacing leaves only rounding errors.
    """
    is_valid = (x > 0) & (abs(order) + x < math.inf)
    v, x = where(is_valid, order, 0), where(is_valid, x, 1)
    start = ZERO if is_scaled else -x
    spacing = fixed(1 / sqrt(25 + 2.5 * apply("hypot", x, v)))

    def step(n: Value, total: Value) -> tuple[list[Value], Value]:
        t = n * spacing
        half = apply("sinh", t / 2)
        fall = start - 2 * x * square(half)
        term = (exp(fall + v * t) + exp(fall - v * t)) / 2
        rises = 2 * x * half * sqrt(1 + square(half)) < abs(v)
        return [n + 1, total + term], ((term > _TINY * total) | rises) & (total < math.inf)

    return spacing * iterated(step, [1, exp(start) / 2], _MOST, _USUAL)[-1]
