"""Buffers: x, data, and the few arrays that have to be computed ahead of their use.

A computed buffer starts as zeros, and each of its *terms* adds a value at a position, for every
turn of the position's loops. Its `args` are the terms' positions and values, in turns.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .indices import (
    Index,
    Position,
    as_index,
    as_position,
    combination,
    counter,
    entry,
    flat,
    row_strides,
)
from .nodes import ACTIVE, DATA, EXTREME, ROUGH, STEEP, Loop, Node, make
from .values import ZERO, Value, constant

Term = tuple[Position, Value]


class Extent(NamedTuple):
    """A computed buffer's `detail`. If it is `whole`, each entry gets exactly one term."""

    size: int
    whole: bool = False
    steps: Loop | None = None
    backward: bool = False


def coordinates(dim: int) -> Node:
    return Node("x", (), Extent(dim), ACTIVE)


def data(array: np.ndarray, fixed: bool) -> Node:
    """A flat array of float64 or int64. A `fixed` one does not change with the parameters."""
    rough = array.size and not np.isfinite([array.min(), array.max()]).all()
    return Node("constants" if fixed else "data", (), array, DATA | (ROUGH | STEEP) * bool(rough))


def listed(integers: Any, loops: Sequence[Loop]) -> Position:
    """These integers, with an axis for each loop: as a formula if they are evenly spaced."""
    integers = np.asarray(integers)
    for k in range(integers.ndim):
        first = integers[(*[slice(None)] * k, slice(1))]
        if not integers.strides[k] or (integers == first).all():
            integers = first
    counters = [counter(loop) for loop, n in zip(loops, integers.shape, strict=True) if n > 1]
    integers = integers.squeeze()
    start, strides = int(integers.flat[0]), row_strides(integers.shape)
    steps = [int(integers.flat[stride]) - start for stride in strides]
    if all((np.diff(integers, axis=k) == step).all() for k, step in enumerate(steps)):
        return combination(start, zip(steps, counters, strict=True))
    table = data(np.array(integers, np.int64, order="C").ravel(), fixed=True)
    return entry(table, flat(strides, counters))


def terms_of(buffer: Node) -> list[Term]:
    args = buffer.args[2:] if buffer.op == "recurrence" else buffer.args
    return list(zip(map(as_position, args[::2]), args[1::2], strict=True))


def _flat(terms: Iterable[Term]) -> tuple[Node, ...]:
    return tuple(node for position, value in terms for node in (as_index(position), value))


def scatter(size: int, terms: Iterable[Term], whole: bool = False) -> Node:
    """A buffer. No value may vary along a loop that its position does not."""
    merged: dict[Position, Value] = {}
    for position, value in terms:
        merged[position] = merged[position] + value if position in merged else value
    kept = [term for term in merged.items() if whole or term[1] is not ZERO]
    flags = 0 if whole else EXTREME
    return make(Node, "scatter", _flat(kept), Extent(size, whole), sets=flags, loops=())


def so_far(size: int, steps: Loop, flags: int = 0) -> Node:
    """Stands for a recurrence within its own terms."""
    return Node("so far", (), Extent(size), ACTIVE | ROUGH | flags, (steps,))


def recurrence(itself: Node, start: Node, terms: Iterable[Term], backward: bool = False) -> Node:
    """A buffer that begins as `start`, and gets its terms step by step.

    A step may load, from `itself`, only entries that neither it nor a later step adds to.
    """
    extent = Extent(itself.detail.size, False, itself.loops[0], backward)
    args = (itself, start, *_flat(term for term in terms if term[1] is not ZERO))
    return make(Node, "recurrence", args, extent, sets=EXTREME, loops=())


def load(buffer: Node, position: Position) -> Value:
    if buffer.op == "local":
        return buffer.detail(position)
    if buffer.op == "scatter" and not buffer.args:
        return ZERO
    if buffer.op == "constants" and not isinstance(position, Index):
        return constant(buffer.detail[position])
    return make(Value, "load", (buffer, as_index(position)), cost=0)


def lookup(table: Node, position: Value) -> Value:
    """The entry of some data at a position that differs between lanes. It has no derivative."""
    return make(Value, "lookup", (table, position), len(table.detail), clears=EXTREME)
