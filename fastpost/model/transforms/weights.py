"""The weights of points under an umbrella, and the sums that a weighted average needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import Table
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline
from ..potential import Potential
from .umbrella import Umbrella

_EXP_WORK = 16


class _Numbers(Function):
    """A function of ours that reads one array."""

    def __init__(self, dim: int, size: int, numbers: np.ndarray) -> None:
        super().__init__("observable", "the weights", dim, (size,))
        self.numbers = np.ascontiguousarray(numbers, dtype=float)

    def sources(self) -> list[Any]:
        return []

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"{type(self).__name__} {self.dim} {self.size} {self.numbers.shape}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([self.numbers])


class _Exponentials(_Numbers):
    """From s and B, to exp(a (s − c) + b B − d) for each row (a, b, c, d)."""

    def work(self, params: Parameters) -> float:
        return _EXP_WORK * self.size

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        a, b, c, d = self.numbers.T
        return np.exp(a * (points[:, :1] - c) + b * points[:, 1:] - d)

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        size = self.size

        @kernel
        def exponentials(x: Any, table: int, rows: int, out: Any) -> None:
            for j in range(size):
                row = doubles_at(integers_at(table)[0] + 32 * j)
                out[j] = np.exp(row[0] * (x[0] - row[2]) + row[1] * x[1] - row[3])

        return Routine(exponentials)


def weights(umbrella: Umbrella, V: Potential, kT: float, wanted: Sequence[float]) -> Function:
    """For a run at kT, a weight for each `wanted` temperature. None is much above 1.

    Only tempering serves another temperature kT′, by exp((V + B)/kT − V/kT′).
    """
    spline, variable = umbrella.spline, umbrella.variable.function(V)
    low, B = spline.axes[-1].low, spline.coefficients.reshape(-1, spline.axes[-1].count).max(axis=0)
    slopes = [1 / kT - 1 / other for other in wanted]
    rows = [[a, 1 / kT, low, (a * (spline.axes[-1].centres - low) + B / kT).max()] for a in slopes]
    last = _Exponentials(2, len(rows), np.array(rows))
    steps = [(variable, 0), (spline.derivatives(0), V.dim), (last, V.dim + variable.size - 1)]
    return Pipeline(last, V.dim, steps)


class _Products(_Numbers):
    """From weights and φ side by side, to the values of `Weighted`."""

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        w, phi = np.split(points, [self.dim - len(self.numbers)], axis=1)
        products = [w[:, :, None] * v[:, None] for v in (phi, (phi - self.numbers) ** 2)]
        return np.hstack([*(v.reshape(len(points), -1) for v in products), points])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        dim, size = self.dim, len(self.numbers)
        count = dim - size

        @kernel
        def products(x: Any, table: int, rows: int, out: Any) -> None:
            centre = doubles_at(integers_at(table)[0])
            for j in range(count):
                for i in range(size):
                    deviation = x[count + i] - centre[i]
                    out[j * size + i] = x[j] * x[count + i]
                    out[(count + j) * size + i] = x[j] * deviation * deviation
            for i in range(dim):
                out[2 * count * size + i] = x[i]

        return Routine(products)


class Weighted(Pipeline):
    """Side by side: wφ for each weight w, w(φ − centre)² for each, the weights, and φ.

    The `centre` is any value of φ near its mean, which keeps the digits of its variance. The
    `temperatures` are those of the weights, unless they are just the run's.
    """

    def __init__(
        self, phi: Function, w: Function, centre: np.ndarray, temperatures: Sequence[float]
    ) -> None:
        self.centre, self.count, self.temperatures = centre, w.size, list(temperatures)
        last = _Products(w.size + phi.size, w.size * (2 * phi.size + 1) + phi.size, centre)
        super().__init__(last, phi.dim, [(w, 0), (phi, 0), (last, phi.dim)])
        self.label = phi.label

    def columns(self, j: int) -> tuple[slice, slice, slice]:
        """Those of weight j: of wφ, of w(φ − centre)², and of w."""
        size, count = len(self.centre), self.count
        starts = (j * size, size), ((count + j) * size, size), (2 * count * size + j, 1)
        first, second, third = (slice(start, start + length) for start, length in starts)
        return first, second, third
