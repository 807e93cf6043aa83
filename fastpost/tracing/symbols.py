"""Numbers that record what is done to them, so that ordinary Python and NumPy code can be traced.

Each wraps one scalar expression of CasADi (Andersson, Gillis, Horn, Rawlings and Diehl, 2019).
"""

from __future__ import annotations

import functools
import math
import operator
import types
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

_MAX_MATRIX = (12, 5)  # Rows, for solve and inv, and for det.


class Untraceable(TypeError):
    """The code asked for a coordinate's value, or used an operation that has no derivative here."""


class Budget:
    """Stops a trace that grows too long. Every symbol of one trace shares it."""

    def __init__(self, operations: int, strict: bool = False) -> None:
        self.limit = self.left = operations
        self.strict = strict  # Derivatives must be NaN wherever the value is.


def _choose(condition: Any, a: Any, b: Any) -> Any:
    return casadi.if_else(condition, a, b)


def _logaddexp(a: Any, b: Any) -> Any:
    return _choose(a > b, a, b) + casadi.log1p(casadi.exp(_choose(a > b, b - a, a - b)))


_BUILT_IN = """sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh
    exp expm1 log log1p sqrt floor ceil sign fabs fmin fmax fmod copysign erf"""
# By their NumPy names.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name.replace("arc", "a")) for name in _BUILT_IN.split()},
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul,
    "divide": operator.truediv, "power": operator.pow, "float_power": operator.pow,
    "negative": operator.neg, "positive": lambda a: a, "conjugate": lambda a: a,
    "absolute": casadi.fabs, "square": lambda a: a * a, "reciprocal": lambda a: 1 / a,
    "log2": lambda a: casadi.log(a) / math.log(2), "log10": lambda a: casadi.log(a) / math.log(10),
    "exp2": lambda a: casadi.exp(a * math.log(2)), "erfc": lambda a: 1 - casadi.erf(a),
    "cbrt": lambda a: casadi.sign(a) * casadi.fabs(a) ** (1 / 3),
    "hypot": lambda a, b: casadi.sqrt(a * a + b * b), "logaddexp": _logaddexp,
    "expit": lambda a: casadi.exp(-_logaddexp(casadi.SX(0), -a)),
    "rint": lambda a: casadi.floor(a + 0.5), "floor_divide": lambda a, b: casadi.floor(a / b),
    "remainder": lambda a, b: a - b * casadi.floor(a / b),
    "minimum": casadi.fmin, "maximum": casadi.fmax,
    "clip": lambda a, low, high: casadi.fmin(casadi.fmax(a, low), high), "where": _choose,
    "less": operator.lt, "less_equal": operator.le, "greater": operator.gt,
    "greater_equal": operator.ge, "equal": operator.eq, "not_equal": operator.ne,
    "logical_and": casadi.logic_and, "logical_or": casadi.logic_or, "logical_not": casadi.logic_not,
    "bitwise_and": casadi.logic_and, "bitwise_or": casadi.logic_or, "invert": casadi.logic_not,
}  # fmt: skip


# Beyond its domain log x is NaN, but 1/x is not, and a trajectory would carry on there.
_DOMAINS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("log", "log2", "log10"), lambda a: a >= 0),
    "log1p": lambda a: a >= -1,
    "arctanh": lambda a: casadi.fabs(a) <= 1,
}


def expression(value: Any) -> Any:
    return value.expression if isinstance(value, Symbol) else casadi.SX(float(value))


def apply(name: str, *operands: Any) -> Any:
    """One operation on symbols and numbers. It gives a number if there is no symbol."""
    symbol = next((v for v in operands if isinstance(v, Symbol)), None)
    if symbol is None:
        exact = getattr(np, name, None)
        return (
            exact(*operands)[()] if exact else float(OPERATIONS[name](*map(expression, operands)))
        )
    if name not in OPERATIONS:
        raise Untraceable(f"{name} has no derivative here")
    symbol.budget.left -= 1
    if symbol.budget.left < 0:
        raise Untraceable(f"it takes over {symbol.budget.limit:,} operations")
    arguments = list(map(expression, operands))
    if symbol.budget.strict and name in _DOMAINS:
        arguments[0] /= _DOMAINS[name](arguments[0])
    return Symbol(OPERATIONS[name](*arguments), symbol.budget)


def _plain(value: Any) -> Any:
    """Without the classes that NumPy would hand back to us. Mere numbers become floats again."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, Symbol):
        return np.array(value, dtype=object)
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def _wrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "Of":
        return value.astype(object, copy=False).view(Symbols) if value.ndim else value[()]
    return value


def _elementwise(name: str, arity: int, identity: Any = None) -> Any:
    return np.frompyfunc(functools.partial(apply, name), arity, 1, identity=identity)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, "fro") and np.ndim(x) > 1 and not isinstance(axis, int):
        raise Untraceable("of the matrix norms, only Frobenius's has a derivative here")
    x, order = _wrapped(np.asarray(x, dtype=object)), 2 if ord in (None, "fro") else ord
    if order == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    total = np.sum(x * x if order == 2 else abs(x) ** order, axis=axis, keepdims=keepdims)
    return np.sqrt(total) if order == 2 else total ** (1 / order)


def _linear_algebra(function: Any, arguments: Any, keywords: Any) -> Any:
    arrays, name = [np.asarray(a, dtype=object) for a in arguments], function.__name__
    symbol = next((v for a in arrays for v in a.flat if isinstance(v, Symbol)), None)
    if symbol is None:
        return _wrapped(
            function(*(a.astype(float) if a.ndim else a[()] for a in arrays), **keywords)
        )
    if name not in ("solve", "inv", "det") or len(arrays[0]) > _MAX_MATRIX[name == "det"]:
        raise Untraceable(f"np.linalg.{name} has no derivative here, at this size; precompute it")
    matrices = [
        casadi.blockcat([list(map(expression, row)) for row in a.reshape(len(a), -1)])
        for a in arrays
    ]
    result = casadi.densify(getattr(casadi, name)(*matrices))
    return symbols(casadi.vec(result.T), () if name == "det" else arrays[-1].shape, symbol.budget)


class _Dispatch:
    """NumPy's two protocols, for a symbol and for an array of them."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords = {k: _plain(v) for k, v in keywords.items() if k != "dtype"}
        if ufunc.signature is None:
            ufunc = _elementwise(ufunc.__name__, ufunc.nin, ufunc.identity)
        return _wrapped(getattr(ufunc, method)(*_plain(inputs), **keywords))

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.linalg.norm:
            return _norm(*_plain(arguments), **keywords)
        if function is np.where:
            return _wrapped(_elementwise("where", 3)(*_plain(arguments)))
        if function.__module__.startswith("numpy.linalg"):
            return _linear_algebra(function, _plain(arguments), keywords)
        arrays = [np.array(a, dtype=object).view(Symbols) if a is self else a for a in arguments]
        call = function._implementation
        return _wrapped(call(*(arrays if isinstance(self, Symbol) else arguments), **keywords))


class Symbols(_Dispatch, np.ndarray):  # type: ignore[misc]
    """An array of symbols and numbers."""

    def astype(self, dtype: Any, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype).kind in "fO":
            return self.copy()
        return super().astype(dtype, *arguments, **keywords)


def _operator(name: str, swap: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *other: Any) -> Any:
        operands = (*other, self) if swap else (self, *other)
        if other and isinstance(other[0], np.ndarray):
            return getattr(np, name)(*operands)
        return apply(name, *operands)

    return method


class Symbol(_Dispatch):
    shape, ndim = (), 0

    def __init__(self, expression: Any, budget: Budget) -> None:
        self.expression, self.budget = expression, budget

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __mod__, __floordiv__ = _operator("remainder"), _operator("floor_divide")
    __neg__, __pos__, __abs__ = _operator("negative"), _operator("positive"), _operator("absolute")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __invert__, conjugate = _operator("logical_not"), _operator("positive")

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a coordinate or parameter; use fp.where(condition, a, b)")

    def __float__(self) -> float:
        raise Untraceable("it needs a coordinate or parameter as a plain number")


def symbols(vector: Any, shape: tuple[int, ...], budget: Budget) -> Any:
    items = np.empty(vector.numel(), dtype=object)
    for i, element in enumerate(casadi.vertsplit(vector) if len(items) else ()):
        items[i] = Symbol(element, budget)
    items.flags.writeable = False
    return _wrapped(items.reshape(shape))


def _creator(function: Callable[..., Any]) -> Callable[..., Any]:
    """Its arrays of floats can take symbols."""

    def create(*arguments: Any, dtype: Any = None, **keywords: Any) -> Any:
        if dtype is not None and np.dtype(dtype).kind not in "fO":
            return function(*arguments, dtype=dtype, **keywords)
        result = function(*arguments, **keywords)
        return _wrapped(result.astype(float) if dtype and result.dtype != object else result)

    return create


def _extreme(name: str, builtin: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(*values: Any, **keywords: Any) -> Any:
        items = list(values if len(values) > 1 else values[0])
        if any(isinstance(item, Symbol) for item in items):
            if keywords.get("key") is not None:
                raise Untraceable("min and max with a key branch on a coordinate; use fp.where")
            return functools.reduce(functools.partial(apply, name), items)
        return builtin(items, **keywords)

    return extreme


def _mathematical(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*operands: Any) -> Any:
        traced = any(isinstance(operand, Symbol) for operand in operands)
        if traced and name == "log" and len(operands) == 2:
            return apply(name, operands[0]) / apply(name, operands[1])
        return apply(name, *operands) if traced else function(*operands)

    return call


@functools.cache
def stand_ins() -> dict[int, Any]:
    """Versions that accept symbols, by the id of the module or function that they replace."""
    found: dict[int, Any] = {id(min): _extreme("fmin", min), id(max): _extreme("fmax", max)}
    for name in [*OPERATIONS.keys() - {"remainder"}]:
        spelling = "pow" if name == "power" else name.replace("arc", "a")
        if function := getattr(math, spelling, None):
            found[id(function)] = _mathematical(name, function)
    creators = "array asarray zeros ones empty full eye identity zeros_like ones_like empty_like"
    for name in creators.split():
        found[id(getattr(np, name))] = _creator(getattr(np, name))
    for module in (math, np):
        copy = found[id(module)] = types.ModuleType(module.__name__)
        vars(copy).update({k: found.get(id(v), v) for k, v in vars(module).items()})
    return found
