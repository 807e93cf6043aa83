"""Groups the columns of a sparse Jacobian, so that one direction gives all those of a group.

Columns that share no row can be taken together (Curtis, Powell and Reid, 1974). A dense row would
keep all columns apart, so such rows are left out, and must be found in another way. A Hessian's
follow from its symmetry.
"""

from typing import Any, NamedTuple

import numpy as np

from ...support.integers import arange
from ..simd.layouts import Sparse
from ..simd.memory import integers_at
from .integers import compressed, filled, run


def _greedy(
    count: int, starts: int, rows: int, row_starts: int, columns: int, out: int, marks: int
) -> int:
    """Each column in turn takes the first colour that none of its rows has yet."""
    start, row, row_start = integers_at(starts), integers_at(rows), integers_at(row_starts)
    column, colour, taken_for = integers_at(columns), integers_at(out), integers_at(marks)
    for j in range(count):
        for p in range(start[j], start[j + 1]):
            for q in range(row_start[row[p]], row_start[row[p] + 1]):
                if column[q] < j:
                    taken_for[colour[column[q]]] = j
        while taken_for[colour[j]] == j:
            colour[j] += 1
    return 0


def column_colours(pattern: Any) -> np.ndarray:
    """For each column of a SciPy matrix, a number that differs from the others' in all its rows."""
    count = pattern.shape[1]
    colours, marks = filled(count), filled(count + 1, -1)
    run(_greedy, count, *compressed(pattern.tocsc()), *compressed(pattern.tocsr()), colours, marks)
    return colours


def dense_rows(lengths: np.ndarray) -> np.ndarray:
    """The mask of the rows that take fewer passes one by one than they would add colours."""
    longest = np.append(np.sort(lengths)[::-1], 0)
    return lengths > longest[(arange(len(longest)) + longest).argmin()]


class Colouring(NamedTuple):
    """Of a symmetric matrix H. The pass of colour c takes Hv, where v is 1 in those columns.

    Attributes:
        colours: That of each column.
        passes: For each entry of the layout, the pass that gives it.
        rows: The row of that pass which does.
    """

    colours: np.ndarray
    passes: np.ndarray
    rows: np.ndarray

    @property
    def turns(self) -> int:
        return int(self.colours.max()) + 1


def symmetric_colouring(layout: Sparse) -> Colouring:
    """A dense column has a colour to itself, and so also gives the row of the same number."""
    dense = dense_rows(np.diff(layout.starts))
    others, colours = np.flatnonzero(~dense), filled(layout.dim)
    colours[dense] = arange(dense.sum())
    if len(others):
        colours[others] = dense.sum() + column_colours(layout.pattern()[others][:, others])
    i, j, _ = layout.entries
    mirrored = dense[i] & ~dense[j]
    return Colouring(colours, colours[np.where(mirrored, i, j)], np.where(mirrored, j, i))
