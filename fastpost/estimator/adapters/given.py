"""Checks and keeps what the user gave: the derivatives, the number of trajectories, and h."""

import math
from dataclasses import replace

from ...methods.base import RESOLVED, traits
from ...sampling.diagnostics.start import check_start
from ...support.integers import arange, spread
from ..pilots import Pilots
from ..state import State
from .curvature import STRETCH
from .stiff import anharmonic, restores

_PARTED = 4  # Copies of a trajectory are independent after this many correlation times.


def check_derivatives(state: State, window: None) -> tuple[State, str]:
    phi = state.phi
    doubts = check_start(state.settings(), phi and state.problem.mobile(phi))
    return state.doubting(doubts), ""


def needs_filling(state: State) -> bool:
    return len(state.u) != state.request.trajectories


def fill(state: State, pilots: Pilots) -> tuple[State, None]:
    """As many trajectories as were asked for. Copies of one run on until they have parted."""
    assert state.mixing is not None
    count, wanted = len(state.u), state.request.trajectories
    if wanted < count:
        return replace(state, u=state.u[spread(count, wanted)]), None
    steps = min(math.ceil(_PARTED * state.correlation_steps[1]), state.mixing.steps)
    pilots.journal.note(f"Copied {count} trajectories to {wanted}, and ran on for {steps:,} steps.")
    return pilots.window(replace(state, u=state.u[arange(wanted) % count]), steps, steps)[0], None


def step_is_fixed(state: State) -> bool:
    return state.request.step_is_fixed


def keep_given_step(state: State, window: None) -> tuple[State, str]:
    """The mobility was given too, so it cannot be scaled to make h suit."""
    h, curvature = state.request.h, state.curvature
    assert h is not None
    limit = traits(state.method).stability_limit / curvature.greatest
    fault = "is unstable where trajectories go"
    if not state.must_resolve and h <= limit:
        limit = 2 * STRETCH * state.limits["stiff modes"]
        limit = limit if state.request.keeps_dynamics else min(limit, RESOLVED / curvature.least)
        if restores(state) and (stiffest := anharmonic(state, h)):
            limit = min(limit, RESOLVED / stiffest)
        fault = "gives stiff modes a wrong variance, which comparing step sizes cannot show"
    doubts = [f"h={h:g} {fault}; give h below {limit:.3g}, or leave it out"] * bool(h > limit)
    note = f"Kept the given h={h:g}, in place of {state.h:.3g}."
    return replace(state.doubting(doubts), limits={"the given h": h}), note
