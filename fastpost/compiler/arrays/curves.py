"""Rules for functions of one number that are not ufuncs: polynomials, tables, rounding."""

import functools
import math
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph.buffers import lookup
from ..graph.values import ZERO, Value, apply, where
from .array import array, call, each, known, plain, rule, ufunc
from .limits import Untraceable
from .tensor import Tensor


@rule("numpy.clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, keep in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        a = a if limit is None else call(keep, a, limit)
    return a


@rule("numpy.round", "numpy.around")
def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(array(a) * 10.0**decimals) / 10.0**decimals


@rule("numpy.sinc", "scipy.special.sinc")
def _sinc(x: Any) -> Any:
    z = math.pi * array(x)
    series = _polyval([(-1) ** k / math.factorial(2 * k + 1) for k in range(8)][::-1], z * z)
    return np.where(abs(z) < 0.5, series, np.sin(z) / z)


@rule("numpy.nan_to_num")
def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, largest = array(x), np.finfo(float).max
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return np.select([np.isnan(x), x == math.inf, x == -math.inf], [nan, *ends], x)


@rule("numpy.polyval")
def _polyval(p: Any, x: Any) -> Any:
    return functools.reduce(lambda value, c: value * x + c, array(p), 0.0 * array(x))


rule("numpy.polynomial.polyval")(lambda x, c: _polyval(array(c)[::-1], x))
rule("numpy.i0")(functools.partial(ufunc, "i0"))
rule("scipy.special.softplus")(lambda x: np.logaddexp(0.0, array(x)))


@rule("scipy.special.factorial")
def _factorial(n: Any) -> Any:
    return np.where(array(n) < 0, 0.0, ufunc("gamma", array(n) + 1))


@rule("scipy.special.comb")
def _comb(N: Any, k: Any, *, exact: bool = False, repetition: bool = False) -> Any:
    if exact:
        raise Untraceable("comb needs exact=False, to be used on coordinates")
    N, k = array(N).astype(float), array(k).astype(float)
    if repetition:
        return np.where((k == 0) & (N >= 0), 1.0, ufunc("binom", N + k - 1, k))
    return np.where((k <= N) & (N >= 0) & (k >= 0), ufunc("binom", N, k), 0.0)


@rule("scipy.special.polygamma")
def _polygamma(n: Any, x: Any) -> Any:
    if plain(n, "the order of polygamma") not in (0, 1):
        raise Untraceable("polygamma can be applied to coordinates only with order 0 or 1")
    return each(functools.partial(apply, f"polygamma{int(n)}"), x)


def _looked_up(table: Any, position: Any) -> Any:
    """table[position], where either may depend on x."""
    if (found := known(position)) is not None:
        return array(table)[np.asarray(found[0], dtype=np.int64)]
    if known(table) is None:
        return np.sum(np.where(position[..., None] == arange(len(table)), table, 0.0), axis=-1)
    buffer = Tensor.of_numbers(np.asarray(table, dtype=float), fixed=False).stored[0]
    return each(functools.partial(lookup, buffer), position)


def interval(knots: Any, x: Any) -> Any:
    """The i with knots[i] ≤ x < knots[i + 1], or the nearest. Each lane searches for its own."""
    last = len(knots) - 2
    if known((knots, x)) is not None:
        return np.clip(np.searchsorted(knots, x, "right") - 1, 0, last)
    if known(knots) is None:
        return np.sum(array(x)[..., None] >= array(knots)[1:-1], axis=-1)
    buffer = Tensor.of_numbers(np.asarray(knots, dtype=float), fixed=False).stored[0]

    def search(t: Value) -> Value:
        i = ZERO
        for bit in reversed(range(last.bit_length())):
            trial = apply("minimum", i + 2**bit, last)
            i = where(lookup(buffer, trial) <= t, trial, i)
        return i

    return each(search, x)


@rule("numpy.interp")
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = (array(a).astype(float) for a in (x, xp, fp))
    if period is not None:
        order = np.argsort(plain(xp, "with a period, xp") % period)
        around = np.concatenate([order[-1:], order, order[:1]])
        turns = np.concatenate([[-1], 0 * order, [1]])
        return _interp(x % period, xp[around] % period + period * turns, fp[around])
    i = interval(xp, x)
    slopes = np.diff(fp) / np.diff(xp)
    inside = _looked_up(fp, i) + _looked_up(slopes, i) * (x - _looked_up(xp, i))
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return call(np.select, [x < xp[0], x > xp[-1]], ends, inside)


class Piecewise:
    """Stands in for SciPy's piecewise polynomials, such as a `CubicSpline`.

    With `weights`, the curve has a column for each, and its value is their weighted sum.
    """

    def __init__(self, curve: Any, weights: Any = None) -> None:
        self.curve, self.weights = curve, weights

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        if known(x) is not None:
            values = call(self.curve, x, nu, extrapolate)
        else:
            values = self._at(array(x), self.curve.derivative(nu), extrapolate)
        return values if self.weights is None else values @ self.weights

    def _at(self, x: Any, curve: Any, extrapolate: Any) -> Any:
        knots, beyond = curve.x, curve.extrapolate if extrapolate is None else extrapolate
        if knots[0] > knots[-1] or curve.axis:
            raise Untraceable("a spline needs rising knots and axis=0, to be used on coordinates")
        if beyond == "periodic":
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        if not beyond:
            x = each(functools.partial(apply, "guard"), (x >= knots[0]) & (x <= knots[-1]), x)
        i = interval(knots, x)
        offset = x - _looked_up(knots, i)
        columns = [
            functools.reduce(lambda v, row: v * offset + _looked_up(row, i), column, 0.0 * offset)
            for column in np.moveaxis(curve.c.reshape(*curve.c.shape[:2], -1), -1, 0)
        ]
        return np.stack(columns, axis=-1).reshape(x.shape + curve.c.shape[2:])

    def derivative(self, nu: int = 1) -> "Piecewise":
        return Piecewise(self.curve.derivative(nu), self.weights)

    def antiderivative(self, nu: int = 1) -> "Piecewise":
        return Piecewise(self.curve.antiderivative(nu), self.weights)

    def __getattr__(self, name: str) -> Any:
        if self.weights is not None:
            raise Untraceable(f"a spline through coordinates has no `{name}` while it is traced")
        return getattr(self.curve, name)


@rule("scipy.interpolate.CubicSpline")
def _cubic_spline(x: Any, y: Any, **keywords: Any) -> Piecewise:
    """A spline is linear in the values that it goes through."""
    from scipy.interpolate import CubicSpline

    if not isinstance(keywords.get("bc_type", ""), str) or keywords.get("bc_type") == "periodic":
        raise Untraceable("a spline through coordinates needs a bc_type such as 'natural'")
    return Piecewise(
        CubicSpline(plain(x, "a spline's knots"), np.eye(len(y)), **keywords), array(y)
    )
