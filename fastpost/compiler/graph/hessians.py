"""A Hessian in a layout, by forward mode over the gradient: entry by entry, or by colours."""

from collections.abc import Iterable

import numpy as np

from ..simd.layouts import Banded, Layout, Sparse
from ..simd.views import band_strides
from ..sparse.colouring import symmetric_colouring
from .band import bandwidth
from .buffers import data, scatter, terms_of
from .derivatives import is_smooth, tangents
from .indices import TURN, Index, Position, as_index, as_position, combination, counter, entry
from .nodes import Node, nested, ordered
from .numbers import numbers
from .pattern import pattern
from .values import ZERO, Value, apply, constant, real

# A Hessian is written out, column by column, up to so many nodes: without loops, and with them.
_WRITTEN_OUT = 30_000, 4000
_MAX_COLUMNS = 64
_SCATTERED = 50_000  # Nodes to differentiate, for the entries whose offsets vary.
_MOST_LISTED = 2**25  # The positions of a sparse Hessian's terms may take this many integers.
_NARROW = 16  # A Hessian keeps a band up to this wide, whose loops need no lists of positions.
_SPARSER = 4  # A sparse layout must be this many times as small as the band.
Entry = tuple[Position, Position, Value]  # Row, column and value.


def best_layout(slopes: Node) -> Layout:
    """That of the derivative of a gradient: its narrowest band, unless that is mostly zeros."""
    banded = Banded(slopes.detail.size, bandwidth(slopes))
    return (banded.band > _NARROW and pattern(slopes, banded.size // _SPARSER)) or banded


def lack_of(layout: Layout, slopes: Node) -> str:
    """What the derivative of a gradient's buffer needs, if the layout has no room for it."""
    if isinstance(layout, Banded):
        needed = bandwidth(slopes)
        return f"bandwidth={needed}, not {layout.band}" * (needed > layout.band)
    if (found := pattern(slopes, _SPARSER * layout.size)) is None:
        return "far more entries than sparsity has"
    i, j, _ = found.entries
    outside = np.flatnonzero(layout.positions(i, j) < 0)
    return "".join(f"entry [{i[k]}, {j[k]}], which sparsity lacks" for k in outside[:1])


def _stencil(slopes: Node, layout: Layout) -> list[Entry] | None:
    """A Hessian's entries, if each term of the gradient uses only a few coordinates.

    Where their offsets vary, as between pairs of particles, a band may not have room.
    """
    terms, wanted, room = terms_of(slopes), [], _SCATTERED
    if len(terms) > _MAX_COLUMNS or not any(isinstance(row, Index) for row, _ in terms):
        return None
    narrow = layout.band if isinstance(layout, Banded) and not layout.is_dense else None
    for row, value in terms:
        order = ordered([value], is_smooth)
        simple = not any(n.op in ("sum", "max", "scatter", "recurrence", "near") for n in order)
        if not simple or len(order) > _WRITTEN_OUT[1]:
            return None
        for column in dict.fromkeys(as_position(n.args[1]) for n in order if n.op == "load"):
            if isinstance(offset := column - row, Index):
                if (room := room - len(order)) < 0 or narrow is not None:
                    return None
            elif narrow is not None and abs(offset) > narrow:
                continue
            wanted.append((row, column, value, order))

    def derived(row: Position, column: Position, value: Value, order: list[Node]) -> Entry:
        found = tangents(order, lambda i: constant(i == column))
        return row, column, found.get(value, ZERO)  # type: ignore[return-value]

    return [derived(*one) for one in wanted]


def _in_band(slopes: Node, layout: Banded, is_symmetric: bool) -> tuple[Node, int]:
    """Columns that are more than two bands apart share no row, so one direction gives them all."""
    dim, band, order = layout.dim, layout.band, ordered(slopes.args, is_smooth)
    stride, offset, size = band_strides(dim, band)
    count = min(dim, 2 * band + 1)

    def entries(first: Position) -> list[Entry]:
        """Those in columns first, first + count and so on."""
        found = tangents(order, lambda i: apply("eq", real(i % count), real(first)))
        rows = [(i, found[value]) for i, value in terms_of(slopes) if value in found]
        if count == dim:
            return [(i, first, value) for i, value in rows]  # type: ignore[misc]
        shift = first + band + dim * count
        return [(i, i - band + (shift - i) % count, value) for i, value in rows]  # type: ignore[misc]

    def stored(listed: Iterable[Entry]) -> Node:
        return scatter(size, [(i * stride + j + offset, value) for i, j, value in listed])

    if (near := _stencil(slopes, layout)) is not None:
        return stored(near), 1
    mirrored = is_symmetric and not any(isinstance(i, Index) for i, _ in terms_of(slopes))
    room, seen = _WRITTEN_OUT[any(node.loops for node in order)], set(order)
    written: list[Entry] = []
    if count > _MAX_COLUMNS or len(order) > room:
        return stored(entries(TURN)), count
    for first in range(count):
        column = entries(first)
        if mirrored:
            column = [(i, j, value) for i, j, value in column if i >= j >= 0]  # type: ignore[operator]
            column += [(j, i, value) for i, j, value in column if i != j]
        written += column
        seen.update(ordered((value for *_, value in column), lambda node: node not in seen))
        if count > 1 and len(seen) - len(order) > room:
            return stored(entries(TURN)), count
    return stored(written), 1


def _listed_entries(entries: list[Entry], layout: Sparse) -> Node | None:
    """Each term looks its position up in a list, which has one for each turn of its loops."""
    terms, room = [], _MOST_LISTED
    for row, column, value in (one for one in entries if one[2] is not ZERO):
        loops = nested(as_index(row).loops, as_index(column).loops)
        if (room := room - int(np.prod([loop.turns for loop in loops]))) < 0:
            return None
        found = layout.positions(*(numbers(as_index(k), loops) for k in (row, column)))
        listed = np.where(found < 0, layout.size - 1, found)
        place: Position = 0
        for loop in loops:
            place = combination(0, [(loop.turns, place), (1, counter(loop))])
        terms.append((entry(data(listed.ravel(), fixed=True), place), value))
    return scatter(layout.size, terms)


def _by_colours(slopes: Node, layout: Sparse) -> tuple[Node, int]:
    """Each turn takes one colour. Its rows go to their entries, and to those that mirror them."""
    colouring, dim = symmetric_colouring(layout), layout.dim
    colours, (i, _, positions) = data(colouring.colours, fixed=True), layout.entries
    found = tangents(
        ordered(slopes.args, is_smooth), lambda k: apply("eq", real(entry(colours, k)), real(TURN))
    )
    rows = [(row, found[value]) for row, value in terms_of(slopes) if value in found]
    terms = []
    for chosen in (colouring.rows == i, colouring.rows != i):
        if chosen.any():
            targets = np.full(colouring.turns * dim, layout.size - 1, dtype=np.int64)
            targets[(colouring.passes * dim + colouring.rows)[chosen]] = positions[chosen]
            listed = data(targets, fixed=True)
            terms += [(entry(listed, TURN * dim + row), value) for row, value in rows]
    return scatter(layout.size, terms), colouring.turns  # type: ignore[arg-type]


def hessian(slopes: Node, layout: Layout, is_symmetric: bool = True) -> tuple[Node, int]:
    """The buffer of the derivatives of a gradient, and the turns that it takes.

    In a band, it may be that of any function from x to as many values.
    """
    if isinstance(layout, Banded):
        return _in_band(slopes, layout, is_symmetric)
    assert isinstance(layout, Sparse)
    entries = _stencil(slopes, layout)
    found = None if entries is None else _listed_entries(entries, layout)
    return _by_colours(slopes, layout) if found is None else (found, 1)
