"""A progress bar on standard error."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from ...compiler.simd.cache import interactive
from ...support.processes import keeping_start_method
from .run import Run

_DELAY = 2.0


class Bar:
    """The bar is made only once it is due.

    Args:
        wanted: The user's `progress`.
        note: Gives the text that follows the bar.
    """

    def __init__(self, wanted: bool | None, label: str, note: Callable[[Run], str]) -> None:
        shown = interactive() if wanted is None else wanted
        self._due = time.monotonic() + (math.inf if not shown else 0 if wanted else _DELAY)
        self._label, self._note = label, note
        self._bar: Any = None

    def show(self, runs: Sequence[Run], last: bool = False) -> None:
        began = time.monotonic()
        if began < self._due and not (last and self._bar):
            return
        work = [(len(run.state.rows), run.plan.end, run) for run in runs]
        total = sum(count * end for count, end, _ in work)
        done = sum(count * (end if run.finished else run.state.step) for count, end, run in work)
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left{postfix}"
            with keeping_start_method():
                self._bar = tqdm(
                    desc=self._label, total=total, initial=done, file=sys.stderr,
                    bar_format=layout, mininterval=0, miniters=0,
                )  # fmt: skip
            began = time.monotonic()
        self._bar.total = total
        current = next((run for run in runs if run.state.step and not run.finished), runs[-1])
        self._bar.set_postfix_str(self._note(current), refresh=False)
        self._bar.update(done - self._bar.n)
        now = time.monotonic()
        self._due = now + max(0.3, 200 * (now - began))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
