"""The operations of lu.py on a dense or banded matrix. They need no `solver`.

Only the lower triangle is read. It is overwritten by L below the diagonal and by D⁻¹ on it.
"""

import math
from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import where
from ...compiler.simd.scratch import empty_row


def written_out(dim: int) -> bool:
    """Whether to unroll all loops over a matrix, which then stays in registers where it can."""
    return 3 <= dim <= 12


@kernel
def factor(solver: int, A: Any, shift: Any, t: Any, like: Any) -> Any:
    trace = -0.0
    for i in range(len(A)):
        A[i, i] = shift + t * A[i, i]
        trace += abs(A[i, i])
    least = _factor_small(A, t) if len(A) <= 3 and A.bandwidth == len(A) - 1 else _factor(A, t)
    return least + (trace - trace), trace


@kernel
def _factor(A: Any, t: Any) -> Any:
    least, row = math.inf, empty_row(A)  # A row of L D, from column `low`.
    for i in range(len(A)):
        low, pivot = max(0, i - A.bandwidth), A[i, i]
        for j in range(low, i):
            row[j - low] = t * A[i, j]
        for j in range(low, i):
            entry = row[j - low]
            for k in range(j + 1, i):
                row[k - low] -= entry * A[k, j]
            A[i, j] = entry * A[j, j]
            pivot -= entry * A[i, j]
        least = min(pivot, least)
        A[i, i] = 1.0 / where(pivot > 0.0, pivot, 1.0 - pivot)
    return least


@kernel
def _factor_small(A: Any, t: Any) -> Any:
    """Multiplies rows by the pivot, so that no division waits for another. Entries grow fast."""
    least, scale, shrink = math.inf, 1.0, 1.0
    for i in range(len(A)):
        for j in range(i):
            A[i, j] = t * A[i, j]
    for k in range(len(A)):
        least = min(A[k, k] * shrink, least)
        pivot = where(A[k, k] > 0.0, A[k, k], scale - A[k, k])
        inverse = 1.0 / pivot
        for i in range(len(A) - 1, k, -1):
            for j in range(k + 1, i + 1):
                A[i, j] = pivot * A[i, j] - A[i, k] * A[j, k]
            A[i, k] *= inverse
        A[k, k] = scale * inverse
        scale, shrink = scale * pivot, shrink * inverse
    return least


@kernel
def substitute(solver: int, A: Any, v: Any) -> None:
    dim, band = len(A), A.bandwidth
    for i in range(dim):
        entry = v[i]
        for j in range(max(0, i - band), i):
            entry -= A[i, j] * v[j]
        v[i] = entry
    for i in range(dim - 1, -1, -1):
        entry = v[i] * A[i, i]
        for j in range(min(dim - 1, i + band), i, -1):
            entry -= A[j, i] * v[j]
        v[i] = entry


@kernel
def whiten(solver: int, A: Any, v: Any) -> None:
    dim, band = len(A), A.bandwidth
    for i in range(dim - 1, -1, -1):
        entry = v[i] * math.sqrt(A[i, i])
        for j in range(min(dim - 1, i + band), i, -1):
            entry -= A[j, i] * v[j]
        v[i] = entry


@kernel
def corner(A: Any) -> Any:
    return A[0, 0]


@kernel
def copy_factors(source: Any, mask: Any, target: Any) -> None:
    for i in range(len(source)):
        for j in range(max(0, i - source.bandwidth), i + 1):
            target[i, j] = where(mask, source[i, j], target[i, j])
