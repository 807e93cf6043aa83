"""Rules for making arrays, and for moving their entries about."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...support.integers import arange
from . import gather
from .array import (
    RULES,
    Array,
    array,
    call,
    content_of,
    is_table,
    known,
    plain,
    rule,
    tensor,
    ufunc,
    wrapped,
)
from .cell import Known, Row, View, cast, dtype_of, selected
from .limits import Untraceable
from .tensor import SHORT, broadcast

_VIEWS = "reshape ravel transpose swapaxes moveaxis squeeze expand_dims flip fliplr flipud"
_COPIES = """roll tile repeat take delete diagonal broadcast_to rot90 resize take_along_axis
    matrix_transpose"""


def _selection(function: Any, arguments: Any, keywords: Any) -> Callable[[Any], Any]:
    arguments, keywords = plain((arguments, keywords), f"an argument of {function.__name__}")
    return lambda a: function(a, *arguments, **keywords)


def _view(function: Any, a: Any, /, *arguments: Any, **keywords: Any) -> Any:
    view = View(array(_asarray(a)).traced_cell, _selection(function, arguments, keywords))
    if function in (np.reshape, np.ravel):
        orders = [a for a in (*arguments, *keywords.values()) if isinstance(a, str)]
        if orders or view.parent is not view.root:  # Then NumPy may have to copy.
            if not np.may_share_memory(view.positions, view.root.positions):
                return Array(view.read())
    return Array(view) if view.shape else Array(view.read())[()]


def _copy(function: Any, a: Any, /, *arguments: Any, **keywords: Any) -> Any:
    return Array(selected(content_of(a), _selection(function, arguments, keywords)))


def _from_either(function: Any, first: Any, second: Any) -> Any:
    """A function that picks its entries from two arrays, given as a function of two."""
    first, second = array(first), array(second)
    numbers = [arange(a.size).reshape(a.shape) for a in (first, second)]
    where = function(numbers[0], numbers[1] + first.size)
    return np.concatenate([first.ravel(), second.ravel()])[where]


for _name in _VIEWS.split():
    rule(f"numpy.{_name}", always=True)(functools.partial(_view, getattr(np, _name)))
for _name in filter(np.__dict__.__contains__, _COPIES.split()):
    rule(f"numpy.{_name}")(functools.partial(_copy, getattr(np, _name)))
for _name in ("shape", "ndim"):
    rule(f"numpy.{_name}")(lambda a, name=_name: getattr(array(a), name))
for _name in ("atleast_1d", "atleast_2d", "atleast_3d"):
    rule(f"numpy.{_name}")(lambda a, *, name=_name: _view(getattr(np, name), a))
rule("numpy.isscalar")(lambda element: isinstance(element, Array) and not element.ndim)


@rule("numpy.size")
def _size(a: Any, axis: int | None = None) -> int:
    return array(a).size if axis is None else array(a).shape[axis]


@rule("ndarray.astype")
def _astype(a: Any, dtype: Any, **keywords: Any) -> Any:
    result = cast(content_of(a), _numeric(dtype))
    return wrapped(result.value, result.fixed) if isinstance(result, Known) else Array(result)


def _numeric(dtype: Any) -> Any:
    """Code that is written for tracing may ask for objects."""
    dtype = plain(dtype, "a type")
    return float if dtype is not None and np.dtype(dtype) == object else dtype


@rule("numpy.array", "numpy.copy", always=True)
def _array(a: Any, dtype: Any = None, *, ndmin: int = 0, **keywords: Any) -> Any:
    if (found := known(a)) is not None:
        return wrapped(np.array(found[0], _numeric(dtype), ndmin=ndmin), found[1])
    return _astype(Array(tensor(a).with_axes(max(ndmin, array(a).ndim))), dtype or array(a).dtype)


@rule("numpy.asarray", "numpy.asanyarray", "numpy.ascontiguousarray", always=True)
def _asarray(a: Any, dtype: Any = None, **keywords: Any) -> Any:
    ours = isinstance(a, Array) and not is_table(getattr(content_of(a), "value", None))
    return a if ours and _numeric(dtype) in (None, a.dtype) else _array(a, dtype)


def _filled(function: Any, shape: Any, *arguments: Any, dtype: Any = None, **keywords: Any) -> Any:
    dtype = _numeric(arguments[0] if arguments else dtype)
    return wrapped(function(plain(shape, "a shape"), dtype or float))


def _like(function: Any, a: Any, dtype: Any = None, *, shape: Any = None, **keywords: Any) -> Any:
    a = array(a)
    return _filled(function, a.shape if shape is None else shape, dtype=dtype or a.dtype)


for _name, _function in {"zeros": np.zeros, "empty": np.zeros, "ones": np.ones}.items():
    rule(f"numpy.{_name}", always=True)(functools.partial(_filled, _function))
    rule(f"numpy.{_name}_like", always=True)(functools.partial(_like, _function))


@rule("numpy.full")
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    fill_value = fill_value if dtype is None else _astype(fill_value, dtype)
    return Array(broadcast(tensor(fill_value), np.broadcast_shapes(plain(shape, "a shape"))))


@rule("numpy.full_like")
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    return call(np.full, array(a).shape, fill_value, dtype or array(a).dtype)


@rule("numpy.broadcast_arrays")
def _broadcast_arrays(*arrays: Any) -> tuple[Any, ...]:
    shape = np.broadcast_shapes(*(array(a).shape for a in arrays))
    return tuple(np.broadcast_to(array(a), shape) for a in arrays)


@rule("numpy.concatenate")
def _concatenate(arrays: Sequence[Any], axis: int | None = 0, **keywords: Any) -> Any:
    arrays = [array(a).ravel() if axis is None else a for a in arrays]
    return Array(gather.joined([tensor(a) for a in arrays], axis or 0))


def whole_of(item: Any) -> Any:
    """The tensor that it is a row of, if a rolled loop has put it in a list."""
    cell = item.traced_cell if type(item) is Array else None
    return cell.whole if type(cell) is Row and not cell.version else None


def _stacked_rows(arrays: Sequence[Any]) -> Any:
    """Rows of one tensor are taken from it together, so that they stay a loop."""
    runs = [(whole, list(run)) for whole, run in itertools.groupby(arrays, whole_of)]
    return _concatenate(
        [
            Array(w)[np.array([a.traced_cell.index for a in run])] if w else array(run)
            for w, run in runs
        ]
    )


@rule("numpy.stack")
def _stack(arrays: Sequence[Any], axis: int = 0, **keywords: Any) -> Any:
    if isinstance(arrays, list | tuple) and len(arrays) > SHORT and any(map(whole_of, arrays)):
        return np.moveaxis(_stacked_rows(arrays), 0, axis)
    tensors = [tensor(a) for a in arrays]
    if len({t.shape for t in tensors}) != 1:
        raise ValueError("all input arrays must have the same shape")
    axes: list[int | None] = list(range(len(tensors[0].shape)))
    axes.insert(range(len(axes) + 1)[axis], None)
    return Array(gather.joined([t.permuted(axes) for t in tensors], axis))


@rule("numpy.hstack")
def _hstack(arrays: Sequence[Any]) -> Any:
    arrays = [np.atleast_1d(array(a)) for a in arrays]
    return _concatenate(arrays, min(1, arrays[0].ndim - 1))


@rule("numpy.vstack")
def _vstack(arrays: Sequence[Any]) -> Any:
    return _concatenate([np.atleast_2d(array(a)) for a in arrays])


@rule("numpy.column_stack")
def _column_stack(arrays: Sequence[Any]) -> Any:
    return _concatenate([a.reshape(-1, 1) if a.ndim < 2 else a for a in map(array, arrays)], 1)


@rule("numpy.append")
def _append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return _concatenate([arr, values], axis)


@rule("numpy.insert")
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    return _from_either(lambda a, b: np.insert(a, plain(obj, "an index"), b, axis), arr, values)


@rule("numpy.pad")
def _pad(a: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Any:
    if mode == "constant":
        return _from_either(
            lambda a, b: np.pad(a, pad_width, constant_values=b), a, constant_values
        )
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise Untraceable(f"np.pad cannot pad coordinates by {mode!r}; use np.concatenate")
    return _copy(np.pad, a, pad_width, mode)


def _split(function: Any, a: Any, sections: Any, axis: int = 0) -> list[Any]:
    a = array(a)
    parts = function(arange(a.shape[axis]), plain(sections, "where to split"))
    spans = [slice(part[0], part[-1] + 1) if len(part) else slice(0) for part in parts]
    return [a[(*[slice(None)] * (axis % a.ndim), span)] for span in spans]


for _name in ("split", "array_split"):
    rule(f"numpy.{_name}")(functools.partial(_split, getattr(np, _name)))


@rule("numpy.diag")
def _diag(v: Any, k: int = 0) -> Any:
    v = array(v)
    if v.ndim != 1:
        return np.diagonal(v, k)
    if k:
        return _from_either(lambda a, b: np.diag(a - b, k) + b, v, 0.0)
    return np.where(np.eye(len(v), dtype=bool), v, 0.0)


def _triangle(function: Any, m: Any, k: int = 0) -> Any:
    return np.where(function(np.ones(array(m).shape[-2:], bool), k), array(m), 0.0)


rule("numpy.tril")(functools.partial(_triangle, np.tril))
rule("numpy.triu")(functools.partial(_triangle, np.triu))


@rule("numpy.diff")
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = np.moveaxis(array(a), axis, 0)
    ends = [[] if end is None else [array(end)] for end in (prepend, append)]
    before, after = (
        [np.moveaxis(e, axis, 0) if e.ndim else np.broadcast_to(e, (1, *a.shape[1:])) for e in end]
        for end in ends
    )
    a = np.concatenate([*before, a, *after]) if before or after else a
    for _ in range(n):
        a = a[1:] != a[:-1] if a.dtype == bool else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _assignment(function: Any, target: Any, *arguments: Any, **keywords: Any) -> None:
    """A function that writes its last argument into its first."""
    *how, values = arguments
    values, source = array(values), np.full(target.shape, -1)
    function(source, *plain(how, "a mask"), arange(values.size).reshape(values.shape), **keywords)
    target[source >= 0] = values.ravel()[source[source >= 0]]


for _name in ("fill_diagonal", "copyto", "put", "putmask", "place"):
    rule(f"numpy.{_name}", always=True)(functools.partial(_assignment, getattr(np, _name)))


def _summed_at(shape: tuple[int, ...], positions: Any, values: Any) -> Any:
    positions = np.asarray(positions)
    if (found := known(values)) is not None:
        sums = np.zeros(math.prod(shape))
        np.add.at(sums, positions, found[0])
        return Array(Known(sums.reshape(shape), found[1]))
    return Array(gather.summed_at(shape, positions, broadcast(tensor(values), positions.shape)))


def _at(sign: int, a: Any, indices: Any, b: Any) -> None:
    positions = arange(a.size).reshape(a.shape)[plain(indices, "an index")]
    a[...] = a + sign * _summed_at(a.shape, positions, b)


rule("add.at", always=True)(functools.partial(_at, 1))
rule("subtract.at", always=True)(functools.partial(_at, -1))


@rule("numpy.bincount")
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    x = plain(x, "what np.bincount counts")
    return _summed_at(np.bincount(x, minlength=minlength).shape, x, weights)


@rule("numpy.where")
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        raise Untraceable("np.where with one argument needs values; give it three")
    return ufunc("where", condition, *choices)


@rule("numpy.select")
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = call(np.where, condition, choice, default)
    return default


def _spread(arguments: tuple[Any, ...]) -> Any:
    """Methods take a shape as one argument or as several."""
    return arguments[0] if len(arguments) == 1 else arguments or None


def _tolist(a: Any) -> Any:
    return [item.tolist() if np.ndim(item) else item for item in a] if a.ndim else a


_MEMBERS: dict[str, Callable[..., Any]] = {
    "T": np.transpose,
    "real": lambda a: a,
    "flat": np.ravel,
    "dtype": lambda a: dtype_of(content_of(a)),
    "mT": lambda a: np.swapaxes(a, -1, -2),
    "view": lambda a: a[...],
    "compress": lambda a, condition, axis=None: np.take(a, np.flatnonzero(condition), axis),
    "conj": lambda a: a,
    "flatten": lambda a, *order: np.ravel(a, *order).copy(),
    "reshape": lambda a, *shape, **keywords: np.reshape(a, _spread(shape), **keywords),
    "transpose": lambda a, *axes: np.transpose(a, _spread(axes)),
    "fill": lambda a, value: operator.setitem(a, ..., value),
    "sort": lambda a, **keywords: operator.setitem(a, ..., np.sort(a, **keywords)),
    "item": lambda a, *index: a[index] if index else a.reshape(()),
    "tolist": _tolist,
    # What was computed from a table of pandas is an array, but may still be used as a table.
    "values": lambda a: a,
    "to_numpy": lambda a, dtype=None: a,
    "abs": abs,
    "pow": operator.pow,
}
RULES.update({f"ndarray.{name}": member for name, member in _MEMBERS.items()})
RULES["numpy.real"] = array
