"""Puts an expression in order, as a program of fused loops.

Every value is computed within exactly its own loops, which nest in one fixed order. Sums that run
over the same loop, and do not wait for each other, share it. What varies along a loop is computed
again by each loop that needs it, so nothing as long as the data is stored.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..simd.programs.statements import Declare, For, Let, NearSum, Program, Put, Statement
from .buffers import terms_of
from .indices import Index, Position, as_index, combination, counter
from .nodes import Loop, Node, nested, ordered
from .partition import Write, parts_of
from .values import Value, number_of


@dataclass(eq=False)
class _Store:
    """Memory that is filled anew in each turn of its `loops`, by the terms in `args`."""

    size: int
    loops: tuple[Loop, ...]
    fill: float | None
    is_sum: bool = False
    args: list[_Term] = field(default_factory=list)
    op = "store"


@dataclass(eq=False)
class _Term:
    """Puts the value `args[1]` at the position `args[0]`, in each turn of its `loops`.

    With `code`, it fills the whole store by a sum over neighbours, whose operands are its `args`.
    """

    store: _Store
    mode: str
    loops: tuple[Loop, ...]
    args: list[Any]
    recurrence: Node | None = None
    code: NearSum | None = None
    op = "term"


def _flat(loops: tuple[Loop, ...]) -> Index:
    position: Position = 0
    for loop in loops:
        position = combination(0, [(loop.turns, position), (1, counter(loop))])
    return as_index(position)


class _Lowering:
    """Makes sums into stores, and so too what would be recomputed in a loop that it ignores."""

    def __init__(self, out: Node, turns: int) -> None:
        self.new: dict[Any, Any] = {}
        self.kept: dict[Any, Node] = {}
        nodes = ordered([out])
        for node in nodes:
            if node.op == "recurrence":  # Its own terms load from it.
                self.new[node] = store = _Store(node.detail.size, (), 0.0)
                self.new[node.args[0]] = Node("so far", (), store, loops=node.args[0].loops)
        starts = {node.args[1] for node in nodes if node.op == "recurrence"}
        loaded = {node.args[0] for node in nodes if node.op == "load"}
        for node in nodes:
            if node.op == "recurrence":
                self._recurrence(node)
            elif node.op == "scatter" and (node in loaded or node not in starts):
                self.new[node] = self._scatter(node, once=turns == 1 or node is not out)
            elif node.op == "near":
                self.new[node] = store = _Store(node.detail.size, (), None)
                args = [self._use(arg, ()) for arg in node.args]
                store.args.append(_Term(store, "near", (), args, code=node.detail.code))
            elif node.op in ("sum", "max"):
                outer = tuple(loop for loop in node.loops if loop < node.detail)
                self.new[node] = self._stored(node.args[0], node.loops, outer, node.op)
            elif isinstance(node, Value) and node.args:
                needed = node.args[:1] if node.op == "result" else node.args
                operands = tuple(self._use(arg, node.loops) for arg in needed)
                self.new[node] = Node(node.op, operands, node.detail, loops=node.loops)
        self.out: _Store = self.new[out]

    def _add(
        self, store: _Store, mode: str, buffer: Node, recurrence: Node | None = None
    ) -> list[_Term]:
        terms = []
        for position, value in terms_of(buffer):
            index = as_index(position)
            loops = nested(index.loops, value.loops, recurrence.args[0].loops if recurrence else ())
            terms.append(_Term(store, mode, loops, [index, self._use(value, loops)], recurrence))
        store.args += terms
        return terms

    def _scatter(self, node: Node, once: bool) -> _Store:
        apart = once and not any(i.args or i.op != "combination" for i in node.args[::2])
        whole = node.detail.whole or (apart and len(node.args) == 2 * node.detail.size)
        store = _Store(node.detail.size, (), None if whole else 0.0)
        self._add(store, "set" if whole or apart else "add", node)
        return store

    def _recurrence(self, node: Node) -> None:
        store = self.new[node]
        start = _Store(0, (), None, args=self._add(store, "add", node.args[1]))
        for term in self._add(store, "add", node, node):
            term.args.append(start)  # It waits for that.

    def _stored(
        self, value: Node, loops: tuple[Loop, ...], outer: tuple[Loop, ...], op: str
    ) -> Node:
        """A load that varies along `loops`, from a store that is filled within `outer`."""
        inner = loops[len(outer) :]
        mode, fill = {"sum": ("add", 0.0), "max": ("max", -math.inf), "": ("set", None)}[op]
        store = _Store(math.prod(loop.turns for loop in inner), outer, fill, op == "sum")
        args = [_flat(inner), self._use(value, value.loops)]
        store.args.append(_Term(store, mode, value.loops, args))
        return Node("load", (store, args[0]), loops=loops)

    def _use(self, node: Node, loops: tuple[Loop, ...]) -> Any:
        """The node in a form that can be had within these loops."""
        new = self.new.get(node, node)
        needs = new.args[0].loops if new.op == "load" else new.loops
        if isinstance(new, Index) or new.op == "real" or needs == loops[: len(needs)]:
            return new
        shared = next(k for k, loop in enumerate(node.loops) if loop != loops[k])
        if (node, shared) not in self.kept:
            self.kept[node, shared] = self._stored(node, node.loops, node.loops[:shared], "")
        return self.kept[node, shared]


class _Writer:
    def __init__(self, leaves: Mapping[Node, int], shared: bool) -> None:
        self.leaves, self.shared = leaves, shared
        self.names: dict[Any, int] = {}
        self.done: set[Any] = set()

    def name(self, node: Any) -> int:
        return self.names.setdefault(node.detail if node.op == "so far" else node, len(self.names))

    def block(self, loops: tuple[Loop, ...], terms: list[_Term]) -> list[Statement]:
        """The statements, within these loops, that carry out these terms."""
        order = ordered(terms, lambda node: node not in self.done and node.op != "so far")
        depth, inside, mine = len(loops), set(loops), set(terms)
        stores = [node for node in order if node.op == "store" and node.loops == loops]
        mine.update(term for store in stores for term in store.args)
        stage: dict[Any, int] = {}
        plain: dict[int, list[Any]] = defaultdict(list)
        fused: dict[int, dict[Any, list[_Term]]] = defaultdict(lambda: defaultdict(list))
        for node in order:
            stage[node] = at = max([stage.get(arg, 0) for arg in node.args], default=0)
            if node.op == "term":
                if node in mine and len(node.loops) > depth:
                    stage[node] = at + 1
                    fused[at + 1][node.loops[depth], None if depth else node.recurrence].append(
                        node
                    )
                elif node in mine:
                    plain[at].append(node)
            elif node.loops == loops if node.op == "store" else inside.issuperset(node.loops):
                plain[at].append(node)
        _gather_recurrences(fused)

        body: list[Statement] = [Declare(self.name(s), s.size, s.fill) for s in stores if s.size]
        for at in range(max(stage.values(), default=0) + 1):
            for (loop, recurrence), members in fused[at].items():
                body.append(self.loop((*loops, loop), members, recurrence))
            body += [self.statement(node) for node in plain[at] if node.op != "store"]
            self.done.update(plain[at])
        if loops:
            self.done.difference_update(node for nodes in plain.values() for node in nodes)
        return body

    def loop(self, loops: tuple[Loop, ...], terms: list[_Term], recurrence: Node | None) -> For:
        loop = loops[-1]
        sums = (t.store for t in terms if t.store.is_sum and t.store.loops == loops[:-1])
        found = For(
            loop, loop.turns, self.block(loops, terms), tuple(map(self.name, sums)),
            limit=(loop.within[0], loop.base, loop.slope) if loop.within else None,
            direction=0 if recurrence is None else -1 if recurrence.detail.backward else 1,
        )  # fmt: skip
        if not self.shared or len(loops) > 1:
            return found
        writes = [
            Write(self.name(t.store), t.store.size, t.mode, t.args[0], t.loops) for t in terms
        ]
        return found._replace(parts=parts_of(found, writes))

    def statement(self, node: Any) -> Statement:
        if node.op == "term" and node.code:
            operands = tuple(map(self.name, [node.store, *node.args]))
            return Let(self.name(node), "near", operands, node.code)
        if node.op == "term":
            position, value = map(self.name, node.args[:2])
            return Put(self.name(node.store), position, value, node.mode)
        op, detail = node.op, node.detail
        if node in self.leaves:
            op = op if op in ("datum", "parameter") else "data"
            detail = (self.leaves[node], node.detail if op == "parameter" else None)
        elif op == "iterate":
            detail = detail.code
        elif op in ("constant", "x"):
            detail = number_of(node)
        return Let(self.name(node), op, tuple(map(self.name, node.args)), detail)


def _gather_recurrences(fused: dict[int, dict[Any, list[_Term]]]) -> None:
    """All the terms of a recurrence must be in one loop: that of the last to be ready."""
    last = {key: at for at in sorted(fused) for key in fused[at] if key[1] is not None}
    for at in sorted(fused):
        for key in [key for key in fused[at] if last.get(key, at) != at]:
            fused[last[key]][key] += fused[at].pop(key)


def schedule(
    out: Node, leaves: Mapping[Node, int], turns: int = 1, shared: bool = False
) -> Program:
    """The program that computes a buffer. `leaves` gives each datum's word in the table.

    If it is to be `shared` among threads, its long loops are cut into parts.
    """
    store, writer = _Lowering(out, turns).out, _Writer(leaves, shared and turns == 1)
    body = writer.block((), store.args)
    return Program(Declare(writer.name(store), store.size, store.fill), body, turns)
