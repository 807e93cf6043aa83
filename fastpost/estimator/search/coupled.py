"""Three runs along one Brownian path, whose differences show the bias of their step sizes.

Where they stay close, a fourth run, which is long and coarse, takes out most of their noise. That
is Giles's (2008) multilevel method, on two levels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...methods.base import rescaled, traits
from ...sampling.diagnostics.sde import OFTEN
from ...sampling.engine import plan
from ...sampling.engine.run import Run
from ...sampling.engine.settings import Settings
from ...sampling.engine.sinks import Sink
from ...sampling.kernels.block import REFLECTED
from ..adapters.curvature import STRETCH
from ..pilots import Pilots
from ..state import State
from .error import FINEST, Ladder, stderr_of
from .measurement import GROWTH
from .quantities import Quantity
from .runs import Combined, Lengths, Runs
from .tallied import Summaries

STEPS = 1, 2, 4  # Each of the three runs takes this many steps for each step of the coarsest.
# The three runs cost about this many times the coarsest: 1 + 2 + 4 steps, and the finer noise that
# the coarse steps must add up.
COUPLED_COST = 9
# The fourth run is used if its optimal length is at least 4 times the coarsest's. That ratio is
# capped at 64.
_WORTH_LENGTHENING, _LONGEST = 4, 64
_LEAST_ORDER = 0.1


def for_search(state: State) -> State:
    """With the h of the run that is reported: the finest, unless the user has fixed h."""
    if state.request.step_is_fixed or "bias" in state.limits or traits(state.method).is_exact:
        return state
    return state.limited("bias", STRETCH * state.h / Ladder.of(state.method).ratio ** 2)


def coupled_run(
    state: State, level: int, own_level: int, noise: int, sink_for: Callable[[Settings], Sink],
    **lengths: int,
) -> Run:  # fmt: skip
    """One of the three, from the coarsest at level 0. The state's h is that of `own_level`."""
    ratio = Ladder.of(state.method).ratio ** (own_level - level)
    method = state.method if ratio == 1 else rescaled(state.method, ratio)
    settings = state.settings(method=method, h=state.h * ratio, **lengths)
    run = Run([settings], sink_for(settings), [noise])
    run.plan.substeps = STEPS[-1] // STEPS[level]
    return run


class CoupledRuns(Runs):
    """The three, and then the fourth."""

    finest = FINEST

    def __init__(
        self, pilots: Pilots, state: State, quantity: Quantity, lengths: Lengths | None = None
    ) -> None:
        self.ladder = Ladder.of(state.method)
        self.reported = 0 if state.request.step_is_fixed else FINEST
        self._apart = 1.0  # The variance of the runs' differences, over that of the coarsest run.
        super().__init__(pilots, state, quantity, lengths, STEPS[self.reported])

    def _started(self, burn_steps: int) -> list[Run]:
        def start(level: int, noise: int) -> Run:
            # Unless stiff modes are new at each step, draws between the coarse ones add little.
            sink_for = partial(self._sink, every=STEPS[level] if self.state.resolves else 1)
            lengths = {"steps": 1, "burn_steps": burn_steps * STEPS[level]}
            return coupled_run(self.state, level, self.reported, noise, sink_for, **lengths)

        runs = [*(start(level, self.lengths.shared) for level in range(3))]
        runs.append(start(0, self.lengths.apart))
        runs[-1].plan.substeps = 1  # It shares no path.
        return runs

    def _multiples(self) -> tuple[int, ...]:
        return *STEPS, self.lengths.longer

    def shrunk(self, factor: float) -> State:
        return self.now.limited("bias", self.state.h / factor ** (self.ladder.ratio / 2))

    def lengthen(self, growth: float, mixed: bool) -> None:
        """The fourth run grows first, as far as that pays."""
        longer, left = self.lengths.longer, max(growth, GROWTH[0])
        best = int(min(math.sqrt(COUPLED_COST / self._apart), _LONGEST))
        if mixed and best >= _WORTH_LENGTHENING and best > longer:
            wanted = (1 / (1 + longer) + self._apart) / growth
            enough = math.ceil(1 / max(wanted - self._apart, 1 / _LONGEST**2) - 1)
            longer = min(best, max(enough, longer + 1))
            left = max(1.0, (1 / (1 + longer) + self._apart) / wanted)
        coarse = int(self.lengths.coarse * min(left, GROWTH[1]) + 1)
        self.lengths = replace(self.lengths, coarse=coarse, longer=longer)
        self._set_ends()

    def _combined(self, both: Summaries, ends: list[plan.State]) -> Combined:
        each = np.stack([best.per_trajectory - both[self.reported][0].mean for best, _ in both])
        counts = [end.rows[:, REFLECTED].mean() for end in ends]
        reflects, ladder = counts[0] > OFTEN * self.lengths.coarse, self.ladder
        if reflects:  # The bias then falls at least as fast as the share of steps that reflect.
            fall = STEPS[FINEST] * counts[0] / max(counts[FINEST], 1e-300)
            order = float(np.clip(math.log(fall, STEPS[FINEST]), _LEAST_ORDER, 1))
            ladder = replace(ladder, order=order)
        bias = ladder.bias(each, self.reported, self.state.resolves and not reflects)
        apart = np.hypot(stderr_of(each[FINEST] - each[0]), bias.stderr)
        shares = np.divide(apart, both[0][0].stderr, out=np.zeros_like(apart), where=apart > 0)
        self._apart = max(float(shares.max()) ** 2, 1 / _LONGEST**2)
        share = self.lengths.longer / (1 + self.lengths.longer)
        return Combined(each[self.reported] + share * (each[-1] - each[0]), bias)
