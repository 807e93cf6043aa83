"""The memory of a Python loop whose body was traced once, and what it holds after the last turn.

The body reads from *pending* buffers, and its writes are listed. All their positions are known, so
each read can be matched with the write that it sees. Writes that depend on themselves become a
recurrence, and those that only add to their memory become sums. Any other is a plain loop.
"""

from __future__ import annotations

import graphlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...support.integers import arange
from .buffers import Term, listed, load, recurrence, scatter, so_far
from .indices import Position, as_index, as_position, combination, counter, row_strides
from .nodes import ACTIVE, ROUGH, Loop, Node, NotRollable, loop, ordered, steps
from .numbers import numbers
from .squares import summed
from .substitute import rebuilt, reindexed
from .values import ZERO, Value, real, where

_MOST_EVENTS = 2**25  # Reads or writes of one memory, in all turns together.
_WRITTEN_OUT = 8  # Up to this many entries are copied one by one, and more by a loop.
_DEEPEST = 200  # A sum is searched this deep for the total that it adds to.


@dataclass(eq=False)
class Write:
    """In each `active` turn, and each turn of its `inner` loops, a value goes to a position."""

    before: Node  # The pending buffer that it changes.
    position: Position
    value: Value
    inner: tuple[Loop, ...]
    active: np.ndarray


@dataclass(eq=False)
class Memory:
    """`initial` gives each of its first `known` entries. `flags` are those that its values have."""

    turn: Loop
    initial: Callable[[Position], Value]
    known: int
    flags: int
    writes: list[Write] = field(default_factory=list)
    _versions: dict[tuple[object, ...], Node] = field(default_factory=dict)

    def version(self, key: tuple[object, ...] = (), writes: Sequence[Write] = ()) -> Node:
        """The buffer that holds it after these writes of a turn. By default, as the turn begins."""
        if key not in self._versions:
            flags = self.flags | ACTIVE | ROUGH
            self._versions[key] = Node("pending", (), (self, tuple(writes)), flags, (self.turn,))
        return self._versions[key]

    def written(
        self, before: Node, terms: Sequence[Term], inner: tuple[Loop, ...], active: np.ndarray
    ) -> Node:
        """The version after these terms. Paths through the body share the writes that they can."""
        key, earlier = (before, *terms), before.detail[1]
        if key not in self._versions:
            new = [Write(before, *term, inner, np.zeros_like(active)) for term in terms]
            self.writes += new
            self.version(key, [*earlier, *new])
        for write in self._versions[key].detail[1][len(earlier) :]:
            write.active |= active
        return self._versions[key]


class _Sources(NamedTuple):
    """For some entries: the number of the write that each holds, and which of its events that is.

    An *event* is a flat index among the turns of a write's loops. The write −1 is the initial
    content, whose events are its positions.
    """

    writes: np.ndarray
    events: np.ndarray


def _loads(values: Iterable[Value]) -> list[Value]:
    nodes = ordered(values, lambda node: isinstance(node, Value) and node.loops)
    return [node for node in nodes if node.op == "load" and node.args[0].op == "pending"]


def _replaced(value: Value, new: dict[Node, Node]) -> Value:
    """With the nodes that are in `new` replaced. Those above them are added to it."""
    for node in ordered([value], lambda n: isinstance(n, Value) and n.loops and n not in new):
        new[node] = rebuilt(node, [new.get(arg, arg) for arg in node.args])
    return new.get(value, value)  # type: ignore[return-value]


def _shape(loops: Sequence[Loop]) -> tuple[int, ...]:
    return tuple(one.turns for one in loops)


def _positions(position: Position, loops: tuple[Loop, ...]) -> np.ndarray:
    if math.prod(_shape(loops)) > _MOST_EVENTS:
        raise NotRollable(f"it reads or writes over {_MOST_EVENTS:,} entries in all")
    return np.broadcast_to(numbers(as_index(position), loops), _shape(loops))


def _last_before(keys: np.ndarray, wanted: np.ndarray, span: int) -> np.ndarray:
    """The index of the greatest key below each wanted one, in its own span of keys; or −1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    found = np.searchsorted(keys[order], wanted) - 1
    same = (found >= 0) & (keys[order[found]] // span == wanted // span)
    return np.where(same, order[found], -1)


def _without(value: Value, is_total: Callable[[Value], bool], depth: int = 0) -> Value | None:
    """value − total, if it is a sum that has the total as a term."""
    if is_total(value):
        return ZERO
    if value.op in ("add", "subtract") and depth < _DEEPEST:
        for k in (0, 1) if value.op == "add" else (0,):
            if _loads([value.args[k]]) and (rest := _without(value.args[k], is_total, depth + 1)):
                return rebuilt(value, [rest if j == k else a for j, a in enumerate(value.args)])
    return None


class Resolution:
    """Gives the `terms` of each memory after the last turn."""

    def __init__(self, turn: Loop, memories: Sequence[Memory]) -> None:
        self.turn, self._forwarded = turn, dict[Node, Node]()
        self._increments = self._sums_among(memories)
        every = [write for memory in memories for write in memory.writes]
        self._values = {w: self._within_turn(self._increments.get(w, w.value)) for w in every}
        self._reads = {write: _loads([value]) for write, value in self._values.items()}
        self._events: dict[Memory, tuple[np.ndarray, _Sources]] = {}
        self._sources = {read: self._seen_by(read) for read in _loads(self._values.values())}
        self._resolved: dict[Node, Node] = {}
        self._finished: dict[Write, Value] = {}  # The value of each, in all turns.
        for group, is_cycle in self._in_order(every):
            if is_cycle:
                self._recur(group)
            else:
                self._finished[group[0]] = self._resolve(group[0])

    def _loops(self, write: Write) -> tuple[Loop, ...]:
        return self.turn, *write.inner

    def _increment(self, write: Write) -> Value | None:
        loops = self._loops(write)

        def is_total(node: Value) -> bool:
            if node.op != "load" or node.args[0] is not write.before or set(node.loops) - {*loops}:
                return False
            read, own = (numbers(as_index(p), loops) for p in (node.args[1], write.position))
            return bool((read == own).all())

        return _without(write.value, is_total)

    def _sums_among(self, memories: Sequence[Memory]) -> dict[Write, Value]:
        """What each write adds, for the memories that are only added to and never read."""
        found = {m: {write: self._increment(write) for write in m.writes} for m in memories}
        sums = {memory for memory in memories if None not in found[memory].values()}
        while True:
            values = (found[m][w] if m in sums else w.value for m in memories for w in m.writes)
            read = {node.args[0].detail[0] for node in _loads(values)}  # type: ignore[arg-type]
            if sums.isdisjoint(read):
                return {write: found[m][write] for m in sums for write in m.writes}  # type: ignore[misc]
            sums -= read

    def _within_turn(self, value: Value) -> Value:
        """With each read of what the same turn has written replaced by that value."""
        for read in _loads([value]):
            memory, earlier = read.args[0].detail
            if earlier and read not in self._forwarded:
                found = load(memory.version(), read.args[1])
                for write in earlier:
                    found = self._overlaid(write, read, found)
                self._forwarded[read] = found
        return _replaced(value, self._forwarded)

    def _overlaid(self, write: Write, read: Value, otherwise: Value) -> Value:
        wanted = _positions(read.args[1], read.loops)
        written = _positions(write.position, self._loops(write))
        turns = arange(self.turn.turns).reshape(-1, *[1] * (wanted.ndim - 1))
        if write.inner:
            count = written[0].size
            keys = 2 * (written.reshape(-1, count) * len(turns) + turns.reshape(-1, 1))
            events = _last_before(keys.ravel(), 2 * (wanted * len(turns) + turns) + 1, 2)
            hits, places = events >= 0, np.unravel_index(events % count, _shape(write.inner))
        else:
            hits, places = written.reshape(turns.shape) == wanted, ()
        if not hits[write.active].any():
            return otherwise
        moves = {k: listed(p, read.loops) for k, p in zip(write.inner, places, strict=True)}
        value = reindexed(self._within_turn(write.value), moves)
        return (
            value if hits[write.active].all() else self._gated(hits, read.loops, value, otherwise)
        )

    @staticmethod
    def _gated(mask: np.ndarray, loops: Sequence[Loop], value: Value, otherwise: Value) -> Value:
        return where(real(listed(mask.astype(np.int64), loops)), value, otherwise)

    def _latest(self, memory: Memory, positions: np.ndarray, turns: np.ndarray | int) -> _Sources:
        """What these entries hold as these turns begin."""
        span = self.turn.turns + 1
        if memory not in self._events:
            keys, writes, events = [arange(0)], [arange(0)], [arange(0)]
            for k, write in enumerate(memory.writes):
                written = _positions(write.position, self._loops(write)).reshape(span - 1, -1)
                active, count = np.flatnonzero(write.active)[:, None], written.shape[1]
                keys.append((written[write.active] * span + active).ravel())
                events.append((active * count + arange(count)).ravel())
                writes.append(np.full(len(keys[-1]), k))
            sources = _Sources(np.hstack([*writes, -1]), np.hstack([*events, 0]))
            self._events[memory] = np.concatenate(keys), sources
        all_keys, sources = self._events[memory]
        found = _last_before(all_keys, positions * span + turns, span)
        first = np.clip(positions, 0, max(0, memory.known - 1))  # Turns on other paths may be off.
        return _Sources(sources.writes[found], np.where(found < 0, first, sources.events[found]))

    def _seen_by(self, read: Value) -> _Sources:
        positions = _positions(read.args[1], read.loops)
        turns = arange(self.turn.turns).reshape(-1, *[1] * (positions.ndim - 1))
        return self._latest(read.args[0].detail[0], positions, turns)

    def _in_order(self, writes: list[Write]) -> list[tuple[list[Write], bool]]:
        """Groups that depend on each other, each after those it needs; and if it needs itself."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        number = {write: k for k, write in enumerate(writes)}
        seen = {
            read: [number[read.args[0].detail[0].writes[k]] for k in np.unique(s.writes) if k >= 0]
            for read, s in self._sources.items()
        }
        edges = [(number[w], k) for w in writes for read in self._reads[w] for k in seen[read]]
        i, j = np.reshape(edges, (-1, 2)).astype(np.int64).T
        needs = csr_array((np.ones(len(i)), (i, j)), shape=(len(writes) + 1,) * 2)
        group = connected_components(needs, connection="strong")[1].tolist()
        members: dict[int, list[Write]] = {}
        order = graphlib.TopologicalSorter[int]()
        for write, own in zip(writes, group, strict=False):
            members.setdefault(own, []).append(write)
            order.add(own)
        for a, b in (edge for edge in edges if group[edge[0]] != group[edge[1]]):
            order.add(group[a], group[b])
        cycles = {group[a] for a, b in edges if group[a] == group[b]}
        return [(members[own], own in cycles) for own in order.static_order()]

    def _copies(self, memory: Memory, sources: _Sources, targets: np.ndarray) -> list[Term]:
        """The terms that put these finished entries at these positions."""
        terms: list[Term] = []
        for k in np.unique(sources.writes):
            events, places = (v[sources.writes == k] for v in (sources.events, targets))
            rows = [loop(len(events))] * (len(events) > _WRITTEN_OUT)
            for part in [slice(None)] if rows else range(len(events)):
                if k < 0:
                    value = memory.initial(listed(events[part], rows)) if memory.known else ZERO
                else:
                    loops = self._loops(write := memory.writes[k])
                    turns = np.unravel_index(events[part], _shape(loops))
                    moves = {one: listed(t, rows) for one, t in zip(loops, turns, strict=True)}
                    value = reindexed(self._finished[write], moves)
                terms.append((listed(places[part], rows), value))
        return terms

    def _gathered(
        self, read: Value, wanted: np.ndarray, start: int
    ) -> tuple[list[Term], np.ndarray, int]:
        """Copies, from `start` on, of the entries that it sees where `wanted`.

        Also gives the place of each of those, and the number of the copies.
        """
        writes, events = (v[wanted] for v in self._sources[read])
        keys = (writes + 1) * _MOST_EVENTS + events
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        sources, targets = _Sources(writes[first], events[first]), start + arange(len(first))
        return self._copies(read.args[0].detail[0], sources, targets), start + places, len(first)

    def _resolve(self, write: Write) -> Value:
        for read in (read for read in self._reads[write] if read not in self._resolved):
            writes, events = self._sources[read]
            if (writes < 0).all() and (memory := read.args[0].detail[0]).known:
                self._resolved[read] = memory.initial(listed(events, read.loops))
                continue
            terms, places, size = self._gathered(read, np.ones(writes.shape, dtype=bool), 0)
            position = listed(places.reshape(writes.shape), read.loops)
            self._resolved[read] = load(scatter(size, terms, whole=True), position)
        return _replaced(self._values[write], self._resolved)

    def _recur(self, group: list[Write]) -> None:
        """Its buffer has a row for each turn, and after those what it reads from elsewhere."""
        count, sizes = self.turn.turns, [math.prod(_shape(write.inner)) for write in group]
        starts, width = dict(zip(group, np.cumsum([0, *sizes]).tolist(), strict=False)), sum(sizes)
        size, first_terms, places, flags = count * width, [], {}, 0
        for read in dict.fromkeys(read for write in group for read in self._reads[write]):
            memory, (writes, events) = read.args[0].detail[0], self._sources[read]
            place, flags = np.full(writes.shape, -1), flags | memory.flags
            for k, write in enumerate(memory.writes):
                if write in starts:
                    turns, within = np.divmod(events[writes == k], math.prod(_shape(write.inner)))
                    place[writes == k] = turns * width + starts[write] + within
            terms, place[place < 0], added = self._gathered(read, place < 0, size)
            places[read], size = listed(place, read.loops), size + added
            first_terms += terms
        itself = so_far(size, steps(count), flags)
        unfinished: dict[Node, Node] = {read: load(itself, at) for read, at in places.items()}
        slots, terms, step = {}, [], {self.turn: counter(steps(count))}
        for write in group:
            within = zip(row_strides(_shape(write.inner)), map(counter, write.inner), strict=True)
            slots[write] = combination(starts[write], [(width, counter(self.turn)), *within])
            value = self._where_active(write, _replaced(self._values[write], unfinished))
            terms.append((reindexed(as_index(slots[write]), step), reindexed(value, step)))
        buffer = recurrence(itself, scatter(size, first_terms), terms)
        self._resolved |= {read: load(buffer, at) for read, at in places.items()}
        self._finished |= {write: load(buffer, at) for write, at in slots.items()}

    def _where_active(self, write: Write, value: Value) -> Value:
        return self._gated(write.active, [self.turn], value, ZERO)

    def terms(self, memory: Memory, size: int) -> tuple[list[Term], bool]:
        """Those of its first `size` entries, and whether each entry gets exactly one."""
        entries = arange(size)
        if not any(write in self._increments for write in memory.writes):
            return self._copies(memory, self._at_end(memory, entries), entries), True
        terms = self._copies(memory, _Sources(np.full(size, -1), entries), entries)
        for write in memory.writes:
            rows = loop(self.turn.turns, write.inner)
            moves, value = {self.turn: counter(rows)}, self._finished[write]
            position = reindexed(as_index(write.position), moves)
            value = reindexed(self._where_active(write, value), moves)
            terms.append((as_position(position), summed(value, {rows} - set(position.loops))))
        return terms, False

    def _at_end(self, memory: Memory, entries: np.ndarray) -> _Sources:
        if memory not in self._events:  # Nothing reads it, so only its last values count.
            for write in memory.writes:
                if self.turn not in as_index(write.position).loops:
                    write.active = arange(self.turn.turns) == np.flatnonzero(write.active)[-1]
        return self._latest(memory, entries, self.turn.turns)
