"""Sums over the pairs of particles that are within a cutoff, as one kind of buffer.

Each pair i < j adds some values to its *first* particle's entries, and some to its *second*'s.
Those are expressions of the pair's leaves:

- A *link* is a component of the vector from the first particle to the second's nearest image, and
  an *image* the number of sides that were taken off for that.
- A *column* has a value for each particle, of which a pair sees the first's and the second's.

The derivative of such a buffer, in either mode, is another.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..simd.programs.statements import Let, NearSum
from .buffers import Term, load, scatter
from .indices import Position, counter
from .iterations import detail_of
from .nodes import ACTIVE, EXTREME, ROUGH, Loop, Node, loop, make, ordered, turns_of_body
from .partials import FLAT, chained
from .substitute import rebuilt
from .values import ONE, ZERO, Value, real, total

PAIR = turns_of_body(1)  # What varies along this is computed anew for each pair.
_ENDS = "of first", "of second"
_UPKEEP = 8  # Keeping a particle's list costs as much as this many more neighbours would.
_PER_OPERATION = 3  # This many statements for a pair count as one, since few of them load or store.


class Particles(NamedTuple):
    """Which pairs count.

    Attributes:
        number: That of the particles.
        positions: A buffer, as [particle, axis].
        exclusions: Their table (simd/neighbours/records.py).
        cutoff: Pairs at this distance or more add nothing.
        sides: That of the box along each axis. Without a box they are all 0.
        neighbours: About as many as a particle has, by which the cost is judged.
    """

    number: int
    positions: Node
    exclusions: Node
    cutoff: Value
    sides: tuple[Value, ...]
    neighbours: float

    @property
    def each(self) -> Loop:
        """The loop that columns vary along."""
        return loop(self.number)

    def place(self, size: int, k: int) -> Position:
        """Of each particle's entry k, in a buffer that has `size` for each."""
        return counter(self.each) * size + k

    @property
    def links(self) -> list[Value]:
        return [_leaf("link", axis) for axis in range(len(self.sides))]


def _leaf(op: str, axis: int) -> Value:
    return make(Value, op, (), axis, sets=ACTIVE, loops=(PAIR,))


def of_ends(column: Value) -> tuple[Value, Value]:
    """A column's values for the first particle of a pair, and for the second."""
    if not column.loops:
        return column, column
    first, second = (make(Value, op, (column,), loops=(PAIR,)) for op in _ENDS)
    return first, second


def _is_inside(node: Node) -> bool:
    return PAIR in node.loops


def of_one_end(value: Value) -> tuple[int, Value] | None:
    """If it depends on only one particle of the pair: 0 or 1 for which, and it as a column."""
    inside = ordered([value], _is_inside)
    if len(kinds := {n.op for n in inside if n.op in (*_ENDS, "link", "image")}) != 1:
        return None
    new: dict[Node, Any] = {}
    for n in inside:
        new[n] = n.args[0] if n.op in _ENDS else rebuilt(n, [new.get(arg, arg) for arg in n.args])
    return next(((k, new[value]) for k, op in enumerate(_ENDS) if op in kinds), None)


def _mirrored(roots: Sequence[Value]) -> list[Value]:
    """With the pair's particles swapped."""
    new: dict[Node, Any] = {}
    for node in ordered(roots, _is_inside):
        if node.op in ("link", "image"):
            new[node] = -node
        elif node.op in _ENDS:
            new[node] = of_ends(node.args[0])[node.op == _ENDS[0]]
        else:
            new[node] = rebuilt(node, [new.get(arg, arg) for arg in node.args])
    return [new.get(root, root) for root in roots]


class Sums(NamedTuple):
    """The `detail` of such a buffer. Its `args` are what the program passes to `code`."""

    size: int
    code: NearSum
    particles: Particles
    to_first: tuple[Value, ...]
    to_second: tuple[Value, ...]

    def __repr__(self) -> str:
        return self.code.name

    def __hash__(self) -> int:
        return hash(self.code.name)

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)


def near_sums(
    particles: Particles, to_first: Sequence[Value], to_second: Sequence[Value], bins: int = 0
) -> Node:
    """The buffer [particle, k]. With `bins`, it counts the pairs by their one whole value."""
    roots, axes = [*to_first, *to_second], len(particles.sides)
    is_ordered = any(a is not b for a, b in zip(_mirrored(to_first), to_second, strict=True))
    roots = roots if is_ordered else [*to_first]
    inside = ordered(roots, _is_inside)
    columns = [*dict.fromkeys(node.args[0] for node in inside if node.op in _ENDS)]
    columns += [real(counter(particles.each))] * is_ordered
    used = (arg for node in inside if node.op not in _ENDS for arg in node.args)
    outside = [node for node in dict.fromkeys([*roots, *used]) if not _is_inside(node)]
    inputs = [particles.cutoff, *particles.sides, *(n for n in outside if n.op != "constant")]

    name = {node: k for k, node in enumerate([*outside, *inside])}
    body = [
        Let(name[n], n.op, (), detail_of(n))
        if n.op == "constant"
        else Let(name[n], "input", (), inputs.index(n))
        for n in outside
    ]
    for n in inside:
        if n.op in ("link", "image", *_ENDS):
            body.append(Let(name[n], n.op, (), columns.index(n.args[0]) if n.args else n.detail))
        else:
            body.append(Let(name[n], n.op, tuple(name[arg] for arg in n.args), detail_of(n)))
    outputs = tuple(name[root] for root in roots)
    parts: Any = (
        particles.number, axes, particles.sides[0] is not ZERO, len(columns), is_ordered, body,
        outputs[: len(to_first)], outputs[len(to_first) :], bins,
    )  # fmt: skip
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
    pairs = particles.number * (particles.neighbours + _UPKEEP)
    code = NearSum._make((digest, *parts, int(pairs * (len(body) + 4 * axes) / _PER_OPERATION)))

    terms = [(particles.place(len(columns), k), column) for k, column in enumerate(columns)]
    stored = (
        scatter(particles.number * len(columns), terms, True) if columns else particles.positions
    )
    size = bins or particles.number * len(to_first)
    return make(
        Node, "near", (particles.positions, stored, particles.exclusions, *inputs),
        Sums(size, code, particles, tuple(to_first), tuple(to_second)),
        sets=ROUGH | EXTREME, loops=(),
    )  # fmt: skip


def _varies(node: Node) -> bool:
    return bool(node.flags & ACTIVE) and node.op not in FLAT and node.op != "image"


def _images(particles: Particles) -> list[Value]:
    return [_leaf("image", axis) for axis in range(len(particles.sides))]


def tangent(
    node: Node, found: Mapping[Node, Any], moved: Callable[[Node, Position], Value]
) -> Node:
    """The change in such a buffer. `found` has those in values, and `moved` that in an entry."""
    _, code, particles, to_first, to_second = node.detail
    if code.bins:
        return ZERO
    axes, own = code.axes, dict(found)
    for axis, (link, image) in enumerate(zip(particles.links, _images(particles), strict=True)):
        first, second = of_ends(moved(particles.positions, particles.place(axes, axis)))
        own[link] = second - first - image * found.get(particles.sides[axis], ZERO)
    for n in ordered([*to_first, *to_second], lambda n: _is_inside(n) and _varies(n)):
        if n.op in _ENDS:
            own[n] = of_ends(found.get(n.args[0], ZERO))[_ENDS.index(n.op)]
        elif n.args:
            changes = ((k, own.get(arg, ZERO)) for k, arg in enumerate(n.args))
            own[n] = sum((chained(n, k, c) for k, c in changes if c is not ZERO), ZERO)
    first_changes, second_changes = ([own.get(v, ZERO) for v in to] for to in (to_first, to_second))
    if all(change is ZERO for change in (*first_changes, *second_changes)):
        return ZERO
    return near_sums(particles, first_changes, second_changes)


def adjoints(node: Node, terms: list[Term]) -> tuple[list[Term], list[tuple[Value, Value]]]:
    """From the terms of the buffer's adjoint, those of the positions', and values' adjoints."""
    size, code, particles, to_first, to_second = node.detail
    if code.bins:
        return [], []
    places = [particles.place(len(to_first), k) for k in range(len(to_first))]
    if all(position in places for position, _ in terms):
        weights = [sum((v for position, v in terms if position is p), ZERO) for p in places]
    else:
        weights = [load(scatter(size, terms), place) for place in places]
    # A weight that all particles share multiplies the sums afterwards.
    outer, weights = (
        (weights[0], [ONE]) if len(weights) == 1 and not weights[0].loops else (ONE, weights)
    )
    own: dict[Node, Value] = {}
    for weight, *values in zip(weights, to_first, to_second, strict=True):
        for value, share in zip(values, of_ends(weight), strict=True):
            own[value] = own.get(value, ZERO) + share
    order = ordered([*to_first, *to_second], lambda n: _is_inside(n) and _varies(n))
    for n in reversed(order):
        if n.op not in _ENDS and own.get(n, ZERO) is not ZERO:
            for k, arg in enumerate(n.args):
                if _varies(arg):
                    own[arg] = own.get(arg, ZERO) + chained(n, k, own[n])

    slopes = [own.get(link, ZERO) for link in particles.links]
    wanted: dict[Any, tuple[Value, Value]] = {}
    if particles.positions.flags & ACTIVE:
        wanted |= {axis: (-slope, slope) for axis, slope in enumerate(slopes)}
    for side, slope, image in zip(particles.sides, slopes, _images(particles), strict=True):
        if _varies(side):
            own[side] = own.get(side, ZERO) - image * slope
    for n, adjoint in own.items():
        if n.op in _ENDS:
            wanted[n.args[0]] = tuple(own.get(end, ZERO) for end in of_ends(n.args[0]))  # type: ignore[assignment]
        elif _varies(n) and not _is_inside(n):
            wanted[n] = (0.5 * adjoint,) * 2
    if not wanted:
        return [], []
    sums = near_sums(particles, *zip(*wanted.values(), strict=True))
    found = {
        key: outer * load(sums, particles.place(len(wanted), k)) for k, key in enumerate(wanted)
    }
    return (
        [(particles.place(code.axes, a), v) for a, v in found.items() if isinstance(a, int)],
        [
            (a, v if a.loops else total(v, [particles.each]))
            for a, v in found.items()
            if isinstance(a, Value)
        ],
    )
