"""Lengthens the windows until the trajectories have mixed, or until patience runs out."""

import math
from dataclasses import replace

import numpy as np

from ...methods.base import step_cost
from ...model.potential import known_functions
from ...sampling.engine.sinks import SumSink
from ..mixing import TIMES, judge
from ..pilots import Pilots
from ..state import State
from ..umbrellas.learner import draws_for
from ..window import Window, spacing
from .curvature import with_slowest_mode
from .scales import LONGER_STEPS
from .stiff import short_steps_cause

# A window that spans this many correlation times has nearly mixed. The next one then covers twice
# its time, and otherwise four times. A longer one would space its draws too widely to measure.
_NEARLY = TIMES / 4
# Once a window has nearly mixed, the limit on its cost is multiplied by this.
_MORE_PATIENT = 8
# Tempering is tried only if trajectories are still trapped in a window of this many steps.
_TRAPPED_STEPS = 2**12
_SEVERAL_STATES = (
    "They stay near different attractors, so there are several stationary states, or barriers that "
    "take longer to cross. If you mean only one of them, give bounds= that keep to it"
)
_NO_STATE = (
    "There may be no stationary state, as where a coordinate spreads for ever. If that is an angle "
    "or lies in a box, give periodic=. Or else a barrier takes longer to cross"
)


def _draws(state: State) -> int:
    variable = state.request.variable
    return max(state.request.draws, draws_for(len(variable.parts)) if variable else 0)


def window(state: State, pilots: Pilots) -> tuple[State, Window]:
    """It also observes the draws. Where that is not finite, a run fails there and says why."""
    state, phi = replace(state, observed=None, window=None), state.phi
    steps = max(state.steps, LONGER_STEPS, _draws(state))
    every = spacing(state.u.shape, steps, _draws(state))
    state, thinned = pilots.window(state, steps, every, thin=True)
    found = thinned.whole
    observed = found.observe(phi)
    for m, n, _ in np.argwhere(~np.isfinite(observed.values))[:1]:
        assert phi is not None
        there = replace(state, u=found.u[m, n][None].repeat(len(state.u), axis=0))
        pilots.run(there, SumSink(state.problem.mobile(phi), len(state.u)), 1, sigma=0.0)
        raise pilots.last_failure()
    kept = thinned if state.request.keeps_window else None
    return replace(state, observed=observed, window=kept), thinned


def judge_mixing(state: State, window: Window) -> tuple[State, str]:
    assert state.observed is not None
    rate = (state if state.request.keeps_dynamics else with_slowest_mode(state, window)).rate
    found = judge(window.whole, state.observed, state.symmetry, rate)
    worst = f" for {found.worst}" * bool(found.worst)
    return replace(state, mixing=found), (
        f"Window {state.windows + 1} had {found.steps:,} steps. It spans {found.times:.3g} "
        f"correlation times, and rhat is at most {found.rhat:.3g}{worst}."
    )


def lengthen_window(state: State, window: Window) -> tuple[State, str]:
    """A new method or mobility may cover the longer time in no more steps."""
    if state.mixing is None or state.integrator.implicit != window.method.implicit:
        return replace(state, steps=0), ""
    if state.learner and not state.learner.settled:
        growth = float(state.learner.growth)
    else:
        longer = 2 if state.mixing.times >= _NEARLY else 4
        growth = float(np.clip(longer * state.mixing.rate / state.rate, 1, longer))
    draws = _draws(state)
    return replace(state, steps=draws * math.ceil(growth * window.steps / draws)), ""


def has_mixed(state: State) -> bool:
    if state.mixing is None or (state.learner and not state.learner.settled):
        return False
    return state.mixing.enough


def waits_no_longer(state: State) -> bool:
    """Whether the trajectories have mixed, or the last window was as long as patience allows."""
    if (found := state.mixing) is None:
        return False
    patience = state.request.patience * (_MORE_PATIENT if found.times >= _NEARLY else 1)
    return has_mixed(state) or found.steps * step_cost(state.method, 1) >= patience


def should_temper(state: State) -> bool:
    found = state.mixing
    trapped = found is not None and found.trapped and found.steps >= _TRAPPED_STEPS
    return trapped and state.request.may_temper


def is_over(state: State) -> bool:
    return waits_no_longer(state) or should_temper(state)


def obstacle(state: State) -> str:
    """What has gone wrong so far, if tuning were to end here, or else ""."""
    found, other = state.mixing, "" if state.request.keeps_dynamics else short_steps_cause(state)
    if found is None or has_mixed(state):
        return other
    if found.enough:
        return "the umbrella has not settled"
    unmixed = (
        f"the trajectories have not mixed: after {found.steps:,} steps, rhat is {found.rhat:.3g} "
        f"for {found.worst}"
    )
    if state.doubts:  # They have named a likelier cause.
        return unmixed
    if state.request.keeps_dynamics:
        return f"{unmixed}. {_SEVERAL_STATES if found.trapped else _NO_STATE}"
    causes = 'deep wells, which umbrella="V" may cross'
    if "energy" not in known_functions(state.problem.given):
        causes = "deep wells (tempering needs the energy, so give Potential(..., energy=...))"
    if umbrella := state.problem.umbrella:
        causes = "a barrier that heat does not lower"
        if not umbrella.hottest:
            causes = f"a barrier that {umbrella.variable} misses, which needs another umbrella"
    guesses = filter(None, (causes, state.symmetry.wandering, other))
    start = ". If the density lies far from 0, give an x0 there" * (not state.request.has_x0)
    return f"{unmixed}. V may have {', or '.join(guesses)}{start}"
