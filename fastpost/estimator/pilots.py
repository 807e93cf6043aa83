"""The runs that tuning and an estimate make for themselves."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..methods.base import step_cost
from ..sampling.diagnostics.equilibrium import diverged
from ..sampling.diagnostics.error_bars import mean_so_far
from ..sampling.diagnostics.failures import first_failure
from ..sampling.engine import plan
from ..sampling.engine.chunks import Timing
from ..sampling.engine.executors import advance_to_end
from ..sampling.engine.progress import Bar
from ..sampling.engine.run import Run
from ..sampling.engine.sinks import PathSink, Sink
from .faults import NO_STATE, fault_of
from .journal import Journal
from .request import GiveUp, Impossible, Request
from .state import State
from .window import Window, spacing

# Pilots take their noise from the trajectories beyond this one. So a run that is given the same
# seed as `tune` does not repeat the noise that made its start and its control variates.
_FIRST_TRAJECTORY = 2**38
_WORTH_SENDING = 1e9  # A pilot of fewer operations would be over before an executor had answered.
_MOST_HALVINGS = 80  # If windows still diverge after h is halved this often, h is not the cause.
_INFINITY = 1e90  # A coordinate beyond this has run away. Its square does not overflow yet.
_UNCONFINED = (
    "V does not confine the trajectories, which ran off to infinity; give bounds=, or check the "
    "sign of V and of its gradient"
)


class Pilots:
    """Each run has noise of its own.

    Attributes:
        journal: The record of what is done.
        used: The number of trajectories whose noise has been taken.
    """

    def __init__(self, request: Request, name: str, warn: Callable[[list[str]], None]) -> None:
        self.journal, self.used = Journal(warn), _FIRST_TRAJECTORY
        self.bar = Bar(request.base.progress, f"fastpost {name}", mean_so_far)
        self._timing = Timing()
        self._failed: tuple[Run, plan.State] | None = None

    def fresh_noise(self, trajectories: int) -> int:
        """The number of a point of so many trajectories, whose noise nothing else has had."""
        number = -(-self.used // trajectories)
        self.used = (number + 1) * trajectories
        return number

    def run(self, state: State, sink: Sink, steps: int, **changes: Any) -> Run:
        """A short run, in which trajectories may have failed. One more step gives its last draw."""
        if steps * len(state.u) * state.step_work < _WORTH_SENDING:
            changes["executor"] = None
        settings = state.settings(steps=steps, **changes)
        run = Run([settings], sink, [self.fresh_noise(settings.trajectories)])
        run.plan = replace(run.plan, end=steps + 1)
        # Steps of one gradient have the same speed, so no run needs to measure it again.
        if plain := step_cost(settings.method, 1) == 1:
            run.timing = self._timing
        advance_to_end([run], lambda: self.bar.show([run]))
        self._timing = run.timing if plain else self._timing
        self._survived(run, run.state)
        return run

    def attempt(
        self, state: State, steps: int, every: int = 0, thin: bool = False, **changes: Any
    ) -> tuple[State, Window | None]:
        """Move the trajectories on. They stop short of an unstable step, and give no window."""
        every = every or spacing(state.u.shape, steps)
        run = self.run(state, PathSink(state.u.shape[1], steps, every), steps, **changes)
        window = Window.of(run).thinned() if thin else Window.of(run)
        if state.request.keeps_dynamics:
            if (fault := fault_of(state, run, window)) is None:
                return replace(state, u=window.u[:, -1].copy()), window
            if state.h * state.curvature.greatest < fault.stiffness:
                raise fault.error
            return state, None
        # Windows near equilibrium have draws too far apart to show a divergence, but count leaps.
        if state.mixing and diverged(run.points[0], run.state.rows, steps).any():
            return state, None
        if (unstable := window.first_unstable(run.state.rows)) is not None:
            return replace(
                state, u=window.u[:, unstable - 1].copy()
            ) if unstable > 1 else state, None
        if state.must_resolve:  # The step after the last draw has not been checked.
            return replace(state, u=window.u[:, -1].copy()), window
        return replace(
            state, u=state.problem.to_unbounded(run.plan.positions(run.state.rows))
        ), window

    def window(
        self, state: State, steps: int, every: int = 0, thin: bool = False
    ) -> tuple[State, Window]:
        """A window without an unstable step. h is halved until there is none."""
        self._failed = None
        for _ in range(_MOST_HALVINGS):
            state, window = self.attempt(state, steps, every, thin)
            if abs(state.u).max() > _INFINITY:
                raise Impossible(NO_STATE) if state.request.base.is_sde else GiveUp(_UNCONFINED)
            if window:
                return state, window
            self.journal.divergences += state.mixing is not None and not self.journal.prefix
            self.journal.note(f"A trajectory diverged at h={state.h:.3g}, so h was halved.", "h")
            state = replace(state.limited("divergence", state.h / 2), trust=1.0)
        raise self.last_failure()

    def finish(self, runs: Sequence[Run], watch: Callable[[], None]) -> list[plan.State] | None:
        """The final states, or None if a trajectory of any run has failed."""

        def show() -> None:
            watch()
            self.bar.show(runs)

        ends = []
        for run in runs:
            advance_to_end([run], show)
            ends.append(run.final_state())
            if not self._survived(run, ends[-1]):
                return None
        return ends

    def _survived(self, run: Run, end: plan.State) -> bool:
        if not (survived := bool(plan.alive(end.rows).all())):
            self._failed = run, end
        return survived

    def last_failure(self) -> BaseException:
        if self._failed is None:
            return GiveUp("steps are unstable at every size that was tried; check the gradient")
        run, end = self._failed
        return first_failure(run.plan, run.points[0], end.rows, pilot=None)
