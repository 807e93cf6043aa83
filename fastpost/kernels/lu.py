"""LU factorisation of a symmetric matrix, dense or banded, in its form L D Lᵀ.

Only the lower triangle is read. It is overwritten by L below the diagonal and by D⁻¹ on it, and
the upper triangle by D Lᵀ. The matrices are positive definite at every solution that we accept,
so there is no pivoting.
"""

from __future__ import annotations

import math
from typing import Any

from ..simd.compiler import kernel
from ..simd.lanes import fma, where


@kernel
def factor(A: Any, shift: Any, t: Any) -> Any:
    """Factor shift I + tA in place, and give its least pivot and its trace.

    The least pivot is NaN if any is not finite.
    A pivot that is not positive is replaced by one that is, which keeps Newton going downhill.
    """
    dim, band = len(A), A.bandwidth
    least, trace = math.inf, 0.0
    for i in range(dim):
        low = max(0, i - band)
        pivot = fma(t, A[i, i], shift)
        trace += abs(pivot)
        for j in range(low, i):
            entry = t * A[i, j]
            for k in range(low, j):
                entry = fma(-A[k, i], A[j, k], entry)
            A[j, i] = entry
            A[i, j] = entry * A[j, j]
            pivot = fma(-entry, A[i, j], pivot)
        least = min(fma(0.0, pivot, least), pivot)
        A[i, i] = 1.0 / where(pivot > 0.0, pivot, 1.0 - pivot)
    return least, trace


@kernel
def substitute(A: Any, v: Any) -> None:
    """Overwrite v with A⁻¹v, for a factored A."""
    dim, band = len(A), A.bandwidth
    for i in range(dim):
        entry = v[i]
        for j in range(max(0, i - band), i):
            entry = fma(-A[i, j], v[j], entry)
        v[i] = entry
    for i in range(dim - 1, -1, -1):
        entry = v[i] * A[i, i]
        for j in range(min(dim - 1, i + band), i, -1):
            entry = fma(-A[j, i], v[j], entry)
        v[i] = entry


@kernel
def whiten(A: Any, v: Any) -> None:
    """Overwrite v with L⁻ᵀv, where LLᵀ is the Cholesky factorisation of a factored A."""
    dim, band = len(A), A.bandwidth
    for i in range(dim - 1, -1, -1):
        entry = v[i] * math.sqrt(A[i, i])
        for j in range(min(dim - 1, i + band), i, -1):
            entry = fma(-A[j, i], v[j], entry)
        v[i] = entry
