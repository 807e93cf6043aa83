"""Gradients by reverse mode, and Hessians by forward mode over those (Griewank and Walther, 2008).

Both give expressions with the same loops, so a sum over rows has a gradient that is one too.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

from ..simd.views import layout
from .buffers import Term, load, recurrence, scatter, so_far, terms_of
from .indices import TURN, Index, Position, as_index, as_position
from .nodes import ACTIVE, Loop, Node, ordered
from .partials import FLAT, chained
from .substitute import with_buffers
from .values import ONE, ZERO, Value, apply, constant, real, total

# A Hessian is written out, column by column, up to so many nodes: without loops, and with them.
_WRITTEN_OUT = 30_000, 4000
_MAX_COLUMNS = 64
_SCATTERED = 50_000  # Nodes to differentiate, for the entries whose offsets vary.
Entry = tuple[Position, Position, Value]  # Row, column and value.


def is_smooth(node: Node) -> bool:
    """Whether it has a derivative that may not be 0."""
    return bool(node.flags & ACTIVE) and node.op not in FLAT


class _Adjoints:
    """The derivative of one number by each value, and the terms of its derivative by a buffer."""

    def __init__(self) -> None:
        self.values: dict[Node, Value] = {}
        self.terms: dict[Node, list[Term]] = defaultdict(list)

    def add(self, value: Value, adjoint: Value, loops: Iterable[Loop] = ()) -> None:
        """Add an adjoint that applies in each turn of these loops."""
        if is_smooth(value):
            adjoint = total(adjoint, set(loops) - set(value.loops))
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
            elif isinstance(node, Value) and (own := self.values.pop(node, ZERO)) is not ZERO:
                if node.op == "load":
                    self.terms[node.args[0]].append((as_position(node.args[1]), own))
                    continue
                loops = node.args[0].loops if node.op in ("sum", "max") else node.loops
                for k, arg in enumerate(node.args):
                    if is_smooth(arg):
                        self.add(arg, chained(node, k, own), loops)

    def _through_recurrence(self, node: Node, start: Node) -> None:
        """Its adjoint is a recurrence too, whose steps go the other way."""
        itself, steps, inner = node.args[0], node.detail.steps, _Adjoints()
        unfinished = so_far(node.detail.size, steps)
        inner.seed(node, unfinished)
        inner.sweep(ordered(node.args[3::2], lambda n: steps in n.loops and is_smooth(n)))
        own = _with_buffers(inner.terms.pop(itself, []), {itself: node})
        adjoint = recurrence(unfinished, start, own, not node.detail.backward)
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


def pullback(out: Node, x: Node) -> Node:
    """The gradient of Σ wᵢ outᵢ, for numbers w that are stored after x."""
    adjoints = _Adjoints()
    for position, value in terms_of(out):
        adjoints.add(value, load(x, position + x.detail.size), as_index(position).loops)
    adjoints.sweep(ordered(out.args, is_smooth))
    return scatter(x.detail.size, adjoints.terms[x])


def _tangents(order: list[Node], direction: Callable[[Position], Value]) -> dict[Node, Node]:
    """The change in each node, where it is not 0, as x[i] changes by direction(i)."""
    found: dict[Node, Node] = {}

    def changed_terms(buffer: Node) -> list[Term]:
        return [(at, found[value]) for at, value in terms_of(buffer) if value in found]  # type: ignore[misc]

    for node in order:
        change: Node = ZERO
        if node.op == "so far":
            change = so_far(node.detail.size, node.loops[0])
        elif node.op == "load":
            buffer, position = node.args[0], as_position(node.args[1])
            if buffer.op == "x" or buffer in found:
                change = direction(position) if buffer.op == "x" else load(found[buffer], position)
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


def _stencil(slopes: Node, band: int) -> list[Entry] | None:
    """A Hessian's entries, if each term of the gradient uses only a few coordinates.

    Where their offsets vary, as between pairs of particles, only a full matrix surely has room.
    """
    terms, wanted, room = terms_of(slopes), [], _SCATTERED
    if len(terms) > _MAX_COLUMNS or not any(isinstance(row, Index) for row, _ in terms):
        return None
    for row, value in terms:
        order = ordered([value], is_smooth)
        simple = not any(n.op in ("sum", "max", "scatter", "recurrence") for n in order)
        if not simple or len(order) > _WRITTEN_OUT[1]:
            return None
        for column in dict.fromkeys(as_position(n.args[1]) for n in order if n.op == "load"):
            if isinstance(offset := column - row, Index):
                if (room := room - len(order)) < 0 or band < slopes.detail.size - 1:
                    return None
            elif abs(offset) > band:
                continue
            wanted.append((row, column, value, order))

    def entry(row: Position, column: Position, value: Value, order: list[Node]) -> Entry:
        found = _tangents(order, lambda i: constant(i == column))
        return row, column, found.get(value, ZERO)  # type: ignore[return-value]

    return [entry(*one) for one in wanted]


def hessian(slopes: Node, band: int) -> tuple[Node, int]:
    """The buffer of the derivatives of a gradient, within a band, and the turns that it takes.

    Columns that are more than two bands apart share no row, so one direction gives them all
    (Curtis, Powell and Reid, 1974).
    """
    dim, order = slopes.detail.size, ordered(slopes.args, is_smooth)
    stride, offset, size = layout(dim, band)
    count = min(dim, 2 * band + 1)

    def entries(first: Position) -> list[Entry]:
        """Those in columns first, first + count and so on."""
        found = _tangents(order, lambda i: apply("eq", real(i % count), real(first)))
        rows = [(i, found[value]) for i, value in terms_of(slopes) if value in found]
        if count == dim:
            return [(i, first, value) for i, value in rows]  # type: ignore[misc]
        shift = first + band + dim * count
        return [(i, i - band + (shift - i) % count, value) for i, value in rows]  # type: ignore[misc]

    def stored(listed: Iterable[Entry]) -> Node:
        return scatter(size, [(i * stride + j + offset, value) for i, j, value in listed])

    if (near := _stencil(slopes, band)) is not None:
        return stored(near), 1
    plain = not any(isinstance(i, Index) for i, _ in terms_of(slopes))
    room, seen = _WRITTEN_OUT[any(node.loops for node in order)], set(order)
    written: list[Entry] = []
    if count > _MAX_COLUMNS or len(order) > room:
        return stored(entries(TURN)), count
    for first in range(count):
        column = entries(first)
        if plain:  # It is symmetric.
            column = [(i, j, value) for i, j, value in column if i >= j >= 0]  # type: ignore[operator]
            column += [(j, i, value) for i, j, value in column if i != j]
        written += column
        seen.update(ordered((value for *_, value in column), lambda node: node not in seen))
        if count > 1 and len(seen) - len(order) > room:
            return stored(entries(TURN)), count
    return stored(written), 1
