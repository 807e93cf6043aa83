"""Products with a constant matrix, as functions that kernels can call."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import multiply_entries
from ...compiler.simd.layouts import Banded
from ...compiler.simd.memory import integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of, view_at
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline
from .matrix import IN_LANES, group_size, multiplier, packed, per_axis, row_multiplier


def times(L: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Without BLAS, which would round a point differently by how many come with it."""
    return L * x if L.ndim == 1 else np.einsum("ij,...j->...i", L, np.ascontiguousarray(x))


def product_work(dim: int, entries: int) -> float:
    return entries / 4 + 2 * dim


def of_second_half(function: Function) -> Function:
    """(x, w) ↦ function(w), as the pullback of a linear map is."""
    return Pipeline(function, 2 * function.dim, [(function, function.dim)])


class Product(Function):
    """Ax, where a vector A stands for a diagonal matrix."""

    def __init__(self, A: np.ndarray) -> None:
        super().__init__("observable", "the mobility", len(A), (len(A),))
        self.A = A

    def sources(self) -> list[Any]:
        return []

    def work(self, params: Parameters) -> float:
        return product_work(self.dim, self.A.size // self._per_axis[1])

    @functools.cached_property
    def _per_axis(self) -> tuple[np.ndarray, int]:
        return per_axis(self.A)

    def _has_rows_in_lanes(self, lanes: Lanes) -> bool:
        return lanes.width == 1 and self.dim >= IN_LANES

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        return times(self.A, points)

    def pullback(self, params: Parameters) -> Function:
        return of_second_half(Product(np.ascontiguousarray(self.A.T)))

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"product {self.dim} {self.out_shape}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        matrix, axes = self._per_axis
        if not self._has_rows_in_lanes(lanes):
            return packed(matrix, group_size(len(self.A)), axes)
        if matrix.ndim == 1:
            return Table([np.ascontiguousarray(matrix, float), 0])
        return Table([0, packed(matrix, IN_LANES, axes)])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        if self._has_rows_in_lanes(lanes):
            return Routine(_for_one_trajectory(self.dim))
        multiply = multiplier(lanes.width, group_size(self.dim))
        return Routine(
            kernel(lambda x, table, rows, out: multiply(table, address_of(x), address_of(out), 1))
        )


def _for_one_trajectory(dim: int) -> Any:
    """Its table has a diagonal or else a matrix, so that both share their compiled code."""
    multiply, vector_at = row_multiplier(), view_at(1, dim)

    @kernel
    def product(x: Any, table: int, rows: int, out: Any) -> None:
        words = integers_at(table)
        if words[0]:
            multiply_entries(vector_at(address_of(out), 0), vector_at(words[0], 0), x)
        else:
            multiply(words[1], address_of(x), address_of(out))

    return product


class Congruence(Product):
    """AHAᵀ, for a dense matrix H."""

    def __init__(self, A: np.ndarray) -> None:
        super().__init__(A)
        self.dim, self.shape, self.layout = A.size, A.shape, Banded.dense(len(A))

    def work(self, params: Parameters) -> float:
        return len(self.A) ** 3 / 2

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        return (self.A @ points.reshape(-1, *self.A.shape) @ self.A.T).reshape(points.shape)

    def pullback(self, params: Parameters) -> Function:
        back = Congruence(self.A.T)
        back.layout, back.shape = None, (self.dim,)
        return of_second_half(back)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"congruence {self.dim} {self.out_shape}"

    def _has_rows_in_lanes(self, lanes: Lanes) -> bool:
        return False

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        dim, lane = len(self.A), 8 * lanes.width
        multiply, new_matrix = (
            multiplier(lanes.width, group_size(dim)),
            scratch(lanes.width, dim**2),
        )

        @kernel
        def congruence(x: Any, table: int, rows: int, out: Any) -> None:
            half = new_matrix()
            for source, target in (
                (address_of(x), address_of(half)),
                (address_of(half), address_of(out)),
            ):
                for i in range(dim):  # Each row times A becomes a column.
                    multiply(table, source + lane * dim * i, target + lane * i, dim)
            keep(half)

        return Routine(congruence)
