"""The runs that tuning and an estimate make for themselves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..sampling.diagnostics.error_bars import mean_so_far
from ..sampling.diagnostics.failures import first_failure
from ..sampling.engine.chunks import Timing
from ..sampling.engine.executors import advance_to_end
from ..sampling.engine.plan import State, alive
from ..sampling.engine.progress import Bar
from ..sampling.engine.run import Run
from ..sampling.engine.settings import Settings
from ..sampling.engine.sinks import Sink
from ..sampling.runs.rock_stages import with_stages
from ..support import clock
from .choices import Choices

# Pilots take their noise from the trajectories beyond this one. So a run that is given the same
# seed as `tune` does not repeat the noise that made its start and its control variates.
_FIRST_TRAJECTORY = 2**38
_WORTH_SENDING = 1e9  # Operations. A shorter pilot is over before an executor has answered.


class GiveUp(clock.Stopped):
    """The goal is out of reach, for this reason."""


class OutOfTime(GiveUp):
    """No other way of reaching the goal may be tried."""


class Pilots:
    """Makes runs like `base`, which has no mobility. Each has noise of its own."""

    def __init__(self, base: Settings, label: str) -> None:
        self.base, self.bar = base, Bar(base.progress, label, mean_so_far)
        self._used = _FIRST_TRAJECTORY
        self._timing = Timing()
        self._failed: tuple[Run, State] | None = None

    def fresh_noise(self, trajectories: int) -> int:
        """The number of a point of so many trajectories, whose noise nothing else has had."""
        number = -(-self._used // trajectories)
        self._used = (number + 1) * trajectories
        return number

    def settings(self, choices: Choices, **changes: Any) -> Settings:
        problem = choices.problem
        chosen: dict[str, Any] = {
            "problem": problem, "method": choices.method, "h": choices.h,
            "x0": problem.from_unbounded(choices.u), "trajectories": len(choices.u),
            "control": choices.control,
        }  # fmt: skip
        return with_stages(replace(self.base, **chosen | changes))

    def run(self, choices: Choices, sink: Sink, steps: int, **changes: Any) -> Run:
        """A short run, in which trajectories may have failed. One more step gives its last draw."""
        if steps * len(choices.u) * choices.step_work < _WORTH_SENDING:
            changes["executor"] = None
        settings = self.settings(choices, steps=steps, **changes)
        run = Run([settings], sink, [self.fresh_noise(settings.trajectories)])
        run.plan = replace(run.plan, end=steps + 1)
        if choices.is_plain:  # Their speed is alike, and to know it spares a short one its trials.
            run.timing = self._timing
        advance_to_end([run], lambda: self.bar.show([run]))
        self._timing = run.timing if choices.is_plain else self._timing
        self._survived(run, run.state)
        return run

    def finish(self, runs: Sequence[Run]) -> list[State] | None:
        """The final states, or None if a trajectory of any run has failed."""
        ends = []
        for run in runs:
            advance_to_end([run], lambda: self.bar.show(runs))
            ends.append(run.final_state())
            if not self._survived(run, ends[-1]):
                return None
        return ends

    def _survived(self, run: Run, end: State) -> bool:
        if not (survived := bool(alive(end.rows).all())):
            self._failed = run, end
        return survived

    def last_failure(self) -> BaseException:
        if self._failed is None:
            return GiveUp("steps are unstable at every size that was tried; check the gradient")
        run, end = self._failed
        return first_failure(run.plan, run.points[0], end.rows, pilot=None)
