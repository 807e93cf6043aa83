"""What one turn of a loop hands to the next: the values of variables, and the items of lists."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ....support.integers import arange
from ...graph.buffers import load
from ...graph.memory import Memory, Resolution
from ...graph.nodes import NotRollable
from ..array import Array, array, content_of, is_table, tensor, wrapped
from ..cell import Content, Known, Row, Turns, dtype_of, tensor_of
from ..tensor import Shape, Tensor
from .body import Body, flags_of
from .by_turn import numbers_of


def _unknown(*_: Any) -> Any:
    raise NotRollable("a variable that changes its kind or shape is used in a later turn, or after")


class Unknown:
    """Stands for a variable that cannot be carried. That does no harm unless it is used."""

    __getattr__ = __bool__ = __iter__ = __len__ = __getitem__ = __call__ = __array__ = _unknown
    __eq__ = __ne__ = __float__ = __index__ = _unknown


class Indexable(list[Any]):
    """A list that takes an index which differs between turns."""

    def __getitem__(self, index: Any) -> Any:
        if numbers_of(index) is None or not all(map(is_numeric, self)):
            return super().__getitem__(index)
        return array(list(self))[index]


def is_numeric(value: Any) -> bool:
    if isinstance(value, Array):
        content = value.traced_cell.root
        plain = getattr(vars(content).get("content"), "value", None)
        return not is_table(plain) and getattr(content.dtype, "kind", "O") in "biuf"
    return isinstance(value, float | int | np.integer | np.floating | np.bool_)


def _contents(value: Any, found: list[Content]) -> Any:
    """Its form, to compare with others. The contents of its numbers are appended to `found`."""
    if is_numeric(value):
        found.append(content_of(value))
        return found[-1].shape
    if isinstance(value, list | tuple):
        return isinstance(value, list), [_contents(item, found) for item in value]
    if type(value) is dict:
        return {key: _contents(item, found) for key, item in value.items()}
    return object()


def _like(value: Any, items: Iterator[Any], listing: Callable[[Any], Any]) -> Any:
    """A value of the same form, with other numbers."""
    if is_numeric(value):
        return next(items)
    if type(value) is dict:
        return {key: _like(item, items, listing) for key, item in value.items()}
    made = listing if isinstance(value, list) else getattr(value, "_make", tuple)
    return made([_like(item, items, listing) for item in value])


def finished(resolution: Resolution, memory: Memory, shape: Shape, boolean: bool) -> Tensor:
    return Tensor.of_terms(shape, *resolution.terms(memory, math.prod(shape)), boolean)


class _Traced:
    """An array or a number that may depend on x."""

    def __init__(self, body: Body, first: Content) -> None:
        self.body, self.first, self.boolean = body, first, dtype_of(first) == np.bool_
        self.memory = body.memory(first)

    def begin_round(self) -> None:
        self.memory = self.body.memory(self.first)

    def given(self) -> Any:
        self._given = Tensor.of_buffer(self.memory.version(), self.first.shape, self.boolean)
        return Array(self._given)

    def take(self, content: Content) -> _Traced:
        if (dtype_of(content) == np.bool_) != self.boolean:
            raise NotRollable("a variable is a boolean in some turns, and a number in others")
        if content is not getattr(self, "_given", None):
            positions = arange(math.prod(content.shape)).reshape(content.shape)
            everywhere = np.broadcast_to(positions, (self.body.count, *content.shape))
            self.body.stored(self.memory.version(), everywhere, tensor_of(content))
        return self

    def end_round(self) -> _Traced:
        return self

    def last(self, resolution: Resolution) -> Any:
        return Array(finished(resolution, self.memory, self.first.shape, self.boolean))


class _Data:
    """One that has not depended on x so far. Each round guesses its value in every turn anew.

    The guesses are that it stays as it is, that it holds what the turn before computed from data,
    and that it is a counter. If none is borne out, it is traced.
    """

    memory = None

    def __init__(self, body: Body, first: Known) -> None:
        self.body, self.first, self.guesses = body, first, 0
        self.guess = np.broadcast_to(first.value, (body.count, *first.shape))
        self.begin_round()

    def begin_round(self) -> None:
        self.after, self.is_set = self.guess.copy(), np.zeros(self.body.count, dtype=bool)

    def given(self) -> Any:
        self._given = self.body.turns(self.guess)
        return Array(self._given)

    def take(self, content: Content) -> _Data | _Traced:
        if not isinstance(content, Known | Turns):
            self.body.is_settled = False
            return _Traced(self.body, self.first)
        if content is not getattr(self, "_given", None):
            active = self.body.active
            new = content.numbers[active] if isinstance(content, Turns) else content.value
            self.after = self.after.astype(np.result_type(self.after, new), copy=False)
            self.after[active], self.is_set[active] = new, True
        return self

    def end_round(self) -> _Data | _Traced:
        latest = np.maximum.accumulate(np.where(self.is_set, arange(self.body.count) + 1, 0))
        values = np.concatenate([[self.first.value], self.after])[np.append(0, latest)]
        self.final = values[-1]
        if np.array_equal(values[:-1], self.guess, equal_nan=True):
            return self
        self.body.is_settled, self.guesses = False, self.guesses + 1
        if self.guesses == 1:
            self.guess = values[:-1]
        elif self.guesses == 2 and self.after.dtype.kind == "i":
            changes = self.after - self.guess
            self.guess = self.first.value + np.cumsum(changes, axis=0) - changes
        else:
            return _Traced(self.body, self.first)
        return self

    def last(self, resolution: Resolution) -> Any:
        return wrapped(self.final, fixed=False)


class Variable:
    """One that the body assigns to. It may hold numbers, arrays, and tuples or lists of those."""

    def __init__(self, body: Body, first: Any) -> None:
        contents: list[Content] = []
        self.body, self.first, self.form = body, first, _contents(first, contents)
        self.is_known = self.form == _contents(first, [])
        self.parts = [
            _Data(body, c) if isinstance(c, Known) else _Traced(body, c) for c in contents
        ]
        self.parts *= self.is_known

    @property
    def memories(self) -> list[Memory]:
        return [part.memory for part in self.parts if part.memory]

    def begin_round(self) -> None:
        for part in self.parts:
            part.begin_round()

    def given(self) -> Any:
        if not self.is_known:
            return Unknown()
        return _like(self.first, (part.given() for part in self.parts), Indexable)

    def take(self, value: Any) -> None:
        """Its value at the end of a pass."""
        contents: list[Content] = []
        if self.is_known and _contents(value, contents) != self.form:
            self.is_known, self.parts, self.body.is_settled = False, [], False
        self.parts = [
            part.take(content) for part, content in zip(self.parts, contents, strict=False)
        ]

    def end_round(self) -> None:
        self.parts = [part.end_round() for part in self.parts]

    def last(self, resolution: Resolution) -> Any:
        if not self.is_known:
            return Unknown()
        return _like(self.first, (part.last(resolution) for part in self.parts), list)


class Series:
    """Stands for a list that the body appends to, or assigns to at a varying index."""

    def __init__(self, body: Body, items: list[Any]) -> None:
        self._body, self._items, self._first = body, items, list(items)
        self._start = content_of(self._first) if items else Known(np.zeros(0), True)
        self._shape = self._start.shape[1:] if items else None
        self._lengths = np.full(body.count, len(items))  # A guess, as each turn begins.
        self.begin_round()

    @property
    def memories(self) -> list[Memory]:
        return [self._memory]

    def begin_round(self) -> None:
        self._memory, self._added = self._body.memory(self._start), np.zeros_like(self._lengths)
        self._is_outside, self._is_boolean = (
            False,
            dtype_of(self._start) == np.bool_ or not self._first,
        )

    def given(self) -> Series:
        self._version, self._count = self._memory.version(), 0
        return self

    def _positions(self, index: Any) -> np.ndarray:
        if self._shape is None or (
            numbers_of(index) is None and not isinstance(index, numbers.Integral)
        ):
            raise NotRollable("a list that grows or changes is sliced, or is read while empty")
        k, length = numbers_of(index), self._lengths + self._count
        k = np.full(len(length), index) if k is None else k
        k = np.where(k < 0, k + length, k)
        self._is_outside |= bool(((k < 0) | (k >= length))[self._body.active].any())
        size = math.prod(self._shape)
        return np.add.outer(np.maximum(k, 0) * size, arange(size).reshape(self._shape))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) and type(index.start) is int and index.start < 0:
            return [self[k] for k in range(index.start, 0)[: index.stop : index.step]]
        version = self._version
        return Array(self._body.gathered(self._positions(index), lambda i: load(version, i)))

    def __setitem__(self, index: Any, value: Any) -> None:
        if not isinstance(value, Array | list | tuple | numbers.Real):
            raise NotRollable("a list that grows or changes holds other things than numbers")
        if (found := tensor(value)).shape != self._shape:
            raise NotRollable("the items of a list that grows or changes differ in shape")
        self._memory.flags |= flags_of(found)
        self._is_boolean &= found.boolean
        self._version = self._body.stored(self._version, self._positions(index), found)

    def append(self, value: Any) -> None:
        self._shape = array(value).shape if self._shape is None else self._shape
        self._count += 1
        self[-1] = value

    def extend(self, values: Any) -> None:
        for value in values:
            self.append(value)

    def __iadd__(self, values: Any) -> Series:
        self.extend(values)
        return self

    __len__ = __iter__ = __array__ = _unknown

    def take(self) -> None:
        """At the end of a pass. A comprehension appends to the list itself."""
        self.extend(self._items[len(self._first) :])
        self._items[:] = self._first
        self._added[self._body.active] = self._count

    def end_round(self) -> None:
        lengths = len(self._first) + np.cumsum(self._added) - self._added
        if not np.array_equal(lengths, self._lengths):
            self._lengths, self._body.is_settled = lengths, False
        elif self._is_outside and self._body.is_settled:
            raise NotRollable("an index is outside its list")

    def finish(self, resolution: Resolution) -> None:
        count = len(self._first) + int(self._added.sum())
        whole = finished(resolution, self._memory, (count, *(self._shape or ())), self._is_boolean)
        self._items[:] = [Array(Row(whole, k)) for k in range(count)]
