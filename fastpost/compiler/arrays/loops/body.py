"""The body of a loop while it is traced for all turns at once: its calls, branches and writes."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ....support.integers import arange
from ...graph.buffers import listed
from ...graph.indices import Index, Position
from ...graph.memory import Memory
from ...graph.nodes import EXTREME, STEEP, Node, NotRollable, turns_of_body
from ...graph.values import Value
from ..array import Array, content_of, is_table, known, tensor
from ..cell import Cell, Content, Known, Turns, cast, next_serial, tensor_of
from ..tensor import Tensor, broadcast, loops_for, places
from .by_turn import is_data, leaves_of, numbers_of, on_all_turns, positions_at, turn_by_turn
from .ragged import Ragged, on_ragged

MOST_PATHS = 16  # Ways through the body, as its branches on data decide them.


def flags_of(source: Tensor) -> int:
    """Those that later values are taken to have too."""
    return functools.reduce(operator.or_, (v.flags for v in source.items.flat), 0) & (
        EXTREME | STEEP
    )


class _Picked(Cell):
    """What an index that differs between turns picks. Writes go through to its `origin`."""

    def __init__(self, content: Content, origin: Cell, sources: np.ndarray) -> None:
        super().__init__(content)
        self.origin, self.sources = origin, sources


class Body:
    """A *pass* runs the body once, for the `active` turns: those that take the path of one turn.

    Attributes:
        arrays: The memory of each array from before the loop that the body writes to.
        is_settled: Whether the passes of this round have found nothing that calls for another.
    """

    def __init__(self, count: int) -> None:
        self.count, self.turn = count, turns_of_body(count)
        self.arrays: dict[Cell, Memory] = {}
        self.is_settled, self.active = True, np.ones(count, dtype=bool)
        self._example, self._first_cell = 0, next_serial()
        self._contents: dict[Cell, Content] = {}  # Of those arrays, before the loop.
        self._versions: dict[Cell, Node] = {}
        self._writes: list[tuple[Node, Any, Any]] = []  # Those of this pass.
        self._made: dict[Any, Any] = {}

    def begin_round(self) -> None:
        self.is_settled = True
        self.arrays = {cell: self.memory(old) for cell, old in self._contents.items()}

    def begin_pass(self, example: int) -> None:
        self._example, self.active = example, np.ones(self.count, dtype=bool)
        for cell, memory in self.arrays.items():
            self._show(cell, memory.version())

    @contextlib.contextmanager
    def as_before(self) -> Iterator[None]:
        """Within this, the arrays that the body writes to hold what they did before the loop."""
        for cell, content in self._contents.items():
            cell.replace(content)
        yield
        for cell, version in self._versions.items():
            self._show(cell, version)

    def memory(self, initial: Content) -> Memory:
        source = tensor_of(initial)
        flat = functools.cache(lambda: tensor(Array(source).reshape(-1)))
        return Memory(self.turn, lambda i: flat().at([i]), source.size, flags_of(source))

    def _show(self, cell: Cell, version: Node) -> None:
        self._versions[cell] = version
        cell.replace(Tensor.of_buffer(version, cell.shape, cell.dtype == np.bool_))

    def _once(self, numbers: np.ndarray, topic: Any, make: Callable[[], Any]) -> Any:
        """Equal numbers give the same nodes, so that paths share what they have in common."""
        digest = hashlib.blake2b(np.ascontiguousarray(numbers).data).digest()
        if (key := (digest, numbers.shape, numbers.dtype, topic)) not in self._made:
            self._made[key] = make()
        return self._made[key]

    def turns(self, numbers: np.ndarray) -> Turns:
        return self._once(numbers, None, lambda: Turns(numbers, self.turn))

    def _array(self, content: Content, lengths: np.ndarray | None) -> Any:
        return Array(content) if lengths is None else Ragged(Array(content), self.turns(lengths))

    def _position(self, integers: np.ndarray, place: Sequence[Position]) -> Position:
        """That which these integers [turn, ...] hold at a place."""
        part = integers[(slice(None), *(slice(None) if isinstance(i, Index) else i for i in place))]
        loops = (self.turn, *(i.detail for i in place if isinstance(i, Index)))
        return self._once(part, loops, lambda: listed(part, loops))

    def gathered(self, positions: np.ndarray, entry: Callable[[Position], Value]) -> Tensor:
        """Of the entries at these flat positions [turn, ...]."""
        shape = positions.shape[1:]
        return Tensor.build(
            shape, loops_for(shape), lambda at: entry(self._position(positions, at))
        )

    def stored(self, before: Node, positions: np.ndarray, value: Tensor) -> Node:
        """The version of a memory after a value has gone to these flat positions [turn, ...]."""
        rows = np.sort(positions.reshape(self.count, -1)[self.active])
        if (rows[:, 1:] == rows[:, :-1]).any():
            raise NotRollable("one assignment writes to the same entry twice")
        value = broadcast(value, positions.shape[1:])
        at = (self._position(positions, place) for place in places(value.shape, value.loops))
        terms = list(zip(at, value.items.flat, strict=True))
        self._writes.append((before, terms, tuple(sorted(filter(None, value.loops)))))
        return before.detail[0].written(*self._writes[-1], np.zeros_like(self.active))

    def end_pass(self) -> None:
        """Only now is it known which turns take this path, and so make its writes."""
        for before, terms, inner in self._writes:
            before.detail[0].written(before, terms, inner, self.active)
        self._writes.clear()

    def decided(self, numbers: np.ndarray) -> Any:
        """The value in this pass's turn, where Python needs one. Other turns leave the pass."""
        if numbers[0].size != 1:
            raise NotRollable("it needs a whole array of one turn's data as plain numbers")
        flat = numbers.reshape(self.count)
        if len(np.unique(flat[self.active])) > MOST_PATHS:
            raise NotRollable("it needs a plain number that differs from turn to turn")
        self.active = self.active & (
            (flat == flat[self._example]) | (arange(self.count) == self._example)
        )
        return numbers[self._example]

    def intercept(self, function: Any, arguments: Any, keywords: Any, by_entry: bool) -> Any:
        """The result of a call, or NotImplemented if nothing in it is special to the loop."""
        if function is operator.setitem:
            return self._write(*arguments)
        if function in (np.shape, np.ndim, np.size):
            return NotImplemented
        leaves = leaves_of((arguments, keywords))
        by_entry |= function is np.where or (
            isinstance(function, np.ufunc) and not function.signature
        )
        if any(isinstance(leaf, Ragged) for leaf in leaves):
            return on_ragged(function, arguments, keywords, self.active, by_entry)
        if all(numbers_of(leaf) is None for leaf in leaves):
            return NotImplemented
        if function is operator.getitem:
            return self._read(*arguments)
        if not is_data(leaves):
            return NotImplemented
        if by_entry:
            numbers, lengths = on_all_turns(function, arguments, keywords)
        else:
            numbers, lengths = turn_by_turn(function, arguments, keywords, self.active)
        return self._array(self.turns(numbers), lengths)

    def _read(self, source: Any, index: Any) -> Any:
        if known(leaves_of(index)) is not None:
            part = source.traced_cell.part(operator.itemgetter(known(index)[0]))  # type: ignore[index]
            return Array(part)
        if not is_data(index):
            return NotImplemented
        cell, content = source.traced_cell, content_of(source)
        if isinstance(content, Known) and is_table(content.value):
            numbers, lengths = turn_by_turn(operator.getitem, (source, index), {}, self.active)
            return self._array(self.turns(numbers), lengths)
        own, lengths = positions_at(arange(source.size).reshape(source.shape), index, self.active)
        if isinstance(content, Known):
            found: Content = self.turns(np.ravel(content.value)[own])
        elif isinstance(content, Turns):
            rows = arange(self.count).reshape(-1, *[1] * (own.ndim - 1))
            found = self.turns(content.numbers.reshape(self.count, -1)[rows, own])
        else:
            axes, shape = np.unravel_index(own, content.shape), own.shape[1:]
            found = Tensor.build(
                shape, loops_for(shape),
                lambda at: content.at([self._position(k, at) for k in axes]), content.boolean,
            )  # fmt: skip
        is_view = (
            lengths is None and own.ndim > 1 and all(np.ndim(v) == 0 for v in leaves_of(index))
        )
        return Array(_Picked(found, cell, own)) if is_view else self._array(found, lengths)

    def _write(self, target: Any, index: Any, value: Any) -> Any:
        cell = target.traced_cell
        root, is_fixed = cell.root, known(leaves_of(index)) is not None
        if is_fixed and root.serial >= self._first_cell and not isinstance(root, _Picked):
            return NotImplemented  # The array was made in this turn.
        if isinstance(value, Ragged) or not is_data(index):
            raise NotRollable("it assigns to a part of an array whose size is not fixed")
        own, lengths = positions_at(arange(target.size).reshape(cell.shape), index, self.active)
        if lengths is not None:
            raise NotRollable("it assigns to a part of an array whose size is not fixed")
        self._put(root, np.ravel(cell.positions)[own], cast(content_of(value), root.dtype))
        return NotImplemented if is_fixed and isinstance(root, _Picked) else None

    def _put(self, root: Cell, positions: np.ndarray, value: Content) -> None:
        if isinstance(root, _Picked):
            rows = arange(self.count).reshape(-1, *[1] * (positions.ndim - 1))
            outer = np.ravel(root.origin.positions)[
                root.sources.reshape(self.count, -1)[rows, positions]
            ]
            return self._put(root.origin.root, outer, value)
        if root.serial >= self._first_cell:
            raise NotRollable("an array that one turn makes is assigned to at a varying index")
        if root not in self.arrays:  # What this pass has read from it may be wrong.
            self._contents[root], self.is_settled = root.read(), False
            self.arrays[root] = self.memory(root.read())
            self._versions[root] = self.arrays[root].version()
        self._show(root, self.stored(self._versions[root], positions, tensor_of(value)))
