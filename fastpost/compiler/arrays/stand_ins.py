"""What a traced copy of a function sees in place of libraries, data and a few built-ins.

The libraries themselves are never changed.
"""

import builtins
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph.nodes import ROUGH
from . import curves, dynamics, products, reductions, shapes, spectral  # noqa: F401  (For rules.)
from .array import Array, array, call, is_sparse, is_table, known, rule, tensor, ufunc, wrapped
from .limits import Untraceable
from .loops import iterables
from .loops.by_turn import numbers_of
from .loops.ragged import Ragged
from .loops.rolling import collected
from .ufuncs import UFUNCS

_LIBRARIES = ("numpy", "scipy", "math")


def _library_of(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, np.ufunc):
        return "numpy"
    name = getattr(value, "__module__", None)
    return name if isinstance(name, str) else ""


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__module, name)
        vars(self)[name] = found = _JOINERS.get(id(value)) or stand_in(value)
        return found


class _Function:
    def __init__(self, function: Any) -> None:
        self.stands_for = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        result = call(self.stands_for, *arguments, **keywords)
        return stand_in(result) if _library_of(type(result)).startswith("scipy") else result

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.stands_for, name)
        return _Function(member) if callable(member) else member


class _Joiner:
    """For `np.r_[a, b]` and `np.c_[a, b]`."""

    def __init__(self, original: Any, join: Any) -> None:
        self.original, self.join = original, join

    def __getitem__(self, items: Any) -> Any:
        if (found := known(items)) is not None:
            return wrapped(self.original[found[0]], found[1])
        items = items if isinstance(items, tuple) else (items,)
        return call(self.join, [np.r_[i] if isinstance(i, slice) else i for i in items])


_JOINERS = {id(np.r_): _Joiner(np.r_, np.hstack), id(np.c_): _Joiner(np.c_, np.column_stack)}


def _like(original: type, make: Callable[..., Any]) -> type:
    """A type whose call is `make`. It can still be a dtype, or be given to `isinstance`."""

    class Like(type):
        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, original)

        def __getattr__(cls, name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return getattr(original, name)

        __call__ = staticmethod(make)  # type: ignore[assignment]

    return Like(original.__name__, (), {"dtype": np.dtype(original), "stands_for": original})


def _to_float(original: type, value: Any = 0.0) -> Any:
    if not isinstance(value, Array):
        return original(value)
    return (value.reshape(()) if original is float else value).astype(float)


def _to_int(*arguments: Any, **keywords: Any) -> Any:
    if len(arguments) == 1 and numbers_of(arguments[0]) is not None:
        return arguments[0].reshape(()).astype(np.int64)
    return int(*arguments, **keywords)


def _range(*arguments: Any) -> Any:
    return iterables.counting(*arguments, frame=sys._getframe(1))


class _ArrayType(type):
    """For `np.ndarray.sum(x)` and the like."""

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, np.ndarray)

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        return wrapped(np.ndarray(*arguments, **keywords))

    def __getattr__(cls, name: str) -> Any:
        getattr(np.ndarray, name)
        return lambda a, *arguments, **keywords: getattr(a, name)(*arguments, **keywords)


def _is_rolled(items: list[Any]) -> bool:
    return any(map(shapes.whole_of, items))


def _extreme(name: str, skipping: str, builtin: Any) -> Any:
    def pair(a: Any, b: Any) -> Any:
        """Python keeps a NaN that comes first, and skips any later one."""
        first, second = (bool(tensor(v).items.flat[0].flags & ROUGH) for v in (a, b))
        if not second:
            return ufunc(name, a, b)
        found = ufunc(skipping, a, b)
        return ufunc("where", ufunc("isnan", a), a, found) if first else found

    def extreme(*values: Any, **keywords: Any) -> Any:
        if len(values) == 1 and isinstance(values[0], Array) and not keywords:
            return call(getattr(np, builtin.__name__), values[0], axis=0)
        items = collected(values if len(values) > 1 else values[0])
        if not keywords and (_is_rolled(items) or any(numbers_of(v) is not None for v in items)):
            return call(getattr(np, builtin.__name__), items, axis=0)
        if (found := known(items)) is not None:
            return wrapped(builtin(found[0], **keywords), found[1])
        if keywords.get("key") is not None:
            raise Untraceable("min and max with a key branch on a coordinate; use fp.where")
        return functools.reduce(pair, items)

    return extreme


def _sum(values: Any, /, start: Any = 0) -> Any:
    if isinstance(values, Ragged) or (isinstance(values, Array) and values.ndim):
        return start + np.sum(values, axis=0)
    items = collected(values)
    return start + np.sum(array(items), axis=0) if _is_rolled(items) else sum(items, start)


def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(value, Array):
        found = known(value)
        value = found[0] if found else np.empty(0) if value.ndim else value
    return isinstance(value, kinds)


def _import(name: str, *arguments: Any, **keywords: Any) -> Any:
    return stand_in(builtins.__import__(name, *arguments, **keywords))


_BUILT_IN = {
    id(min): _extreme("minimum", "fmin", min), id(max): _extreme("maximum", "fmax", max),
    id(sum): _sum,
    **{id(kind): _like(kind, functools.partial(_to_float, kind)) for kind in (float, np.float64)},
    id(int): _like(int, _to_int), id(range): _like(range, _range), id(zip): iterables.Zip,
    id(enumerate): iterables.Enumerate, id(reversed): iterables.backwards,
    id(builtins.__import__): _import, id(isinstance): _isinstance,
    id(np.ndarray): _ArrayType("ndarray", (), {"stands_for": np.ndarray}),
}  # fmt: skip

for _name in UFUNCS.keys() - {"remainder"}:  # math.remainder rounds to the nearest.
    _spelling = {"power": "pow", "gammaln": "lgamma"}.get(_name, _name.replace("arc", "a"))
    rule(f"math.{_spelling}")(functools.partial(ufunc, _name))
rule("math.log")(lambda a, *base: call(np.log, a) / (call(np.log, *base) if base else 1.0))
rule("math.hypot")(lambda *sides: np.linalg.norm(array(sides)))
rule("math.dist")(lambda p, q: np.linalg.norm(array(p) - array(q)))
rule("math.fsum")(_sum)
rule("math.prod")(lambda values, start=1: math.prod(values, start=start))


def stand_in(value: Any) -> Any:
    """The value itself, if it needs no stand-in."""
    if id(value) in _BUILT_IN:
        return _BUILT_IN[id(value)]
    if isinstance(value, np.ndarray) or is_table(value) or is_sparse(value):
        return wrapped(value)
    library = _library_of(value)
    if library.startswith("scipy.special"):
        from . import multivariate  # noqa: F401  (It has a rule, and loads scipy.special.)
    if library.partition(".")[0] not in _LIBRARIES or library.startswith("numpy.random"):
        return value
    if isinstance(value, types.ModuleType):
        return _Module(value)
    if library.startswith("scipy.stats") and not isinstance(value, type):
        from .stats import stand_in_for  # scipy.special loads only when it is needed.

        if (found := stand_in_for(value)) is not None:
            return found
    if library.startswith("scipy.interpolate"):
        if isinstance(value, sys.modules["scipy.interpolate"].PPoly):
            return curves.Piecewise(value)
    elif isinstance(value, type) or (library.startswith("numpy") and not _is_function(value)):
        return value
    return _Function(value) if callable(value) else value


def _is_function(value: Any) -> bool:
    return isinstance(
        value, np.ufunc | types.FunctionType | types.BuiltinFunctionType | type(np.sum)
    )
