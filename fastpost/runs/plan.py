"""What kernels need to know of a run, and the state that its trajectories start from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..kernels.advance import state_sizes
from ..kernels.block import FIXED_ROWS, HUGE, LENGTH, SPREAD, TRAJECTORY
from ..kernels.scheme import Scheme
from ..kernels.table import scheme_for
from ..model.function import Function, Lanes, OnlyInPython
from ..model.methods import Method
from ..model.observable import parts
from ..model.potential import Potential
from ..simd.compiler import register_width
from .settings import Settings, noise_key, require_memory
from .sinks import Sink


@dataclass(eq=False)
class Plan:
    """Steps are numbered from the start of the burn-in. Draw d is taken at step burn + d every.

    A plan travels to workers. A state has a row for each trajectory, laid out as a block's lane.
    """

    V: Potential
    method: Method
    h: float
    key: int
    burn: int
    end: int
    radius2: float
    sink: Sink
    varying: tuple[str, ...] = ()
    share: int = 1  # Follow the Brownian path of a run whose step is this many times smaller.

    def __post_init__(self) -> None:
        self.stages: dict[int, Any] = {}
        self.scheme: Scheme = scheme_for(self.method, self.h, self.V.dim)
        self.columns: dict[str, slice] = {}
        self.rows = FIXED_ROWS + len(self.varying)
        for name, size in state_sizes(self.V, self.scheme).items():
            self.columns[name] = slice(self.rows, self.rows + size)
            self.rows += size

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, tuple(getattr(self, field.name) for field in fields(self))

    def lanes(self, width: int) -> Lanes:
        return Lanes(width, tuple((name, FIXED_ROWS + i) for i, name in enumerate(self.varying)))

    @property
    def wide(self) -> int:
        """The width of a full block. Long vectors hide latency, but must fit in the caches."""
        if self.rows > 2**19:
            return 1
        registers = 4 if self.V.dim <= 2 else 2 if self.rows <= 96 else 1
        return max(4, registers * register_width())

    def draws_before(self, step: int) -> int:
        return max(0, -((self.burn - step) // self.sink.every))


def plan_for(points: Sequence[Settings], sink: Sink, varying: tuple[str, ...] = ()) -> Plan:
    """One plan for runs that differ only in temperature and in the `varying` parameters."""
    first = points[0]
    V, end = first.V, first.burn + first.steps
    radius2 = HUGE if first.radius is None else min(HUGE, first.radius * first.radius)
    burn = end if sink.last_only else first.burn
    plan = Plan(V, first.method, first.h, noise_key(first.seed), burn, end, radius2, sink, varying)
    count = len(points) * first.trajectories
    size = 8.0 * count * (5 * plan.rows + sink.doubles_per_trajectory)
    require_memory(size, f"trajectories={first.trajectories}", "give fewer trajectories")
    return plan


def initial_state(plan: Plan, points: Sequence[Settings], numbers: Sequence[int]) -> np.ndarray:
    """Point p's trajectory m has the noise of trajectory p M + m, with p taken from `numbers`."""
    count = points[0].trajectories
    state = np.zeros((len(points), count, plan.rows))
    for rows, point, number in zip(state, points, numbers, strict=True):
        rows.view(np.uint64)[:, TRAJECTORY] = np.arange(number * count, (number + 1) * count) << 24
        rows[:, SPREAD], rows[:, LENGTH] = point.sigma * math.sqrt(point.h), point.length
        rows[:, FIXED_ROWS : plan.columns["x"].start] = [point.V.params[n] for n in plan.varying]
        for name in {"x", "y"} & plan.columns.keys():
            rows[:, plan.columns[name]] = point.x0
    return state.reshape(-1, plan.rows)


def _functions(plan: Plan, role: str) -> list[Function]:
    if role == "observable":
        return parts(plan.sink.observable) if plan.sink.observable else []
    return [plan.V._functions[role]] if role in plan.V._functions else []


def raised_error(plan: Plan, x: np.ndarray, roles: list[str], where: str) -> Exception:
    """Call the suspects again from Python, where an exception has a line and a message."""
    suspects = [function for role in roles for function in _functions(plan, role)]
    for function in suspects:
        try:
            function.interpret(x, plan.V._params)
        except OnlyInPython:
            continue
        except ValueError as error:
            return error
    labels = " or ".join(function.label for function in suspects)
    return ValueError(
        f"{labels} raised an exception, indexed out of bounds or gave the wrong length {where}; "
        "make it valid at every point that a step may try"
    )
