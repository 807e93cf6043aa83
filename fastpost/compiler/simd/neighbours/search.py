"""Makes the lists of a leaf's particles.

Their *candidates* are the particles within reach of the leaf's box. Those are put in the order of
their indices once, by a bitmap, and each particle then picks its neighbours from them in lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..bits import append_lanes, lowest_bit
from ..compiler import kernel, outlined
from ..lanes import fma, where
from ..memory import doubles_at, indices_at, integers_at
from ..views import view_at
from .records import (
    ENTRIES,
    GROUP,
    GROUPS,
    LEAF,
    LEAF_WORDS,
    LEAVES,
    LENGTHS,
    MOST_NEIGHBOURS,
    STARTS,
    discard,
    grown,
    lists_at,
)
from .tree import CENTRE, END, FIRST, HALF, along, nearest, node_at

_MARGIN = 1 + 1e-5  # On the squared reach, for the rounding of coordinates up to `FARTHEST`.
_lanes_at = view_at(GROUP, 1)


class _Work(NamedTuple):
    """One member's memory for a search. A field of type int is an address, but for `stride`."""

    near: int  # The candidates' positions relative to the leaf's centre, as [axis, candidate].
    stride: int  # The bytes of one such axis.
    saved: Any  # A copy of the first.
    found: int  # The candidates' slots.
    numbers: Any  # For each slot, its number among them, which may be that of an earlier leaf.
    picks: int  # The numbers of the neighbours of each particle of a group, in turn.
    ends: Any  # Where those of each start and end.
    marks: int  # The bitmap, which is all zeros between two uses.


@kernel
def _array_bytes(lists: Any) -> int:
    """Of a double for each particle, with room for a vector more."""
    return 8 * LEAF * (lists.leaf_count + 1)


@kernel
def work_bytes(lists: Any) -> int:
    return 10 * _array_bytes(lists)


@kernel
def _work_of(lists: Any, member: int) -> _Work:
    at, size = lists.work + member * work_bytes(lists), _array_bytes(lists)
    found, numbers, last = at + 4 * size, at + 4 * size + size // 2, at + 9 * size
    saved, ends = doubles_at(at + 3 * size), indices_at(last)
    return _Work(at, size, saved, found, indices_at(numbers), at + 5 * size, ends, last + 64)


def searcher(axes: int) -> Any:
    """The kernel `search(part, member, lists, exclusions)`."""

    @kernel
    def squared_gap(sides: Any, own: Any, other: Any) -> float:
        total = 0.0
        for a in range(axes):
            apart = nearest(own[CENTRE + a] - other[CENTRE + a], sides[a], sides[3 + a])
            total += max(abs(apart) - own[HALF + a] - other[HALF + a], 0.0) ** 2
        return total

    @kernel
    def gather(lists: Any, own: Any, reach2: float, found: int) -> int:
        """Write the candidates' slots to `found`, and give their number."""
        sides, count, n = doubles_at(lists.sides), 0, 1
        while n:
            node = node_at(lists, n)
            if node[FIRST] < node[END] and squared_gap(sides, own, node) <= reach2:
                if not n >> lists.depth:
                    n *= 2
                    continue
                for slot in range(LEAF * int(node[FIRST]), LEAF * int(node[END]), GROUP):
                    total: Any = 0.0
                    for a in range(axes):
                        apart = _lanes_at(along(lists, a) + 8 * slot, 0)[0] - own[CENTRE + a]
                        gap = abs(nearest(apart, sides[a], sides[3 + a])) - own[HALF + a]
                        gap = where(gap < 0.0, 0.0, gap)
                        total = fma(gap, gap, total)
                    count += append_lanes(found + 4 * count, slot, total <= reach2)
            n = (n >> lowest_bit(~n)) + 1  # The next sibling, of itself or of an ancestor.
            n *= n > 1
        return count

    @kernel
    def sort(lists: Any, found: Any, count: int, marks: int) -> None:
        """By the particles' indices. Each bit of `coarse` says that a word of `fine` is in use."""
        order, slots, fine = indices_at(lists.order), indices_at(lists.slots), integers_at(marks)
        coarse, k = integers_at(marks + 8 * (lists.count // 64 + 1)), 0
        for c in range(count):
            i = np.int64(order[found[c]])
            fine[i >> 6] |= 1 << (i & 63)
            coarse[i >> 12] |= 1 << (i >> 6 & 63)
        for top in range(lists.count // 4096 + 1):
            words, coarse[top] = coarse[top], 0
            while words:
                word = 64 * top + lowest_bit(words)
                bits, fine[word], words = fine[word], 0, words & words - 1
                while bits:
                    found[k] = slots[64 * word + lowest_bit(bits)]
                    bits, k = bits & bits - 1, k + 1

    @kernel
    def place(lists: Any, own: Any, work: _Work, count: int) -> bool:
        """Give the candidates their positions. Says if a pair's nearest image may be another."""
        sides, found, wraps = doubles_at(lists.sides), indices_at(work.found), False
        for a in range(axes):
            source, target = doubles_at(along(lists, a)), doubles_at(work.near + a * work.stride)
            centre, side, inverse = own[CENTRE + a], sides[a], sides[3 + a]
            for c in range(count):
                target[c] = nearest(source[found[c]] - centre, side, inverse)
            wraps |= 0 < side < 2 * _MARGIN * (own[HALF + a] + lists.reach)
        for c in range(count):
            work.numbers[found[c]], work.saved[c] = c, doubles_at(work.near)[c]
        _lanes_at(work.near + 8 * count, 0)[0] = math.nan
        return wraps

    @kernel
    def pick(lists: Any, work: _Work, count: int, own: int, wraps: bool, out: int) -> int:
        """Write the numbers of the candidates within reach of one, and give how many."""
        old, reach2, picked = doubles_at(lists.sides), _MARGIN * lists.reach**2, 0
        y, z = doubles_at(work.near + work.stride), doubles_at(work.near + 2 * work.stride)
        point, sides = (work.saved[own], y[own], z[own]), (old[0], old[1], old[2])
        inverses = old[3], old[4], old[5]
        for c in range(0, count, GROUP):
            total: Any = 0.0
            for a in range(axes):
                d = _lanes_at(work.near + a * work.stride + 8 * c, 0)[0] - point[a]
                d = nearest(d, sides[a], inverses[a]) if wraps else d
                total = fma(d, d, total)
            picked += append_lanes(out + 4 * picked, c, total <= reach2)
        return picked

    @kernel
    def neighbours(
        lists: Any, work: _Work, count: int, wraps: bool, exclusions: int, slot: int, out: int
    ) -> int:
        """The particle itself and its excluded partners are hidden from `pick` by a NaN."""
        x, found, slots = doubles_at(work.near), indices_at(work.found), indices_at(lists.slots)
        partners, i, own = (
            integers_at(exclusions),
            indices_at(lists.order)[slot],
            work.numbers[slot],
        )
        x[own] = math.nan
        for k in range(partners[STARTS + i], partners[STARTS + i + 1]):
            c = min(work.numbers[slots[partners[k]]], count)
            x[c] = math.nan if found[c] == slots[partners[k]] else x[c]
        if wraps:
            picked = pick(lists, work, count, own, True, out)
        else:
            picked = pick(lists, work, count, own, False, out)
        x[own] = work.saved[own]
        for k in range(partners[STARTS + i], partners[STARTS + i + 1]):
            c = min(work.numbers[slots[partners[k]]], count - 1)
            x[c] = work.saved[c]
        return picked

    @outlined
    def search(part: int, member: int, address: int, exclusions: int) -> None:
        lists = lists_at(address)
        work = _work_of(lists, member)
        for leaf in range(LEAVES * part, min(LEAVES * (part + 1), lists.leaf_count)):
            if lists.crowded:
                return
            own, words = _leaf_node(lists, leaf), integers_at(lists.leaves + 8 * LEAF_WORDS * leaf)
            count = gather(lists, own, _MARGIN * lists.reach**2, work.found)
            sort(lists, indices_at(work.found), count, work.marks)
            wraps, used = place(lists, own, work, count), 0
            for group in range(GROUPS):
                longest = 0
                for lane in range(GROUP):
                    slot, picked = LEAF * leaf + GROUP * group + lane, 0
                    if slot < lists.count:
                        out = work.picks + 4 * work.ends[lane]
                        picked = neighbours(lists, work, count, wraps, exclusions, slot, out)
                    work.ends[lane + 1], longest = work.ends[lane] + picked, max(longest, picked)
                if longest > MOST_NEIGHBOURS or not _has_room(words, used, GROUP * longest, group):
                    lists.crowded = 1
                    return
                _interleave(work, longest, LEAF * lists.leaf_count, words[ENTRIES] + 4 * used)
                words[LENGTHS + group], used = longest, used + GROUP * longest

    return search


@kernel
def _interleave(work: _Work, longest: int, padding: int, out: int) -> None:
    """From the picks of each lane in turn, to slots as [neighbour, lane]."""
    entries, picks, found = indices_at(out), indices_at(work.picks), indices_at(work.found)
    for lane in range(GROUP):
        first, picked = work.ends[lane], work.ends[lane + 1] - work.ends[lane]
        for k in range(picked):
            entries[GROUP * k + lane] = found[picks[first + k]]
        for k in range(picked, longest):
            entries[GROUP * k + lane] = padding


@kernel
def _leaf_node(lists: Any, leaf: int) -> Any:
    n = 1
    while not n >> lists.depth:
        n = 2 * n + (leaf >= node_at(lists, 2 * n)[END])
    return node_at(lists, n)


@kernel
def _has_room(words: Any, used: int, more: int, group: int) -> bool:
    """Grow a leaf's lists if this group's overflow, with room for its later groups too.

    A quarter more is spare, since buffers that grow again leave holes in the heap.
    """
    old = words[ENTRIES]
    if old and integers_at(old)[-1] >= 4 * (used + more):
        return True
    new = grown(np.int64(0), 4 * (used + more * (GROUPS - group)) * 5 // 4)
    if not new:
        return False
    for k in range(used):
        indices_at(new)[k] = indices_at(old)[k]
    discard(old)
    words[ENTRIES] = new
    return True
