"""The stage of `tune` that measures the bias of its step, and lowers h where that is too large.

It has no tolerance, and its runs may average anything. So it aims at a small share of the sd of
the observable, and of the coordinates and their squares.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...sampling.engine.sinks import PathSink
from ...support.integers import spread
from ..adapters.mixing import has_mixed
from ..pilots import Pilots
from ..schedule import Stage
from ..state import State, StepBias
from ..symmetry import WATCHED
from ..window import Window, spacing
from .coupled import COUPLED_COST, STEPS, coupled_run
from .error import Ladder
from .runs import burn_in_steps

GOAL = 0.015  # In sd. It stops once the bias is surely below this.
_CLEAR = 0.4  # h is lowered if the bias is surely over this share of the goal.
_TRUSTED = 0.05  # In sd. A run is warned if the bias may be over this, and over its own error.
_ASSUMED = 0.1  # In sd. A bias that was not measured, or only roughly, is taken to be this large.
_WORK = 2e10  # All its windows may take this many operations: one to three seconds.
_FIRST_TIMES = 32  # The first window spans this many correlation times.
_GROWTH = 2.0, 16.0  # The next is longer by between these factors.
_DRAWS = 4096  # A window keeps up to this many draws of each trajectory,
_DRAW_WORK = 400  # and each coordinate or value of those takes this many operations in NumPy.
_MOST_SHRINK = 4.0  # The time step is divided by at most this at once.


def _times(state: State) -> float:
    return state.bias.times or _FIRST_TIMES


def _lengths(state: State, times: float) -> tuple[int, int, int]:
    """Of the coarsest run of a window: its burn-in, its steps, and those between its draws."""
    tau = state.correlation_steps[1]
    steps = math.ceil(times * tau)
    every = max(int(tau / 2), spacing(state.u.shape, steps, _DRAWS))
    return burn_in_steps(tau), every * -(-steps // every), every


def _work(state: State, times: float) -> float:
    (burn, steps, every), phi = _lengths(state, times), state.phi
    drawn = _DRAW_WORK * (state.u.shape[1] + (phi.size if phi else 0))
    each = COUPLED_COST * (burn + steps) * state.step_work + len(STEPS) * drawn * steps / every
    return len(state.u) * each


def _applies(state: State) -> bool:
    return not (state.request.step_is_fixed or state.request.unbiased) and has_mixed(state)


def _goes_on(state: State) -> bool:
    if not _applies(state) or state.bias.bound <= GOAL:
        return False
    return state.bias.work + _work(state, _times(state)) <= _WORK


def _windows(state: State, pilots: Pilots) -> tuple[State, list[Window] | None]:
    """At h and two smaller steps, along one Brownian path. None if a trajectory fails."""
    (burn, steps, every), noise = _lengths(state, _times(state)), pilots.fresh_noise(len(state.u))
    runs = [
        coupled_run(
            state, level, 0, noise, lambda s, n=n: PathSink(s.V.dim, n * steps, n * every),  # type: ignore[misc]
            steps=n * steps, burn_steps=n * burn,
        )
        for level, n in enumerate(STEPS)
    ]  # fmt: skip
    spent = replace(state.bias, work=state.bias.work + _work(state, _times(state)))
    state, ends = replace(state, bias=spent), pilots.finish(runs, lambda: None)
    if ends is None:
        return state, None
    return state, [
        Window(state.problem, run.plan.method, run.plan.h, state.kT, end.tally.path)
        for run, end in zip(runs, ends, strict=True)
    ]


def _standardised_means(state: State, windows: list[Window]) -> np.ndarray:
    """As [run, trajectory, value], in sd of the finest run."""
    means, finest = [], None
    # As one window, so that all runs cut the circle of an angle at the same place.
    together = replace(windows[-1], z=np.concatenate([window.z for window in windows]))
    parts = np.split(state.symmetry.watched(together)[0], len(windows))
    for window, part in zip(windows[::-1], parts[::-1], strict=True):
        observed = window.observe(state.phi)
        own = observed.values[..., spread(observed.values.shape[2], WATCHED)]
        watched = replace(observed, values=part)
        centre = finest[0] if finest else watched.mean
        values = np.concatenate([own, watched.values, (watched.values - centre) ** 2], axis=2)
        finest = finest or (centre, replace(observed, values=values))
        means.append((observed.weights * (values - finest[1].mean)).mean(axis=1) / finest[1].sd)
    return np.nan_to_num(np.stack(means[::-1]), posinf=0.0, neginf=0.0)


def limit_bias(state: State, windows: list[Window] | None) -> tuple[State, str]:
    """h falls by whole factors of √2 in the time step, and its bound at least in proportion."""
    ladder, factor, bound, times = Ladder.of(state.method), 2.0, math.inf, _times(state)
    note = f"A trajectory diverged at h={state.h:.3g}."
    if windows:
        each = _standardised_means(state, windows)
        if not each.size:
            return replace(state, bias=replace(state.bias, bound=0.0)), ""
        found = ladder.bias(each, 0, state.resolves)
        bound, least = float((found.size + 2 * found.stderr).max()), float(found.least.max())
        excess = max(least / (_CLEAR * GOAL), 1.0) if bound > GOAL else 1.0
        factor = min(2 ** (math.ceil(math.log2(excess)) / 2), _MOST_SHRINK)
        note = f"At h={state.h:.3g}, the bias is between {least:.2g} and {bound:.2g} sd."
        times *= float(np.clip((bound / GOAL) ** 2, *_GROWTH)) if factor == 1 else 1.0
    if factor > 1:
        state = state.limited("bias", state.h / factor ** (ladder.ratio / 2))
        note += f" Lowered h to {state.h:.3g}."
    # A window that is too costly is cut to the work that is left, if it then still adds anything.
    room = 0.95 * times * (_WORK - state.bias.work) / _work(state, times)
    times = min(times, room) if room > _times(state) * (factor == 1) + _FIRST_TIMES else times
    return replace(state, bias=StepBias(bound / factor, times, state.bias.work)), note


def trusted_steps(state: State) -> float:
    """A run with more steps than this, over all its trajectories, must be warned of its bias."""
    if not _applies(state) or state.bias.bound <= _TRUSTED:
        return math.inf
    return state.correlation_steps[1] * (2 / min(state.bias.bound, _ASSUMED)) ** 2


STAGE = Stage("bias", _windows, (limit_bias,), lambda s: not _goes_on(s), wanted=_goes_on)
