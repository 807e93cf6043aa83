"""A constant matrix, which kernels multiply by vectors of lanes. New entries compile nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.lanes import fma
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import scratch
from ...compiler.simd.views import view_at
from ...support.integers import arange

_TOGETHER = 4  # Rows that share each load of x, and hide each other's latency.


def group_size(rows: int) -> int:
    return min(rows, _TOGETHER)


def packed(matrix: np.ndarray, group: int) -> Table:
    """As `multiplier` reads it. A vector stands for a diagonal matrix.

    Each group of rows keeps the range of columns outside which it is zero, so that a triangular
    matrix costs half as much as a full one.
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
    return Table([rows, np.stack([first, stop], axis=1).astype(np.int64), entries])


def multiplier(width: int, group: int) -> Any:
    """A kernel `(matrix, x, out, stride)` on addresses. Results are `stride` lanes apart."""
    lane_at, new_sums = view_at(width, 1), scratch(width, group)

    @kernel
    def multiply(matrix: int, x: int, out: int, stride: int) -> None:
        words, sums = integers_at(matrix), new_sums()
        rows, ranges, entries = words[0], integers_at(words[1]), doubles_at(words[2])
        k = 0
        for n in range((rows + group - 1) // group):
            clear(sums)
            for j in range(ranges[2 * n], ranges[2 * n + 1]):
                value = lane_at(x, j)[0]
                for r in range(group):
                    sums[r] = fma(entries[k + r], value, sums[r])
                k += group
            for r in range(group):
                if n * group + r < rows:
                    lane_at(out, (n * group + r) * stride)[0] = sums[r]

    return multiply
