"""Limits h for a method whose step need not resolve every mode."""

from dataclasses import replace

import numpy as np

from ...methods.base import RESOLVED, StiffModes, traits
from ...model.curvature import anharmonic_curvature
from ..pilots import Pilots
from ..state import State
from ..window import Window
from .curvature import STRETCH

STAGES = "long steps", "stiff modes"
SLOW_SHARE = 0.1  # An implicit step should cover this share of the slowest mode's relaxation time.
_MOVING = SLOW_SHARE / 2  # Tuning stops raising h once a step covers this share.
_STEPS = 256  # A window of this length can measure such a share.
_MOST_WINDOWS = 40  # h grows up to four times in each, so this many span any stiffness.
_NEAR_SINGULAR = 0.01  # h is halved if a larger share of implicit equations is nearly singular.
_POINTS = 8  # Stiff modes are checked to be harmonic at this many points.


def applies(state: State) -> bool:
    return not state.must_resolve


def restores(state: State) -> bool:
    return traits(state.integrator).stiff_modes is StiffModes.RESTORED


def window(state: State, pilots: Pilots) -> tuple[State, Window]:
    """It keeps every step's draw if there is room, since it must show the move in one step."""
    return pilots.window(state, _STEPS, every=1 if state.u.shape[1] <= 64 else 0)


def settled(state: State) -> bool:
    return state.change == 1 or state.windows == _MOST_WINDOWS


def avoid_singularity(state: State, window: Window) -> tuple[State, str]:
    """Where V curves downwards, a long implicit step has a nearly singular equation."""
    if not window.near_singular > _NEAR_SINGULAR:
        return state, ""
    return state.limited("negative curvature", window.h / 2), (
        f"Halved h={window.h:.3g}, at which {window.near_singular:.1%} of the implicit equations "
        "were nearly singular."
    )


def lengthen_step(state: State, window: Window) -> tuple[State, str]:
    """It raises h until the slowest mode moves, or until another limit sets h."""
    path = state.symmetry.confined_in(window, window.problem)[:, 1:]
    jumps = (np.diff(path, axis=1) ** 2).mean(axis=(0, 1)) / (2 * window.every)
    share = float(np.nanmin(jumps / path.var(axis=1).mean(axis=0)))
    # In a field, each coordinate moves with many modes, and so hides the slowest.
    share = min(share, window.h * state.curvature.least)
    reached = not share < _MOVING
    growth = 2 / STRETCH if reached else 2 if share > _MOVING / 2 else 4
    state = state.limited("the slowest mode", growth * window.h)
    rising = not reached and state.limit == "the slowest mode"
    return replace(state, change=growth if rising else 1), (
        f"At h={window.h:.3g}, the slowest mode moves by {share:.2g} of its variance in a "
        f"step. h={state.h:.3g} is limited by {state.limit}."
    )


def anharmonic(state: State, h: float) -> float:
    """The greatest curvature of a mode that is not harmonic and that h passes far over, or 0."""
    V, z = state.problem.V, state.problem.from_unbounded(state.u[:_POINTS])
    return max(anharmonic_curvature(V, point, state.kT, 2 * RESOLVED / h) for point in z)


def resolve_anharmonic(state: State, window: Window) -> tuple[State, str]:
    """A frozen mode hides much of its curvature, so this takes a window after each cut of h."""
    if not (curvature := anharmonic(state, STRETCH * state.h)):
        return replace(state, change=1), ""
    state = state.limited("anharmonic modes", RESOLVED / curvature / STRETCH)
    return replace(state, change=window.h / state.h), (
        f"Lowered h to {state.h:.3g}, to resolve a mode of curvature {curvature:.3g} that is not "
        "harmonic."
    )


def resolve_slowest_mode(state: State, window: Window) -> tuple[State, str]:
    """Steps that pass over every mode see only the parabola at V's minimum, whatever their size."""
    if state.must_resolve or STRETCH * state.rate <= RESOLVED:
        return state, ""
    state = state.limited("the slowest mode", SLOW_SHARE / state.curvature.least)
    note = f"Lowered h to {state.h:.3g}, since it passed over even the slowest mode."
    return replace(state, mixing=None), note


def short_steps_cause(state: State) -> str:
    """Why such a method takes short steps all the same, for a result that has not converged."""
    if "anharmonic modes" in state.limits:
        return "stiff modes are not harmonic, so h had to resolve them"
    if state.limits.get("stiff modes", np.inf) * state.curvature.least < SLOW_SHARE**2:
        return f"{state.method} had to resolve the stiff modes; 'post-thermal' need not"
    return ""
