"""Sparse LDLᵀ in lanes, without pivoting. factored.py describes the layout.

Each operation is a stage `(lists, values, vector)` on addresses, which serves every matrix. The
values are L below the diagonal and D⁻¹ on it. They differ between lanes, or are `shared` by all.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..simd import cache
from ..simd.compiler import Stage, kernel, outlined
from ..simd.lanes import where
from ..simd.memory import doubles_at, integers_at
from ..simd.records import Table, record_at
from ..simd.views import view_at
from .factored import Factored, Lists

_lists_at = record_at(Lists)


def lists_of(layout: Factored) -> Table:
    return Table(list(vars(layout.lists).values()))


def _factor(width: int) -> Any:
    at = view_at(width, 1)

    @outlined
    def factor(lists: int, values: int, work: int) -> int:
        """In place, column by column. The vector `work` ends with the least pivot in its front.

        A pivot that is not positive is replaced by one that is, which keeps Newton going downhill.
        """
        s, A, w = _lists_at(lists), at(values, 0), at(work, 0)
        order, start, shift = integers_at(s.order), integers_at(s.starts), integers_at(s.shifts)
        use_start, use = integers_at(s.use_starts), integers_at(s.uses)
        least = math.inf
        for j in range(s.dim):
            row, own = integers_at(s.rows + 8 * shift[j]), order[j]
            w[own] = A[own]
            for p in range(start[j], start[j + 1]):
                w[row[p]] = A[p]
            for n in range(use_start[j], use_start[j + 1]):
                k, first = use[2 * n], use[2 * n + 1]
                if k >= 0:
                    below, a = integers_at(s.rows + 8 * shift[k]), A[first] * A[order[k]]
                    for p in range(first, start[k + 1]):
                        w[below[p]] -= a * A[p]
                else:
                    k = ~k
                    below = integers_at(s.rows + 8 * shift[k])
                    B, C = at(values, shift[k] - shift[k + 1]), at(values, shift[k] - shift[k + 2])
                    D = at(values, shift[k] - shift[k + 3])
                    a, b = A[first] * A[order[k]], B[first] * A[order[k + 1]]
                    c, d = C[first] * A[order[k + 2]], D[first] * A[order[k + 3]]
                    for p in range(first, start[k + 1]):
                        w[below[p]] = w[below[p]] - a * A[p] - b * B[p] - c * C[p] - d * D[p]
            least = min(w[own], least)
            A[own] = pivot = where(w[own] > 0.0, w[own], 1.0 - w[own])
            inverse = 1.0 / pivot
            for p in range(start[j], start[j + 1]):
                A[p] = w[row[p]] * inverse
        for i in range(s.dim):
            A[i] = 1.0 / A[i]
        w[0] = least
        return 0

    return factor


def _values_at(width: int, shared: bool) -> Any:
    """A kernel function `at(address, position)`, which gives the values from that position on."""
    if not shared:
        return view_at(width, 1)
    return kernel(lambda address, position: doubles_at(address + 8 * position))


def _forward(width: int, shared: bool) -> Any:
    at, vector_at = _values_at(width, shared), view_at(width, 1)

    @outlined
    def forward(lists: int, values: int, vector: int) -> int:
        """v becomes L⁻¹v."""
        s, A, v = _lists_at(lists), at(values, 0), vector_at(vector, 0)
        order, start, shift = integers_at(s.order), integers_at(s.starts), integers_at(s.shifts)
        group = integers_at(s.groups)
        for n in range(s.group_count):
            k = group[n]
            row, first, a = integers_at(s.rows + 8 * shift[k]), start[k], v[order[k]]
            if group[n + 1] == k + 1:
                for p in range(first, start[k + 1]):
                    v[row[p]] -= A[p] * a
            else:
                B, C = at(values, shift[k] - shift[k + 1]), at(values, shift[k] - shift[k + 2])
                D, i, j = at(values, shift[k] - shift[k + 3]), first + 1, first + 2
                v[row[first]] = b = v[row[first]] - A[first] * a
                v[row[i]] = c = v[row[i]] - A[i] * a - B[i] * b
                v[row[j]] = d = v[row[j]] - A[j] * a - B[j] * b - C[j] * c
                for p in range(first + 3, start[k + 1]):
                    v[row[p]] = v[row[p]] - A[p] * a - B[p] * b - C[p] * c - D[p] * d
        return 0

    return forward


def _backward(width: int, shared: bool) -> Any:
    at, vector_at = _values_at(width, shared), view_at(width, 1)

    @outlined
    def backward(lists: int, values: int, vector: int) -> int:
        """v becomes L⁻ᵀv."""
        s, A, v = _lists_at(lists), at(values, 0), vector_at(vector, 0)
        order, start, shift = integers_at(s.order), integers_at(s.starts), integers_at(s.shifts)
        group = integers_at(s.groups)
        for n in range(s.group_count - 1, -1, -1):
            k = group[n]
            row, first, a = integers_at(s.rows + 8 * shift[k]), start[k], v[order[k]]
            # The first rows come last, since their own values have only just been found.
            if group[n + 1] == k + 1:
                for p in range(start[k + 1] - 1, first - 1, -1):
                    a -= A[p] * v[row[p]]
            else:
                B, C = at(values, shift[k] - shift[k + 1]), at(values, shift[k] - shift[k + 2])
                D, i, j = at(values, shift[k] - shift[k + 3]), first + 1, first + 2
                b, c, d = v[row[first]], v[row[i]], v[row[j]]
                for p in range(start[k + 1] - 1, j, -1):
                    known = v[row[p]]
                    a, b = a - A[p] * known, b - B[p] * known
                    c, d = c - C[p] * known, d - D[p] * known
                v[row[j]] = d
                v[row[i]] = c = c - C[j] * d
                v[row[first]] = b = b - B[j] * d - B[i] * c
                a = a - A[j] * d - A[i] * c - A[first] * b
            v[order[k]] = a
        return 0

    return backward


def _transposed_product(width: int) -> Any:
    vector_at = view_at(width, 1)

    @outlined
    def multiply(lists: int, values: int, vector: int) -> int:
        """v becomes Lᵀv."""
        s, A, v = _lists_at(lists), doubles_at(values), vector_at(vector, 0)
        order, start, shift = integers_at(s.order), integers_at(s.starts), integers_at(s.shifts)
        for k in range(s.dim):
            row, a = integers_at(s.rows + 8 * shift[k]), v[order[k]]
            for p in range(start[k], start[k + 1]):
                a += A[p] * v[row[p]]
            v[order[k]] = a
        return 0

    return multiply


def _inverse(width: int) -> Any:
    at = view_at(width, 1)

    @outlined
    def invert(lists: int, values: int, zeros: int, sums: int, steps: int) -> int:
        """The factors become the entries of the inverse Z that lie in their places.

        From the last column on, Z_ij = δ_ij/D_j − Σ_k Z_ik L_kj needs no others (Takahashi, Fagan
        and Chen, 1973). The last three are vectors to work in, and two of them start as 0.
        """
        s, A = _lists_at(lists), at(values, 0)
        column, z, step = at(zeros, 0), at(sums, 0), integers_at(steps)
        order, start, shift = integers_at(s.order), integers_at(s.starts), integers_at(s.shifts)
        for j in range(s.dim - 1, -1, -1):
            row, own = integers_at(s.rows + 8 * shift[j]), order[j]
            step[own] = j
            for p in range(start[j], start[j + 1]):
                column[row[p]], z[row[p]] = A[p], 0.0
            for p in range(start[j], start[j + 1]):
                k, a = step[row[p]], A[p]
                below, total = integers_at(s.rows + 8 * shift[k]), z[row[p]] - A[row[p]] * a
                for q in range(start[k], start[k + 1]):
                    z[below[q]] -= A[q] * a
                    total -= A[q] * column[below[q]]
                z[row[p]] = total
            for p in range(start[j], start[j + 1]):
                A[own] -= A[p] * z[row[p]]
                A[p], column[row[p]] = z[row[p]], 0.0
        return 0

    return invert


_SOLVES = {"forward": _forward, "backward": _backward}
_BUILDERS: dict[str, Callable[..., Any]] = {
    "factor": _factor, "inverse": _inverse, "transposed product": _transposed_product,
    **{name: partial(build, shared=False) for name, build in _SOLVES.items()},
    **{f"shared {name}": partial(build, shared=True) for name, build in _SOLVES.items()},
}  # fmt: skip


def stage(operation: str, width: int) -> Stage:
    """The product takes shared values, and so does a solve whose name starts with "shared"."""
    build = partial(_BUILDERS[operation], width)
    return cache.stage(f"sparse {operation} {width}", "a sparse factor", build)
