"""The mobility Q⁻¹, for a sparse Q = LDLᵀ: u = L⁻ᵀD^(−1/2) z.

A step then takes two sparse triangular solves. With Q near the Hessian, the number of steps that a
field needs does not grow as its grid is refined (Bréhier, Busnot Laurent, Debussche and Vilmart,
2025). Monnahan and others (2025) do the same for hierarchical models.
"""

from __future__ import annotations

import copy
import functools
import math
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import assign
from ...compiler.simd.layouts import Sparse
from ...compiler.simd.memory import call_stage, doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.views import address_of
from ...compiler.sparse import ldl
from ...compiler.sparse.factor import Factor, Indefinite
from ...compiler.sparse.factored import Factored, factored, in_order
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import Parameters
from ..curvature import lanczos
from ..sparsity import square_matrix
from .mobility import ASYMMETRY, Mobility
from .operator import Operator
from .products import of_second_half

MAX_ENTRIES = 2**27  # Of a factor, which then takes about 2 GB with its lists.
_SOLVE_WORK = 3.0, 20.0  # Operations for each entry of the factor, and for each coordinate.


def solve_work(layout: Factored) -> float:
    return _SOLVE_WORK[0] * layout.size + _SOLVE_WORK[1] * layout.dim


class _Solve(Function):
    """L⁻ᵀD^(−1/2) x, or if it is `transposed`, D^(−1/2) L⁻¹x."""

    def __init__(self, factor: Factor, transposed: bool) -> None:
        super().__init__("observable", "the mobility", factor.layout.dim, (factor.layout.dim,))
        self.factor, self.transposed = factor, transposed
        self.operation = "shared forward" if transposed else "shared backward"

    def sources(self) -> list[Any]:
        return []

    def work(self, params: Parameters) -> float:
        return solve_work(self.factor.layout)

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        side = "after" if self.transposed else "before"
        return self.factor.applied(self.operation, points, **{side: self.factor.scales})

    def pullback(self, params: Parameters) -> Function:
        return of_second_half(_Solve(self.factor, not self.transposed))

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"{self.operation} {self.dim}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        factor, stage = self.factor, ldl.stage(self.operation, lanes.width)
        return Table([stage, ldl.lists_of(factor.layout), factor.values, factor.scales])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        transposed = self.transposed

        @kernel
        def solve(x: Any, table: int, rows: int, out: Any) -> None:
            words = integers_at(table)
            scales = doubles_at(words[3])
            if transposed:
                assign(out, x)
                call_stage(words[0], (words[1], words[2], address_of(out)))
            for i in range(len(x)):
                out[i] = scales[i] * (out[i] if transposed else x[i])
            if not transposed:
                call_stage(words[0], (words[1], words[2], address_of(out)))

        return Routine(solve)


class Inverse(Operator):
    """The mobility Q⁻¹, for a sparse matrix Q. Give it to any run as `mobility`.

    With Q near the Hessian of V, all modes of a field or a time series relax at one rate. Q⁻¹ is
    never formed: a step takes two triangular solves with the sparse factor of Q. `tune` and
    `estimate` learn such a mobility by themselves, where it pays.

    It takes `@`, and `*` and `/` by a positive number.

    Args:
        Q: A symmetric, positive definite `scipy.sparse` matrix. It is copied.

    Raises:
        ValueError: Q is not such a matrix, or its factor would have over 2²⁷ entries.
    """

    def __init__(self, Q: Any) -> None:
        Q = _checked(square_matrix("Q", Q))
        if (layout := factored(Sparse(Q), MAX_ENTRIES)) is None:
            raise ValueError(
                f"the factor of Q would have over {MAX_ENTRIES:,} entries; give a Q with fewer "
                "links, or the mobility 1 / Q.diagonal()"
            )
        self._hold(Q, layout)
        try:
            self._mobility  # noqa: B018  (A fault of Q shows now, and not in some later run.)
        except Indefinite:
            raise ValueError(
                "Q is singular, or not positive definite; add to its diagonal, as in "
                "Q + 1e-3 * scipy.sparse.diags(Q.diagonal())"
            ) from None

    def _hold(self, Q: Any, layout: Factored) -> None:
        """Pickles hold these members. They include the order, on which paths depend."""
        self._Q, self._layout, self._dim = Q, layout, layout.dim

    @property
    def Q(self) -> Any:
        """A copy of Q, as a `scipy.sparse.csr_array`."""
        return self._Q.copy()

    def _as_mobility(self) -> Mobility:
        return InverseMobility(self._Q, self._layout)

    def _scaled(self, factor: float) -> Inverse:
        other = copy.copy(self)
        other._Q = self._Q / factor
        return other

    def _numbers(self) -> dict[str, np.ndarray]:
        return {"indptr": self._Q.indptr, "indices": self._Q.indices, "data": self._Q.data}

    def _floor(self) -> np.ndarray:
        """By Gershgorin's circles, for Q scaled to a unit diagonal."""
        scales = 1 / np.sqrt(self._Q.diagonal())
        return scales / (abs(self._Q) @ scales)

    def __str__(self) -> str:
        return (
            f"the inverse of a sparse matrix of {self._Q.nnz:,} entries, whose factor has "
            f"{self._layout.size:,}"
        )


def _checked(Q: Any) -> Any:
    """The same matrix, exactly symmetric, and without the zeros that it stores."""
    if not np.isfinite(Q.data).all():
        raise ValueError("Q is not finite; give a positive definite matrix")
    if not (diagonal := Q.diagonal()).min() > 0:
        k = int(diagonal.argmin())
        raise ValueError(
            f"Q is not positive definite: entry [{k}, {k}] is {diagonal[k]:g}. Give a matrix like "
            "the Hessian of V, and add to its diagonal if need be"
        )
    odd, scales = (Q - Q.T).tocoo(), np.sqrt(diagonal)
    shares = abs(odd.data) / scales[odd.row] / scales[odd.col]
    if shares.max(initial=0) > ASYMMETRY:
        i, j = odd.row[shares.argmax()], odd.col[shares.argmax()]
        raise ValueError(
            f"Q is not symmetric: entry [{i}, {j}] is {Q[i, j]:.9g}, and [{j}, {i}] is "
            f"{Q[j, i]:.9g}. Give both triangles of the matrix itself, and not its factor"
        )
    Q = (Q / 2 + Q.T / 2).tocsr()
    Q.eliminate_zeros()
    Q.sort_indices()
    return Q


class InverseMobility(Mobility):
    """Q is a symmetric `csr_array` within the layout. It may raise `Indefinite`."""

    def __init__(self, Q: Any, layout: Factored) -> None:
        self.Q, self.factor, self.dim = Q, Factor(Q, layout), layout.dim
        self.function, self.transposed = (_Solve(self.factor, way) for way in (False, True))
        self.given = object.__new__(Inverse)
        self.given._hold(Q, layout)

    @classmethod
    def restored(
        cls, precision: np.ndarray, starts: np.ndarray, columns: np.ndarray, order: np.ndarray
    ) -> InverseMobility:
        from scipy.sparse import csr_array

        Q = csr_array((precision, columns, starts), shape=(len(order), len(order)))
        Q.check_format()
        return cls(Q, in_order(Sparse(Q), order))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        Q, order = self.Q, self.factor.layout.order
        return {"precision": Q.data, "starts": Q.indptr, "columns": Q.indices, "order": order}

    @functools.cached_property
    def variances(self) -> np.ndarray:  # type: ignore[override]
        return self.factor.inverse_diagonal()

    @property
    def finest(self) -> float:
        return 1 / math.sqrt(self.Q.diagonal().max())

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:  # type: ignore[override]
        """The least is a lower bound, by Gershgorin's circles."""
        greatest = lanczos(lambda v: self.to_user(self.to_slopes(v)), self.dim)[1]
        return 1 / float(abs(self.Q).sum(axis=1).max()), greatest

    @property
    def log_volume(self) -> float:
        return float(np.log(self.factor.scales).sum())

    def to_free(self, u: np.ndarray) -> np.ndarray:
        rows, after = u.reshape(-1, self.dim), 1 / self.factor.scales
        return self.factor.applied("transposed product", rows, after=after).reshape(u.shape)
