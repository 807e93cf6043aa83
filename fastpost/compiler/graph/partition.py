"""Cuts a long loop into parts that threads can share, in phases whose parts write apart.

Every width and every number of threads takes the phases in the same order, so all add up alike.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.integers import arange
from ..simd.programs.statements import PAIR, Declare, For, Parts, length, statements, work
from .indices import Index
from .nodes import Loop, ordered
from .numbers import along, numbers

_PART_WORK = 2**16  # Statements of one part, which take a few microseconds.
_MOST_PARTS = 1024
_FEW = 32  # Each part gets a copy of a buffer of up to so many entries.
_MOST_LISTED = 2**24  # Positions of one term.
_LONGEST, _MOST_DECLARED = 2000, 128  # A part's statements, and the entries of its own buffers.


class Write(NamedTuple):
    """A loop puts values in this buffer, at a position for each turn of these loops."""

    buffer: int
    size: int
    mode: str
    position: Index
    loops: tuple[Loop, ...]


def _can_be_listed(write: Write) -> bool:
    known = all(node.op not in ("modulo", "turn", *PAIR) for node in ordered([write.position]))
    ragged = any(loop.within for loop in write.loops)
    return known and not ragged and _turns(write.position.loops) <= _MOST_LISTED


def _turns(loops: Sequence[Loop]) -> int:
    return math.prod(loop.turns for loop in loops)


def _conflicts(writes: list[Write], loop: Loop, size: int) -> np.ndarray:
    """The mask of the pairs of parts that write to one entry."""
    from scipy.sparse import csr_array

    count, touched = -(-loop.turns // size), dict[int, Any]()
    for write in writes:
        part = along(arange(loop.turns) // size, (loop,), write.loops)
        places = np.broadcast_arrays(part, numbers(write.position, write.loops))
        marks = np.ones(places[0].size, bool), [p.ravel() for p in places]
        own = csr_array(marks, shape=(count, write.size))
        touched[write.buffer] = touched[write.buffer] + own if write.buffer in touched else own
    return sum(((m @ m.T).toarray() for m in touched.values()), np.zeros((count, count), bool))


def parts_of(loop: For, writes: list[Write]) -> Parts | None:
    """None if the loop is short, or if few of its parts could run at once."""
    each = max(_PART_WORK // work(loop.body), loop.turns // _MOST_PARTS, 1)
    size = 1 << (each - 1).bit_length()
    declared = sum(s.size for s in statements(loop.body) if isinstance(s, Declare))
    simple = length(loop.body) <= _LONGEST and declared <= _MOST_DECLARED
    if loop.direction or loop.limit or loop.turns < 2 * size or not simple:
        return None
    if any(getattr(s, "op", "") in PAIR for s in loop.body):  # Those are taken row by row.
        return None
    copied = {w.buffer: w.mode for w in writes if w.size <= _FEW and w.mode != "set"}
    shared = [write for write in writes if write.buffer not in copied]
    if not all(map(_can_be_listed, shared)):
        return None
    phases: list[list[int]] = []
    for part, others in enumerate(_conflicts(shared, loop.counter, size)):  # type: ignore[arg-type]
        if (free := next((p for p in phases if not others[p].any()), None)) is None:
            phases.append(free := [])
        free.append(part)
    if 2 * len(phases) > sum(map(len, phases)):
        return None
    return Parts(size, tuple(map(tuple, phases)), tuple(copied.items()))
