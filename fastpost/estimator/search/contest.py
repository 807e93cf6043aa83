"""Tunes a search, and tunes the rivals that may take over from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...support.errors import TrajectoryError
from ...support.integers import arange
from ..adapters.mixing import has_mixed, should_temper
from ..mixing import summary_of
from ..pilots import Pilots
from ..request import GiveUp, Request
from ..rivals import Rival, cheapest
from ..schedule import Stage, run_schedule
from ..stages import FINISH, WARM_UP, warm_up_for
from ..start import first_state, started
from ..state import State
from .challengers import Standing, tempered
from .coupled import for_search
from .deadline import OutOfTime


def _tuned(name: str, rival: State, schedule: Sequence[Stage], pilots: Pilots) -> State | None:
    """The rival at the end of this schedule, or None if it does not reach equilibrium."""
    journal, obstacle = pilots.journal, pilots.journal.obstacle
    journal.obstacle = "; ".join(filter(None, (obstacle, f"it had begun {name}")))
    try:
        journal.prefix = f"{name}: "
        rival = run_schedule(schedule, rival, pilots)
        good = has_mixed(rival) and not (rival.learner and rival.learner.lost_a_well)
    except OutOfTime:
        raise
    except (GiveUp, TrajectoryError):  # For one, V may have no density when it is hot.
        good = False
    finally:
        journal.prefix = ""
    journal.obstacle = obstacle
    journal.note("" if good else f"Gave up {name}, as the trajectories did not mix in all wells.")
    return rival if good else None


def warm_up(request: Request, pilots: Pilots) -> State:
    return to_equilibrium(started(request, pilots.journal), pilots)


def to_equilibrium(state: State, pilots: Pilots) -> State:
    """If trajectories stay in different wells, it tempers, unless that does not help.

    They have not mixed if it has run out of patience.
    """
    journal, state = pilots.journal, run_schedule(warm_up_for(state.request), state, pilots)
    if not has_mixed(state) and should_temper(state):
        journal.note("The trajectories stay in different wells, so tempering is tried.")
        again, request = state.redoing("equilibrium"), replace(state.request, may_temper=False)
        hot = _tuned(
            "tempering", replace(again, request=tempered(request), steps=0), WARM_UP, pilots
        )
        journal.obstacle = "" if hot else "tempering did not make them mix"
        state = hot or run_schedule(WARM_UP, replace(again, request=request), pilots)
    if has_mixed(state):
        journal.obstacle = ""
        journal.reach(state)
    return state


def _costs(rival: State, standing: Standing) -> tuple[float, float]:
    """The operations for an effective draw: in the present runs, and by the rival's last window."""
    assert rival.mixing is not None and rival.observed is not None
    state, first, found = standing.runs.state, for_search(rival), standing.found
    if not found.is_mean:  # Then the slowest motion must stand for the noise.
        own, other = (one.step_work * one.correlation_steps[1] for one in (state, first))
        return own, other
    observed, k = rival.observed.through(found.tangent), standing.verdict.worst

    def steps_per_draw(steps: float, stderr: float, sd: float) -> float:
        return steps * (stderr / sd) ** 2 if sd else float("inf")

    steps = rival.mixing.steps * len(observed.values) * rival.mixing.rate / first.rate
    steps = steps_per_draw(steps, summary_of(observed.residuals).stderr[k], observed.sd[k])
    gain = rival.control.gain if rival.control else 1.0
    return steps_per_draw(
        standing.work, max(found.stderr[k], found.parts["unseen"][k] / 2), found.sd[k]
    ), first.step_work * steps / gain


def challenge(name: str, request: Request, standing: Standing, pilots: Pilots) -> State | None:
    """This request, tuned from the runs' last points, if it promises cheaper effective draws."""
    u = standing.runs.now.unscaled_points
    base = replace(request.base, x0=u[arange(request.base.trajectories) % len(u)])
    request = replace(request, base=base, tolerance=standing.tolerance)
    first = replace(first_state(request), left_out=standing.runs.state.left_out)
    if (rival := _tuned(name, first, (*warm_up_for(request), *FINISH), pilots)) is None:
        return None
    own, other = _costs(rival, standing)
    best, note = cheapest([Rival("the present runs", own), Rival(name, other, rival)])
    pilots.journal.enter("rivals")
    pilots.journal.note(note)
    return best.choice
