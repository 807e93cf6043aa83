"""Tunes `HMC`, once the trajectories are in equilibrium under a good mobility.

Its step follows from the share that is accepted. Its leapfrogs first span a quarter of the slowest
mode's period. That time is doubled while an effective draw gets cheaper, as judged by how far one
step moves the draws and their squares, across all trajectories (after Hoffman, Radul and Sountsov,
2021).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...methods.base import traits
from ...methods.hmc import HMC
from ...model.potential import known_functions
from ..pilots import Pilots
from ..rivals import Rival, cheapest
from ..state import Leapfrogs, State
from ..window import Window
from .control import plain_work
from .curvature import STRETCH
from .mixing import has_mixed

_ACCEPTED = 0.85, 0.72, 0.93  # The share that it aims at, and the range that will do.
_STABLE = 1.3  # hλ is at most this, at the greatest curvature that was met. It diverges beyond 2.
_CHANGE = 0.25, 2.0  # One window multiplies h by between these factors.
_DIVERGENT = 1e-3  # h is halved if a larger share of the steps has diverged.
_MOST_LEAPFROGS = 1024
_SLOW = 4.0  # A longer step is tried only if an effective draw takes over this many steps.
_USUAL_STEPS = 2.0  # At best, an effective draw takes about this many.
_GAIN = 1.15  # It is kept if it makes that draw this many times as cheap.
_MOST_WINDOWS = 10
_DRAWS = 768  # Those of a window, which give a correlation to about 0.04.
# An estimate tries it only if its shortest coupled runs would take this many operations, a fifth
# of a second. They take this many times the work of one correlation time at the tuned step.
_WORTH_TRYING, _SHORTEST = 2e9, 500.0
# So it does if a draw takes over this many steps and the tolerance this much work, since control
# variates seldom shorten such runs.
_SLOW_MIXING, _LONG = 24.0, 1e10
_COUPLED = 1.75  # The three runs take this many steps for each step of the finest.


def is_asked_for(state: State) -> bool:
    return state.request.unbiased


def _first_limits(state: State) -> dict[str, float]:
    """In many coordinates, the errors of the energy add up."""
    if state.request.h and state.request.step_is_fixed:
        return {"the given h": state.request.h}
    usual = max(state.curvature.usual, state.curvature.least) * math.sqrt(state.u.shape[1])
    return {"stability": _STABLE / state.curvature.greatest, "acceptance": 1 / usual}


def _first_time(state: State) -> float:
    return math.pi / 2 / math.sqrt(state.curvature.least)


def _unadjusted(state: State) -> Rival:
    """It pays for the runs at shorter steps, which measure its bias."""
    finest = state.limited("bias", STRETCH * state.h / (16 if state.friction < math.inf else 4))
    return Rival(
        str(state.method), _COUPLED * finest.step_work * finest.correlation_steps[0], state
    )


def may_win(state: State) -> bool:
    """Particles have too many stiff modes to accept long steps, and weights need no exact draws."""
    request, problem = state.request, state.problem
    left_open = request.method is None and request.h is None and request.is_gibbs
    plain = state.must_resolve and state.symmetry.fixed_roles and not problem.umbrella
    plain = plain and not request.base.varying
    if not (left_open and plain and has_mixed(state) and "energy" in known_functions(problem.V)):
        return False
    tau = state.correlation_steps[0]
    slow = tau > _SLOW_MIXING and request.averages and plain_work(state) > _LONG
    if not slow and _SHORTEST * tau * len(state.u) * state.step_work < _WORTH_TRYING:
        return False
    leapfrogs = _first_time(state) / math.sqrt(2 * min(_first_limits(state).values()))
    hoped = Rival("HMC", _USUAL_STEPS * (leapfrogs + 1) * state.step_work)
    return cheapest([_unadjusted(state), hoped])[0] is hoped


def is_wanted(state: State) -> bool:
    return is_asked_for(state) or may_win(state)


def _spanning(state: State, time: float) -> State:
    """With leapfrogs that span this time, unless the user has fixed their number."""
    if state.request.method:
        return replace(state, integrator=state.request.method)
    count = np.clip(round(time / math.sqrt(2 * state.h)), 1, _MOST_LEAPFROGS)
    return replace(state, integrator=HMC(int(count)))


def with_step(state: State, limit: str, h: float) -> State:
    """With this limit on h. Its leapfrogs span as long a time as before."""
    time = traits(state.method).leapfrogs * math.sqrt(2 * state.h)
    return _spanning(state.limited(limit, h), time)


def window(state: State, pilots: Pilots) -> tuple[State, Window]:
    if not traits(state.method).is_exact:
        search = Leapfrogs(_first_time(state), unadjusted=state)
        state = replace(state, limits=_first_limits(state), friction=math.inf, leapfrogs=search)
        state = _spanning(state, search.time)
    return pilots.window(state, -(-_DRAWS // len(state.u)), every=1)


def _energy_error(accepted: float) -> float:
    """It goes as h, if the error is normal (Beskos and others, 2013)."""
    from scipy.special import erfcinv

    return float(erfcinv(np.clip(accepted, 1e-3, 1 - 1e-3)))


def limit_rejections(state: State, window: Window) -> tuple[State, str]:
    (aim, low, high), accepted, h = _ACCEPTED, float(window.accepted.mean()), window.h
    if not state.request.step_is_fixed:
        if window.diverged > _DIVERGENT or window.accepted.min() < (1 - aim) < accepted / 2:
            state = state.limited("divergence", h / 2)
        if not low < accepted < high:
            change = np.clip(_energy_error(aim) / _energy_error(accepted), *_CHANGE)
            state = state.limited("acceptance", h * change)
    return replace(state, change=max(state.h / h, h / state.h)), (
        f"At h={h:.3g}, {accepted:.0%} of the steps were accepted, and {window.diverged:.2g} of "
        f"them diverged. h={state.h:.3g} is limited by {state.limit}."
    )


def _correlation_steps(values: np.ndarray) -> float:
    """The most of any value, if its correlation falls alike in each step."""
    moves = np.mean(np.diff(values, axis=1) ** 2, axis=(0, 1)) / values.var(axis=(0, 1))
    return float(4 / np.nan_to_num(moves, nan=2.0, posinf=2.0).clip(1e-3, 2).min(initial=2) - 1)


def choose_leapfrogs(state: State, window: Window) -> tuple[State, str]:
    """It also records the correlation times. The trajectories are known to have mixed."""
    search, count = state.leapfrogs, traits(window.method).leapfrogs
    assert search is not None and state.mixing is not None
    own, watched = window.observe(state.phi).values, state.symmetry.watched(window)[0]
    folded = abs(watched - np.median(watched, axis=(0, 1)))
    steps = _correlation_steps(own), _correlation_steps(np.dstack([own, watched, folded]))
    measured = replace(state, limits={"the last window": window.h}).rate
    state = replace(state, mixing=state.mixing.with_steps(*steps, measured))
    cost, note = (
        (count + 1) * steps[1],
        f"With {count} leapfrogs, a draw takes {steps[1]:.2g} steps.",
    )
    if state.change > _GAIN and state.windows < _MOST_WINDOWS:  # The step is still being found.
        return _spanning(state, search.time), note
    if search.best and _GAIN * cost > search.cost:
        return replace(search.best, u=state.u, leapfrogs=replace(search, is_over=True)), ""
    last = state.request.method or 2 * count > _MOST_LEAPFROGS or state.windows >= _MOST_WINDOWS
    if last or steps[1] < _SLOW:
        return replace(state, leapfrogs=replace(search, is_over=True)), note
    search = replace(search, time=2 * search.time, best=state, cost=cost)
    return _spanning(replace(state, leapfrogs=search), search.time), note


def is_over(state: State) -> bool:
    return state.leapfrogs is not None and state.leapfrogs.is_over


def race_exact(state: State, window: Window) -> tuple[State, str]:
    assert state.leapfrogs is not None
    other = replace(state.leapfrogs.unadjusted, u=state.u, finished=state.finished)
    state = replace(state, leapfrogs=None)
    if is_asked_for(state):
        return state, f"Chose {state.method}, whose draws have no bias."
    exact = Rival(str(state.method), state.step_work * state.correlation_steps[0], state)
    best, note = cheapest([_unadjusted(other), exact])
    return best.choice, note
