"""Short runs that an estimate makes for itself, within its time limit."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.block import ALIVE, STATUS
from ..runs.chunks import Leg
from ..runs.driver import Run, drive
from ..runs.failures import first_failure
from ..runs.plan import plan_for
from ..runs.progress import Bar
from ..runs.settings import Settings
from ..runs.sinks import Sink
from ..runs.stiffness import with_stages
from ..simd import cache


class GiveUp(Exception):
    """The tolerance is out of reach, for this reason."""


class Trials:
    """Makes runs like `base`, each with noise of its own. Compilation is not counted as time."""

    def __init__(self, base: Settings, max_seconds: float) -> None:
        self.base, self.max_seconds = base, max_seconds
        self.bar = Bar(base.progress, "fastpost estimate")
        self._number = 0
        self._began = time.perf_counter() - cache.seconds
        self._failed: tuple[Run, Leg] | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - cache.seconds - self._began

    def fresh_noise(self) -> int:
        self._number += 1
        return self._number

    def start(self, sink: Sink, noise: int, share: int = 1, **changes: Any) -> Run:
        settings = with_stages(replace(self.base, **changes))
        plan = plan_for([settings], sink)
        plan.share = share if plan.wide > 1 else 1
        return Run(plan, [settings], [noise])

    def finish(self, runs: Sequence[Run]) -> list[Leg] | None:
        """The closed runs, or None if a trajectory of any has failed."""

        def after_leg() -> None:
            self.bar.show(runs)
            if self.seconds > self.max_seconds:
                raise GiveUp(f"it ran out of time, at max_seconds={self.max_seconds:g}")

        ends = []
        for run in runs:
            drive([run], after_leg)
            ends.append(run.closed())
            if (ends[-1].state[:, STATUS] != ALIVE).any():
                self._failed = run, ends[-1]
                return None
        return ends

    def once(self, sink: Sink, **changes: Any) -> tuple[Run, Leg] | None:
        run = self.start(sink, self.fresh_noise(), **changes)
        ends = self.finish([run])
        return None if ends is None else (run, ends[0])

    def last_failure(self) -> Exception:
        assert self._failed is not None
        run, end = self._failed
        return first_failure(run.plan, run.points[0], end.state, thorough=False)


def positions(run: Run, end: Leg) -> np.ndarray:
    """Where to start again. An implicit method's Y lies in the stiff valley, and its X does not."""
    return end.state[:, run.plan.columns.get("y", run.plan.columns["x"])]
