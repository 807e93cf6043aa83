"""A loop over all pairs i < j, taken apart into *rows*: the pairs that share their i.

Those that share their j are a *column*.
"""

import itertools
from typing import Any, NamedTuple

from ..vector import DOUBLE, INT64
from .statements import PAIR, Declare, For, Let, Put, Statement, statements

START = -1  # The name of position 0. Those of statements are never negative.


class Rows(NamedTuple):
    """The loop's statements, by when they are carried out.

    Attributes:
        size: The number of the things that are paired.
        position: The name of the loop's counter.
        before: What is the same for a whole row.
        body: The rest. What it would add to one place for a whole row, it adds to a sum of its own.
        after: Where those sums go. The `value` of each is the name of its sum.
    """

    size: int
    position: int
    before: list[Statement]
    body: list[Statement]
    after: list[Put]


def by_rows(loop: For) -> Rows | None:
    """None unless it goes through all the pairs of some count, and uses their members."""
    lets = [s for s in loop.body if isinstance(s, Let)]
    position = next((s.name for s in lets if (s.op, s.detail) == ("counter", loop.counter)), None)
    counts = (s.detail for s in lets if s.op in PAIR and s.args == (position,))
    count = next((n for n in counts if n * (n - 1) == 2 * loop.turns), None)
    if position is None or count is None or loop.limit or loop.direction:
        return None
    rows = Rows(count, position, [], [], [])
    varying = {s.name for s in statements(loop.body) if not isinstance(s, For | Put)}
    for s in loop.body:
        if isinstance(s, Let) and s.name != position:
            is_row = (s.op, s.args, s.detail) == (PAIR[0], (position,), count)
            if is_row or varying.isdisjoint(s.args):
                varying.remove(s.name)
                rows.before.append(s)
                continue
        elif isinstance(s, Put) and s.mode == "add" and varying.isdisjoint(s[:2]):
            rows.after.append(s._replace(value=START - 1 - len(rows.after)))
            s = Put(rows.after[-1].value, START, s.value, s.mode)
        rows.body.append(s)
    return rows


class Columns(NamedTuple):
    """What a loop keeps for each j, in buffers of its own, where neighbours lie side by side.

    Attributes:
        buffers: Those buffers.
        before: Fills those that the loop reads, for one j.
        body: The loop's body, which uses them.
        after: Adds the sums for one j to where they belong.
    """

    buffers: list[Declare]
    before: list[Statement]
    body: list[Statement]
    after: list[Statement]


def by_columns(rows: Rows, loads: bool) -> Columns:
    """What the body adds at a place that only j decides, and with `loads`, what it reads there."""
    others = {
        s.name for s in statements([*rows.before, *rows.body]) if not isinstance(s, For | Put)
    }
    others.update(put.value for put in rows.after)
    found, j = Columns([], [], [], []), None
    names = itertools.count(START - 1 - len(rows.after), -1)
    own: set[int] = set()
    for s in rows.body:
        if isinstance(s, Let):
            is_j = (s.op, s.args, s.detail) == (PAIR[1], (rows.position,), rows.size)
            if is_j or (not own.isdisjoint(s.args) and others.isdisjoint(s.args)):
                j = s.name if is_j else j
                others.remove(s.name)
                own.add(s.name)
                found.before.append(s)
                found.after.append(s)
                if loads and s.op == "load" and j is not None:
                    found.buffers.append(Declare(column := next(names), rows.size, None))
                    found.before.append(Put(column, j, s.name, "set"))
                    s = Let(s.name, "load", (column, j), None)
        elif isinstance(s, Put) and s.mode == "add" and s.position in own and j is not None:
            if s.buffer not in others:
                found.buffers.append(Declare(column := next(names), rows.size, 0.0))
                total = Let(next(names), "load", (column, j), None)
                found.after.extend([total, s._replace(value=total.name)])
                s = Put(column, j, s.value, s.mode)
        found.body.append(s)
    return found


def _triangle(builder: Any, t: Any) -> Any:
    return builder.lshr(builder.mul(t, builder.add(t, INT64(1))), INT64(1))


def row_start(builder: Any, i: Any, count: int) -> Any:
    """The position of the pair (i, i + 1)."""
    later = _triangle(builder, builder.sub(INT64(count - 1), i))
    return builder.sub(INT64(count * (count - 1) // 2), later)


def member(builder: Any, op: str, position: Any, count: int) -> Any:
    """The i or j at any position. Counted from the end, row t has t + 1 pairs."""
    left = builder.sub(INT64(count * (count - 1) // 2 - 1), position)
    square = builder.sitofp(builder.add(builder.mul(left, INT64(8)), INT64(1)), DOUBLE)
    root = builder.call(builder.module.declare_intrinsic("llvm.sqrt", [DOUBLE]), [square])
    t = builder.lshr(builder.sub(builder.fptosi(root, INT64), INT64(1)), INT64(1))
    if op == PAIR[0]:
        return builder.sub(INT64(count - 2), t)
    return builder.add(builder.sub(INT64(count - 1), left), _triangle(builder, t))
