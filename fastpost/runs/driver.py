"""Drives runs to their end, a leg at a time, so that they can be watched, saved and stopped."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..kernels.block import ALIVE, STATUS
from . import machine
from .chunks import Leg, Pace
from .plan import Plan, initial_state
from .settings import Settings
from .travel import close, joined, travel


class Run:
    """The trajectories of one plan: a run, or those points of a sweep that share their lanes.

    `at` is replaced in one assignment, so it is whole wherever Ctrl-C falls.
    """

    def __init__(
        self, plan: Plan, points: Sequence[Settings], numbers: Sequence[int] = (0,)
    ) -> None:
        self.plan, self.points, self.numbers = plan, points, numbers
        state = initial_state(plan, points, numbers)
        self.at = Leg(0, state, plan.sink.empty(len(state)))
        self.pace = Pace()
        self.threads = points[0].threads or machine.cores()

    @property
    def stopped(self) -> bool:
        """Whether every point has failed."""
        alive = (self.at.state[:, STATUS] == ALIVE).reshape(len(self.points), -1)
        return not (alive.any(axis=1) if self.points[0].reject else alive.all(axis=1)).any()

    @property
    def finished(self) -> bool:
        return self.at.step >= self.plan.end or self.stopped

    def bare(self) -> Leg:
        return Leg(self.at.step, self.at.state)

    def absorb(self, leg: Leg, pace: Pace) -> None:
        self.at, self.pace = joined(self.plan, self.at, leg), pace

    def closed(self) -> Leg:
        """The run as if it ended here."""
        if self.stopped:
            return self.at
        plan = self.plan
        if plan.sink.last_only and self.at.step < plan.end:
            plan = Plan(*plan.__reduce__()[1])
            plan.burn = self.at.step
        return joined(plan, self.at, close(plan, self.bare(), self.threads, self.pace))


def drive(runs: Sequence[Run], after_leg: Callable[[], None]) -> None:
    for run in runs:
        while not run.finished:
            run.absorb(*travel(run.plan, run.bare(), run.plan.end, run.threads, run.pace, 0.02))
            after_leg()
