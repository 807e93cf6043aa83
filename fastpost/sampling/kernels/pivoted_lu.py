"""Gaussian elimination with partial pivoting, for a matrix that need not be symmetric.

Each lane exchanges its own rows. The right-hand side is carried along, so no order is stored.
"""

from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import any_lane, where


@kernel
def solve(A: Any, lower: int, v: Any) -> None:
    """Overwrite v with A⁻¹v, and destroy A.

    A has `lower` diagonals on each side of the main one, and room for as many more.
    """
    dim, band = len(A), A.bandwidth
    for k in range(dim):
        rows, columns = min(dim, k + lower + 1), min(dim, k + band + 1)
        for i in range(k + 1, rows):
            larger = abs(A[i, k]) > abs(A[k, k])
            if any_lane(larger):
                for j in range(k, columns):
                    upper, own = A[k, j], A[i, j]
                    A[k, j], A[i, j] = where(larger, own, upper), where(larger, upper, own)
                v[k], v[i] = where(larger, v[i], v[k]), where(larger, v[k], v[i])
        A[k, k] = 1.0 / A[k, k]
        for i in range(k + 1, rows):
            factor = A[i, k] * A[k, k]
            for j in range(k + 1, columns):
                A[i, j] -= factor * A[k, j]
            v[i] -= factor * v[k]
    for k in range(dim - 1, -1, -1):
        entry = v[k]
        for j in range(k + 1, min(dim, k + band + 1)):
            entry -= A[k, j] * v[j]
        v[k] = entry * A[k, k]
