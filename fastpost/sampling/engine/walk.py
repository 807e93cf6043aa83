"""A pilot that goes on from where a run has ended, on the code that the run has compiled."""

import functools
import math
from dataclasses import replace

import numpy as np

from ...support import clock
from ...support.integers import arange
from ..kernels.block import TRAJECTORY
from .advance import compiled_width
from .chunks import Timing, run_chunk
from .plan import alive
from .run import Run
from .sinks import DrawRange, PathSink

_LANES = 32
# With this many coordinates, a check holds fewer points, each of which shows as much as many would.
HUGE_DIM = 2**17
_DRAWS = 4, 16  # Each lane gives between so many consecutive draws.
_PARTING = 1024  # Copies of a trajectory take up to this many steps before them.
_SETTLING = 48  # Lanes that differ already take this many, in which fast modes forget their start.
_LAST_TRAJECTORY = 2**39  # The pilot's noise is that of the numbers below it.


class Walk:
    """Follows some of these `rows` of a run's last state, which must not have failed."""

    def __init__(self, run: Run, rows: np.ndarray) -> None:
        self._run, self._step = run, run.state.step
        self._count = 2 if run.plan.V.dim >= HUGE_DIM else 4 if run.plan.heavy else _LANES
        self._ends = rows[:: -(-len(rows) // self._count)]
        self.positions = run.plan.positions(self._ends)
        self.run_seconds = clock.now() - run.began
        self._pace = math.inf  # The seconds of a step.

    def _copies(self) -> np.ndarray:
        """Of the ends, each with noise of its own."""
        rows = self._ends[arange(self._count) % len(self._ends)]
        rows.view(np.int64)[:, TRAJECTORY] = (_LAST_TRAJECTORY - 1 - arange(self._count)) << 24
        return rows

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        return self._copies()

    def draws(self, steps: int) -> np.ndarray:
        """Consecutive draws [lane, step, i] of the lanes that survive, for so many steps in all.

        The steps that are not recorded come first, to decorrelate the copies of a trajectory.
        """
        run = self._run
        width = compiled_width(run.plan, run.state.rows, run.threads, run.timing)
        each = steps // max(self._count, width)  # A block takes as long with lanes to spare.
        count = 2 if run.plan.V.dim >= HUGE_DIM else int(np.clip(each // 4, *_DRAWS))
        if each < count and run.plan.method.implicit:  # Even a few such steps may take long.
            return np.empty((0, count, run.plan.V.dim))
        most = _PARTING if len(self._ends) < self._count else _SETTLING
        start, first = run.state.step, run.state.step + int(np.clip(each - count, 0, most))
        sink = PathSink(run.plan.V.dim, count, 1)
        plan, drawn = replace(run.plan, sink=sink, first_observed=first), DrawRange(0, count)
        try:
            taken = range(start, first + count)
            rows, out = run_chunk(plan, self._copies(), taken, width, 1, Timing(), drawn)
        except ValueError:  # A user's function has raised, where the run itself never went.
            return np.empty((0, count, sink.dim))
        return sink.tally(out, drawn, self._count, 1).path[alive(rows)]

    def onward(self, stops: int, stride: int, seconds: float) -> np.ndarray:
        """Paths [lane, stop, i] of those that survive. They are shorter if time runs out."""
        run, deadline = self._run, clock.now() + seconds
        width = compiled_width(run.plan, run.state.rows, run.threads, run.timing)
        path = [run.plan.positions(self._rows)]
        while len(path) <= stops and (len(path) == 1 or clock.now() < deadline):
            count, began = max(1, min(stride, int(seconds / stops / self._pace))), clock.now()
            steps, self._step = range(self._step, self._step + count), self._step + count
            try:
                self._rows = run_chunk(run.plan, self._rows, steps, width, 1, Timing())[0]
            except ValueError:  # A user's function has raised, where the run itself never went.
                break
            self._pace = max(clock.now() - began, 1e-9) / count
            path.append(run.plan.positions(self._rows))
        return np.stack(path, axis=1)[alive(self._rows)]
