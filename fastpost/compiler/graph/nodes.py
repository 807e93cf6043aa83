"""The nodes of an expression, and the loops that they vary along.

A node is one number for each turn of its `loops`. Equal expressions are one node, so a value is
computed once however often it is written. There are three kinds:

- A *value* is a float in each lane (values.py).
- An *index* is an integer that all lanes share (indices.py).
- A *buffer* is an array in memory, which values are loaded from (buffers.py).
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

# What is known of a node. Each flag is inherited from its arguments, unless values.py says not.
ACTIVE = 1  # It depends on x.
PARAMETER = 2  # It depends on a parameter that may differ between lanes.
DATA = 4  # It depends on data.
ROUGH = 8  # It may be NaN or infinite.
EXTREME = 16  # It may be exactly 0, or infinite, over a whole region.
STEEP = 32  # It may be infinite where the result is finite, so in the chain rule 0 must beat it.

N = TypeVar("N", bound="Node")
_known: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()


class Loop(NamedTuple):
    """Loops nest in the order in which they sort: a recurrence's steps, and then longest first.

    Loops of one length are the same loop, and are fused, unless their `slot` differs. A loop
    `within` the steps of a recurrence has `base + slope * step` turns, and at most `turns`.
    """

    rank: int
    slot: int
    turns: int
    within: tuple[Loop, ...] = ()
    base: int = 0
    slope: int = 0

    @property
    def is_steps(self) -> bool:
        return self.rank == _STEPS


_STEPS, _TURNS = -(2**62), -(2**63)
_bodies = itertools.count()


class NotRollable(TypeError):
    """The body of a Python loop cannot be traced once for all of its turns, for this reason."""


def loop(turns: int, taken: Iterable[Loop | None] = ()) -> Loop:
    """The first loop of this length that is not taken."""
    slots = {other.slot for other in taken if other and other.turns == turns}
    return Loop(-turns, next(slot for slot in itertools.count() if slot not in slots), turns)


def steps(turns: int) -> Loop:
    return Loop(_STEPS, 0, turns)


def turns_of_body(turns: int) -> Loop:
    """That of a body which is being traced. None is left in the expression that comes of it."""
    return Loop(_TURNS, next(_bodies), turns)


def varies_by_turn(node: Node) -> bool:
    return bool(node.loops) and node.loops[0].rank == _TURNS


def nested(*groups: Iterable[Loop]) -> tuple[Loop, ...]:
    return tuple(sorted(set().union(*groups)))


class Node:
    """`op` applied to `args`. `cost` counts its operations in loops, as if none were shared."""

    __slots__ = ("__weakref__", "args", "cost", "detail", "flags", "loops", "op")

    def __init__(
        self, op: str, args: tuple[Any, ...] = (), detail: Any = None, flags: int = 0,
        loops: tuple[Loop, ...] = (), cost: int = 0,
    ) -> None:  # fmt: skip
        self.op, self.args, self.detail = op, args, detail
        self.flags, self.loops, self.cost = flags, loops, cost


def make(
    kind: type[N], op: str, args: tuple[Node, ...], detail: Any = None, *, sets: int = 0,
    clears: int = 0, loops: tuple[Loop, ...] | None = None, cost: int = 1,
) -> N:  # fmt: skip
    """The one node for this expression. By default it varies along the loops of its arguments."""
    key = (op, detail, *map(id, args))
    found = _known.get(key)
    if found is None:
        flags, varying = 0, ()
        for arg in args:
            flags |= arg.flags
            cost += arg.cost
            if arg.loops != varying and arg.loops:
                varying = nested(varying, arg.loops) if varying else arg.loops  # type: ignore[assignment]
        loops = varying if loops is None else loops
        flags = flags & ~clears | sets
        found = _known[key] = kind(op, args, detail, flags, loops, min(cost, 2**30) if loops else 0)
    return found


def ordered(roots: Iterable[Any], wanted: Callable[[Any], Any] = lambda node: True) -> list[Any]:
    """The wanted nodes that the roots reach through wanted ones, each after its arguments."""
    order: list[Any] = []
    seen, stack = set(), [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen and wanted(node):
                seen.add(node)
                stack.append((node, iter(node.args)))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]
