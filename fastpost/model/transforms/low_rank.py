"""A diagonal mobility with a low-rank term (Seyboldt, Carlson and Carpenter, 2026).

    M = S [I + Uᵀ(Λ − I) U] S,      L = S [I + Uᵀ(√Λ − I) U]

S is diagonal, and the few rows of U are orthonormal. Along them, M is Λ times what S alone gives.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import NO_PARAMETERS, Parameters
from ..curvature import lanczos
from .matrix import group_size, multiplier, packed
from .mobility import Mobility
from .operator import Operator
from .products import of_second_half

MAX_RANK = 64


class _Stretch(Function):
    """(D + AᵀB) x, for a `diagonal` D and matrices of a few rows."""

    def __init__(self, diagonal: np.ndarray, A: np.ndarray, B: np.ndarray) -> None:
        super().__init__("observable", "the mobility", len(diagonal), diagonal.shape)
        self.diagonal, self.A, self.B = diagonal, A, B

    def sources(self) -> list[Any]:
        return []

    def work(self, params: Parameters) -> float:
        return self.A.size + 4 * self.dim

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        """Without BLAS, which would round a point differently by how many come with it."""
        along = np.einsum("ki,ni->nk", self.B, np.ascontiguousarray(points))
        return self.diagonal * points + np.einsum("nk,ki->ni", along, self.A)

    def of_window(self, points: np.ndarray) -> np.ndarray:
        return self.diagonal * points + (points @ self.B.T) @ self.A

    def pullback(self, params: Parameters) -> Function:
        return of_second_half(_Stretch(self.diagonal, self.B, self.A))

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"stretch {self.dim}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        group = group_size(self.dim)
        return Table([packed(self.B, group), packed(self.A.T, group), self.diagonal])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        multiply = multiplier(lanes.width, group_size(self.dim))
        new_components = scratch(lanes.width, MAX_RANK)

        @kernel
        def stretch(x: Any, table: int, rows: int, out: Any) -> None:
            words, along = integers_at(table), new_components()
            multiply(words[0], address_of(x), address_of(along), 1)
            multiply(words[1], address_of(along), address_of(out), 1)
            keep(along)
            for i in range(len(x)):
                out[i] += doubles_at(words[2])[i] * x[i]

        return Routine(stretch)


class LowRank(Operator):
    """A diagonal mobility with a low-rank term, which `tune` has learned. Pickles hold it."""

    def __init__(self, scales: np.ndarray, directions: np.ndarray, ratios: np.ndarray) -> None:
        self._parts, self._dim = (scales, directions, ratios), len(scales)

    def _as_mobility(self) -> Mobility:
        return LowRankMobility(*self._parts)

    def _scaled(self, factor: float) -> LowRank:
        scales, directions, ratios = self._parts
        return LowRank(scales * factor**0.5, directions, ratios)

    def _numbers(self) -> dict[str, np.ndarray]:
        return dict(zip(("scales", "directions", "ratios"), self._parts, strict=True))

    def _floor(self) -> np.ndarray:
        scales, _, ratios = self._parts
        return scales**2 * ratios.min(initial=1.0)

    def __str__(self) -> str:
        scales, _, ratios = self._parts
        return (
            f"diagonal, with scales from {scales.min():.2g} to {scales.max():.2g}, and a term of "
            f"rank {len(ratios)}"
        )


class LowRankMobility(Mobility):
    """`scales` are S, `directions` are U, and `ratios` are Λ."""

    function: _Stretch
    transposed: _Stretch

    def __init__(self, scales: np.ndarray, directions: np.ndarray, ratios: np.ndarray) -> None:
        if directions.shape != (len(ratios), len(scales)) or len(ratios) > MAX_RANK:
            raise ValueError("the parts of a low-rank mobility do not fit")
        self.scales, self.directions, self.ratios = scales, directions, ratios
        self.dim, self.given = len(scales), LowRank(scales, directions, ratios)
        roots, U = np.sqrt(ratios)[:, None], directions
        self.function = _Stretch(scales, (roots - 1) * U * scales, U)
        self.transposed = _Stretch(scales, U, self.function.A)
        self._inverse = _Stretch(1 / scales, (1 / roots - 1) * U, U / scales)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"scales": self.scales, "directions": self.directions, "ratios": self.ratios}

    @property
    def variances(self) -> np.ndarray:
        return self.scales**2 * (1 + np.einsum("k,ki->i", self.ratios - 1, self.directions**2))

    @property
    def finest(self) -> float:
        return float(self.scales.min() * min(1.0, self.ratios.min()) ** 0.5)

    @property
    def extremes(self) -> tuple[float, float]:
        """The least is a lower bound."""
        return self.finest**2, lanczos(lambda v: self.to_user(self.to_slopes(v)), self.dim)[1]

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.ratios).sum() / 2)

    def to_free(self, u: np.ndarray) -> np.ndarray:
        return self._inverse.values(NO_PARAMETERS, u.reshape(-1, self.dim)).reshape(u.shape)

    def of_window(self, values: np.ndarray, slopes: bool = False) -> np.ndarray:
        return (self.transposed if slopes else self.function).of_window(values)
