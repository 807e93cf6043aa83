"""Stands in for the distributions of scipy.stats, frozen or not, which would refuse our arrays."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support import checks
from ..graph.values import apply
from .array import array, call, each, known, wrapped
from .distributions import CONTINUOUS, DISCRETE, INF, Distribution, exp, gammaln, log, where, xlogy
from .limits import Untraceable
from .linalg import solve_triangular

_LOGS = {"pdf": "logpdf", "pmf": "logpmf", "cdf": "logcdf", "sf": "logsf"}


def _always(condition: Any) -> bool:
    return (found := known(condition)) is not None and bool(np.all(found[0]))


def _within(value: Any, inside: Any, outside: float, *causes: Any) -> Any:
    """The value where `inside`. Elsewhere it is `outside`, and has no finite derivative."""
    if known(inside) is not None:
        return value if _always(inside) else where(inside, value, outside)
    wall = each(functools.partial(apply, "wall"), inside, sum(causes), outside)
    return value + wall if math.isnan(outside) else where(inside, value, 0.0) + wall


def _compared(z: Any, end: Any, relation: Any, loc: Any, scale: Any, x: Any) -> Any:
    """relation(z, end). At an end of 0 the scale is left out, so that data alone may decide."""
    if (found := known(end)) is not None:
        if np.all(np.isinf(found[0])):
            return np.broadcast_to(relation(0, found[0]), np.shape(end))
        if np.all(abs(np.asarray(found[0])) <= math.ulp(0)):
            return call(relation, x - loc, end)
    return call(relation, z, end)


def _both(a: Any, b: Any) -> Any:
    return b if _always(a) else a if _always(b) else call(np.logical_and, a, b)


def _univariate(
    rules: Distribution,
    discrete: bool,
    method: str,
    x: Any,
    shapes: list[Any],
    loc: Any,
    scale: Any,
) -> Any:
    z = (x - loc) / scale
    low, high = rules.support(*shapes) if callable(rules.support) else rules.support

    def holds(relation: Any, end: Any) -> Any:
        return _compared(z, end, relation, loc, scale, x)

    if method in ("logpdf", "logpmf"):
        inside = _both(holds(np.greater_equal, low), holds(np.less_equal, high))
        if discrete:
            inside = _both(inside, call(np.floor, z) == z)
        value = _within(rules.log_density(z, *shapes), inside, -INF, z, *shapes) - log(scale)
    else:
        value = getattr(rules, method)(call(np.floor, z) if discrete else z, *shapes)
        ends = (-INF, 0.0) if method == "logcdf" else (0.0, -INF)
        above = holds(np.greater_equal if discrete else np.greater, low)
        for inside, end in zip((above, holds(np.less, high)), ends, strict=True):
            value = value if _always(inside) else where(inside, value, end)
        value = _within(value, scale > 0, math.nan, scale)
    return _within(value, rules.valid(*shapes), math.nan, *shapes)


def _mahalanobis(x: Any, mean: Any, cov: Any) -> tuple[Any, Any, int]:
    """The squared distance of each point, half the log of the determinant, and the dimension."""
    cov = array(1.0 if cov is None else cov)
    dim = (len(cov) if cov.ndim else 1) if mean is None else array(mean).size
    x = array(x)
    x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
    x = x - (0.0 if mean is None else mean)
    if cov.ndim < 2:
        squares, half = np.sum(x**2 / cov, axis=-1), np.sum(log(cov) + np.zeros(dim)) / 2
    else:
        L = np.linalg.cholesky(cov)
        z = solve_triangular(L, x.reshape(-1, dim).T, lower=True)
        squares, half = np.sum(z**2, axis=0).reshape(x.shape[:-1]), log(np.diagonal(L)).sum()
    return call(np.squeeze, squares), half, dim


def _multivariate_normal(
    x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False, seed: Any = None
) -> Any:
    squares, half, dim = _mahalanobis(x, mean, cov)
    return -squares / 2 - (half + dim / 2 * math.log(math.tau))


def _multivariate_t(x: Any, loc: Any = None, shape: Any = 1, df: Any = 1) -> Any:
    squares, half, dim = _mahalanobis(x, loc, shape)
    scaling = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * log(df * math.pi) - half
    return scaling - (df + dim) / 2 * call(np.log1p, squares / df)


def _dirichlet(x: Any, alpha: Any) -> Any:
    x, alpha = array(x), array(alpha)
    if len(x) == len(alpha) - 1:
        x = call(np.concatenate, [x, 1 - np.sum(x, axis=0, keepdims=True)])
    value = xlogy(alpha - 1, x.T).sum(axis=-1).T + gammaln(alpha.sum()) - gammaln(alpha).sum()
    on_simplex = (abs(x.sum(axis=0) - 1) < 1e-9) & np.all(x >= 0, axis=0)
    return _within(
        _within(value, on_simplex, math.nan, x.sum(axis=0)),
        np.all(alpha > 0),
        math.nan,
        alpha.sum(),
    )


def _multinomial(x: Any, n: Any, p: Any) -> Any:
    """As in SciPy, the last chance is what the others leave."""
    x, p = array(x), array(p)
    left = 1 - np.sum(p[..., :-1], axis=-1)
    last = where(abs(left - p[..., -1]) > 1e-15, left, p[..., -1])
    value = xlogy(x[..., :-1], p[..., :-1]).sum(axis=-1) + xlogy(x[..., -1], last)
    value = value + gammaln(array(n) + 1) - gammaln(x + 1).sum(axis=-1)
    return _within(value, x.sum(axis=-1) == n, -INF, x.sum(axis=-1))


# The log density of each, and where a frozen one keeps its arguments.
_MULTIVARIATE: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "multivariate_normal": (_multivariate_normal, ("mean", "cov")),
    "multivariate_t": (_multivariate_t, ("loc", "shape", "df")),
    "dirichlet": (_dirichlet, ("alpha",)),
    "multinomial": (_multinomial, ("n", "p")),
}


class StandIn:
    """One of SciPy's distributions, with the arguments that it was frozen with, if any."""

    def __init__(self, name: str, family: Any, *frozen: Any, **keywords: Any) -> None:
        self._name, self._family, self._frozen, self._keywords = name, family, frozen, keywords

    def __call__(self, *arguments: Any, **keywords: Any) -> "StandIn":
        return StandIn(self._name, self._family, *arguments, **keywords)

    def __getattr__(self, method: str) -> Any:
        member = getattr(self._family, method)
        return functools.partial(self._call, method) if callable(member) else member

    def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        frozen = self._frozen, self._keywords
        if (found := known((arguments, keywords, frozen))) is not None:
            (arguments, keywords, frozen), fixed = found
            family = self._family(*frozen[0], **frozen[1]) if any(frozen) else self._family
            return wrapped(getattr(family, method)(*arguments, **keywords), fixed)
        if method in _LOGS:
            return exp(self._logarithm(_LOGS[method], *arguments, **keywords))
        return self._logarithm(method, *arguments, **keywords)

    def _logarithm(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        name, discrete = self._name, self._name in DISCRETE
        arguments, keywords = (*arguments, *self._frozen), {**keywords, **self._keywords}
        rules = CONTINUOUS.get(name) or DISCRETE.get(name)
        if rules is None and name not in _MULTIVARIATE:
            nearest = checks.nearest(name, [*CONTINUOUS, *DISCRETE, *_MULTIVARIATE])
            raise Untraceable(
                f"scipy.stats.{name} cannot be applied to coordinates. {nearest[:-1]}"
            )
        density = "logpmf" if hasattr(self._family, "logpmf") else "logpdf"
        offered = [density, *(("logcdf", "logsf") if rules and rules.logcdf else ())]
        if method not in offered:
            listed = ", ".join(f"{m}, {m[3:]}" for m in offered)
            raise Untraceable(f"of scipy.stats.{name}, only {listed} can be applied to coordinates")
        if rules is None:
            return _MULTIVARIATE[name][0](*arguments, **keywords)
        shapes = (self._family.shapes or "").replace(",", " ").split()
        defaults = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        listed_arguments = [
            inspect.Parameter(n, kind, default=defaults.get(n, inspect.Parameter.empty))
            for n in ("k" if discrete else "x", *shapes, *defaults)
        ]
        given = inspect.Signature(listed_arguments).bind(*arguments, **keywords).arguments
        x, *values = (array(value).astype(float) for value in given.values())
        named = {"loc": 0.0, "scale": 1.0, **dict(zip(list(given)[1:], values, strict=True))}
        shape_values = [named[shape] for shape in shapes]
        return _univariate(rules, discrete, method, x, shape_values, named["loc"], named["scale"])


def stand_in_for(value: Any) -> StandIn | None:
    """For a distribution of scipy.stats, frozen or not."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    if isinstance(value, kinds):
        return StandIn("loguniform" if value.name == "reciprocal" else value.name, value)
    if isinstance(getattr(value, "dist", None), kinds):
        return stand_in_for(value.dist)(*wrapped(value.args), **wrapped(value.kwds))  # type: ignore[misc]
    name, _, kind = type(value).__name__.rpartition("_")
    if kind == "gen":
        return StandIn(name, value)
    if kind == "frozen" and name in _MULTIVARIATE:
        frozen = [wrapped(getattr(value, member)) for member in _MULTIVARIATE[name][1]]
        return StandIn(name, getattr(stats, name), *frozen)
    return None
