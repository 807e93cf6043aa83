"""The pattern of a Hessian: the coordinates that each entry of the gradient depends on.

Only buffers and sums keep sets of coordinates, as the rows of a sparse matrix. Any other value
depends on the loads and sums that it is made from, which are its *sources*.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...support.integers import arange
from ..simd.layouts import Sparse
from .buffers import terms_of
from .derivatives import is_smooth
from .indices import as_index
from .nodes import Loop, Node, ordered
from .numbers import along, is_fixed_mask, numbers

_MOST_NUMBERS = 2**26  # No array on the way may be larger.
_MOST_VISITS = 2_000_000  # Of nodes, since written-out rows may each visit all of the expression.
_SUMS = "sum", "max"


class _TooDense(Exception):
    pass


# A value counts only where each constant is not 0. One that comes with False must be 0 instead.
Gates = frozenset[tuple[Node, bool]]


def _gated_args(node: Node) -> list[tuple[Node, Gates]]:
    """Those that its derivative depends on, each with what may switch it off."""
    if node.op == "where" and is_fixed_mask(mask := node.args[0]):
        return [(node.args[k], frozenset([(mask, k == 1)])) for k in (1, 2)]
    factors = node.args if node.op in ("multiply", "times") else ()
    loads = (a for a in factors if a.op == "load" and a.args[0].op == "constants")
    gates = frozenset((load, True) for load in loads if not load.args[0].detail.all())
    return [(arg, gates) for arg in node.args[node.op in ("where", "guard") :]]


class _Dependence:
    """`sets` has a matrix for each buffer and sum, and `rows` says which of a sum's is whose."""

    def __init__(self, most: int) -> None:
        self.most, self.visits = most, 0
        self.sets: dict[Node, Any] = {}
        self.rows: dict[Node, np.ndarray] = {}

    def _sources(self, value: Node) -> Iterator[tuple[Node, Gates]]:
        """Each with the gates on the way to it."""
        pending: list[tuple[Node, Gates]] = [(value, frozenset())] * is_smooth(value)
        seen = set(pending)
        for node, factors in pending:
            if node.op in ("load", *_SUMS):
                yield node, factors
                continue
            new = {(arg, factors | own) for arg, own in _gated_args(node) if is_smooth(arg)} - seen
            seen |= new
            pending += new
            self.visits += len(new)
            if self.visits > _MOST_VISITS:
                raise _TooDense

    def _uses(self, value: Node, loops: tuple[Loop, ...]) -> list[tuple[Node, Any, Any]]:
        """For each source: whose sets it has, which of them in each turn, and where it counts."""
        found = []
        for source, factors in self._sources(value):
            counts: Any = True
            for gate, is_open in factors:
                counts = counts & ((numbers(gate, loops) != 0) == is_open)
            if source.op == "load":
                found.append((source.args[0], numbers(source.args[1], loops), counts))
            else:
                found.append((source, along(self.rows[source], source.loops, loops), counts))
        return found

    def _united(self, count: int, uses: Iterable[tuple[Any, Node, Any, Any]], dim: int) -> Any:
        """So many sets. Each use is led by the set that it adds to, in each turn."""
        from scipy.sparse import csr_array

        pairs, numbers_held = defaultdict(list), 0
        for target, owner, rows, counts in uses:
            numbers_held += np.broadcast(target, rows, counts).size
            if numbers_held > _MOST_NUMBERS:
                raise _TooDense
            target, rows, counts = np.broadcast_arrays(target, rows, counts)
            pairs[owner].append((target[counts], rows[counts]))
        found = csr_array((count, dim), dtype=bool)
        for owner, listed in pairs.items():
            i, j = map(np.concatenate, zip(*listed, strict=True))
            sets = self.sets.get(owner)  # Those of x are single coordinates.
            shape = count, dim if sets is None else sets.shape[0]
            chosen = csr_array((np.ones(len(i), bool), (i, j)), shape=shape)
            if sets is not None and np.diff(sets.indptr)[chosen.indices].sum() > self.most:
                raise _TooDense
            found = found + (chosen if sets is None else chosen @ sets)
        return found

    def add(self, node: Node, dim: int) -> None:
        if node.op in _SUMS:
            loops = node.args[0].loops
            uses, axis = self._uses(node.args[0], loops), loops.index(node.detail)
            shapes = [np.shape(array) for _, *arrays in uses for array in arrays]
            shape = [*np.broadcast_shapes((1,) * len(loops), *shapes)]
            shape[axis] = 1
            if (count := math.prod(shape)) > _MOST_NUMBERS:
                raise _TooDense
            rows = arange(count).reshape(shape)
            self.sets[node] = self._united(count, ((rows, *use) for use in uses), dim)
            self.rows[node] = rows.squeeze(axis)
        elif node.op == "scatter":
            indexed = [(as_index(position), value) for position, value in terms_of(node)]
            terms = (
                (numbers(index, index.loops), *use)
                for index, value in indexed
                for use in self._uses(value, index.loops)
            )
            self.sets[node] = self._united(node.detail.size, terms, dim)


def pattern(slopes: Node, most: int) -> Sparse | None:
    """That of the derivative of a gradient's buffer, or None if it has over `most` entries.

    Zeros among constants count as zeros. A recurrence is taken to be dense, and so is a sum over
    neighbours, since any two particles may meet.
    """
    nodes = [*ordered(slopes.args, is_smooth), slopes]
    if any(node.op in ("recurrence", "near") for node in nodes):
        return None
    # Sets that overlap are counted more than once, before they are united.
    found = _Dependence(min(16 * most, _MOST_NUMBERS))
    try:
        for node in nodes:
            found.add(node, slopes.detail.size)
    except _TooDense:
        return None
    layout = Sparse(found.sets[slopes]) if found.sets[slopes].nnz <= most else None
    return layout if layout and layout.size <= most else None
