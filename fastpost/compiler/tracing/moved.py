"""Moves a matrix from one layout to another."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..simd.compiler import kernel
from ..simd.fill import clear
from ..simd.layouts import Layout
from ..simd.memory import integers_at
from ..simd.records import Table
from ..simd.views import address_of, view_at
from .function import Function, Lanes, Routine
from .parameters import Parameters
from .pipeline import Pipeline


class Moved(Function):
    """From a matrix in one layout to the same in another. Entries that find no room are dropped."""

    def __init__(self, source: Layout, target: Layout) -> None:
        shape = source.dim, source.dim
        super().__init__("hessian", "the Hessian's layout", source.size, shape, target)
        self.given, self.target = source, target
        i, j, _ = min(source, target, key=lambda layout: layout.size).entries
        places = np.stack([source.positions(i, j), target.positions(i, j)])
        self.places = np.ascontiguousarray(places[:, (places >= 0).all(axis=0)])

    def sources(self) -> list[Any]:
        return []

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        found = np.zeros((len(points), self.size))
        found[:, self.places[1]] = points[:, self.places[0]]
        return found

    def pullback(self, params: Parameters) -> Function:
        back = Moved(self.target, self.given)
        back.layout, back.shape = None, (self.dim,)
        return Pipeline(back, self.dim + self.size, [(back, self.dim)])

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"moved {self.dim} {self.out_shape}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([self.places.shape[1], *self.places])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        flat_at = view_at(lanes.width, self.size)

        @kernel
        def move(x: Any, table: int, rows: int, out: Any) -> None:
            words, flat = integers_at(table), flat_at(address_of(out), 0)
            sources, targets = integers_at(words[1]), integers_at(words[2])
            clear(flat)
            for k in range(words[0]):
                flat[targets[k]] = x[sources[k]]

        return Routine(move)


def in_layout(matrix: Function, layout: Layout) -> Function:
    """The same function, with its values stored in another layout."""
    assert matrix.layout is not None
    if matrix.layout == layout:
        return matrix
    return Pipeline(matrix, matrix.dim, [(matrix, 0), (Moved(matrix.layout, layout), matrix.dim)])
