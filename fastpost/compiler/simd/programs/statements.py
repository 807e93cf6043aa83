"""Programs: loops and statements, from a block of points to a block of values.

Numbers name the results of statements, and buffers. emit.py turns a program into LLVM code.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

# The operations that give i < j, from the place of that pair among all of `detail` things.
PAIR = "first", "second"


class Let(NamedTuple):
    """name = op(args). The operations are those of vmath.py and special.py, and emit.py's own."""

    name: int
    op: str
    args: tuple[int, ...]
    detail: Any


class Declare(NamedTuple):
    """A buffer of `size` lanes' values, which start as `fill` unless that is None."""

    name: int
    size: int
    fill: float | None


class Put(NamedTuple):
    """buffer[position] = value, if `mode` is "set". The other modes are "add" and "max"."""

    buffer: int
    position: int
    value: int
    mode: str


class Parts(NamedTuple):
    """How threads may share a loop.

    Attributes:
        size: The turns of a part.
        phases: The parts of each phase. Those of one phase write to different entries.
        copied: The small buffers of which each part has a copy, each with the mode of its puts.
    """

    size: int
    phases: tuple[tuple[int, ...], ...]
    copied: tuple[tuple[int, str], ...]


class For(NamedTuple):
    """A loop.

    Attributes:
        counter: What a `Let` with the operation "counter" knows it by.
        turns: How many it takes, at most.
        sums: The buffers that it sums into.
        limit: (counter, base, slope), if it takes base + slope × counter turns.
        direction: 1 or −1 if the turns must come in order, and 0 if any order will do.
        parts: How threads may share it, if they may.
    """

    counter: Hashable
    turns: int
    body: list[Statement]
    sums: tuple[int, ...]
    limit: tuple[Hashable, int, int] | None
    direction: int
    parts: Parts | None = None


class Iteration(NamedTuple):
    """The `detail` of the operation "iterate". Its statements read an "input" or a "state".

    Attributes:
        name: A digest of all the rest.
        before: Computes the `first` state, from the inputs.
        body: Computes the `following` state, and whether a lane `goes_on` after that.
        most: The steps after which the lanes that still go on get NaN.
        work: Roughly how many statements it carries out.
    """

    name: str
    before: list[Let]
    body: list[Let]
    first: tuple[int, ...]
    following: tuple[int, ...]
    goes_on: int
    most: int
    work: int


class NearSum(NamedTuple):
    """The `detail` of the operation "near", which fills its first operand (graph/near.py).

    Attributes:
        name: A digest of all the rest.
        particles: Their number.
        axes: The coordinates of each.
        in_box: Whether they are in a periodic box.
        columns: The other numbers of each. If it `is_ordered`, the last is the particle's index.
        is_ordered: Whether it matters which of a pair is the first. If not, each may take itself
            for that, and `to_second` is empty.
        body: Computes what a pair adds to the sums of its particles.
        bins: If not 0, pairs are counted in so many bins, by the one value of `to_first`.
        work: Roughly how many statements it carries out.
    """

    name: str
    particles: int
    axes: int
    in_box: bool
    columns: int
    is_ordered: bool
    body: list[Let]
    to_first: tuple[int, ...]
    to_second: tuple[int, ...]
    bins: int
    work: int


Statement = Let | Declare | Put | For


def statements(body: Sequence[Statement]) -> Iterator[Statement]:
    """Those within loops too."""
    for statement in body:
        yield statement
        if isinstance(statement, For):
            yield from statements(statement.body)


def read_by(statement: Statement) -> list[int]:
    """The names that it uses."""
    return [
        name
        for s in statements([statement])
        for name in (s.args if isinstance(s, Let) else s[:3] if isinstance(s, Put) else ())
    ]


def only_adds_to(loop: For, sums: Sequence[int]) -> bool:
    """Whether all that a turn of the loop leaves behind is one term for each of these sums."""
    every = list(statements(loop.body))
    own = {s.name for s in every if isinstance(s, Declare)}
    puts = [s for s in every if isinstance(s, Put) and s.buffer not in own]
    return sorted(s.buffer for s in puts) == sorted(sums) and all(s in loop.body for s in puts)


def length(body: Sequence[Statement]) -> int:
    return sum(1 for _ in statements(body))


def work(body: Sequence[Statement]) -> int:
    """How many statements are carried out."""
    loops = sum(s.turns * work(s.body) - 1 for s in body if isinstance(s, For))
    calls = sum(s.detail.work for s in body if isinstance(s, Let) and s.op in ("iterate", "near"))
    return len(body) + loops + calls


class Program(NamedTuple):
    """The body is carried out `turns` times, on one `out`."""

    out: Declare
    body: list[Statement]
    turns: int

    @property
    def memory(self) -> int:
        """The values that each lane stores."""
        return sum(s.size for s in statements(self.body) if isinstance(s, Declare))

    @property
    def near_sums(self) -> list[NearSum]:
        return [s.detail for s in self.body if isinstance(s, Let) and s.op == "near"]
