"""A progress bar on standard error."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence
from typing import Any

from ..kernels.block import ALIVE, STATUS
from ..simd.cache import interactive
from .cells import Cells
from .driver import Run
from .results import with_error
from .statistics import summarise

_DELAY = 2.0


class Bar:
    """`wanted` is the user's `progress`. The bar is made only once it is due."""

    def __init__(self, wanted: bool | None, label: str = "fastpost") -> None:
        shown = interactive() if wanted is None else wanted
        self._due = time.monotonic() + (math.inf if not shown else 0 if wanted else _DELAY)
        self._label = label
        self._bar: Any = None

    def show(self, runs: Sequence[Run], last: bool = False) -> None:
        began = time.monotonic()
        if began < self._due and not (last and self._bar):
            return
        work = [(len(run.at.state), run.plan.end, run) for run in runs]
        total = sum(count * end for count, end, _ in work)
        done = sum(count * (end if run.finished else run.at.step) for count, end, run in work)
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left{postfix}"
            self._bar = tqdm(
                desc=self._label, total=total, initial=done, file=sys.stderr, bar_format=layout,
                mininterval=0, miniters=0,
            )  # fmt: skip
            began = time.monotonic()
        self._bar.total = total
        self._bar.set_postfix_str(_so_far(runs), refresh=False)
        self._bar.update(done - self._bar.n)
        now = time.monotonic()
        self._due = now + max(0.3, 200 * (now - began))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _so_far(runs: Sequence[Run]) -> str:
    """The first value of the observable, at the first point that is under way."""
    run = next((run for run in runs if run.at.step and not run.finished), runs[-1])
    count = run.points[0].trajectories
    alive = (run.at.state[:count, STATUS] == ALIVE).nonzero()[0]
    if not isinstance(run.at.tally, Cells) or not len(alive):
        return ""
    summary = summarise(run.at.tally[alive])
    return with_error(summary.mean[0], summary.stderr[0])
