"""Iterations that go on until each lane is done: series, continued fractions, adaptive steps.

One is a single operation with several results, so it may stand within any loops, and it stores
nothing. Its derivative is another, which carries the tangents of its state along.
"""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from ..simd.programs.statements import Iteration, Let
from .nodes import (
    ACTIVE,
    DATA,
    EXTREME,
    ROUGH,
    STEEP,
    Node,
    NotRollable,
    make,
    ordered,
    turns_of_body,
)
from .partials import FLAT, chained
from .substitute import rebuilt
from .values import ONE, ZERO, Value, number_of

# From the state, the next one, and whether to go on after that. A NaN must not go on.
Step = Callable[..., tuple[Sequence[Any], Value]]
_KEPT = DATA | EXTREME | ROUGH | STEEP
_routines: weakref.WeakValueDictionary[str, Routine] = weakref.WeakValueDictionary()


def _leaf(op: str, number: int, flags: int) -> Value:
    return make(Value, op, (), (number, flags), sets=flags | ACTIVE)


def _state(number: int) -> Value:
    return _leaf("state", number, ROUGH)


def _tangents(roots: Sequence[Value], seeds: dict[Node, Value]) -> list[Value]:
    found = dict(seeds)
    for node in ordered(roots):
        if node.op not in FLAT and (moved := [k for k, a in enumerate(node.args) if a in found]):
            if (
                change := sum((chained(node, k, found[node.args[k]]) for k in moved), ZERO)
            ) is not ZERO:
                found[node] = change
    return [found.get(root, ZERO) for root in roots]


class Routine:
    """`first` is the state as an expression of the inputs, and `following` that after a step."""

    def __init__(
        self, inputs: Sequence[Node], first: Sequence[Value], following: Sequence[Value],
        goes_on: Value, most: int, usual: int,
    ) -> None:  # fmt: skip
        self.inputs, self.first, self.following, self.goes_on = inputs, first, following, goes_on
        self._limits, self._derived = (most, usual), dict[Any, Any]()
        nodes = ordered([*first, *following, goes_on])
        name = {node: k for k, node in enumerate(nodes)}
        lets = [Let(name[n], n.op, tuple(map(name.get, n.args)), detail_of(n)) for n in nodes]  # type: ignore[arg-type]
        before, named = len(ordered(first)), [tuple(map(name.get, v)) for v in (first, following)]
        parts: Any = lets[:before], lets[before:], *named, name[goes_on], most
        digest = hashlib.sha256(repr((len(inputs), parts)).encode()).hexdigest()[:32]
        self.code = Iteration._make((digest, *parts, usual * len(lets)))

    def __repr__(self) -> str:
        return self.code.name

    def called(self, arguments: Sequence[Node]) -> Value:
        return make(Value, "iterate", tuple(arguments), self, sets=ROUGH, cost=self.code.work)

    def results(self, arguments: Sequence[Node], wanted: Sequence[int]) -> list[Value]:
        """Each has the arguments too, so that its derivatives by them are those of any value."""
        return [make(Value, "result", (self.called(arguments), *arguments), k) for k in wanted]

    def _with_tangents(self, moving: tuple[int, ...]) -> tuple[Routine, dict[Any, int]]:
        """And where the slope of each entry of the state by each of these inputs is, if any."""
        first, following, places = list(self.first), list(self.following), dict[Any, int]()
        for j in moving:
            seeds: dict[Node, Value] = {self.inputs[j]: ONE}
            starts, changes = _tangents(self.first, seeds), _tangents(self.following, seeds)
            while new := [
                k
                for k, pair in enumerate(zip(starts, changes, strict=True))
                if pair != (ZERO, ZERO) and (k, j) not in places
            ]:
                places |= {(k, j): len(self.first) + len(places) + i for i, k in enumerate(new)}
                seeds |= {_state(k): _state(places[k, j]) for k in new}
                changes = _tangents(self.following, seeds)
            for k, _ in sorted((key for key in places if key[1] == j), key=places.__getitem__):
                first.append(starts[k])
                following.append(changes[k])
        return _shared(Routine(self.inputs, first, following, self.goes_on, *self._limits)), places

    def slope(self, result: Value, j: int) -> Value:
        """That of one of its results, by its input j."""
        arguments = result.args[1:]
        moving = tuple(k for k, a in enumerate(arguments) if a.flags & ACTIVE and a.op not in FLAT)
        if moving not in self._derived:
            self._derived[moving] = self._with_tangents(moving)
        routine, places = self._derived[moving]
        place = places.get((result.detail, j))
        return ZERO if place is None else routine.results(arguments, [place])[0]


def detail_of(node: Node) -> Any:
    if node.op in ("input", "state"):
        return node.detail[0]
    if node.op == "constant":
        return number_of(node)
    return node.detail.code if node.op == "iterate" else node.detail


def _shared(routine: Routine) -> Routine:
    """Equal routines are one, so that equal calls of them are too."""
    return _routines.setdefault(routine.code.name, routine)


def iterated(step: Step, first: Sequence[Any], most: int, usual: int) -> list[Value]:
    """The state once the step does not go on, or NaN if that takes over `most` steps.

    The step may use any other values. `usual` is the number of steps by which its cost is judged.
    """
    mark = turns_of_body(1)  # What varies along this is computed anew in each step.
    state = [Value("state", (), k, ACTIVE | ROUGH, (mark,)) for k in range(len(first))]
    found, goes_on = step(*state)
    first, roots = [ONE * v for v in first], [*(ONE * v for v in found), goes_on]
    inside = ordered(roots, lambda node: mark in node.loops)
    if any(node.op in ("sum", "max", "load") for node in inside):
        raise NotRollable("a step of it works on an array of over 32 entries")
    used = dict.fromkeys([*first, *roots, *(arg for node in inside for arg in node.args)])
    arguments = [node for node in used if mark not in node.loops and node.op != "constant"]
    new: dict[Node, Any] = {a: _leaf("input", k, a.flags & _KEPT) for k, a in enumerate(arguments)}
    inputs = list(new.values())
    for node in inside:
        args = [new.get(arg, arg) for arg in node.args]
        new[node] = _state(node.detail) if node.op == "state" else rebuilt(node, args)
    starts, (*following, last) = ([new.get(v, v) for v in values] for values in (first, roots))
    routine = _shared(Routine(inputs, starts, following, last, most, usual))
    return routine.results(arguments, range(len(first)))
