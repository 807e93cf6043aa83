"""Rules for sums and other reductions along axes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph.recurrences import accumulated
from ..graph.squares import summed
from ..graph.stable import log_of_sum, shift_for
from ..graph.values import Value, apply, largest, times
from .array import RULES, Array, array, call, each, plain, rule, tensor
from .limits import Untraceable
from .tensor import SHORT, Tensor, reduced
from .ufuncs import TESTS, UFUNCS


def _axes(a: Any, axis: Any) -> list[int]:
    every = range(a.ndim)
    return list(every) if axis is None else [every[k] for k in np.ravel(plain(axis, "an axis"))]


def _without(a: Any, axes: Sequence[int], keepdims: bool) -> Any:
    source = tensor(a)
    kept = [k for k in range(len(source.shape)) if keepdims or k not in axes]
    return Array(source.permuted(kept))


def _reduction(pair: str, over: Callable[..., Value], empty: float | None) -> Callable[..., Any]:
    def reduce(
        a: Any, axis: Any = None, dtype: Any = None, out: None = None, keepdims: bool = False,
        initial: Any = None, where: Any = True,
    ) -> Any:  # fmt: skip
        a, axes = array(a), _axes(array(a), axis)
        if where is not True:
            a = call(np.where, where, a, empty if initial is None or pair == "add" else initial)
        if not a.size:
            options = {} if initial is None else {"initial": plain(initial, "initial")}
            return getattr(np, pair).reduce(np.zeros(a.shape), axis, keepdims=keepdims, **options)
        result = _without(Array(reduced(tensor(a), axes, UFUNCS[pair], over)), axes, keepdims)
        return result if initial is None else getattr(np, pair)(result, initial)

    return reduce


def _smallest(value: Value, loops: Any) -> Value:
    return -largest(-value, loops)


_sum = rule("numpy.sum")(_reduction("add", summed, 0.0))
_max, _min = _reduction("maximum", largest, None), _reduction("minimum", _smallest, None)
for _name, _rule in (("max", _max), ("min", _min)):
    rule(f"numpy.{_name}", f"numpy.a{_name}")(
        lambda a, axis=None, out=None, keepdims=False, reduce=_rule, **keywords: reduce(
            a, axis, keepdims=keepdims, **keywords
        )
    )
rule("numpy.any")(lambda a, axis=None, **keywords: _sum(array(a) != 0, axis, **keywords) > 0)
rule("numpy.all")(lambda a, axis=None, **keywords: _sum(array(a) == 0, axis, **keywords) == 0)
rule("numpy.count_nonzero")(lambda a, axis=None, **keywords: _sum(array(a) != 0, axis, **keywords))
rule("numpy.ptp")(lambda a, axis=None: _max(a, axis) - _min(a, axis))


@rule("numpy.nansum")
def _nansum(a: Any, *arguments: Any, **keywords: Any) -> Any:
    return _sum(np.where(np.isnan(array(a)), 0.0, a), *arguments, **keywords)


def _accumulate(pair: str, a: Any, axis: int | None = None, dtype: Any = None) -> Any:
    a = array(a).ravel() if axis is None else np.moveaxis(array(a), axis, 0)
    logical = pair in TESTS
    a = (a != 0 if logical else a).astype(float)
    if len(a) <= SHORT:
        result = call(np.stack, list(itertools.accumulate(a, getattr(np, pair)))) if len(a) else a
    else:
        rows = tensor(a.reshape(len(a), -1))
        buffer = accumulated(lambda *place: rows.at(place), len(a), rows.shape[1], UFUNCS[pair])
        result = Array(Tensor.of_buffer(buffer, a.shape))
    return np.moveaxis(result != 0 if logical else result, 0, axis or 0)


rule("numpy.cumsum")(functools.partial(_accumulate, "add"))
rule("numpy.cumprod")(functools.partial(_accumulate, "multiply"))


@rule("numpy.prod")
def _prod(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    a, axes = array(a), _axes(array(a), axis)
    if not a.size:
        return np.prod(np.zeros(a.shape), axis, keepdims=keepdims)
    for k in axes:
        a = np.take(_accumulate("multiply", a, k), [-1], k)
    return _without(a, axes, keepdims)


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    """How many entries each value of a reduction takes in."""
    if where is True:
        return math.prod(a.shape[k] for k in _axes(a, axis))
    return call(np.sum, call(np.broadcast_to, where, a.shape), axis, keepdims=keepdims)


@rule("numpy.mean")
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, out: None = None, keepdims: bool = False, *,
    where: Any = True,
) -> Any:  # fmt: skip
    a = array(a)
    return _sum(a, axis, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


@rule("numpy.var")
def _var(
    a: Any, axis: Any = None, dtype: Any = None, out: None = None, ddof: Any = 0,
    keepdims: bool = False, *, where: Any = True, mean: Any = None, correction: Any = None,
) -> Any:  # fmt: skip
    a = array(a)
    mean = _mean(a, axis, keepdims=True, where=where) if mean is None else mean
    squares = _sum((a - mean) ** 2, axis, keepdims=keepdims, where=where)
    freedom = _count(a, axis, keepdims, where) - (ddof if correction is None else correction)
    return squares / call(np.maximum, freedom, 0)


@rule("numpy.std")
@functools.wraps(_var)
def _std(*arguments: Any, **keywords: Any) -> Any:
    return np.sqrt(_var(*arguments, **keywords))


@rule("numpy.average")
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = array(a), array(weights)
    if weights.shape != a.shape:
        a, axis = np.moveaxis(a, axis, -1), -1
    return np.sum(a * weights, axis) / np.sum(weights, axis)


@rule("numpy.trapezoid", "numpy.trapz", "scipy.integrate.trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(array(y), axis, -1)
    if x is not None:
        dx = np.diff(np.moveaxis(array(x), axis if array(x).ndim > 1 else 0, -1))
    return np.sum((y[..., 1:] + y[..., :-1]) * dx, axis=-1) / 2


@rule("numpy.gradient")
def _gradient(f: Any, spacing: Any = 1.0, *, axis: int | None = None) -> Any:
    f = array(f)
    if np.ndim(spacing):
        raise Untraceable("np.gradient needs even spacing, to be used on coordinates; use np.diff")
    if axis is None and f.ndim > 1:
        return tuple(_gradient(f, spacing, axis=k) for k in range(f.ndim))
    f = np.moveaxis(f, axis or 0, 0)
    slopes = np.concatenate([f[1:2] - f[:1], (f[2:] - f[:-2]) / 2, f[-1:] - f[-2:-1]])
    return np.moveaxis(slopes / spacing, 0, axis or 0)


def _shifted(a: Any, axis: Any) -> tuple[Any, Any]:
    shift = each(shift_for, _max(a, axis, keepdims=True))
    return a - shift, shift


def _log_of_sum(terms: Any, causes: Any, axis: Any) -> Any:
    return each(log_of_sum, *(_sum(a, axis, keepdims=True) for a in (terms, causes)))


@rule("scipy.special.logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = array(a)
    if b is not None:
        a, b = np.broadcast_arrays(a, array(b))
    axes = _axes(a, axis)
    if b is None and [a.shape[k] for k in axes] == [2]:  # One exponential will do.
        return _without(np.logaddexp(*np.split(a, 2, axes[0])), axes, keepdims)
    if b is None:
        shifted, shift = _shifted(a, axis)
        return _without(shift + _log_of_sum(np.exp(shifted), a, axis), axes, keepdims)
    # A term with the weight 0 must not set the shift, or all the others could underflow.
    shift = _shifted(np.where(b == 0, -math.inf, a), axis)[1]
    terms = each(times, b, np.exp(a - shift))
    return _without(shift + _log_of_sum(terms, a + b, axis), axes, keepdims)


@rule("scipy.special.log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    x, _ = _shifted(array(x), axis)
    return x - _log_of_sum(np.exp(x), x, axis)


@rule("scipy.special.softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    highest = each(functools.partial(apply, "fixed"), _max(x, axis, keepdims=True))
    powers = np.exp(array(x) - highest)
    return powers / _sum(powers, axis, keepdims=True)


@rule("numpy.linalg.norm", "scipy.linalg.norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = array(x)
    if ord not in (None, "fro") and len(_axes(x, axis)) > 1:
        raise Untraceable("of the matrix norms, only Frobenius's can be applied to coordinates")
    order = 2 if ord in (None, "fro") else ord
    if order == 0:
        return _sum(x != 0, axis, keepdims=keepdims)
    if abs(order) == math.inf:
        return (_max if order > 0 else _min)(abs(x), axis, keepdims=keepdims)
    powers = _sum(x * x if order == 2 else abs(x) ** order, axis, keepdims=keepdims)
    return np.sqrt(powers) if order == 2 else powers ** (1 / order)


def _outer(name: str, a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    return getattr(np, name)(a[(..., *[None] * b.ndim)], b)


def _skipping_nan(reduce: Callable[..., Any], neutral: float) -> Callable[..., Any]:
    def skipping(a: Any, axis: Any, keepdims: bool = False) -> Any:
        missing = np.isnan(array(a))
        found = reduce(np.where(missing, neutral, a), axis, keepdims=keepdims)
        return np.where(np.all(missing, axis, keepdims=keepdims), math.nan, found)

    return skipping


_REDUCTIONS = {
    "add": _sum, "multiply": _prod, "maximum": _max, "minimum": _min,
    "fmax": _skipping_nan(_max, -math.inf), "fmin": _skipping_nan(_min, math.inf),
    "logaddexp": _logsumexp, "logical_or": RULES["numpy.any"], "logical_and": RULES["numpy.all"],
}  # fmt: skip
for _name, _rule in _REDUCTIONS.items():
    rule(f"{_name}.reduce")(lambda a, axis=0, reduce=_rule, **keywords: reduce(a, axis, **keywords))
for _name in filter(lambda name: getattr(getattr(np, name, None), "nin", 0) == 2, UFUNCS):
    rule(f"{_name}.outer")(functools.partial(_outer, _name))
    rule(f"{_name}.accumulate")(lambda a, axis=0, name=_name: _accumulate(name, a, axis))
