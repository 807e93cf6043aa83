"""A constant matrix, which kernels multiply by vectors of lanes. New entries compile nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.lanes import fma
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of, view_at
from ...support.integers import arange

_TOGETHER = 4  # Rows that share each load of x, and hide each other's latency.
IN_LANES = 32  # The same for one trajectory, where those rows are the lanes.


def group_size(rows: int) -> int:
    return min(rows, _TOGETHER)


def per_axis(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """A matrix that treats each axis of space alike, as a smaller one and the number of axes."""
    for axes in (3, 2) if matrix.ndim == 2 else ():
        small = matrix[::axes, ::axes]
        if np.array_equal(np.kron(small, np.eye(axes)), matrix):
            return small, axes
    return matrix, 1


def packed(matrix: np.ndarray, group: int, axes: int = 1) -> Table:
    """As `multiplier` reads it. A vector stands for a diagonal matrix.

    Each group of rows keeps the range of columns outside which it is zero, so that a triangular
    matrix costs half as much as a full one. With `axes`, it acts on each of so many interleaved
    vectors.
    """
    rows = len(matrix)
    padded = np.zeros((-(-rows // group) * group, *matrix.shape[1:]))
    padded[:rows] = matrix
    if matrix.ndim == 1:
        first = arange(0, rows, group)
        stop = np.minimum(first + group, rows)
        entries = (padded.reshape(-1, group, 1) * np.eye(group)).ravel()
    else:
        groups = padded.reshape(-1, group, matrix.shape[1]).transpose(0, 2, 1)
        used, columns = groups.any(axis=2), arange(matrix.shape[1])
        first, stop = used.argmax(axis=1), (used * (columns + 1)).max(axis=1)
        entries = groups[(first[:, None] <= columns) & (columns < stop[:, None])].ravel()
    return Table([rows, np.stack([first, stop], axis=1).astype(np.int64), entries, axes])


def multiplier(width: int, group: int) -> Any:
    """A kernel `(matrix, x, out, stride)` on addresses. Results are `stride` lanes apart."""
    lane_at, new_sums = view_at(width, 1), scratch(width, group)

    @kernel
    def multiply(matrix: int, x: int, out: int, stride: int) -> None:
        words, sums = integers_at(matrix), new_sums()
        rows, ranges, entries, axes = (
            words[0],
            integers_at(words[1]),
            doubles_at(words[2]),
            words[3],
        )
        for axis in range(axes):
            k = 0
            for n in range((rows + group - 1) // group):
                clear(sums)
                for j in range(ranges[2 * n], ranges[2 * n + 1]):
                    value = lane_at(x, j * axes + axis)[0]
                    for r in range(group):
                        sums[r] = fma(entries[k + r], value, sums[r])
                    k += group
                for r in range(group):
                    if n * group + r < rows:
                        lane_at(out, ((n * group + r) * axes + axis) * stride)[0] = sums[r]

    return multiply


def row_multiplier() -> Any:
    """A kernel `(matrix, x, out)` for one trajectory, whose lanes take a group of `IN_LANES` rows.

    Each row adds in the order of `multiplier`, so both give the same bits.
    """
    lanes_at, new_sums = view_at(IN_LANES, 1), scratch(IN_LANES, 1)

    @kernel
    def multiply(matrix: int, x: int, out: int) -> None:
        words, sums, first = integers_at(matrix), new_sums(), 0
        rows, ranges, axes, found = (
            words[0],
            integers_at(words[1]),
            words[3],
            doubles_at(address_of(sums)),
        )
        for n in range((rows + IN_LANES - 1) // IN_LANES):
            start, stop = ranges[2 * n], ranges[2 * n + 1]
            for axis in range(axes):
                total: Any = 0.0
                for j in range(start, stop):
                    column = lanes_at(words[2], first + j - start)[0]
                    total = fma(column, doubles_at(x)[j * axes + axis], total)
                sums[0] = total
                for r in range(min(IN_LANES, rows - n * IN_LANES)):
                    doubles_at(out)[(n * IN_LANES + r) * axes + axis] = found[r]
            first += stop - start
        keep(sums)

    return multiply
