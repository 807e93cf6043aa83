"""Stands in for the distributions of scipy.stats, frozen or not, which would refuse our arrays."""

import functools
import inspect
import math
from typing import Any

import numpy as np

from ...support import checks
from ..graph.nodes import STEEP
from ..graph.stable import underflowing
from .array import array, call, intercepted, known, tensor, wrapped
from .distributions import (
    CONTINUOUS,
    DISCRETE,
    INF,
    QUANTILES,
    Distribution,
    always,
    exp,
    log,
    where,
    within,
)
from .limits import Untraceable
from .multivariate import MULTIVARIATE

_LOGS = {"pdf": "logpdf", "pmf": "logpmf", "cdf": "logcdf", "sf": "logsf"}
_INVERSES = "ppf", "isf"
# Below these, SciPy may give −inf, since it takes the log of a density or of 1 less a probability.
_UNDERFLOW = {"logpdf": -700, "logpmf": -700, "logcdf": -36, "logsf": -36}


def _may_be_infinite(z: Any) -> bool:
    """By an infinite datum or parameter, as an open end of a censored interval is."""
    return any(item.flags & STEEP for item in tensor(z).items.flat)


def _compared(z: Any, end: Any, relation: Any, loc: Any, scale: Any, x: Any) -> Any:
    """relation(z, end). At an end of 0 the scale is left out, so that data alone may decide."""
    if (found := known(end)) is not None:
        if np.all(np.isinf(found[0])) and not _may_be_infinite(z):
            return np.broadcast_to(relation(0, found[0]), np.shape(end))
        if np.all(abs(np.asarray(found[0])) <= math.ulp(0)):
            return call(relation, x - loc, end)
    return call(relation, z, end)


def _both(a: Any, b: Any) -> Any:
    return b if always(a) else a if always(b) else call(np.logical_and, a, b)


def _univariate(
    rules: Distribution,
    discrete: bool,
    asked: str,
    x: Any,
    shapes: list[Any],
    loc: Any,
    scale: Any,
) -> Any:
    z, method = (x - loc) / scale, _LOGS.get(asked, asked)
    low, high = rules.support(*shapes) if callable(rules.support) else rules.support

    def holds(relation: Any, end: Any) -> Any:
        return _compared(z, end, relation, loc, scale, x)

    nothing = call(np.minimum, z, -INF)  # The log of the chance 0, but NaN where z is.
    if method in ("logpdf", "logpmf"):
        inside = _both(holds(np.greater_equal, low), holds(np.less_equal, high))
        if _may_be_infinite(z):
            inside = _both(inside, call(np.isfinite, z))
        if discrete:
            inside = _both(inside, call(np.floor, z) == z)
        value = within(rules.log_density(z, *shapes), inside, nothing, z, *shapes) - log(scale)
    else:
        value = getattr(rules, method)(call(np.floor, z) if discrete else z, *shapes)
        if method == "logcdf":
            certain = holds(np.greater_equal, high)
            possible = holds(np.greater_equal if discrete else np.greater, low)
        else:
            certain = holds(np.less if discrete else np.less_equal, low)
            possible = holds(np.less, high)
        value = value if always(call(np.logical_not, certain)) else where(certain, 0.0, value)
        value = within(value, possible, nothing, z, *shapes)
        value = within(value, scale > 0, math.nan, scale)
    value = within(value, rules.valid(*shapes), math.nan, *shapes)
    if discrete and asked == "logcdf" and not always(call(np.logical_not, certain)):
        return where(certain, 0.0, value)  # As in SciPy, even if the shapes are not valid.
    return exp(value) if asked in _LOGS else value


def _quantile(name: str, method: str, chance: Any, shapes: list[Any], loc: Any, scale: Any) -> Any:
    rules, (p, q) = CONTINUOUS[name], (chance, 1 - chance)[:: 1 if method == "ppf" else -1]
    low, high = rules.support(*shapes) if callable(rules.support) else rules.support
    z = where(p == 0, low, where(q == 0, high, QUANTILES[name](p, q, *shapes)))
    value = within(loc + scale * z, (p >= 0) & (q >= 0), math.nan, chance)
    return within(
        within(value, scale > 0, math.nan, scale), rules.valid(*shapes), math.nan, *shapes
    )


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
        if self._name not in MULTIVARIATE and method in (*_LOGS, *_UNDERFLOW, *_INVERSES):
            member = getattr(StandIn(self._name, self._family), method)
            given = (*arguments, *frozen[0]), {**keywords, **frozen[1]}
            if (found := intercepted(member, *given, by_entry=True)) is not NotImplemented:
                return found
        if (found := known((arguments, keywords, frozen))) is not None:
            (arguments, keywords, frozen), fixed = found
            family = self._family(*frozen[0], **frozen[1]) if any(frozen) else self._family
            return wrapped(getattr(family, method)(*arguments, **keywords), fixed)
        value = self._formula(method, *arguments, **keywords)
        may_underflow = underflowing.get() and method in _UNDERFLOW
        return where(value < _UNDERFLOW[method], -INF, value) if may_underflow else value

    def _formula(self, asked: str, /, *arguments: Any, **keywords: Any) -> Any:
        name, discrete, method = self._name, self._name in DISCRETE, _LOGS.get(asked, asked)
        arguments, keywords = (*arguments, *self._frozen), {**keywords, **self._keywords}
        rules = CONTINUOUS.get(name) or DISCRETE.get(name)
        if rules is None and name not in MULTIVARIATE:
            nearest = checks.nearest(name, [*CONTINUOUS, *DISCRETE, *MULTIVARIATE])
            raise Untraceable(
                f"scipy.stats.{name} cannot be applied to coordinates. {nearest[:-1]}"
            )
        density = "logpmf" if hasattr(self._family, "logpmf") else "logpdf"
        offered = [density, *(("logcdf", "logsf") if rules and rules.logcdf else ())]
        inverses = _INVERSES if name in QUANTILES else ()
        if method not in (*offered, *inverses):
            listed = ", ".join([*(f"{m}, {m[3:]}" for m in offered), *inverses])
            raise Untraceable(f"of scipy.stats.{name}, only {listed} can be applied to coordinates")
        if rules is None:
            value = MULTIVARIATE[name][0](*arguments, **keywords)
            return exp(value) if asked in _LOGS else value
        shapes = (self._family.shapes or "").replace(",", " ").split()
        defaults = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        listed_arguments = [
            inspect.Parameter(n, kind, default=defaults.get(n, inspect.Parameter.empty))
            for n in ("q" if method in inverses else "k" if discrete else "x", *shapes, *defaults)
        ]
        given = inspect.Signature(listed_arguments).bind(*arguments, **keywords).arguments
        x, *values = (array(value).astype(float) for value in given.values())
        named = {"loc": 0.0, "scale": 1.0, **dict(zip(list(given)[1:], values, strict=True))}
        shape_values = [named[shape] for shape in shapes]
        if method in inverses:
            return _quantile(name, method, x, shape_values, named["loc"], named["scale"])
        return _univariate(rules, discrete, asked, x, shape_values, named["loc"], named["scale"])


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
    if kind == "frozen" and name in MULTIVARIATE:
        frozen = [wrapped(getattr(value, member)) for member in MULTIVARIATE[name][1]]
        return StandIn(name, getattr(stats, name), *frozen)
    return None
