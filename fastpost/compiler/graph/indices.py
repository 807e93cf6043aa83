"""Indices: integers that all lanes share, kept as a number plus multiples of simpler indices."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..simd.programs.statements import PAIR
from .nodes import Loop, Node, make


class Index(Node):
    __slots__ = ()

    def __add__(self, other: Position) -> Position:
        return combination(0, [(1, self), (1, other)])

    def __sub__(self, other: Position) -> Position:
        return combination(0, [(1, self), (-1, other)])

    def __rsub__(self, other: Position) -> Position:
        return combination(0, [(-1, self), (1, other)])

    def __mul__(self, factor: int) -> Position:
        return combination(0, [(factor, self)])

    def __mod__(self, modulus: int) -> Position:
        """For an index that is never negative."""
        return make(Index, "modulo", (self,), modulus, cost=0)

    __radd__, __rmul__ = __add__, __mul__


Position = Index | int
# Which of a program's turns this is. A Hessian with many columns takes a turn for each.
TURN = Index("turn")


def combination(offset: int, terms: Iterable[tuple[int, Position]]) -> Position:
    """offset + Σ factor × index. It is a plain integer if nothing in it varies."""
    factors: dict[Index, int] = {}
    for factor, index in terms:
        if not isinstance(index, Index):
            offset += factor * index
        elif index.op == "combination":
            offset += factor * index.detail[0]
            for inner, term in zip(index.detail[1], index.args, strict=True):
                factors[term] = factors.get(term, 0) + factor * inner
        else:
            factors[index] = factors.get(index, 0) + factor
    factors = {index: int(factor) for index, factor in factors.items() if factor}
    if not factors:
        return int(offset)
    if not offset and list(factors.values()) == [1]:
        return next(iter(factors))
    return make(
        Index, "combination", tuple(factors), (int(offset), tuple(factors.values())), cost=0
    )


def as_index(position: Position) -> Index:
    if isinstance(position, Index):
        return position
    return make(Index, "combination", (), (int(position), ()))


def as_position(index: Index) -> Position:
    return index.detail[0] if index.op == "combination" and not index.args else index


def counter(loop: Loop) -> Index:
    return make(Index, "counter", (), loop, loops=(*loop.within, loop), cost=0)


def length(loop: Loop) -> Position:
    return counter(loop.within[0]) * loop.slope + loop.base if loop.within else loop.turns


def entry(integers: Node, position: Position) -> Position:
    """An entry of a buffer of integer data."""
    if not isinstance(position, Index):
        return int(integers.detail[position])
    return make(Index, "entry", (integers, position), cost=0)


def pair(position: Position, count: int) -> tuple[Position, Position]:
    """The i < j < count of the pair at this position in the order of SciPy's `pdist`."""
    if not isinstance(position, Index):
        i, j = pairs_at(np.array(position, np.int64), count)
        return int(i), int(j)
    first, second = (make(Index, op, (position,), count, cost=0) for op in PAIR)
    return first, second


def pairs_at(positions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`pair` for an array. Counted from the end, row t has t + 1 pairs."""
    left = count * (count - 1) // 2 - 1 - positions
    t = ((np.sqrt(8.0 * left + 1) - 1) / 2).astype(np.int64)
    return count - 2 - t, count - 1 - left + t * (t + 1) // 2


def row_strides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[k + 1 :]) for k in range(len(shape)))


def flat(strides: Sequence[int], place: Sequence[Position]) -> Position:
    return combination(0, zip(strides, place, strict=True))
