"""Chunks of steps, each sized from the last so that it takes a fraction of a second."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .launch import CHUNK_SECONDS, Landing, launch
from .plan import Plan
from .sinks import Span

_GROWTH = 32


@dataclass(frozen=True, eq=False)
class Leg:
    """The state after `step` steps, and the tally of the draws that were taken on the way there."""

    step: int
    state: np.ndarray
    tally: Any = None


@dataclass
class Pace:
    """What a run has learnt of its own speed. It changes no result."""

    seconds: dict[int, float] = field(default_factory=dict)  # A block's step, for each width.
    longest: int = 0  # The longest chunk so far.
    # For segments:
    warmup: int = 128
    proven: int = 0  # Rounds in a row that were proven whole.
    saved: float = 0.0  # Serial steps gained, or if negative, wasted.

    def steps(self, plan: Plan, width: int, turns: int) -> int:
        """The length of a chunk in which each thread takes `turns` blocks."""
        if not self.seconds:
            light = plan.rows <= 256 and not plan.V._function("gradient").is_heavy(plan.V._params)
            return 16 if light else 1
        known = self.seconds.get(width) or width * min(self.seconds.values())
        alone = CHUNK_SECONDS / known
        # With very many blocks, `launch` stops between them, and chunks need not be so short.
        return int(max(1, min(max(alone / turns, min(alone, 1024)), _GROWTH * self.longest)))

    def launch(
        self, plan: Plan, state: np.ndarray, start: int, stop: int, width: int, threads: int,
        span: Span | None = None, closing: bool = False,
    ) -> Landing:  # fmt: skip
        seconds = self.seconds.get(width, 0.0)
        landing = launch(
            plan, state, start, stop, width, threads, span=span, seconds=seconds, closing=closing
        )
        self.seconds[width] = max(landing.seconds, seconds / 2)
        self.longest = max(self.longest, stop - start)
        return landing


def serial_chunk(plan: Plan, at: Leg, stop: int, width: int, threads: int, pace: Pace) -> Leg:
    """One lane for each trajectory, for at most one chunk towards `stop`."""
    count = len(at.state)
    stop = min(stop, at.step + pace.steps(plan, width, -(-count // (width * threads))))
    first = plan.draws_before(at.step)
    if at.step >= plan.burn:
        stop = min(stop, at.step + plan.sink.every * plan.sink.max_draws(max(count, width)))
    draws = plan.draws_before(stop) - first
    span = Span(first, draws) if draws else None
    landing = pace.launch(plan, at.state, at.step, stop, width, threads, span)
    return Leg(stop, landing.state, span and plan.sink.tally(landing.out, span, count, 1))
