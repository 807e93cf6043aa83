"""The runs that an estimate makes for itself, within its time limit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import clock
from ..diagnostics.error_bars import mean_so_far
from ..diagnostics.failures import first_failure
from ..engine.executors import advance_to_end
from ..engine.plan import State, alive
from ..engine.progress import Bar
from ..engine.run import Run
from ..engine.settings import Settings
from ..engine.sinks import Sink
from ..runs.pilot import run_pilot
from ..runs.rock_stages import with_stages


class GiveUp(clock.Stopped):
    """The tolerance is out of reach, for this reason."""


class Trials:
    """Makes runs like `base`, each with noise of its own. Compilation is not counted as time."""

    def __init__(self, base: Settings, max_seconds: float) -> None:
        self.base, self.max_seconds = base, max_seconds
        self.bar = Bar(base.progress, "fastpost estimate", mean_so_far)
        self._number = 0
        self._began = clock.now()
        self._failed: tuple[Run, State] | None = None

    @property
    def seconds(self) -> float:
        return clock.now() - self._began

    def fresh_noise(self) -> int:
        self._number += 1
        return self._number

    def settings(self, **changes: Any) -> Settings:
        return with_stages(replace(self.base, **changes))

    def pilot(self, sink: Sink, **changes: Any) -> tuple[Run, State] | None:
        """A short run and its final state, or None if a trajectory has failed."""
        settings = self.settings(**changes)
        done = run_pilot(settings, sink, self.fresh_noise(), lambda run: self.bar.show([run]))
        return done if self._survived(*done) else None

    def finish(self, runs: Sequence[Run]) -> list[State] | None:
        """The final states, or None if a trajectory of any run has failed."""
        ends = []
        for run in runs:
            advance_to_end([run], lambda: self.bar.show(runs))
            ends.append(run.final_state())
            if not self._survived(run, ends[-1]):
                return None
        return ends

    def stop_if_late(self) -> None:
        if self.seconds > self.max_seconds:
            raise GiveUp(f"it ran out of time, at max_seconds={self.max_seconds:g}")

    def _survived(self, run: Run, end: State) -> bool:
        if not (survived := bool(alive(end.rows).all())):
            self._failed = run, end
        return survived

    def last_failure(self) -> Exception:
        assert self._failed is not None
        run, end = self._failed
        return first_failure(run.plan, run.points[0], end.rows, pilot=None)
