"""The array that a traced function sees, and the one way by which all calls on it go.

A call on numbers that do not depend on x is simply made, so all of NumPy, SciPy and pandas work on
data, and are run once. Any other call needs a *rule*, which the other files here register.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import operator
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from ...support import checks
from ...support.units import refuse_other_units
from ..graph.values import Value, constant
from .cell import Cell, Content, Known, Turns, View, tensor_of
from .limits import TooLarge, Untraceable, spend
from .tensor import Shape, Tensor, elementwise
from .ufuncs import BITWISE, ON_BOOLEANS, TESTS, UFUNCS, keeps_booleans

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}
ALWAYS: set[str] = set()  # Rules that apply to known numbers too: they give views, or change one.
# While the body of a loop is traced for all turns at once, this sees each call first (loops/).
interceptor: ContextVar[Any] = ContextVar("interceptor", default=None)
_signature = functools.cache(inspect.signature)
_BY_ENTRY = 20_000  # Entries, up to which a function without a rule is run on single ones.
_TRIED = 40  # The longest axis on which a function is tried, to learn the type of its result.
_INSTEAD = {
    **dict.fromkeys(("argsort", "partition", "quantile", "percentile"), "np.sort"),
    **dict.fromkeys(("argmax", "argmin", "nonzero", "searchsorted"), "np.where and np.max"),
    **dict.fromkeys(("eig", "eigvals", "svd", "pinv", "lstsq", "qr"), "eigh, solve or cholesky"),
    **dict.fromkeys(("histogram", "digitize"), "a sum of comparisons"),
    **dict.fromkeys(("BSpline", "interp1d"), "np.interp or CubicSpline"),
}


def rule(*names: str, always: bool = False) -> Callable[[Rule], Rule]:
    """Register a rule for functions with these names, which are as `name_of` gives them.

    Where it does not take the arguments, or gives NotImplemented, NumPy is tried entry by entry.
    """

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        ALWAYS.update(names if always else ())
        return function

    return register


def intercepted(function: Any, arguments: Any, keywords: Any = None, by_entry: bool = False) -> Any:
    """The result of a call on the values of a rolled loop, or else NotImplemented."""
    if (body := interceptor.get()) is None:
        return NotImplemented
    return body.intercept(function, arguments, keywords or {}, by_entry)


def name_of(function: Any) -> str:
    """Such as "exp" for a ufunc, "add.reduce", "numpy.sum" or "scipy.linalg.solve"."""
    if isinstance(owner := getattr(function, "__self__", None), np.ufunc):
        return f"{owner.__name__}.{function.__name__}"
    if isinstance(function, np.ufunc):
        return function.__name__
    kind = type(function).__name__
    home = (getattr(function, "__module__", None) or "").split(".")[:2]
    return ".".join([*(p for p in home if p[:1] != "_"), getattr(function, "__name__", kind)])


def is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_sparse(value: Any) -> bool:
    return (sparse := sys.modules.get("scipy.sparse")) is not None and sparse.issparse(value)


def map_nested(function: Callable[[Any], Any], value: Any) -> Any:
    """The function of each item in nested lists, tuples and dicts."""
    if isinstance(value, list | tuple):
        items = [map_nested(function, item) for item in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    if type(value) is dict:
        return {key: map_nested(function, item) for key, item in value.items()}
    return function(value)


class _NoMember(Untraceable, AttributeError):
    pass


class _Symbolic(Exception):
    pass


def _numbers(value: Any, fixed: list[bool]) -> Any:
    if isinstance(value, Array):
        content = value.traced_cell.read()
        if isinstance(content, Tensor):
            raise _Symbolic
        fixed.append(content.fixed)
        return content.value
    if isinstance(value, np.ndarray) and value.dtype == object:
        if any(isinstance(item, Array) for item in value.flat):
            return np.array(map_nested(lambda item: _numbers(item, fixed), value.tolist()))
    return getattr(value, "stands_for", value) if callable(value) else value


def known(value: Any) -> tuple[Any, bool] | None:
    """The value with plain numbers for its arrays, and whether those are fixed; or None."""
    fixed: list[bool] = []
    try:
        return map_nested(lambda item: _numbers(item, fixed), value), all(fixed)
    except _Symbolic:
        return None


def plain(value: Any, what: str) -> Any:
    if (found := known(value)) is None:
        raise Untraceable(f"{what} depends on a coordinate; choose with np.where instead")
    return found[0]


def wrapped(value: Any, fixed: bool = True) -> Any:
    """Known numbers as a traced function should see them. Integers and constants stay plain."""

    def one(item: Any) -> Any:
        if isinstance(item, np.ndarray) and item.dtype.kind in "biuf" and not item.ndim:
            item = item[()]
        numeric = isinstance(item, np.ndarray) and item.dtype.kind in "biuf"
        if (
            numeric
            or is_table(item)
            or is_sparse(item)
            or (not fixed and isinstance(item, float | np.floating))
        ):
            return Array(Known(np.float64(item) if type(item) is float else item, fixed))
        return item

    return map_nested(one, value)


def content_of(value: Any) -> Content:
    if isinstance(value, Array):
        return value.traced_cell.read()
    if isinstance(value, float | int):
        return Known(np.asarray(value if abs(value) < 2**62 else float(value))[()], True)
    if (found := known(value)) is not None:
        refuse_other_units("an array that it uses", found[0])
        return Known(np.array(found[0]), found[1])
    items = value.tolist() if isinstance(value, np.ndarray) else value
    return content_of(RULES["numpy.stack"](items) if isinstance(items, list | tuple) else items)


def array(value: Any) -> Any:
    """As `np.asarray`, for anything that may hold arrays of ours."""
    return value if isinstance(value, Array) else Array(content_of(value))


def tensor(value: Any) -> Tensor:
    return tensor_of(content_of(value))


def each(function: Callable[..., Value], *operands: Any, boolean: bool = False) -> Any:
    """A function of values, applied to each entry."""
    return Array(elementwise(function, [tensor(operand) for operand in operands], boolean))


def _single(operand: Any) -> Value | None:
    """The value of one real number that needs no more thought."""
    if type(operand) in (float, int):
        return constant(operand)
    if type(operand) is Array and not operand.traced_cell.shape:
        source = tensor_of(operand.traced_cell.read())
        return None if source.boolean else source.items.item()
    return None


def ufunc(name: str, *operands: Any) -> Any:
    values = [*map(_single, operands)]
    # The usual case in a Python loop, so it is made quick.
    if None not in values and name not in BITWISE:
        spend(1)
        return Array(Tensor.of_items(UFUNCS[name](*values), name in TESTS))
    tensors = [tensor(operand) for operand in operands]
    booleans = all(t.boolean for t in tensors[name == "where" :])
    if name in BITWISE and not booleans:
        raise Untraceable("&, |, ^ and ~ can be applied to comparisons, but not to coordinates")
    name = ON_BOOLEANS.get(name, name) if booleans else name
    logical = name in TESTS or (booleans and (name == "where" or keeps_booleans(name)))
    return Array(elementwise(UFUNCS[name], tensors, logical))


def _by_entry(function: Any, arguments: Any, keywords: Any) -> Any:
    """A library's own code works on arrays of objects, if it only does arithmetic."""

    def objects(value: Any) -> Any:
        if not isinstance(value, Array):
            return value
        if value.size > _BY_ENTRY:
            raise TooLarge(f"on over {_BY_ENTRY:,} entries")
        return np.asarray(value)

    result = function(*map_nested(objects, arguments), **map_nested(objects, keywords))
    return map_nested(lambda r: array(r) if isinstance(r, np.ndarray) else r, result)


def unsupported(name: str, why: str = "") -> Untraceable:
    last = name.rpartition(".")[2]
    choices = sorted({other.rpartition(".")[2] for other in (*RULES, *UFUNCS)} - {last})
    nearest = None if why else _INSTEAD.get(last) or checks.closest(last, choices, 0.7)
    remedy = (
        f"the nearest that can is {nearest}" if nearest else "docs/potentials.md lists what can"
    )
    return Untraceable(f"{name} cannot be applied to coordinates{why}; {remedy}")


def _takes(function: Rule, arguments: Any, keywords: Any) -> bool:
    try:
        _signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def _gives_booleans(function: Any, arguments: Any, keywords: Any) -> bool:
    """Whether NumPy's result is boolean, as that of a product or a maximum of booleans is.

    NumPy itself is asked, with arrays of the same types that hold only ones.
    """
    operands: list[Any] = []
    map_nested(operands.append, (arguments, keywords))
    cells = (a.traced_cell for a in operands if isinstance(a, Array))
    contents = (cell.read() for cell in cells if cell.root.dtype == np.bool_)
    if not any(isinstance(content, Tensor) and content.boolean for content in contents):
        return False

    def blank(a: Any) -> Any:
        if not isinstance(a, Array | np.ndarray):
            return getattr(a, "stands_for", a) if callable(a) else a
        if (found := known(a)) is not None and max(a.shape, default=0) <= _TRIED:
            return found[0]
        return np.ones([min(n, _TRIED) for n in a.shape], a.dtype)

    try:
        result = function(*map_nested(blank, arguments), **map_nested(blank, keywords))
    except Exception:
        return False
    return bool(getattr(result, "dtype", None) == np.bool_)


def call(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    name, out = name_of(function), keywords.pop("out", None)
    if isinstance(function, np.ufunc) and len(arguments) == function.nin + 1:
        *arguments, out = arguments  # type: ignore[assignment]
    if out is not None:
        out = out[0] if isinstance(out, tuple) else out
        mask = keywords.pop("where", True) if isinstance(function, np.ufunc) else True
        result = call(function, *arguments, **keywords)
        result = result if mask is True else call(np.where, mask, result, out)
        if not isinstance(out, Array) and known(result) is None:
            return result  # `a += b` then gives the name a to the result.
        out[...] = result
        return out
    if (
        name not in ALWAYS
        and (found := intercepted(function, arguments, keywords)) is not NotImplemented
    ):
        return found
    if name not in ALWAYS and (found := known((arguments, keywords))) is not None:
        (arguments, keywords), fixed = found
        return wrapped(function(*arguments, **keywords), fixed)
    if name in UFUNCS and not keywords.keys() - {"dtype"}:
        return ufunc(name, *arguments)
    if name in RULES and _takes(RULES[name], arguments, keywords):
        if (result := RULES[name](*arguments, **keywords)) is not NotImplemented:
            counts = isinstance(result, Array) and result.dtype != np.bool_
            logical = counts and _gives_booleans(function, arguments, keywords)
            return result.astype(bool) if logical else result
    if name in ALWAYS and name.startswith("scipy") and (found := known((arguments, keywords))):
        with contextlib.suppress(Exception):  # It fails if its function depends on x.
            return wrapped(function(*found[0][0], **found[0][1]), False)
    why = " with these arguments" if name in RULES or name in UFUNCS else ""
    try:
        return _by_entry(function, arguments, keywords)
    except TooLarge as error:
        raise unsupported(name, f" {error}") from None
    except Exception:
        raise unsupported(name, why) from None


def _operator(name: str, swap: bool = False) -> Callable[..., Any]:
    function = getattr(np, name)
    symbol = getattr(operator, f"__{_DUNDERS[name]}__")

    def method(self: Array, *other: Any) -> Any:
        operands = (*other, self) if swap else (self, *other)
        if (found := intercepted(function, operands)) is not NotImplemented:
            return found
        if function.__name__ in UFUNCS and isinstance(self.traced_cell.read(), Tensor):
            return ufunc(function.__name__, *operands)
        if (found := known(operands)) is not None:  # As Python would, which matters to pandas.
            return wrapped(symbol(*found[0]), found[1])
        return call(function, *operands)

    return method


def _in_place(method: Callable[..., Any]) -> Callable[..., Any]:
    def update(self: Array, other: Any) -> Any:
        if not self.shape or is_table(getattr(self.traced_cell.read(), "value", None)):
            return method(self, other)
        self[...] = method(self, other)
        return self

    return update


_DUNDERS = {
    "add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "power": "pow",
    "remainder": "mod", "floor_divide": "floordiv", "matmul": "matmul", "bitwise_and": "and",
    "bitwise_or": "or", "left_shift": "lshift", "right_shift": "rshift", "bitwise_xor": "xor",
    "less": "lt", "less_equal": "le", "greater": "gt",
    "greater_equal": "ge", "equal": "eq", "not_equal": "ne", "negative": "neg", "positive": "pos",
    "absolute": "abs", "invert": "invert",
}  # fmt: skip
_METHODS = """sum prod mean var std min max all any cumsum cumprod dot clip round ravel squeeze
    swapaxes repeat take trace diagonal copy argmax argmin argsort nonzero"""
_PROPERTIES = ("T", "mT", "real", "flat", "dtype", "values")


def _is_basic(index: Any) -> bool:
    items = index if isinstance(index, tuple) else (index,)
    return all(i is None or i is ... or isinstance(i, slice | int | np.integer) for i in items)


class Array:
    """It has no member of its own but `traced_cell`, so that a table's columns are attributes."""

    __array_priority__, __pandas_priority__ = 1000, 5000

    def __init__(self, content: Content | Cell) -> None:
        self.traced_cell = content if isinstance(content, Cell) else Cell(content)

    @property
    def shape(self) -> Shape:
        return self.traced_cell.shape

    @shape.setter
    def shape(self, shape: Shape) -> None:
        self.traced_cell = self.reshape(shape).traced_cell

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return functools.reduce(operator.mul, self.shape, 1)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of a single number")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        table = self._table()
        iterator = map(self.__getitem__, range(len(self))) if table is None else iter(table)
        return RULES["ndarray.__iter__"](self, iterator, sys._getframe(1))

    def _table(self) -> Any:
        """What it holds, if that is not NumPy's: a table of pandas, or a sparse matrix."""
        value = getattr(self.traced_cell.root.content, "value", None)
        return value if is_table(value) or is_sparse(value) else None

    def __getitem__(self, index: Any) -> Any:
        if (found := intercepted(operator.getitem, (self, index))) is not NotImplemented:
            return found
        cell = self.traced_cell
        if self._table() is not None:
            return call(operator.getitem, self, index)
        if type(index) is int and self.ndim == 1 and not cell.root.patches:
            content = cell.read()  # The usual case in a Python loop, so it is made quick.
            if isinstance(content, Known):
                return wrapped(content.value[index], content.fixed)
            if not -len(self) <= index < len(self):
                raise IndexError(f"index {index} is out of bounds for size {len(self)}")
            return Array(Tensor.of_items(content.at([index % len(self)]), content.boolean))
        if known(index) is None and (by_pair := RULES.get("ndarray.by_pair")):
            if (found := by_pair(self, index)) is not NotImplemented:
                return found
        index = plain(index, "an index or a mask")
        select = operator.itemgetter(index)
        if _is_basic(index) and (view := View(cell, select)).shape:
            return Array(view)
        part = cell.part(select)
        return wrapped(part.value, part.fixed) if isinstance(part, Known) else Array(part)

    def __setitem__(self, index: Any, value: Any) -> None:
        is_mask = (
            known(index) is None and not isinstance(index, tuple) and array(index).dtype == bool
        )
        if is_mask and array(index).shape == self.shape and not array(value).shape:
            index, value = ..., call(np.where, index, value, self)
        if intercepted(operator.setitem, (self, index, value)) is not NotImplemented:
            return
        if self._table() is not None:
            table = self._table().copy()
            table[plain(index, "an index")] = plain(value, "a column of a table")
            self.traced_cell = Cell(Known(table, False))
        else:
            self.traced_cell.write(plain(index, "an index or a mask"), content_of(value))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "traced_cell":
            raise AttributeError(name)
        table = self._table()
        if name == "dot" and table is not None:
            return self.__matmul__
        if table is None:
            if name in _METHODS.split() or (name in UFUNCS and hasattr(np, name)):
                return functools.partial(call, getattr(np, name), self)
            if member := RULES.get(f"ndarray.{name}"):
                return member(self) if name in _PROPERTIES else functools.partial(member, self)
        content = self.traced_cell.read()
        if isinstance(content, Tensor):
            raise _NoMember(f"an array that depends on x has no `{name}` while it is traced")
        member = getattr(content.value, name)
        if callable(member) and not hasattr(member, "__getitem__"):
            return functools.partial(self._on_numbers, name)
        return wrapped(member, content.fixed)

    def _on_numbers(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        if (found := known((self, arguments, keywords))) is None:
            raise Untraceable(f"`{name}` cannot be given coordinates; use operators on arrays")
        (value, arguments, keywords), fixed = found
        return wrapped(getattr(value, name)(*arguments, **keywords), fixed)

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        function = function if method == "__call__" else getattr(function, method)
        return call(function, *inputs, **keywords)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        return call(function, *arguments, **keywords)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        content = self.traced_cell.read()
        if isinstance(content, Known):
            return np.array(content.value, dtype)
        entries = (Array(Tensor.of_items(v, content.boolean)) for v in content.written_out().flat)
        return np.fromiter(entries, object, self.size).reshape(self.shape)

    def __bool__(self) -> bool:
        if isinstance(content := self.traced_cell.read(), Turns):
            return bool(interceptor.get().decided(content.numbers != 0))
        if (found := known(self)) is None:
            raise Untraceable(
                "it branches on a coordinate; use fp.where(condition, a, b), "
                "or bounds= for where the density is 0"
            )
        return bool(found[0])

    def _number(self) -> Any:
        if isinstance(content := self.traced_cell.read(), Turns):
            return interceptor.get().decided(content.numbers)
        if (found := known(self)) is None:
            raise Untraceable("it needs a coordinate as a plain number")
        return found[0]

    def __float__(self) -> float:
        return float(self._number())

    def __format__(self, form: str) -> str:
        """A function may name a parameter's value in an error of its own."""
        return str(self) if (found := known(self)) is None else format(found[0], form)

    def __int__(self) -> int:
        return int(self._number())

    def __index__(self) -> int:
        return operator.index(self._number())

    def __hash__(self) -> int:
        return hash(self._number())

    def __round__(self, digits: int = 0) -> Any:
        return call(np.round, self, digits)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce__(self) -> Any:
        raise Untraceable("it pickles an array; use .copy()")

    def __contains__(self, item: Any) -> bool:
        return item in self._number()


for _k, (_name, _dunder) in enumerate(_DUNDERS.items()):
    setattr(Array, f"__{_dunder}__", _operator(_name))
    if _k <= list(_DUNDERS).index("bitwise_xor"):
        setattr(Array, f"__r{_dunder}__", _operator(_name, swap=True))
        setattr(Array, f"__i{_dunder}__", _in_place(_operator(_name)))
