"""Derivatives by reverse mode and by forward mode (Griewank and Walther, 2008).

Both give expressions with the same loops, so a sum over rows has a gradient that is one too.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

from . import near
from .buffers import Term, load, recurrence, scatter, so_far, terms_of
from .indices import Position, as_index, as_position
from .nodes import ACTIVE, Loop, Node, ordered
from .partials import FLAT, chained
from .substitute import with_buffers
from .values import ONE, ZERO, Value, total


def is_smooth(node: Node) -> bool:
    """Whether it has a derivative that may not be 0."""
    return bool(node.flags & ACTIVE) and node.op not in FLAT


class _Adjoints:
    """The derivative of one number by each value, and the terms of its derivative by a buffer."""

    def __init__(self, kept: Loop | None = None) -> None:
        self.kept = kept  # The adjoint of a single number is not summed over this loop.
        self.values: dict[Node, Value] = {}
        self.terms: dict[Node, list[Term]] = defaultdict(list)

    def add(self, value: Value, adjoint: Value, loops: Iterable[Loop] = ()) -> None:
        """Add an adjoint that applies in each turn of these loops."""
        if is_smooth(value):
            adjoint = total(adjoint, set(loops) - set(value.loops or [self.kept]))
            self.values[value] = self.values.get(value, ZERO) + adjoint

    def seed(self, buffer: Node, adjoint: Node) -> None:
        for position, value in terms_of(buffer):
            self.add(value, load(adjoint, position), as_index(position).loops)

    def sweep(self, order: list[Node]) -> None:
        """Pass the adjoints of these nodes on to their arguments."""
        for node in reversed(order):
            if node.op in ("scatter", "recurrence") and node in self.terms:
                adjoint = scatter(node.detail.size, self.terms.pop(node))
                if node.op == "scatter":
                    self.seed(node, adjoint)
                else:
                    self._through_recurrence(node, adjoint)
            elif node.op == "near" and node in self.terms:
                terms, values = near.adjoints(node, self.terms.pop(node))
                self.terms[node.args[0]] += terms
                for value, adjoint in values:
                    self.add(value, adjoint)
            elif isinstance(node, Value) and (own := self.values.pop(node, ZERO)) is not ZERO:
                if node.op == "load":
                    self.terms[node.args[0]].append((as_position(node.args[1]), own))
                    continue
                loops = node.args[0].loops if node.op in ("sum", "max") else node.loops
                for k, arg in enumerate(node.args):
                    if is_smooth(arg):
                        self.add(arg, chained(node, k, own), loops)

    def _through_recurrence(self, node: Node, start: Node) -> None:
        """Its adjoint is a recurrence too, whose steps go the other way.

        That also sums the adjoints of single numbers, in further entries, which spares a loop.
        """
        itself, steps, size = node.args[0], node.detail.steps, node.detail.size
        inner, unfinished = _Adjoints(steps), so_far(size, steps)
        inner.seed(node, unfinished)
        inner.sweep(ordered(node.args[3::2], lambda n: steps in n.loops and is_smooth(n)))
        singles = [value for value in inner.values if not value.loops]
        sums = [(size + k, inner.values.pop(value)) for k, value in enumerate(singles)]
        own = _with_buffers([*inner.terms.pop(itself, []), *sums], {itself: node})
        unfinished.detail = unfinished.detail._replace(size=size + len(sums))
        adjoint = recurrence(unfinished, start, own, not node.detail.backward)
        for k, single in enumerate(singles):
            self.add(single, load(adjoint, size + k))  # type: ignore[arg-type]
        finished = {itself: node, unfinished: adjoint}
        self.seed(node.args[1], adjoint)
        for buffer, terms in inner.terms.items():
            self.terms[buffer] += _with_buffers(terms, finished)
        changes = with_buffers(list(inner.values.values()), finished)
        for value, change in zip(inner.values, changes, strict=True):
            self.add(value, change)  # type: ignore[arg-type]


def _with_buffers(terms: list[Term], others: dict[Node, Node]) -> list[Term]:
    values = with_buffers([value for _, value in terms], others)
    return [(position, value) for (position, _), value in zip(terms, values, strict=True)]


def gradient(energy: Node, x: Node) -> Node:
    """The buffer of the derivatives of a buffer's one entry."""
    adjoints = _Adjoints()
    for _, value in terms_of(energy):
        adjoints.add(value, ONE)
    adjoints.sweep(ordered(energy.args, is_smooth))
    return scatter(x.detail.size, adjoints.terms[x])


def slopes_by(value: Value, buffer: Node) -> Node:
    """The buffer of a value's derivatives by a buffer, as if that depended on nothing."""
    adjoints = _Adjoints()
    adjoints.add(value, ONE)
    adjoints.sweep(ordered([value], lambda node: node is not buffer and is_smooth(node)))
    return scatter(buffer.detail.size, adjoints.terms[buffer])


def pullback(out: Node, x: Node) -> Node:
    """The gradient of Σ wᵢ outᵢ, for numbers w that are stored after x."""
    adjoints = _Adjoints()
    for position, value in terms_of(out):
        adjoints.add(value, load(x, position + x.detail.size), as_index(position).loops)
    adjoints.sweep(ordered(out.args, is_smooth))
    return scatter(x.detail.size, adjoints.terms[x])


def tangents(order: list[Node], direction: Callable[[Position], Value]) -> dict[Node, Node]:
    """The change in each node, where it is not 0, as x[i] changes by direction(i)."""
    found: dict[Node, Node] = {}

    def changed_terms(buffer: Node) -> list[Term]:
        return [(at, found[value]) for at, value in terms_of(buffer) if value in found]  # type: ignore[misc]

    def moved(buffer: Node, position: Position) -> Value:
        if buffer.op == "x":
            return direction(position)
        return load(found[buffer], position) if buffer in found else ZERO

    for node in order:
        change: Node = ZERO
        if node.op == "so far":
            change = so_far(node.detail.size, node.loops[0])
        elif node.op == "load":
            change = moved(node.args[0], as_position(node.args[1]))
        elif node.op == "near":
            change = near.tangent(node, found, moved)
        elif not any(arg in found for arg in node.args):
            continue
        elif node.op == "scatter":
            change = scatter(node.detail.size, changed_terms(node))
        elif node.op == "recurrence":
            itself, start = node.args[:2]
            unfinished = found.get(itself) or so_far(node.detail.size, node.detail.steps)
            terms = _with_buffers(changed_terms(node), {itself: node})
            start = scatter(node.detail.size, changed_terms(start))
            change = recurrence(unfinished, start, terms, node.detail.backward)
        else:
            parts = (chained(node, k, found[a]) for k, a in enumerate(node.args) if a in found)  # type: ignore[arg-type]
            change = sum(parts, ZERO)
            change = total(change, [node.detail]) if node.op in ("sum", "max") else change
        if change is not ZERO:
            found[node] = change
    return found
