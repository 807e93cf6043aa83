"""Pilots: short runs that the package makes for itself, to choose a setting."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...support.integers import arange
from ..engine.executors import advance_to_end
from ..engine.plan import State
from ..engine.run import Run
from ..engine.settings import Settings
from ..engine.sinks import Sink


def run_pilot(
    settings: Settings, sink: Sink, number: int = 0,
    watch: Callable[[Run], None] = lambda run: None, **changes: Any,
) -> tuple[Run, State]:  # fmt: skip
    """Run the settings with these `changes`, and give the run and its final state.

    Its trajectories start from rows spread over x0. Each `number` has noise of its own.
    A pilot neither warns nor raises for a failed trajectory, and writes no checkpoint.
    """
    pilot = replace(settings, **changes)
    rows = arange(pilot.trajectories) * len(pilot.x0) // pilot.trajectories
    run = Run([replace(pilot, x0=pilot.x0[rows])], sink, [number])
    advance_to_end([run], lambda: watch(run))
    return run, run.final_state()
