"""Few trajectories in all lanes and cores, by cutting each into segments of time.

Two copies that share their noise forget where they started, and become equal bit for bit. So
each segment starts `warmup` steps early, from the present state, with that time's own noise. It is
*proven* if it then starts in exactly the state in which the proven segment before it ends. Only
proven segments are kept, so the path is the serial one whether or not the copies meet.
"""

import functools

import numpy as np

from ...compiler.simd.noise import PERIODS
from ...support.integers import arange
from ..kernels.block import (
    DIVERGENCES,
    FAILED_AT,
    LAST_LEAP,
    LEAPS,
    NEAR_SINGULAR,
    NOISE_SCALE,
    ORIGIN,
    REFLECTED,
)
from .chunks import Timing, run_chunk
from .plan import Plan, State, alive
from .sinks import DrawRange

MIN_STEPS = 2**15  # A shorter run ends before segments could pay.
_WASTE = 0.03  # The share of a run that may go on finding out that copies do not meet.
_CHEAP_STEPS = 50_000  # Of a small system, these take less time than compiling for one lane.
_LONG = 8  # Head starts. A segment of so many hardly feels one more.


def serial_width(plan: Plan, trajectories: int, threads: int) -> int:
    if trajectories <= max(2, threads):
        return 1
    half, can_halve = plan.full_width // 2, plan.tiny or plan.busy
    return half if can_halve and trajectories <= half * threads else plan.full_width


@functools.lru_cache(maxsize=64)
def _best_fill(count: int, lanes: int) -> int:
    segments = arange(1, lanes + 1)
    turns = -(-count * segments // lanes)
    filled = count * segments / (turns * lanes)
    best = int((filled - 0.02 * turns).argmax())  # More turns mean shorter segments.
    return best + 1 if filled[best] > 1.15 * filled[0] else 1


def _team(plan: Plan, count: int, threads: int, timing: Timing) -> int:
    """More segments have more head starts, so only those that stay very long fill a whole team."""
    if not timing.proven:
        return 1
    share = plan.end * count / (plan.full_width * plan.team * threads)
    length = min(share, timing.chunk_length(plan, plan.full_width, plan.team))
    return plan.team if length >= 2 * _LONG * timing.warmup else 1


def segment_count(plan: Plan, rows: np.ndarray, threads: int, timing: Timing) -> int:
    """How many segments of each trajectory fill the machine best; 1 if it is better left whole."""
    count, lanes = len(rows), plan.full_width * threads
    if plan.end < MIN_STEPS or count >= 4 * lanes or not rows[:, NOISE_SCALE].all():
        return 1
    # The lanes of an exact method must all be at the same step, and a head start feeds no sink.
    if plan.recipe.rejects or plan.sink.memory:
        return 1
    if plan.has_lists or plan.has_crews(1):  # Copies of so large a system would never meet.
        return 1

    best = _best_fill(count, lanes * _team(plan, count, threads, timing))
    if best == 1:
        return 1
    if not timing.proven and lanes >= 2 * count:  # Trying costs least in one turn.
        best = min(best, lanes // count)
    risk = 2 * timing.warmup * _cost(plan, count, best, threads)
    return best if risk < _spare_steps(plan, timing) else 1


def _spare_steps(plan: Plan, timing: Timing) -> float:
    """The serial steps that may still be wasted before the run gives up on segments."""
    return max(_WASTE * plan.end, 0 if plan.heavy else _CHEAP_STEPS) + timing.steps_saved


def _head_start(plan: Plan, length: int, cost: float, timing: Timing) -> int:
    """`warmup` may have only just sufficed, so it doubles where one mismatch would end them."""
    long = length >= _LONG * timing.warmup
    return timing.warmup * (2 if long and length * cost > _spare_steps(plan, timing) else 1)


def _cost(plan: Plan, count: int, segments: int, threads: int) -> float:
    """The time of a step of all the segments, in serial steps."""
    width = serial_width(plan, count, threads)
    turns = -(-count * segments // (plan.full_width * threads))
    serial_turns = -(-count // (width * threads))
    return turns / serial_turns * min(plan.wide_cost, plan.full_width / width)


def _segment_draws(
    plan: Plan, state: State, stop: int, segments: int, threads: int, timing: Timing
) -> int:
    lanes = len(state.rows) * segments
    every = plan.sink.every if state.step >= plan.first_observed else 1
    steps = timing.chunk_length(plan, plan.full_width, -(-lanes // (plan.full_width * threads)))
    # Little is risked until the copies have been seen to meet.
    steps = steps if timing.proven else min(steps, timing.warmup)
    draws = min(max(PERIODS[plan.noise], steps // every), (stop - state.step) // (segments * every))
    if state.step >= plan.first_observed:
        draws = min(draws, plan.sink.max_draws(lanes))
    # Whole calls of the generator, and round, so that all lanes' cells end together.
    low_bits = max(PERIODS[plan.noise].bit_length() - 1, draws.bit_length() - 7)
    return draws >> low_bits << low_bits


def segmented_chunk(
    plan: Plan, state: State, stop: int, segments: int, threads: int, timing: Timing
) -> State | None:
    """One round of segments towards `stop`, or None if too few steps are left for one."""
    count, start, observed = len(state.rows), state.step, state.step >= plan.first_observed
    each = _segment_draws(plan, state, stop, segments, threads, timing)
    length = each * (plan.sink.every if observed else 1)
    width, lanes = plan.full_width, plan.full_width * threads
    turns = -(-count * segments // lanes) / -(-count // lanes)
    hoped = length if timing.proven else (stop - start) // segments  # A trial need not pay itself.
    if not length or segments * hoped <= 0.99 * turns * (hoped + timing.warmup):
        return None

    cost = _cost(plan, count, segments, threads)
    head_start = _head_start(plan, length, cost, timing)
    guess = np.repeat(state.rows, segments, axis=0)
    origins = arange(segments) * (length // PERIODS[plan.noise] * plan.substeps)
    guess.view(np.int64)[:, ORIGIN] = np.tile(origins, count)
    step = start - head_start
    while step < start:
        steps = range(step, min(start, step + timing.chunk_length(plan, width, 1)))
        guess, step = run_chunk(plan, guess, steps, width, threads, timing)[0], steps.stop
    guess[:, [NEAR_SINGULAR, LEAPS, LAST_LEAP, DIVERGENCES, REFLECTED]] = 0
    guess[::segments] = state.rows
    draws = DrawRange(plan.draws_before(start), each, segments) if observed else None
    rows, out = run_chunk(plan, guess, range(start, start + length), width, threads, timing, draws)

    starts, ends = guess.reshape(count, segments, -1), rows.reshape(count, segments, -1)
    x = plan.columns["x"].start  # What the method remembers follows X, and must be equal too.
    met = (starts[:, 1:, x:].view(np.int64) == ends[:, :-1, x:].view(np.int64)).all(axis=2)
    met &= alive(starts[:, 1:])
    # Nothing after a failure matters, but it counts only if the segments up to it are kept.
    over = np.logical_or.accumulate(~alive(ends), axis=1)
    kept = 1 + int(np.logical_and.accumulate(met | over[:, :-1], axis=1).sum(axis=1).min())

    last = (~over[:, : kept - 1]).sum(axis=1)
    final = ends[arange(count), last]
    final[:, FAILED_AT] += last * length
    for counter in (NEAR_SINGULAR, LEAPS, DIVERGENCES, REFLECTED):
        final[:, counter] = ends[:, :kept, counter].sum(axis=1)
    latest = ends[:, :kept, LAST_LEAP] + length * arange(kept)
    final[:, LAST_LEAP] = latest.max(axis=1, where=ends[:, :kept, LEAPS] > 0, initial=0)
    final[:, ORIGIN] = 0
    final[alive(final), FAILED_AT] = 0

    timing.steps_saved += kept * length - (length + head_start) * cost
    timing.proven = kept == segments
    if not timing.proven:
        timing.warmup *= 2
    return State(start + kept * length, final, draws and plan.sink.tally(out, draws, count, kept))
