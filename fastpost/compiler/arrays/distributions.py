"""The distributions of scipy.stats in one variable, at loc 0 and scale 1, with SciPy's arguments.

Each log density holds within the support. Distribution functions are given as logarithms. A
quantile function takes the chances p below and q above, so that each tail keeps its digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..graph.incomplete import log_gamma_tails
from ..graph.values import times, walled
from .array import call, each, known
from .ufuncs import NEARLY_NORMAL, bare_xlog1py, bare_xlogy, log_beta_tails, log_student_cdf

Formula = Callable[..., Any]
log, log1p, exp, where, logaddexp = (
    functools.partial(call, f) for f in (np.log, np.log1p, np.exp, np.where, np.logaddexp)
)
gammaln, betaln, log_ndtr = (
    functools.partial(call, f) for f in (special.gammaln, special.betaln, special.log_ndtr)
)
INF, LOG_2, LOG_PI, LOG_ROOT_2PI = math.inf, math.log(2), math.log(math.pi), math.log(math.tau) / 2


def _without_tests(function: Formula, bare: Formula) -> Formula:
    """The tests of the support and of the shapes already find any NaN."""
    return lambda *operands: (
        each(bare, *operands) if known(operands) is None else call(function, *operands)
    )


xlogy = _without_tests(special.xlogy, bare_xlogy)
xlog1py = _without_tests(special.xlog1py, bare_xlog1py)


def finite_freedom(df: Any) -> Any:
    return where(df == INF, NEARLY_NORMAL, df)


def always(condition: Any) -> bool:
    return (found := known(condition)) is not None and bool(np.all(found[0]))


def within(value: Any, inside: Any, outside: Any, *causes: Any) -> Any:
    """The value where `inside`. Elsewhere it is `outside`, and has no finite derivative."""
    if known(inside) is not None:
        return value if always(inside) else where(inside, value, outside)
    return each(walled, value, inside, outside, sum(causes))


def _positive(*shapes: Any) -> Any:
    return functools.reduce(np.logical_and, (shape > 0 for shape in shapes), True)


class Distribution(NamedTuple):
    """Each formula takes z and then the shapes. `support` and `valid` take just the shapes."""

    log_density: Formula
    support: tuple[float, float] | Formula = (-INF, INF)
    logcdf: Formula | None = None
    logsf: Formula | None = None
    valid: Formula = _positive


def log1mexp(a: Any) -> Any:
    """log(1 − exp a), for a ≤ 0 (Mächler, 2012)."""
    return where(a > -LOG_2, log(-call(np.expm1, a)), log1p(-exp(a)))


def _log_hazard_cdf(t: Any) -> Any:
    """log(1 − exp(−exp t)), which is t long before exp t underflows."""
    return where(t < -40, t, log1mexp(-exp(t)))


def _symmetric(log_density: Formula, logcdf: Formula) -> Distribution:
    return Distribution(log_density, (-INF, INF), logcdf, lambda z: logcdf(-z))


def _by_tail(log_density: Formula, support: Any, logsf: Formula, **rest: Any) -> Distribution:
    return Distribution(log_density, support, lambda *a: log1mexp(logsf(*a)), logsf, **rest)


def _normal(z: Any) -> Any:
    return -0.5 * z**2 - LOG_ROOT_2PI


def _normal_mass(a: Any, b: Any) -> Any:
    """log(Φ(b) − Φ(a)), from the tail in which it does not cancel."""
    low, high = where(a > 0, -b, a), where(a > 0, -a, b)
    finite = low > -INF
    return log_ndtr(high) + where(finite, log1mexp(log_ndtr(low) - log_ndtr(high)), 0.0)


def _student(z: Any, df: Any) -> Any:
    df = finite_freedom(df)
    return -(df + 1) / 2 * log1p(z**2 / df) - (log(df) / 2 + betaln(df / 2, 0.5))


def _cauchy_logcdf(z: Any) -> Any:
    tail = call(np.arctan2, 1.0, where(z < 0, -z, z)) / math.pi
    return where(z < 0, log(tail), log1p(-tail))


def _gamma(z: Any, a: Any) -> Any:
    return xlogy(a - 1, z) - z - gammaln(a)


def _log_choose(n: Any, k: Any) -> Any:
    return -log(n + 1) - betaln(n - k + 1, k + 1)


def _times(a: Any, b: Any) -> Any:
    """A product in which 0 beats the infinity at the end of a support."""
    return each(times, a, b)


def _is_count(n: Any) -> Any:
    return (n >= 0) & (n == call(np.floor, n))


def _is_chance(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def _inverse_gaussian_logcdf(z: Any, mu: Any) -> Any:
    root = z**-0.5
    return logaddexp(log_ndtr(root * (z / mu - 1)), 2 / mu + log_ndtr(-root * (z / mu + 1)))


def _inverse_gaussian_logsf(z: Any, mu: Any) -> Any:
    first = log_ndtr(z**-0.5 * (1 - z / mu))
    return first + log1mexp(2 / mu + log_ndtr(-(z**-0.5) * (z / mu + 1)) - first)


def _reduced_tail(z: Any, c: Any) -> Any:
    """log(1 + cz)/c, which is z at c = 0."""
    t = c * z
    return where(abs(t) < 1e-4, z * (1 - t * (1 / 2 - t * (1 / 3 - t / 4))), log1p(t) / c)


def _extreme_value(z: Any, c: Any) -> Any:
    t = _reduced_tail(z, -c)
    return -_times(1 - c, t) - exp(-t)


def _by_tails(log_density: Formula, support: Any, tails: Formula, **rest: Any) -> Distribution:
    """`tails` gives the logarithms of both, as values."""
    logcdf, logsf = (functools.partial(each, lambda *a, k=k: tails(*a)[k]) for k in (0, 1))
    return Distribution(log_density, support, logcdf, logsf, **rest)


def _log_of(p: Any, q: Any) -> Any:
    return where(p < 0.5, log(p), log1p(-q))


def _normal_quantile(p: Any, q: Any) -> Any:
    return where(p < q, 1.0, -1.0) * call(special.ndtri, where(p < q, p, q))


def _cauchy_quantile(p: Any, q: Any) -> Any:
    tail = where(p < q, -1.0, 1.0) / call(np.tan, math.pi * where(p < q, p, q))
    return where(abs(p - q) < 0.5, call(np.tan, math.pi / 2 * (p - q)), tail)


def _truncated_quantile(p: Any, q: Any, a: Any, b: Any) -> Any:
    below, above = (q * call(special.ndtr, s * a) + p * call(special.ndtr, s * b) for s in (1, -1))
    return _normal_quantile(below, above)


def _from_reduced(t: Any, c: Any) -> Any:
    """The inverse of `_reduced_tail`."""
    s = c * t
    return where(abs(s) < 1e-4, t * (1 + s * (1 / 2 + s * (1 / 6 + s / 24))), call(np.expm1, s) / c)


HALF_LINE, POSITIVE, UNIT = (0, INF), (math.ulp(0), INF), (0, 1)
CONTINUOUS = {
    "norm": _symmetric(_normal, log_ndtr),
    "cauchy": _symmetric(lambda z: -log1p(z**2) - LOG_PI, _cauchy_logcdf),
    "laplace": _symmetric(
        lambda z: -abs(z) - LOG_2, lambda z: where(z < 0, z - LOG_2, log1p(-exp(-z) / 2))
    ),
    "logistic": _symmetric(lambda z: -z - 2 * logaddexp(0.0, -z), lambda z: -logaddexp(0.0, -z)),
    "t": Distribution(
        _student, (-INF, INF), lambda z, df: each(log_student_cdf, df, z),
        lambda z, df: each(log_student_cdf, df, -z),
    ),
    "skewnorm": Distribution(
        lambda z, a: _normal(z) + LOG_2 + log_ndtr(a * z), valid=lambda a: True
    ),
    "gennorm": Distribution(lambda z, beta: log(beta / 2) - gammaln(1 / beta) - abs(z) ** beta),
    "gumbel_r": Distribution(
        lambda z: -z - exp(-z), (-INF, INF), lambda z: -exp(-z), lambda z: _log_hazard_cdf(-z)
    ),
    "gumbel_l": Distribution(lambda z: z - exp(z), (-INF, INF), _log_hazard_cdf, lambda z: -exp(z)),
    "vonmises": Distribution(
        lambda z, kappa: kappa * (call(np.cos, z) - 1) - log(math.tau * call(special.i0e, kappa)),
        valid=lambda kappa: kappa >= 0,
    ),
    "truncnorm": Distribution(
        lambda z, a, b: _normal(z) - _normal_mass(a, b), lambda a, b: (a, b),
        lambda z, a, b: _normal_mass(a, z) - _normal_mass(a, b),
        lambda z, a, b: _normal_mass(z, b) - _normal_mass(a, b), lambda a, b: a < b,
    ),
    "halfnorm": Distribution(
        lambda z: _normal(z) + LOG_2, HALF_LINE, lambda z: log(call(special.erf, z / math.sqrt(2))),
        lambda z: LOG_2 + log_ndtr(-z),
    ),
    "halfcauchy": Distribution(
        lambda z: LOG_2 - LOG_PI - log1p(z**2), HALF_LINE,
        lambda z: log(2 / math.pi * call(np.arctan, z)),
        lambda z: log(2 / math.pi * call(np.arctan2, 1.0, z)),
    ),
    "lognorm": Distribution(
        lambda z, s: _normal(log(z) / s) - log(z) - log(s), POSITIVE,
        lambda z, s: log_ndtr(log(z) / s), lambda z, s: log_ndtr(-log(z) / s),
    ),
    "expon": _by_tail(lambda z: -z, HALF_LINE, lambda z: -z),
    "gamma": _by_tails(_gamma, HALF_LINE, lambda z, a: log_gamma_tails(a, z)),
    "chi2": _by_tails(
        lambda z, df: _gamma(z / 2, df / 2) - LOG_2, HALF_LINE,
        lambda z, df: log_gamma_tails(df / 2, z / 2),
    ),
    "invgamma": _by_tails(
        lambda z, a: -(a + 1) * log(z) - 1 / z - gammaln(a), POSITIVE,
        lambda z, a: log_gamma_tails(a, 1 / z)[::-1],
    ),
    "invgauss": Distribution(
        lambda z, mu: -((z / mu - 1) ** 2) / (2 * z) - 1.5 * log(z) - LOG_ROOT_2PI,
        POSITIVE, _inverse_gaussian_logcdf, _inverse_gaussian_logsf,
    ),
    "weibull_min": Distribution(
        lambda z, c: log(c) + xlogy(c - 1, z) - exp(c * log(z)), HALF_LINE,
        lambda z, c: _log_hazard_cdf(c * log(z)), lambda z, c: -exp(c * log(z)),
    ),
    "rayleigh": _by_tail(lambda z: log(z) - z**2 / 2, HALF_LINE, lambda z: -(z**2) / 2),
    "pareto": _by_tail(lambda z, b: log(b) - (b + 1) * log(z), (1, INF), lambda z, b: -b * log(z)),
    "lomax": _by_tail(
        lambda z, c: log(c) - (c + 1) * log1p(z), HALF_LINE, lambda z, c: -c * log1p(z)
    ),
    "fisk": Distribution(
        lambda z, c: log(c) + xlogy(c - 1, z) - 2 * logaddexp(0.0, c * log(z)), HALF_LINE,
        lambda z, c: -logaddexp(0.0, -c * log(z)), lambda z, c: -logaddexp(0.0, c * log(z)),
    ),
    "genpareto": _by_tail(
        lambda z, c: -_times(1 + c, _reduced_tail(z, c)),
        lambda c: (0, where(c < 0, call(np.divide, -1.0, c), INF)),
        lambda z, c: -_reduced_tail(z, c), valid=lambda c: True,
    ),
    "genextreme": Distribution(
        _extreme_value,
        lambda c: tuple(where(s * c > 0, call(np.divide, 1.0, c), s * INF) for s in (-1, 1)),
        lambda z, c: -exp(-_reduced_tail(z, -c)),
        lambda z, c: _log_hazard_cdf(-_reduced_tail(z, -c)), lambda c: True,
    ),
    "uniform": Distribution(lambda z: 0.0 * z, UNIT, log, lambda z: log1p(-z)),
    "loguniform": Distribution(
        lambda z, a, b: -log(z) - log(log(b / a)), lambda a, b: (a, b),
        lambda z, a, b: log(log(z / a) / log(b / a)), lambda z, a, b: log(log(b / z) / log(b / a)),
        lambda a, b: (a > 0) & (b > a),
    ),
    "beta": _by_tails(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b), UNIT,
        lambda z, a, b: log_beta_tails(a, b, z, 1 - z),
    ),
}  # fmt: skip
DISCRETE = {
    "bernoulli": _by_tail(
        lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p), UNIT, lambda k, p: log(p), valid=_is_chance
    ),
    "binom": _by_tails(
        lambda k, n, p: xlogy(k, p) + xlog1py(n - k, -p) + _log_choose(n, k), lambda n, p: (0, n),
        lambda k, n, p: log_beta_tails(n - k, k + 1, 1 - p, p),
        valid=lambda n, p: _is_count(n) & _is_chance(p),
    ),
    "poisson": _by_tails(
        lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1), HALF_LINE,
        lambda k, mu: log_gamma_tails(k + 1, mu)[::-1], valid=lambda mu: mu >= 0,
    ),
    "nbinom": _by_tails(
        lambda k, n, p: n * log(p) + xlog1py(k, -p) - log(n + k) - betaln(n, k + 1), HALF_LINE,
        lambda k, n, p: log_beta_tails(n, k + 1, p, 1 - p),
        valid=lambda n, p: (n > 0) & (p > 0) & (p <= 1),
    ),
    "geom": _by_tail(
        lambda k, p: xlog1py(k - 1, -p) + log(p), (1, INF), lambda k, p: xlog1py(k, -p),
        valid=lambda p: (p > 0) & (p <= 1),
    ),
    "betabinom": Distribution(
        lambda k, n, a, b: betaln(k + a, n - k + b) - betaln(a, b) + _log_choose(n, k),
        lambda n, a, b: (0, n), valid=lambda n, a, b: _is_count(n) & _positive(a, b),
    ),
}  # fmt: skip
QUANTILES: dict[str, Formula] = {
    "norm": _normal_quantile,
    "cauchy": _cauchy_quantile,
    "laplace": lambda p, q: where(p < q, log(2 * p), -log(2 * q)),
    "logistic": lambda p, q: log(p / q),
    "gumbel_r": lambda p, q: -log(-_log_of(p, q)),
    "gumbel_l": lambda p, q: log(-_log_of(q, p)),
    "truncnorm": _truncated_quantile,
    "halfnorm": lambda p, q: math.sqrt(2) * where(
        p < q, call(special.erfinv, p), call(special.erfcinv, q)
    ),
    "halfcauchy": lambda p, q: call(np.sin, math.pi / 2 * p) / call(np.sin, math.pi / 2 * q),
    "lognorm": lambda p, q, s: exp(s * _normal_quantile(p, q)),
    "expon": lambda p, q: -_log_of(q, p),
    "weibull_min": lambda p, q, c: exp(log(-_log_of(q, p)) / c),
    "rayleigh": lambda p, q: call(np.sqrt, -2 * _log_of(q, p)),
    "pareto": lambda p, q, b: exp(-_log_of(q, p) / b),
    "lomax": lambda p, q, c: call(np.expm1, -_log_of(q, p) / c),
    "fisk": lambda p, q, c: exp(log(p / q) / c),
    "genpareto": lambda p, q, c: _from_reduced(-_log_of(q, p), c),
    "genextreme": lambda p, q, c: _from_reduced(-log(-_log_of(p, q)), -c),
    "uniform": lambda p, q: p,
    "loguniform": lambda p, q, a, b: a * exp(p * log(b / a)),
}  # fmt: skip
