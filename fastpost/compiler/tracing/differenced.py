"""A dense Hessian from central differences of a gradient, where none can be derived."""

from typing import Any

import numpy as np

from ..simd.bound import binder
from ..simd.compiler import kernel
from ..simd.fill import assign
from ..simd.layouts import Banded
from ..simd.scratch import scratch
from .function import Function, Lanes, Routine
from .parameters import Parameters
from .pipeline import Composite


class Differenced(Composite):
    """The differences span `step` on both sides, which must suit every coordinate."""

    def __init__(self, gradient: Function, step: float) -> None:
        dim = gradient.dim
        super().__init__("hessian", "the Hessian", dim, (dim, dim), Banded.dense(dim))
        self.parts, self.step = [gradient], step

    def work(self, params: Parameters) -> float:
        return 2 * self.dim * super().work(params)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"{self._layout} {super().key(params, lanes)}"

    @property
    def _layout(self) -> str:
        return f"{super()._layout} {self.step}"

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        moves = self.step * np.stack([np.eye(self.dim), -np.eye(self.dim)])
        found = np.empty((len(points), self.dim, self.dim))
        for H, x in zip(found, points, strict=True):
            g = self.parts[0].values(params, (x + moves).reshape(-1, self.dim))
            H[:] = (g[: self.dim] - g[self.dim :]) / (2 * self.step)
        return (found + found.swapaxes(1, 2)).reshape(len(points), -1) / 2

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        dim, step, new = self.dim, self.step, scratch(lanes.width, self.dim)
        bind = binder("value", prefix="0.")

        @kernel
        def hessian(x: Any, table: int, rows: int, out: Any) -> None:
            gradient, y, ahead, behind = bind(table, rows), new(), new(), new()
            assign(y, x)
            for i in range(dim):
                y[i] = x[i] + step
                gradient.value(y, ahead)
                y[i] = x[i] - step
                gradient.value(y, behind)
                y[i] = x[i]
                for j in range(dim):
                    out[i, j] = (ahead[j] - behind[j]) / (2 * step)
                for j in range(i):
                    out[i, j] = out[j, i] = 0.5 * (out[i, j] + out[j, i])

        return Routine(hessian, self.parts[0].routine(params, lanes).obstacle)
