"""A program for one trajectory, whose lanes take the rows of its loops.

Wider code takes a loop's rows in groups, side by side. Here a group is a vector. What its rows add
to one place they still add one after another, so the result is that of any width, bit for bit.
"""

from __future__ import annotations

import itertools
from collections import ChainMap, Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir

from ..compiler import register_width
from ..vector import INT64, Vector, joined, picked
from ..views import load
from .emit import POINTER, Scope
from .loops import Emitter
from .statements import For, Put, Statement, length

_LONGEST = 2000  # Statements, of a body that is worth a second copy.
_REGISTERS = 4  # Of a vector, to hide the latency.


class _Outside(NamedTuple):
    """A buffer from outside the loop, which has one lane."""

    pointer: Any


def _terms(index: Any) -> Counter[Any]:
    """An index or an address, as multiples of simpler ones. None stands for 1."""
    if isinstance(index, ir.Constant):
        return Counter({None: index.constant})
    op, operands = getattr(index, "opname", ""), [*getattr(index, "operands", ())]
    if op in ("add", "getelementptr"):
        found = _terms(operands[0])
        found.update(_terms(operands[1]))
        return found
    factor = getattr(operands[1], "constant", None) if op in ("mul", "udiv") else None
    if factor is not None and (op == "mul" or factor == 1):
        return Counter({term: factor * times for term, times in _terms(operands[0]).items()})
    return Counter({index: 1})


def _stride(indices: Sequence[Any]) -> int | None:
    """The distance from each to the next, if that is known, and is the same for all."""
    terms = [*map(_terms, indices)]
    steps = {b - a for a, b in itertools.pairwise([one.pop(None, 0) for one in terms])}
    return steps.pop() if len(steps) == 1 and all(one == terms[0] for one in terms) else None


class _Rows(Emitter):
    """Emits a loop's body once, with a lane for each of the scopes that `outer` would take.

    An index or an address that differs between lanes is a list.
    """

    def __init__(self, outer: Emitter, groups: list[list[Scope]]) -> None:
        vars(self).update(vars(outer))
        self.outer, self.scopes = outer, [scope for group in groups for scope in group]
        self.width, self.group = len(self.scopes), len(groups[0])
        self.each_once = False  # Whether no two statements change the same buffer.
        self.puts: list[tuple[Any, Any, Vector, str]] = []

    def emit(self, body: list[Statement]) -> None:
        targets = [s.buffer for s in body if isinstance(s, Put)]
        self.each_once = len(set(targets)) == len(targets)
        names: Any = {name: partial(self.from_outside, name) for name in self.scopes[0]}
        self.block(body, [ChainMap(names)])
        for first in range(0, self.width, self.group):
            for put in self.puts:
                self.put_outside(*put, slice(first, first + self.group))

    def from_outside(self, name: Any) -> Any:
        if any(scope[name] is not self.scopes[0][name] for scope in self.scopes):
            values = [scope[name]() for scope in self.scopes]
            if _stride(values) != 0:
                return values
        return self.widened(self.scopes[0][name]())

    def widened(self, value: Any) -> Any:
        if isinstance(value, Vector):
            return picked(value, [0] * self.width)
        return _Outside(value) if value.type == POINTER else value

    def each(self, value: Any) -> list[Any]:
        if isinstance(value, list):
            return value
        return [value.pointer if isinstance(value, _Outside) else value] * self.width

    def leaf(self, op: str, detail: Any) -> Any:
        return self.widened(self.outer.leaf(op, detail))

    def allocate(self, size: int) -> Any:
        return self.outer.allocate(size * self.width)

    def compute(self, op: str, args: list[Any], detail: Any) -> Any:
        if not any(isinstance(arg, list | _Outside) for arg in args):
            return super().compute(op, args, detail)
        each = [*zip(*map(self.each, args), strict=True)]
        if op == "load" and not isinstance(args[0], list):
            if (stride := _stride(self.each(args[1]))) == 0:
                return self.widened(self.outer.compute(op, [*each[0]], detail))
            if stride == 1:
                found = load(self.builder, self.address(*each[0]), INT64(0), self.width)
                if not isinstance(args[0], _Outside):
                    self.constant(found.value)
                return found
        parts = [self.outer.compute(op, [*lane], detail) for lane in each]
        return joined(parts) if isinstance(parts[0], Vector) else parts

    def is_at_hand(self, buffer: Any, position: Any) -> bool:
        return super().is_at_hand(buffer, position) and _stride(self.each(position)) in (0, 1)

    def address(self, buffer: Any, position: Any) -> Any:
        start = self.builder.inttoptr(buffer, POINTER) if buffer.type == INT64 else buffer
        return self.builder.gep(start, [position])

    def put(self, pointer: Any, position: Any, value: Vector, mode: str) -> None:
        if not isinstance(pointer, list | _Outside):
            super().put(pointer, position, value, mode)
        elif self.width == self.group or self.each_once:
            self.put_outside(pointer, position, value, mode, slice(None))
        else:  # Each group must have made all of its changes before the next.
            self.puts.append((pointer, position, value, mode))

    def put_outside(self, buffer: Any, at: Any, value: Vector, mode: str, lanes: slice) -> None:
        places = [*map(self.address, self.each(buffer)[lanes], self.each(at)[lanes])]
        numbers = range(self.width)[lanes]
        run = len(places)  # Of lanes whose places are neighbours.
        while run > 1 and any(
            _stride(places[k : k + run]) != 1 for k in range(0, len(places), run)
        ):
            run //= 2
        for k in range(0, len(places), run):
            self.outer.put(places[k], INT64(0), picked(value, numbers[k : k + run]), mode)


class OneLane(Emitter):
    def groups(
        self, body: list[Statement], count: Any, size: int, scopes: Callable[[Any], list[Scope]]
    ) -> None:
        """Several share a vector, if their changes can wait until the end of the body."""
        builder, done, lanes = self.builder, INT64(0), register_width()
        loops = any(isinstance(s, For) for s in body)
        if size > 1:
            most = 1 if loops else max(1, _REGISTERS * lanes // size)
            shares = [many for many in (8, 4, 2, 1) if many <= most]
        else:  # Rows that wider code takes one by one get only one more copy of the body.
            shares = [1] if loops or length(body) > _LONGEST else [lanes, 1]

        def emit(start: Any, many: int, turn: Any) -> None:
            first = builder.add(start, builder.mul(turn, INT64(many)))
            groups = [scopes(builder.add(first, INT64(k))) for k in range(many)]
            if many * size == 1:
                self.block(body, groups[0])
            else:
                _Rows(self, groups).emit(body)

        for many in shares:
            turns = builder.udiv(builder.sub(count, done), INT64(many))
            self.repeat(0, turns, partial(emit, done, many))
            done = builder.add(done, builder.mul(turns, INT64(many)))
