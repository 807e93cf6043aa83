"""From a program's loops to LLVM code: which rows go side by side, and in what order sums add."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

from llvmlite import ir

from ..vector import INT64, Vector
from ..views import load
from . import pairs
from .emit import Scope, StatementEmitter
from .statements import Declare, For, Statement, length, only_adds_to, statements
from .tape import given

# A long sum is the sum of its strands, and strand s has rows s, s + STRANDS and so on. That is the
# order in which a vector of rows adds. The strands of very many sums would spill.
_LONG_SUM, _STRANDS, _MAX_SUMS = 256, 8, 64
_ROW_STRANDS = 2  # Of a sum over a row of pairs. With 4, many trajectories lose 7%.
_TOGETHER = 4  # Rows that go through a loop's body side by side, and share its loads and stores.
_SHORT_BODY, _SHORT_PROGRAM = 400, 2000  # Statements, up to which that is worth the longer code.


class Emitter(StatementEmitter):
    def at_turn(self, loop: For, scopes: list[Scope], turn: Any) -> list[Scope]:
        """In a part of a loop, the turns are counted from that part's first."""
        if first := scopes[0].get((loop.counter, "first")):
            turn = self.builder.add(first(), turn)
        return [scope.new_child({loop.counter: given(turn)}) for scope in scopes]

    def turns_of(self, loop: For, scopes: list[Scope]) -> Any:
        return scopes[0].get((loop.counter, "turns"), lambda: INT64(loop.turns))()

    def loop(self, loop: For, scopes: list[Scope]) -> None:
        builder, stop = self.builder, self.turns_of(loop, scopes)
        self.depth += 1
        if loop.limit:
            counter, base, slope = loop.limit
            stop = self.compute("combination", [scopes[0][counter]()], (base, (slope,)))
        if by_rows := pairs.by_rows(loop):
            self.over_pairs(loop, by_rows, scopes)
        elif loop.sums and not any(isinstance(s, For) and s.limit for s in statements([loop])):
            self.summing(loop, scopes)
        elif loop.direction:
            last = INT64(loop.turns - 1)

            def turn(i: Any) -> None:
                k = builder.sub(last, i) if loop.direction < 0 else i
                self.block(loop.body, self.at_turn(loop, scopes, k))

            self.repeat(0, stop, turn)
        else:
            self.groups(loop.body, stop, 1, lambda k: self.at_turn(loop, scopes, k))
        self.depth -= 1

    def in_strand(self, space: Any, k: int, strands: int, strand: Any) -> Any:
        """Where sum k has this strand."""
        slot = self.builder.add(INT64(k * strands), strand)
        return self.builder.gep(space, [self.builder.mul(slot, INT64(self.width))])

    def strands_of(
        self, scope: Scope, sums: list[int], space: Any, strands: int, own: Any
    ) -> Scope:
        """The scope of a row, whose sums go to its `own` strand."""
        places = (given(self.in_strand(space, k, strands, own)) for k in range(len(sums)))
        return scope.new_child(dict(zip(sums, places, strict=True)))

    def add_up(self, space: Any, k: int, strands: int) -> Vector:
        first = self.in_strand(space, k, strands, INT64(0))
        return reduce(
            add, (load(self.builder, first, INT64(s), self.width) for s in range(strands))
        )

    def over_pairs(self, loop: For, rows: pairs.Rows, scopes: list[Scope]) -> None:
        """For each i, a loop over j. What goes to one place for all j or i is summed first."""
        builder, together, sums = self.builder, self.together(loop), [p.value for p in rows.after]
        columns = pairs.by_columns(rows, loads=self.width == 1)
        self.block(columns.buffers, scopes)
        strands = min(together, _ROW_STRANDS)
        declared = Declare(0, strands * len(sums), 0.0)
        spaces = [self.allocate(declared.size) for _ in scopes]

        def at(k: Any, **members: Any) -> dict[Any, Any]:
            known = {(op, (rows.position,), rows.size): given(v) for op, v in members.items()}
            return {loop.counter: given(k), pairs.START: given(INT64(0)), **known}

        def row(i: Any) -> None:
            start, beyond = pairs.row_start(builder, i, rows.size), builder.add(i, INT64(1))
            outer = [
                (scope.new_child(at(start, first=i)), self.fill(space, declared))
                for scope, space in zip(scopes, spaces, strict=True)
            ]
            self.block(rows.before, [scope for scope, _ in outer])

            def some(offset: Any, count: int) -> list[Scope]:
                first, j = builder.add(start, offset), builder.add(beyond, offset)
                return [
                    self.strands_of(scope, sums, space, strands, INT64(k % strands)).new_child(
                        at(builder.add(first, INT64(k)), second=builder.add(j, INT64(k)))
                    )
                    for k in range(count)
                    for scope, space in outer
                ]

            count = builder.sub(INT64(rows.size), beyond)
            whole, size = builder.udiv(count, INT64(together)), INT64(together)
            self.groups(
                columns.body, whole, together, lambda k: some(builder.mul(k, size), together)
            )
            if together > 1:
                rest = builder.mul(whole, size)
                self.repeat(rest, count, lambda k: self.block(columns.body, some(k, 1)))
            for scope, space in outer:
                for k, (buffer, position, _, mode) in enumerate(rows.after):
                    total = self.add_up(space, k, strands)
                    self.put(scope[buffer](), scope[position](), total, mode)

        def each_column(body: list[Statement]) -> None:
            def column(j: Any) -> None:
                self.block(body, [scope.new_child(at(INT64(0), second=j)) for scope in scopes])

            self.repeat(1, INT64(rows.size), column)

        each_column(columns.before)
        self.repeat(0, INT64(rows.size - 1), row)
        each_column(columns.after)

    def groups(
        self, body: list[Statement], count: Any, size: int, scopes: Callable[[Any], list[Scope]]
    ) -> None:
        """So many groups of `size` rows, one after another. Those of a group go side by side."""
        self.repeat(0, count, lambda k: self.block(body, scopes(k)))

    def together(self, loop: For) -> int:
        short = (
            self.length <= _SHORT_PROGRAM and self.depth == 1 and length(loop.body) <= _SHORT_BODY
        )
        return _TOGETHER if short else 1

    def summing(self, loop: For, scopes: list[Scope]) -> None:
        """A loop over rows. Those that are side by side share a strand, and its loads and stores.

        In one lane they are neighbours instead, unless that would change the order of a sum.
        """
        builder, sums = self.builder, [name for name in loop.sums if self.sizes[name] == 1]
        together, long = self.together(loop), loop.turns >= _LONG_SUM
        strands = _STRANDS if long else together if loop.turns >= together**2 else 1
        sums, strands = (sums, strands) if strands > 1 and 0 < len(sums) <= _MAX_SUMS else ([], 1)
        declared = Declare(0, strands * len(sums), 0.0)
        spaces = [self.fill(self.allocate(declared.size), declared) for _ in scopes]

        def row(turn: Any, strand: Any) -> list[Scope]:
            both = zip(scopes, spaces, strict=True)
            inner = [self.strands_of(scope, sums, space, strands, strand) for scope, space in both]
            return self.at_turn(loop, inner, turn)

        def in_one_strand(k: Any) -> list[Scope]:
            start = builder.mul(builder.udiv(k, INT64(strands)), INT64(strands * (together - 1)))
            first, strand = builder.add(start, k), builder.urem(k, INT64(strands))
            turns = (builder.add(first, INT64(n * strands)) for n in range(together))
            return [scope for turn in turns for scope in row(turn, strand)]

        def neighbours(k: Any) -> list[Scope]:
            first, each = builder.mul(k, INT64(strands)), map(INT64, range(strands))
            return [scope for strand in each for scope in row(builder.add(first, strand), strand)]

        def alone(turn: Any) -> None:
            self.block(loop.body, row(turn, builder.urem(turn, INT64(strands))))

        if self.width == 1 and together > 1 and only_adds_to(loop, sums):
            size, span, group = strands, strands, neighbours
        else:
            size, span, group = together, strands * together, in_one_strand
        if isinstance(stop := self.turns_of(loop, scopes), ir.Constant):
            whole = loop.turns // span * span
            count, rest = INT64(whole // size), INT64(whole) if whole < loop.turns else None
        else:
            rest = builder.sub(stop, builder.urem(stop, INT64(span)))
            count = builder.udiv(rest, INT64(size))
        self.groups(loop.body, count, size, group)
        if rest is not None:
            self.repeat(rest, stop, alone)
        for scope, space in zip(scopes, spaces, strict=True):
            for k, name in enumerate(sums):
                self.put(scope[name](), INT64(0), self.add_up(space, k, strands), "add")
