"""A cubic B-spline on an even grid in one or two dimensions. New numbers compile nothing.

It is twice differentiable everywhere: periodic along a periodic axis, and flat beyond any other.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import where
from ...compiler.simd.memory import doubles_at, gather, integers_at
from ...compiler.simd.records import Table
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.parameters import Parameters
from ...support.integers import arange

_PADDING = 3  # Coefficients beyond each end. With so many equal ones, no slope or bend is left.
_WORK = 24  # Of one row of four coefficients, which each lane loads for itself.


@dataclass(frozen=True)
class Axis:
    """`count` cells of this `spacing`, from `low` up."""

    low: float
    spacing: float
    count: int
    periodic: bool = False

    @property
    def high(self) -> float:
        return self.low + self.spacing * self.count

    @property
    def centres(self) -> np.ndarray:
        return self.low + self.spacing * (arange(self.count) + 0.5)

    @property
    def numbers(self) -> np.ndarray:
        return np.array([self.low, 1 / self.spacing, self.count, self.periodic / self.count])


def _locate(s: Any, axis: Any) -> tuple[Any, Any]:
    """The first of the four padded coefficients that s needs, and its place between the two."""
    cells = (s - axis[0]) * axis[1]
    t = cells - axis[2] * np.floor(cells * axis[3]) + (_PADDING - 1.5)
    t = where(t > 0.0, np.minimum(t, axis[2] + (_PADDING - 1)), 0.0)
    return np.floor(t), t - np.floor(t)


def _basis(t: Any, order: int, unit: float) -> tuple[Any, Any, Any, Any]:
    """The weights of those coefficients in the derivative of this order. `unit` is 1/spacing."""
    r = 1.0 - t
    if order == 0:
        left, right = r * r * r * (1 / 6), t * t * t * (1 / 6)
        return left, 2 / 3 - t * t + 3 * right, 2 / 3 - r * r + 3 * left, right
    if order == 1:
        left, right = 0.5 * unit * r * r, 0.5 * unit * t * t
        return -left, 3 * right - 2 * unit * t, 2 * unit * r - 3 * left, right
    left, right = unit * unit * r, unit * unit * t
    return left, right - 2 * left, left - 2 * right, right


@dataclass(frozen=True, eq=False)
class Spline:
    """It has a coefficient for each cell, and is nearly that at the cell's centre."""

    axes: tuple[Axis, ...]
    coefficients: np.ndarray

    def derivatives(self, *orders: int) -> Function:
        """Side by side, for each of these orders: the value, the gradient, or the Hessian."""
        count = len(self.axes)
        along = [by for n in orders for by in itertools.product(range(count), repeat=n)]
        return _Derivatives(self, tuple(tuple(map(by.count, range(count))) for by in along))


class _Derivatives(Function):
    """Each of `orders` says how often to differentiate along each axis."""

    def __init__(self, spline: Spline, orders: tuple[tuple[int, ...], ...]) -> None:
        super().__init__("observable", "the umbrella", len(spline.axes), (len(orders),))
        self.orders, self.axes = orders, np.array([axis.numbers for axis in spline.axes])
        self.padded = spline.coefficients
        for k, axis in enumerate(spline.axes):
            cells = arange(-_PADDING, axis.count + _PADDING)
            self.padded = self.padded.take(cells, k, mode="wrap" if axis.periodic else "clip")

    def sources(self) -> list[Any]:
        return []

    def work(self, params: Parameters) -> float:
        return _WORK * self.size * 4 ** (self.dim - 1)

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            cells, places = zip(*map(_locate, points.T, self.axes), strict=True)
        first, found = np.array(cells, dtype=np.int64), np.zeros((self.size, len(points)))
        for total, orders in zip(found, self.orders, strict=True):
            bases = [*map(_basis, places, orders, self.axes[:, 1])]
            for steps in itertools.product(range(4), repeat=self.dim):
                weight = math.prod(basis[j] for basis, j in zip(bases, steps, strict=True))
                total += weight * self.padded[tuple(first + np.array(steps)[:, None])]
        return found.T

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"spline {self.orders}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([self.padded, self.padded.shape[-1], *self.axes])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        locate, basis, orders, size = kernel(_locate), kernel(_basis), self.orders, self.size

        @kernel
        def row(address: int, first: Any, weights: Any) -> Any:
            near = weights[0] * gather(address, first) + weights[1] * gather(address + 8, first)
            far = weights[2] * gather(address + 16, first)
            return near + (far + weights[3] * gather(address + 24, first))

        def on_line(x: Any, table: int, rows: int, out: Any) -> None:
            words = integers_at(table)
            coefficients, axis = words[0], doubles_at(words[2])
            first, t = locate(x[0], axis)
            for n in range(size):
                out[n] = row(coefficients, first, basis(t, orders[n][0], axis[1]))

        def on_plane(x: Any, table: int, rows: int, out: Any) -> None:
            words = integers_at(table)
            coefficients, stride = words[0], words[1]
            down, across = doubles_at(words[2]), doubles_at(words[3])
            (i, t), (j, u) = locate(x[0], down), locate(x[1], across)
            for n in range(size):
                a, b = basis(t, orders[n][0], down[1]), basis(u, orders[n][1], across[1])
                total = 0.0 * t
                for k in range(4):
                    total += a[k] * row(coefficients + 8 * k * stride, i * stride + j, b)
                out[n] = total

        return Routine(kernel(on_line if self.dim == 1 else on_plane))
