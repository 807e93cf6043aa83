"""Moves trajectories on by whichever kind of chunk is faster. Workers run only this."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from ..kernels.block import ALIVE, DIVERGED, FAILED_AT, LENGTH, SPREAD, STATUS
from .chunks import Leg, Pace, serial_chunk
from .plan import Plan
from .segments import segment_count, segmented_chunk, serial_width
from .sinks import Span

_LOOK_AHEAD = 12


def joined(plan: Plan, earlier: Leg, later: Leg) -> Leg:
    if earlier.tally is None or later.tally is None:
        return Leg(later.step, later.state, later.tally if earlier.tally is None else earlier.tally)
    return Leg(later.step, later.state, plan.sink.then(earlier.tally, later.tally))


def _width(plan: Plan, state: np.ndarray, threads: int, pace: Pace) -> int:
    """The few serial steps of a segmented run are not worth compiling another width for."""
    segmented = segment_count(plan, state, threads, pace) > 1
    return plan.wide if segmented else serial_width(plan, len(state), threads)


def travel(
    plan: Plan, at: Leg, stop: int, threads: int, pace: Pace, seconds: float
) -> tuple[Leg, Pace]:
    """Go on to step `stop`, or until the first chunk that ends after `seconds` have passed."""
    pace, began = replace(pace, seconds=dict(pace.seconds)), time.perf_counter()
    while at.step < stop:
        goal = min(stop, plan.burn) if at.step < plan.burn else stop
        segments = segment_count(plan, at.state, threads, pace) if pace.seconds else 1
        leg = segmented_chunk(plan, at, goal, segments, threads, pace) if segments > 1 else None
        if leg is None:
            leg = serial_chunk(plan, at, goal, _width(plan, at.state, threads, pace), threads, pace)
        at = joined(plan, at, leg)
        if time.perf_counter() - began >= seconds:
            break
    return at, pace


def close(plan: Plan, at: Leg, threads: int, pace: Pace) -> Leg:
    """Observe X̄_N, which takes the noise of one more step, and catch explosions under way.

    The state keeps X_N, and `at` can still be extended.
    """
    n, state = at.step, at.state.copy()
    width = max(pace.seconds) if pace.seconds else _width(plan, state, threads, pace)
    tally, restless = None, np.ones(len(state), dtype=bool)
    if (n - plan.burn) % plan.sink.every == 0:
        span = Span(plan.draws_before(n), 1)
        landing = pace.launch(plan, state, n, n + 1, width, threads, span, closing=True)
        failed = landing.state[:, STATUS] != ALIVE
        x = plan.columns["x"]
        restless = ~(abs(landing.state[:, x] - state[:, x]).max(axis=1) < 8 * state[:, LENGTH])
        state[failed] = landing.state[failed]
        tally = plan.sink.tally(landing.out, span, len(state), 1)
    if not plan.method.implicit and restless.any():
        state[restless] = _look_ahead(plan, state[restless], n, width, threads, pace)
    return Leg(n, state, tally)


def _look_ahead(
    plan: Plan, state: np.ndarray, n: int, width: int, threads: int, pace: Pace
) -> np.ndarray:
    """A trajectory a few steps short of overflow is finite, and would swamp an average.

    So take those steps, without noise, and mark the trajectories that explode in them.
    """
    quiet, x = state.copy(), plan.columns["x"]
    quiet[:, SPREAD] = 0
    ahead = pace.launch(plan, quiet, n, n + _LOOK_AHEAD, width, threads).state
    if (doomed := (ahead[:, STATUS] == DIVERGED) & (state[:, STATUS] == ALIVE)).any():
        doomed &= abs(ahead[:, x]).max(axis=1) > 1e3 * state[:, LENGTH]
        state[doomed, STATUS], state[doomed, FAILED_AT] = DIVERGED, n
    return state
