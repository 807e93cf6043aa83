"""Buffers within the body of a Python loop that is traced once for all of its turns.

A real buffer is filled before any loop reads it, so it cannot hold what differs between turns. A
*local* one is never stored: a load from it is the expression that the entry would hold.
"""

import math
from collections.abc import Iterable

import numpy as np

from ...support.integers import arange
from .buffers import Term, data, load, scatter
from .indices import Index, Position, entry
from .nodes import Node, NotRollable, varies_by_turn
from .numbers import numbers
from .substitute import reindexed
from .values import ZERO, Value, apply, real, where


def _at(size: int, term: Term, position: Position) -> Value:
    """What one term adds at a position."""
    own, value = term
    if not isinstance(own, Index):
        return where(apply("eq", real(position), own), value, 0)
    shape = [loop.turns for loop in own.loops]
    sources = np.full(size, -1, dtype=np.int64)
    sources[np.broadcast_to(numbers(own, own.loops), shape).ravel()] = arange(math.prod(shape))
    if np.count_nonzero(sources >= 0) < math.prod(shape):
        raise NotRollable("it adds a long array into repeated positions")
    turns = np.unravel_index(np.maximum(sources, 0), shape)
    places = (entry(data(k.astype(np.int64), fixed=True), position) for k in turns)
    moved = reindexed(value, dict(zip(own.loops, places, strict=True)))
    return where(load(data(1.0 * (sources >= 0), fixed=True), position), moved, 0)


def held(size: int, terms: Iterable[Term], whole: bool = False) -> Node:
    """As `scatter`, but local if a value differs between turns."""
    terms = list(terms)
    if not any(varies_by_turn(value) for _, value in terms):
        return scatter(size, terms, whole)
    single: dict[Position, Value] = {}
    for own, value in terms:
        single[own] = single.get(own, ZERO) + value
    looped = [term for term in single.items() if isinstance(term[0], Index)]

    def loaded(position: Position) -> Value:
        if isinstance(position, Index):
            return sum((_at(size, term, position) for term in single.items()), ZERO)
        return sum((_at(size, term, position) for term in looped), single.get(position, ZERO))

    return Node("local", (), loaded)
