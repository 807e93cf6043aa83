"""The one run of a search whose method is exact, and so has no bias to measure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...methods.base import traits
from ...sampling.diagnostics.rejections import hidden_share
from ...sampling.engine import plan
from ...sampling.engine.run import Run
from ..adapters.exact import with_step
from ..pilots import Pilots
from ..state import State
from .coupled import CoupledRuns
from .error import Bias
from .measurement import GROWTH
from .quantities import Quantity
from .runs import Combined, Lengths, Runs
from .tallied import Summaries


class ExactRun(Runs):
    """Its only bias is that of the regions from which divergent steps have kept it."""

    def __init__(
        self, pilots: Pilots, state: State, quantity: Quantity, lengths: Lengths | None = None
    ) -> None:
        super().__init__(pilots, state, quantity, lengths, 1)

    def _started(self, burn_steps: int) -> list[Run]:
        settings = self.state.settings(steps=1, burn_steps=burn_steps)
        return [Run([settings], self._sink(settings, 1), [self.lengths.shared])]

    def _multiples(self) -> tuple[int, ...]:
        return (1,)

    def shrunk(self, factor: float) -> State:
        return with_step(self.now, "divergence", self.state.h / factor**2)

    def lengthen(self, growth: float, mixed: bool) -> None:
        coarse = int(self.lengths.coarse * np.clip(growth, *GROWTH) + 1)
        self.lengths = replace(self.lengths, coarse=coarse)
        self._set_ends()

    def _combined(self, both: Summaries, ends: list[plan.State]) -> Combined:
        (best, plain), rows = both[0], ends[0].rows
        size, least = (
            plain.sd * hidden_share(rows, self.steps, surely) for surely in (False, True)
        )
        return Combined(
            best.per_trajectory - best.mean, Bias(size, least, 0 * size, False, 0 * size)
        )


def runs_from(
    pilots: Pilots, state: State, quantity: Quantity, lengths: Lengths | None = None
) -> Runs:
    """Those that the state's method needs."""
    kind = ExactRun if traits(state.method).is_exact else CoupledRuns
    return kind(pilots, state, quantity, lengths)
