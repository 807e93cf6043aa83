"""Few trajectories in all lanes and cores, by cutting each into segments of time.

Two copies that share their noise forget where they started, and become equal bit for bit. So
each segment starts `warmup` steps early, from the present state, with that time's own noise. It is
*proven* if it then starts in exactly the state in which the proven segment before it ends. Only
proven segments are kept, so the path is the serial one whether or not the copies meet.
"""

from __future__ import annotations

import functools

import numpy as np

from ..kernels.block import ALIVE, FAILED_AT, NEAR_SINGULAR, ORIGIN, SPREAD, STATUS
from .chunks import Leg, Pace
from .plan import Plan
from .sinks import Span

MIN_STEPS = 2**15  # A shorter run ends before segments could pay.
_WASTE = 0.03  # The share of a run that may go on finding out that copies do not meet.
_CHEAP_STEPS = 50_000  # Of a small system, these take less time than compiling for one lane.
_WIDE_COST = 4  # A step of a full block costs about as much as this many of one lane.


def serial_width(plan: Plan, trajectories: int, threads: int) -> int:
    if trajectories <= max(2, threads) and plan.share == 1:
        return 1
    half = plan.wide // 2
    return half if plan.V.dim <= 2 and trajectories <= half * threads else plan.wide


@functools.lru_cache(maxsize=64)
def _best_fill(count: int, lanes: int) -> int:
    segments = np.arange(1, lanes + 1)
    turns = -(-count * segments // lanes)
    filled = count * segments / (turns * lanes)
    best = int((filled - 0.02 * turns).argmax())  # More turns mean shorter segments.
    return best + 1 if filled[best] > 1.15 * filled[0] else 1


def segment_count(plan: Plan, state: np.ndarray, threads: int, pace: Pace) -> int:
    """How many segments of each trajectory fill the machine best; 1 if it is better left whole."""
    count, lanes = len(state), plan.wide * threads
    if plan.end < MIN_STEPS or count >= 4 * lanes or not state[:, SPREAD].all():
        return 1

    best = _best_fill(count, lanes)
    if best == 1:
        return 1
    if not pace.proven:  # Trying costs least in one turn.
        best = min(best, max(2, lanes // count))
    risk = 2 * pace.warmup * _cost(plan, count, best, threads)
    allowance = max(_WASTE * plan.end, _CHEAP_STEPS if plan.rows <= 256 else 0)
    return best if risk < allowance + pace.saved else 1


def _cost(plan: Plan, count: int, segments: int, threads: int) -> float:
    """The time of a step of all the segments, in serial steps."""
    width = serial_width(plan, count, threads)
    turns, serial_turns = (
        -(-count * segments // (plan.wide * threads)),
        -(-count // (width * threads)),
    )
    return turns / serial_turns * min(_WIDE_COST, plan.wide / width)


def _segment_draws(plan: Plan, at: Leg, stop: int, segments: int, threads: int, pace: Pace) -> int:
    lanes, every = len(at.state) * segments, plan.sink.every if at.step >= plan.burn else 1
    steps = pace.steps(plan, plan.wide, -(-lanes // (plan.wide * threads)))
    # Little is risked until the copies have been seen to meet.
    steps = steps if pace.proven else min(steps, pace.warmup)
    draws = min(max(2, steps // every), (stop - at.step) // (segments * every))
    if at.step >= plan.burn:
        draws = min(draws, plan.sink.max_draws(lanes))
    # Even, as steps draw their noise in pairs, and round, so that all lanes' cells end together.
    low_bits = max(1, draws.bit_length() - 7)
    return draws >> low_bits << low_bits


def segmented_chunk(
    plan: Plan, at: Leg, stop: int, segments: int, threads: int, pace: Pace
) -> Leg | None:
    """One round of segments towards `stop`, or None if too few steps are left for one."""
    count, start, observed = len(at.state), at.step, at.step >= plan.burn
    draws = _segment_draws(plan, at, stop, segments, threads, pace)
    length = draws * (plan.sink.every if observed else 1)
    lanes = plan.wide * threads
    turns = -(-count * segments // lanes) / -(-count // lanes)
    if segments * length <= 0.99 * turns * (length + pace.warmup):
        return None

    guess = np.repeat(at.state, segments, axis=0)
    guess.view(np.int64)[:, ORIGIN] = np.tile(
        np.arange(segments) * (length // 2 * plan.share), count
    )
    guess = _in_chunks(plan, guess, start - pace.warmup, start, threads, pace)
    guess[:, NEAR_SINGULAR] = 0
    guess[::segments] = at.state
    span = Span(plan.draws_before(start), draws, segments) if observed else None
    landing = pace.launch(plan, guess, start, start + length, plan.wide, threads, span)

    starts, ends = (rows.reshape(count, segments, -1) for rows in (guess, landing.state))
    state = slice(plan.columns["x"].start, None)
    met = (starts[:, 1:, state].view(np.int64) == ends[:, :-1, state].view(np.int64)).all(axis=2)
    met &= starts[:, 1:, STATUS] == ALIVE
    # Nothing after a failure matters, but it counts only if the segments up to it are kept.
    over = np.logical_or.accumulate(ends[:, :, STATUS] != ALIVE, axis=1)
    kept = 1 + int(np.logical_and.accumulate(met | over[:, :-1], axis=1).sum(axis=1).min())

    last = (~over[:, : kept - 1]).sum(axis=1)
    final = ends[np.arange(count), last]
    final[:, FAILED_AT] += last * length
    final[:, NEAR_SINGULAR] = ends[:, :kept, NEAR_SINGULAR].sum(axis=1)
    final[:, ORIGIN] = 0
    final[final[:, STATUS] == ALIVE, FAILED_AT] = 0

    pace.saved += kept * length - (length + pace.warmup) * _cost(plan, count, segments, threads)
    if kept == segments:
        pace.proven += 1
    else:
        pace.proven, pace.warmup = 0, 2 * pace.warmup
    return Leg(
        start + kept * length, final, span and plan.sink.tally(landing.out, span, count, kept)
    )


def _in_chunks(
    plan: Plan, state: np.ndarray, start: int, stop: int, threads: int, pace: Pace
) -> np.ndarray:
    while start < stop:
        end = min(stop, start + pace.steps(plan, plan.wide, 1))
        state, start = pace.launch(plan, state, start, end, plan.wide, threads).state, end
    return state
