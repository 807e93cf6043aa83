"""Advances trajectories, in time segments where that is faster than serially.

This is all that a worker runs.
"""

import time
from dataclasses import replace

import numpy as np

from ..kernels.block import DIVERGED, FAILED_AT, LENGTH, NOISE_SCALE, STATUS
from .chunks import Timing, run_chunk
from .plan import Plan, State, alive
from .segments import segment_count, segmented_chunk, serial_width
from .sinks import DrawRange

_LOOK_AHEAD = 12


def advance(
    plan: Plan, state: State, stop: int, threads: int, timing: Timing, seconds: float
) -> tuple[State, Timing]:
    """Go on to step `stop`, or until the first chunk that ends after `seconds` have passed.

    It changes none of its arguments, and the new state has only the new draws.
    """
    state, began = State(state.step, state.rows), time.perf_counter()
    timing = replace(timing, seconds=dict(timing.seconds))
    while state.step < stop:
        goal = min(stop, plan.first_observed) if state.step < plan.first_observed else stop
        count = segment_count(plan, state.rows, threads, timing) if timing.seconds else 1
        later = segmented_chunk(plan, state, goal, count, threads, timing) if count > 1 else None
        state = plan.join(state, later or _serial_chunk(plan, state, goal, threads, timing))
        if time.perf_counter() - began >= seconds:
            break
    return state, timing


def _width(plan: Plan, rows: np.ndarray, threads: int, timing: Timing) -> int:
    """Another width is not worth compiling for a segmented run's few serial steps, or no gain."""
    as_fast = plan.full_width in timing.seconds and plan.wide_cost == 1 and len(rows) == 1
    if as_fast or segment_count(plan, rows, threads, timing) > 1:
        return plan.full_width
    return serial_width(plan, len(rows), threads)


def compiled_width(plan: Plan, rows: np.ndarray, threads: int, timing: Timing) -> int:
    """For a few more steps: a width that the run has used, if there is one."""
    return max(timing.seconds) if timing.seconds else _width(plan, rows, threads, timing)


def _serial_chunk(plan: Plan, state: State, stop: int, threads: int, timing: Timing) -> State:
    """One lane for each trajectory, for at most one chunk towards `stop`."""
    width = _width(plan, state.rows, threads, timing)
    if not plan.sink.stops or (running := alive(state.rows)).all():
        return _chunk_at(width, plan, state, stop, threads, timing)
    if not running.any():
        return State(stop, state.rows)
    # Such a sink has no tally, so the trajectories that are left can close ranks.
    rows, rest = state.rows.copy(), State(state.step, state.rows[running])
    later = _chunk_at(width, plan, rest, stop, threads, timing)
    rows[running] = later.rows
    return State(later.step, rows)


def _chunk_at(
    width: int, plan: Plan, state: State, stop: int, threads: int, timing: Timing
) -> State:
    start, count = state.step, len(state.rows)
    stop = min(stop, start + timing.chunk_length(plan, width, -(-count // (width * threads))))
    if start >= plan.first_observed:
        stop = min(stop, start + plan.sink.every * plan.sink.max_draws(max(count, width)))
    first, last = plan.draws_before(start), plan.draws_before(stop)
    draws = DrawRange(first, last - first) if last > first else None
    rows, out = run_chunk(plan, state.rows, range(start, stop), width, threads, timing, draws)
    return State(stop, rows, draws and plan.sink.tally(out, draws, count, 1))


def observe_last_point(plan: Plan, state: State, threads: int, timing: Timing) -> State:
    """The state with X̄_N among its draws, and with explosions that are under way marked.

    X̄_N takes the noise of one more step, but the new state keeps X_N.
    """
    n, rows, x = state.step, state.rows.copy(), plan.columns["x"]
    width = compiled_width(plan, rows, threads, timing)
    tally, suspect = None, np.ones(len(rows), dtype=bool)
    if (n - plan.first_observed) % plan.sink.every == 0:
        draw = DrawRange(plan.draws_before(n), 1)
        after, out = run_chunk(plan, rows, range(n, n + 1), width, threads, timing, draw, True)
        suspect = ~(abs(after[:, x] - rows[:, x]).max(axis=1) < 8 * rows[:, LENGTH])
        np.copyto(rows, after, where=~alive(after)[:, None])
        tally = plan.sink.tally(out, draw, len(rows), 1)
    if not (plan.method.implicit or plan.recipe.rejects or plan.sink.stops) and suspect.any():
        rows[suspect] = _look_ahead(plan, rows[suspect], n, width, threads, timing)
    return plan.join(state, State(n, rows, tally))


def _look_ahead(
    plan: Plan, rows: np.ndarray, n: int, width: int, threads: int, timing: Timing
) -> np.ndarray:
    """A trajectory a few steps short of overflow is finite, and would swamp an average.

    So take those steps, without noise, and mark the trajectories that explode in them.
    """
    quiet, x = rows.copy(), plan.columns["x"]
    quiet[:, NOISE_SCALE] = 0
    ahead, _ = run_chunk(plan, quiet, range(n, n + _LOOK_AHEAD), width, threads, timing)
    if (explodes := (ahead[:, STATUS] == DIVERGED) & alive(rows)).any():
        explodes &= abs(ahead[:, x]).max(axis=1) > 1e3 * rows[:, LENGTH]
        rows[explodes, STATUS], rows[explodes, FAILED_AT] = DIVERGED, n
    return rows
