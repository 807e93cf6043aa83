"""A run in progress."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from ...compiler.simd.compiler import warn_of_slow_processor
from ...compiler.simd.helpers import helped
from ...model.potential import known_functions
from ...support import clock
from ...support.integers import arange
from ...support.seeds import noise_key
from ..kernels.block import FIXED_ROWS, HUGE, LENGTH, NOISE_SCALE, TRAJECTORY
from . import machine
from .advance import advance, compiled_width, observe_last_point
from .chunks import Timing
from .plan import Plan, State, alive, failed
from .settings import Settings
from .sinks import PathSink, Sink
from .stages import helpers_tasks

_MANY = 1024  # Trajectories. More have the same stages.
_MATRICES = 3  # An implicit step works on about so many copies of its matrix.


class Run:
    """The trajectories of one plan: a user's run, or the points of a sweep that share lanes.

    `state` is replaced in one assignment, so it is whole wherever Ctrl-C falls.

    Args:
        points: Their settings differ only in temperature and in the `varying` parameters.
        numbers: Each point's number p. Its trajectory m of M has the noise of trajectory pM + m.
    """

    def __init__(
        self, points: Sequence[Settings], sink: Sink, numbers: Sequence[int] = (0,),
        varying: tuple[str, ...] = (),
    ) -> None:  # fmt: skip
        warn_of_slow_processor()
        self.points, self.numbers, first = points, numbers, points[0]
        end = first.burn_steps + first.steps
        self.plan = Plan(
            first.dynamics, first.method, first.h, noise_key(first.seed), end=end, sink=sink,
            first_observed=end if sink.last_only else first.burn_steps, varying=varying,
            noise=first.noise,
            radius2=HUGE if first.radius is None else min(HUGE, first.radius * first.radius),
        )  # fmt: skip
        count = len(points) * first.trajectories
        size = 8.0 * count * (5 * self.plan.row_size + sink.doubles_per_trajectory)
        self.began = clock.now()
        self.timing, self.threads = Timing(), first.threads or machine.cores()
        machine.require_memory(
            size, f"trajectories={first.trajectories}", "give fewer trajectories"
        )
        functions = [*known_functions(first.dynamics).values(), sink.applied]
        stored = max(f.memory(first.dynamics.params) for f in functions if f and f.role != "energy")
        stored += _MATRICES * self.plan.matrix.size if self.plan.matrix else 0
        machine.require_memory(
            8.0 * stored * self.plan.full_width * min(self.threads, count),
            f"this model on {self.threads} threads", "give fewer threads, or use fewer rows",
        )  # fmt: skip
        self.state = State(0, self._initial_rows(), sink.empty(count))

    def _initial_rows(self) -> np.ndarray:
        plan, count = self.plan, self.points[0].trajectories
        by_point = np.zeros((len(self.points), count, plan.row_size + plan.sink.memory))
        for rows, point, p in zip(by_point, self.points, self.numbers, strict=True):
            rows.view(np.uint64)[:, TRAJECTORY] = arange(p * count, (p + 1) * count) << 24
            rows[:, NOISE_SCALE], rows[:, LENGTH] = point.sigma * math.sqrt(point.h), point.length
            varying = [point.dynamics.params[name] for name in plan.varying]
            rows[:, FIXED_ROWS : plan.columns["x"].start] = varying
            rows[:, plan.columns["x"]] = plan.positions(rows)[:] = point.x0
            rows[:, plan.row_size :] = plan.sink.first_memory(count)
        return by_point.reshape(-1, by_point.shape[2])

    @property
    def failed(self) -> bool:
        """Whether every point has failed."""
        left = ~failed(self.state.rows).reshape(len(self.points), -1)
        return not (left.any(axis=1) if self.points[0].reject else left.all(axis=1)).any()

    @property
    def finished(self) -> bool:
        return self.state.step >= self.plan.end or self.failed or not alive(self.state.rows).any()

    def advance(self, seconds: float) -> None:
        """Go on in this process, for about this long."""
        plan = self.plan
        self.extend(*advance(plan, self.state, plan.end, self.threads, self.timing, seconds))

    def extend(self, later: State, timing: Timing) -> None:
        self.state, self.timing = self.plan.join(self.state, later), timing

    @property
    def has_result(self) -> bool:
        """Whether it has failed, or has come far enough to have a `final_state`."""
        burn_in = 0 if self.plan.sink.last_only else self.plan.first_observed
        return self.failed or self.state.step > burn_in

    def final_state(self) -> State:
        """The state as if the run ended here. The run itself can still go on."""
        plan, state = self.plan, self.state
        if plan.sink.last_only and state.step < plan.end:
            plan = replace(plan, first_observed=state.step)
        return state if self.failed else observe_last_point(plan, state, self.threads, self.timing)


def foreseen(settings: Settings) -> AbstractContextManager[None]:
    """Within this, other cores compile a run's steps while its functions are being checked."""

    def tasks() -> list[Callable[[], Any]]:
        few = replace(settings, trajectories=min(settings.trajectories, _MANY), x0=settings.x0[:1])
        run = Run([few], PathSink(settings.V.dim, 0, 1))
        width = compiled_width(run.plan, run.state.rows, run.threads, run.timing)
        return helpers_tasks(run.plan, width)

    return helped(tasks, 1 if settings.executor else settings.threads or machine.cores())
