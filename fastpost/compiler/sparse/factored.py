"""The layout of a sparse factorisation LDLᵀ, and the lists by which kernels walk through it.

Step k eliminates the coordinate `order[k]`. Vectors are never permuted, so the lists name
coordinates. The values are first the diagonal, by coordinate, and then the columns of L, by step.

Consecutive columns often have the same rows. Four such make a *panel*, which kernels take at once.
"""

from __future__ import annotations

import functools
import hashlib
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.integers import arange
from ..simd.layouts import Entries, Layout, Sparse, search
from ..simd.memory import integers_at
from .integers import filled, run
from .ordering import Tree, best_tree, lower_rows, tree_of

PANEL = 4


@dataclass
class Lists:
    """Kernels read them in this order.

    Attributes:
        dim: The number of steps.
        group_count: The number of panels and single columns.
        order: The coordinate of each step.
        starts: Where the values of each column start, and where the last ends.
        shifts: The row of the value at position p of column k is `rows[p + shifts[k]]`.
        rows: Coordinates, in the order of their steps. The columns of a panel share theirs.
        groups: The first step of each panel or single column, and then `dim`.
        use_starts: Where the `uses` of each step start, and where the last end.
        uses: For each step, the earlier columns with an entry in its row, as pairs: the column,
            or its bitwise complement if it stands for its whole panel, and that entry's position.
    """

    dim: int
    group_count: int
    order: np.ndarray
    starts: np.ndarray
    shifts: np.ndarray
    rows: np.ndarray
    groups: np.ndarray
    use_starts: np.ndarray
    uses: np.ndarray


def _list_rows(
    dim: int, starts: int, columns: int, parents: int, heads: int, shifts: int, cursors: int,
    marks: int, out: int, use_starts: int, uses: int,
) -> int:  # fmt: skip
    """It takes the same paths up the tree as `ordering._count`."""
    start, column, parent = integers_at(starts), integers_at(columns), integers_at(parents)
    head, shift, cursor = integers_at(heads), integers_at(shifts), integers_at(cursors)
    seen_from, rows = integers_at(marks), integers_at(out)
    use_start, use = integers_at(use_starts), integers_at(uses)
    for i in range(dim):
        seen_from[i], n = i, use_start[i]
        for p in range(start[i], start[i + 1]):
            j = column[p]
            while seen_from[j] != i:
                rows[cursor[j] + shift[j]] = i
                single = head[j] < 0 or head[j] == head[i]
                if single or head[j] == j:
                    use[2 * n], use[2 * n + 1] = j if single else ~j, cursor[j]
                    n += 1
                seen_from[j] = i
                cursor[j] += 1
                j = parent[j]
        use_start[i + 1] = n
    return 0


def _heads(tree: Tree) -> np.ndarray:
    """For each step, the first of its panel, or −1 if it is in none."""
    dim, counts = len(tree.order), tree.counts
    steps = arange(dim)
    follows = np.append(False, (tree.parents[:-1] == steps[1:]) & (counts[:-1] == counts[1:] + 1))
    firsts, run_of = np.flatnonzero(~follows), np.cumsum(~follows) - 1
    heads = steps - (steps - firsts[run_of]) % PANEL
    return np.where(heads + PANEL <= np.append(firsts[1:], dim)[run_of], heads, -1)


class Factored(Layout):
    """It holds the lower triangle of a `matrix` of that sparse layout, and then its factors."""

    def __init__(self, matrix: Sparse, tree: Tree) -> None:
        self.dim, self.band, self.matrix = matrix.dim, matrix.band, matrix
        self.tree, self.order = tree, tree.order

    @functools.cached_property
    def size(self) -> int:  # type: ignore[override]
        return self.dim + int(self.tree.counts.sum())

    @property
    def work(self) -> float:
        """The products that a factorisation takes."""
        return float(np.sum(self.tree.counts * (self.tree.counts + 1.0)) / 2)

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.matrix.digest.encode() + self.order.tobytes()).hexdigest()

    @functools.cached_property
    def lists(self) -> Lists:
        dim, (order, parents, counts), heads = self.dim, self.tree, _heads(self.tree)
        steps, starts = arange(dim), dim + np.append(0, np.cumsum(counts))
        leader = np.where(heads < 0, steps, heads)
        listed = np.append(0, np.cumsum(counts * (leader == steps)))
        shifts = listed[leader] + steps - leader - starts[:-1]
        rows, use_starts = filled(listed[-1]), filled(dim + 1)
        uses = filled(2 * (listed[-1] + dim))  # A panel's own rows use its columns one by one.
        run(
            _list_rows, dim, *lower_rows(self.matrix.pattern(), order), parents, heads, shifts,
            starts.copy(), filled(dim), rows, use_starts, uses,
        )  # fmt: skip
        groups = np.append(np.flatnonzero(leader == steps), dim)
        return Lists(
            dim, len(groups) - 1, order, starts, shifts, order[rows], groups, use_starts, uses
        )

    def positions(self, i: Any, j: Any) -> np.ndarray:
        dim, lists, step = self.dim, self.lists, np.argsort(self.order)
        column, row = np.minimum(step[i], step[j]), np.maximum(step[i], step[j])
        leaders = lists.groups[:-1]
        listed = np.repeat(leaders, self.tree.counts[leaders]) * dim + step[lists.rows]
        leader = np.repeat(leaders, np.diff(lists.groups))[column]
        found = search(np.append(listed, dim * dim), leader * dim + row)
        return np.where(
            i == j, i, np.where((i > j) & (found >= 0), found - lists.shifts[column], -1)
        )

    @functools.cached_property
    def entries(self) -> Entries:  # type: ignore[override]
        """Those of the matrix, and not those that the factorisation fills in."""
        i, j, _ = self.matrix.entries
        i, j = i[i >= j], j[i >= j]
        return i, j, self.positions(i, j)

    def __reduce__(self) -> tuple[Any, ...]:
        return in_order, (self.matrix, self.order)

    def __repr__(self) -> str:
        return f"Factored({self.digest})"


_known: weakref.WeakValueDictionary[Sparse, Factored] = weakref.WeakValueDictionary()


def factored(matrix: Sparse, most: int) -> Factored | None:
    """In a good order. None if the factor would have over `most` entries."""
    found = _known.get(matrix)
    if found is None and (tree := best_tree(matrix.pattern(), most)):
        found = _known[matrix] = Factored(matrix, tree)
    return found if found and found.size <= most else None


def in_order(matrix: Sparse, order: np.ndarray) -> Factored:
    """As it was stored, since another release of SciPy may choose another order."""
    if (found := _known.get(matrix)) and np.array_equal(found.order, order):
        return found
    if not np.array_equal(np.sort(order), arange(matrix.dim)):
        raise ValueError("the order of a sparse factor is no permutation")
    tree = tree_of(matrix.pattern(), order.astype(np.int64), 2**62)
    assert tree is not None
    return Factored(matrix, tree)
