"""Heats half of the trajectories and cools them again, to find other wells and ways out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.curvature import largest_curvatures
from ..sampling.engine.plan import alive
from ..sampling.engine.sinks import PathSink
from ..support.integers import arange
from .pilots import Pilots
from .state import State
from .window import Window, spacing

HEAT = 8.0  # kT is multiplied by this. A barrier of 50 kT is then crossed in a few hundred tries.
# Heating takes as many steps as this much work buys, within the least and most below. The height
# of the barriers that it crosses grows only with the logarithm of its length.
_WORK, _STEPS = 4e7, (512, 8192)
# Hot trajectories meet greater curvatures, so h is divided by each of these until they are stable.
_SHORTER = 8, 32, 128
_COOLING = 4  # Heating takes this many times as long as cooling, since climbing is slower.
# If heating ran its full length, this many extra points for each trajectory are cooled too. They
# are the hot draws that lie furthest apart.
_EARLIER = 3
_THROW = 16.0  # To look for a way out, each hot point is moved this many times as far from a well.


@dataclass(frozen=True, eq=False)
class Excursion:
    """Points in unbounded coordinates.

    Attributes:
        cooled: Where hot trajectories came to rest. There are none if all heating diverged.
        slid: The bottom of a cold trajectory's well, and then where the thrown points slid to.
    """

    cooled: np.ndarray
    slid: np.ndarray


def far_apart(state: State, u: np.ndarray, count: int) -> np.ndarray:
    """So many of these points, each the furthest from those before it. Every well gets one."""
    periodic = np.isfinite(periods := state.symmetry.periods)
    nearest, chosen = np.full(len(u), np.inf), [0]
    while len(chosen) < count:
        moves = u - u[chosen[-1]]
        moves[:, periodic] -= periods[periodic] * np.rint(moves[:, periodic] / periods[periodic])
        nearest = np.minimum(nearest, (state.problem.from_unbounded(moves) ** 2).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    return u[chosen]


def stable_here(state: State) -> State:
    """With h stable at its points. A narrow well would throw them out again, and leave no trace."""
    if not state.must_resolve:
        return state
    z, length = state.problem.from_unbounded(state.u), math.sqrt(state.kT * state.h) / _SHORTER[0]
    curvature = largest_curvatures(state.problem.V, z, length, 3).max()
    return state.limited("stability", min(state.limits["stability"], 1 / curvature))


def _steps(state: State) -> int:
    affordable = _WORK / (state.step_work * len(state.u))
    return int(np.clip(2 ** int(math.log2(max(1, affordable))), *_STEPS))


def _attempt(pilots: Pilots, state: State, steps: int, **changes: Any) -> tuple[State, Any]:
    """Its draws are no closer than those of a window with all of the trajectories."""
    every = spacing((state.request.base.trajectories, state.u.shape[1]), steps)
    return pilots.attempt(state, steps, every, **changes)


def _cooled(pilots: Pilots, hot: State, window: Window) -> np.ndarray | None:
    u = hot.u
    if window.steps == _STEPS[1]:  # A narrow well is seldom the last that a trajectory visits.
        u = np.concatenate([u, far_apart(hot, window.u.reshape(-1, u.shape[1]), _EARLIER * len(u))])
    for _ in range(2):  # The first time takes them down any steep walls.
        cooling, stable = _attempt(
            pilots, stable_here(replace(hot, u=u)), window.steps // _COOLING // 2
        )
        if not stable:
            return None
        u = cooling.u
    return u


def _slid(pilots: Pilots, state: State, hot: np.ndarray) -> np.ndarray:
    """Hot points are thrown further and slide without noise, so that only a way out remains."""
    cold, problem = state.u[0], state.problem
    thrown = replace(state, u=np.vstack([cold, cold + _THROW * (hot[1:] - cold)]))
    steps = _steps(thrown) // _COOLING
    try:
        run = pilots.run(
            thrown, PathSink(len(cold), steps, steps), steps, kT=0.0, sigma=0.0, reject=True,
            method=state.settings().method, executor=None,
        )  # fmt: skip
    except ValueError:  # A user's function refuses to be thrown so far.
        return cold[None]
    kept = alive(run.state.rows) | (arange(len(hot)) == 0)
    return problem.to_unbounded(run.plan.positions(run.state.rows)[kept])


def heat_and_cool(state: State, pilots: Pilots) -> tuple[State, Excursion]:
    """It heats copies of the second half of the trajectories, and leaves the state as it is."""
    problem, kT, half = state.problem, HEAT * state.kT, state.u[len(state.u) // 2 :]
    heated = problem.heated(kT)  # If that fails, the problem is run hot as it is.
    for shorter in _SHORTER:
        hot = replace(state.limited("heat", state.h / shorter), u=half, problem=heated)
        hot, window = _attempt(pilots, hot, _steps(hot), kT=kT, sigma=math.sqrt(2 * kT))
        hot, heated = replace(hot, problem=problem), problem
        if window and (cooled := _cooled(pilots, hot, window)) is not None:
            break
    else:
        cooled = half[:0]
    return state, Excursion(cooled, _slid(pilots, state, hot.u))
