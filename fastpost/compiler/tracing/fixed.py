"""A function with parameters of its own, which can then be joined to those of another potential."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..simd.compiler import Unit
from ..simd.records import Table
from .function import Function, Lanes, Routine
from .own import Own
from .parameters import Parameters


class Fixed(Function):
    """It reads `own` in place of the parameters that it is passed. Lanes may still vary those."""

    def __init__(self, function: Function, own: Parameters) -> None:
        super().__init__(function.role, function.label, function.dim, function.shape)
        self.function, self.own = function, own
        self.layout, self.value_names, self.bins = (
            function.layout,
            function.value_names,
            function.bins,
        )

    @classmethod
    def of(cls, source: Own, dim: int, label: str, *values: Any) -> Fixed:
        """One of our formulas, with a value for each of its names. New ones compile nothing."""
        own = Parameters(dict(zip(source.names, values, strict=True)))
        return cls(source.of(dim, own, label), own)

    @property
    def is_by_hand(self) -> bool:
        return self.function.is_by_hand

    def sources(self) -> list[Any]:
        return self.function.sources()

    def written(self) -> list[Function]:
        return [Fixed(part, self.own) for part in self.function.written()]

    def fault(self, params: Parameters, points: np.ndarray, floor: float = 0.0) -> str | None:
        return self.function.fault(self.own, points, floor)

    def invention(self, params: Parameters) -> str | None:
        return self.function.invention(self.own)

    def verify(
        self, params: Parameters, points: np.ndarray, varying: tuple[str, ...] = (),
        floor: float = 0.0,
    ) -> str | None:  # fmt: skip
        return self.function.verify(self.own, points, varying, floor)

    def adopt(self, way: str | None, params: Parameters) -> None:
        self.function.adopt(way, self.own)

    def with_params(self, params: Parameters) -> Function:
        """It takes the new values of any names that it shares."""
        changed = [
            name for name in self.own if params.get(name, self.own[name]) is not self.own[name]
        ]
        own = self.own.replaced(params.only(changed))
        return Fixed(self.function.with_params(own), own) if changed else self

    def apart(self) -> Function:
        return Fixed(self.function.apart(), self.own)

    def can_vary(self, params: Parameters, names: tuple[str, ...]) -> bool:
        return self.function.can_vary(self.own, tuple(name for name in names if name in self.own))

    def is_heavy(self, params: Parameters) -> bool:
        return self.function.is_heavy(self.own)

    def work(self, params: Parameters) -> float:
        return self.function.work(self.own)

    def memory(self, params: Parameters) -> int:
        return self.function.memory(self.own)

    def has_lists(self, params: Parameters) -> bool:
        return self.function.has_lists(self.own)

    def pullback(self, params: Parameters) -> Function | None:
        back = self.function.pullback(self.own)
        return back and Fixed(back, self.own)

    def interpret(self, x: np.ndarray, params: Parameters) -> np.ndarray:
        return self.function.interpret(x, self.own)

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        return self.function.values(self.own, points)

    def unit(self, params: Parameters, lanes: Lanes) -> Unit:
        return self.function.unit(self.own, lanes)

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return self.function.key(self.own, lanes)

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        return self.function.routine(self.own, lanes)

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return self.function.table(self.own, lanes)
