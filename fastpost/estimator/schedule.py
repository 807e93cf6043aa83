"""Runs a schedule: a list of stages, each of which draws windows and shows them to its adapters.

Mici (Graham, 2019) and BlackJAX (Cabezas and others, 2024) arrange their warm-up in this way too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .pilots import Pilots
from .state import State

# From the state and a window, to the next state and a note of what it decided and why, or "".
Adapter = Callable[[State, Any], tuple[State, str]]


@dataclass(frozen=True)
class Stage:
    """One phase of tuning.

    Attributes:
        name: As `explain()` shows it, and as `State.redoing` takes it.
        draw: Moves the trajectories on, and gives a window. It alone runs anything.
        adapters: They see each window, in this order.
        done: Whether the stage is over, after a window. By default it takes just one.
        final: Adapters that see only the stage's last window, after the others.
        wanted: Whether the stage applies at all, when its turn comes.
    """

    name: str
    draw: Callable[[State, Pilots], tuple[State, Any]] = lambda state, pilots: (state, None)
    adapters: Sequence[Adapter] = ()
    done: Callable[[State], bool] = lambda state: True
    final: Sequence[Adapter] = ()
    wanted: Callable[[State], bool] = lambda state: True


def _due(schedule: Sequence[Stage], state: State) -> Stage | None:
    return next((stage for stage in schedule if stage.name not in state.finished), None)


def _finish(state: State, stage: Stage) -> State:
    return replace(state, finished=state.finished | {stage.name}, windows=0)


def _adapt(adapters: Sequence[Adapter], state: State, window: Any, pilots: Pilots) -> State:
    """Once an adapter starts tuning afresh, with no stage finished, no other sees the window."""
    begun = bool(state.finished)
    for adapter in adapters:
        state, note = adapter(state, window)
        pilots.journal.note(note, topic=adapter.__name__)
        if begun and not state.finished:
            break
    pilots.journal.reach(state)
    return state


def run_schedule(schedule: Sequence[Stage], state: State, pilots: Pilots) -> State:
    """Run the first stage that is not finished, until all are. An adapter may reopen any."""
    while stage := _due(schedule, state):
        if not state.windows and not stage.wanted(state):
            state = _finish(state, stage)
            continue
        pilots.journal.enter(stage.name)
        state, window = stage.draw(state, pilots)
        state = _adapt(stage.adapters, state, window, pilots)
        if _due(schedule, state) is not stage:
            state = replace(state, windows=0)
        elif stage.done(state):
            state = _adapt(stage.final, _finish(state, stage), window, pilots)
        else:
            state = replace(state, windows=state.windows + 1)
        del window  # The next one may need its memory.
    return state
