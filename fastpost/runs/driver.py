"""Drives runs to their end, a leg at a time, so that they can be watched, saved and stopped."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..kernels.block import ALIVE, STATUS
from . import machine
from .chunks import Leg, Pace
from .executors import Local, Remote, spread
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

    @property
    def has_result(self) -> bool:
        """Whether it has failed, or has come far enough to be closed."""
        return self.stopped or self.at.step > (0 if self.plan.sink.last_only else self.plan.burn)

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
            plan = replace(plan, burn=self.at.step)
        return joined(plan, self.at, close(plan, self.bare(), self.threads, self.pace))


def drive(runs: Sequence[Run], after_leg: Callable[[], None] = lambda: None) -> None:
    waiting = sorted(
        (run for run in runs if not run.finished), key=lambda run: run.at.step - run.plan.end
    )
    if not waiting:
        return
    executor, threads = waiting[0].points[0].executor, waiting[0].threads
    if executor is not None:
        spread(waiting, Remote(executor), after_leg)
    elif len(waiting) > 1 and threads > 1:
        spread(waiting, Local(threads), after_leg)
    else:
        for run in waiting:
            while not run.finished:
                run.absorb(*travel(run.plan, run.bare(), run.plan.end, threads, run.pace, 0.02))
                after_leg()
