"""Three runs along one Brownian path, whose differences show the bias of their step sizes.

Where they stay close, a fourth run, which is long and coarse, takes out most of their noise. That
is Giles's (2008) multilevel method, on two levels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...methods.base import rescaled
from ...sampling.diagnostics.averages import DISAGREE, variation
from ...sampling.diagnostics.equilibrium import divergence_warning
from ...sampling.diagnostics.error_bars import Summary, is_louder
from ...sampling.diagnostics.mixing import MAX_RHAT, MIN_CORRELATION_TIMES
from ...sampling.diagnostics.unseen import Survey
from ...sampling.engine import plan
from ...sampling.engine.run import Run
from ...sampling.engine.settings import Settings
from ...sampling.engine.sinks import Sink
from ...sampling.kernels.block import LEAPS
from ...support.errors import quietly
from ..adapters.curvature import STRETCH
from ..pilots import Pilots
from ..state import State
from .error import Ladder, noise_part, stderr_of, unseen_part, wells_part
from .measurement import GROWTH, Measurement, Missed
from .quantities import FINEST, Quantity

STEPS = 1, 2, 4  # Each of the three runs takes this many steps for each step of the coarsest.
# The three runs cost about this many times the coarsest: 1 + 2 + 4 steps, and the finer noise that
# the coarse steps must add up.
COUPLED_COST = 9
# The fourth run is used if its optimal length is at least 4 times the coarsest's. That ratio is
# capped at 64.
_WORTH_LENGTHENING, _LONGEST = 4, 64
_FIRST_TIMES = 56  # The first round spans this many correlation times, a few more than it needs.
_LEAST_STEPS = 256  # A round of fewer steps would take less time than starting it does.
_BURN_IN = 8  # Each run first discards this many correlation times, to forget the last h.
_LEAST_BURN = 8  # It discards this many coarse steps more, for velocities and stiff modes.
# Each trajectory keeps at most this many batch means, since more would be slow to summarise.
_CELLS = 64
_VISITS = 3.0  # An event that is due this many times is still missed by one run in 20.


def for_search(state: State) -> State:
    """With the h of the run that is reported: the finest, unless the user has fixed h."""
    if state.request.step_is_fixed or "bias" in state.limits:
        return state
    return state.limited("bias", STRETCH * state.h / Ladder.of(state.method).ratio ** 2)


def burn_in_steps(tau: float) -> int:
    """For the coarsest run, whose correlation time is so many steps."""
    return math.ceil(_BURN_IN * tau) + _LEAST_BURN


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


@dataclass(frozen=True)
class Lengths:
    """How far the runs are to go. A checkpoint stores these members.

    Attributes:
        shared: The number of the noise that the three runs share.
        apart: That of the fourth run's.
        coarse: The observed steps of the coarsest run.
        longer: The length of the fourth run, over that.
    """

    shared: int
    apart: int
    coarse: int
    longer: int = 0


class CoupledRuns:
    """`state` is that from which they start, with the h of the run that is reported.

    Attributes:
        runs: The three, with the coarsest first, as that is likeliest to fail. Then the fourth.
        rows: The last ones of the reported run.
        divergence: A warning, if trajectories of the reported run diverged without overflowing.
    """

    def __init__(
        self, pilots: Pilots, state: State, quantity: Quantity, lengths: Lengths | None = None
    ) -> None:
        self.pilots, self.state, self.quantity = pilots, state, quantity
        self.ladder = Ladder.of(state.method)
        self._reported = 0 if state.request.step_is_fixed else FINEST
        own, count = STEPS[self._reported], len(state.u)
        self._tau = state.correlation_steps[0] / own  # In steps of the coarsest run.
        self._burn = burn_in_steps(self._tau)
        first = int(max(_LEAST_STEPS / own, _FIRST_TIMES * self._tau) + 1)
        self.lengths = lengths or Lengths(
            pilots.fresh_noise(count), pilots.fresh_noise(count), first
        )
        shared, apart = self.lengths.shared, self.lengths.apart
        self.runs = [*(self._start(level, shared) for level in range(3)), self._start(0, apart)]
        self.runs[-1].plan.substeps = 1  # It shares no path.
        self.run, self.burn_steps = self.runs[self._reported], self._burn * own
        self.rows = self._first_rows = self.run.state.rows
        self._apart = 1.0  # The variance of the runs' differences, over that of the coarsest run.
        self._first_steps, self.divergence = first * own, ""
        self._surveys: list[Survey | None] = []  # It has one entry once the first round is over.
        self._set_ends()

    def _start(self, level: int, noise: int) -> Run:
        def sink_for(settings: Settings) -> Any:
            # Unless stiff modes are new at each step, draws between the coarse ones add little.
            sink = self.quantity.sink(settings, STEPS[level] if self.state.resolves else 1)
            sink.limit = min(sink.limit, _CELLS)
            return sink

        lengths = {"steps": 1, "burn_steps": self._burn * STEPS[level]}
        return coupled_run(self.state, level, self._reported, noise, sink_for, **lengths)

    def _set_ends(self) -> None:
        for run, times in zip(self.runs, (*STEPS, self.lengths.longer), strict=True):
            run.plan = replace(run.plan, end=run.plan.first_observed + times * self.lengths.coarse)

    @property
    def steps(self) -> int:
        """The observed steps of the run that is reported."""
        return STEPS[self._reported] * self.lengths.coarse

    @property
    def now(self) -> State:
        """The state at the reported run's last points."""
        u = self.state.problem.to_unbounded(self.run.plan.positions(self.rows))
        return replace(self.state, u=u)

    def shrunk(self, factor: float) -> State:
        """The state with a time step that is shorter by this factor."""
        return self.now.limited("bias", self.state.h / factor ** (self.ladder.ratio / 2))

    def lengthen(self, growth: float, mixed: bool) -> None:
        """Aim at 1/growth of the variance, first by the fourth run, as far as that pays."""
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

    def measure(self, watch: Callable[[], None]) -> Measurement | None:
        """Run to the `lengths`, and call `watch` on the way. None if a trajectory diverges."""
        runs = self.runs if self.lengths.longer else self.runs[:-1]
        ends = self.pilots.finish(runs, watch)
        # They start in equilibrium, so any leap is a divergence.
        leapt = [(end.rows[:, LEAPS] > 0) & self.state.request.is_gibbs for end in ends or ()]
        if ends and (own := leapt[self._reported]).any():
            self.divergence = divergence_warning(self.run.points[0], ends[self._reported].rows, own)
        if ends is None or self.divergence:
            self.rows = self._first_rows  # A trajectory may have been thrown before it failed.
            return None
        self.rows = ends[self._reported].rows
        found = self._measurement([run.plan.sink for run in runs], ends)
        return replace(found, diverged=bool(np.any(leapt)))

    def _survey(self, found: Summary) -> Survey | None:
        """It is made once, from the points at which the runs started."""
        if not self._surveys and self.state.request.is_gibbs:
            settings = replace(self.run.points[0], steps=self._first_steps)
            with quietly():
                self._surveys.append(self.quantity.survey(settings, self.run.plan.sink, found))
        return self._surveys[0] if self._surveys else None

    def _missed(self, found: Summary) -> Missed:
        """What the means owe to events that the runs have not seen."""
        steps = len(self.state.u) * self.steps * (1 + self.lengths.longer) / _VISITS
        size, change = np.zeros_like(found.sd), np.zeros_like(found.sd)
        if survey := self._survey(found):
            size = survey.beyond(found, steps)
        if (still := found.sd == 0).any():  # Rays can miss an event, as they do a narrow one.
            state, slowest = self.state, self.state.correlation_steps[1]
            wide = replace(self.run.points[0], h=state.h * slowest, steps=self._first_steps)
            change = still * variation(state.problem.mobile(self.quantity.phi), wide)
            size = np.maximum(size, change * slowest / steps)
        return Missed(
            size, bool((size * still).any()), survey.too_heavy if survey else "",
            lambda k: survey.place(found, steps, k) if survey else "",
        )  # fmt: skip

    def _measurement(self, sinks: list[Any], ends: list[plan.State]) -> Measurement:
        both = self.quantity.summaries(sinks, [end.tally for end in ends])
        (own, plain), (fine, plain_fine) = both[self._reported], both[FINEST]
        each = np.stack([best.per_trajectory - own.mean for best, _ in both])
        bias = self.ladder.bias(each, self._reported, self.state.resolves)
        share = self.lengths.longer / (1 + self.lengths.longer)
        combined = each[self._reported] + share * (each[-1] - each[0])
        stderr = np.maximum(stderr_of(combined), both[-1][0].stderr)

        apart = np.hypot(stderr_of(each[FINEST] - each[0]), bias.stderr)
        shares = np.divide(apart, both[0][0].stderr, out=np.zeros_like(apart), where=apart > 0)
        self._apart = max(float(shares.max()) ** 2, 1 / _LONGEST**2)

        noise = noise_part(stderr, bias, len(combined), self.quantity.quantile)
        missed = self._missed(own)
        cells = self.quantity.cells(sinks[FINEST], ends[FINEST].tally)
        parts = {
            "noise": noise,
            "bias": bias.size,
            "unseen": unseen_part(combined, noise, missed.size),
            "wells": wells_part(cells) if cells else 0 * noise,
        }

        long_enough = (plain.times >= MIN_CORRELATION_TIMES).all() and (
            plain.rhat <= MAX_RHAT
        ).all()
        mixed = bool(long_enough and not plain.few_weights)
        spread = abs(both[0][1].mean - plain_fine.mean)  # It is more than the plain mean's bias.
        allowed = DISAGREE * (plain_fine.stderr + fine.stderr) + bias.size + spread
        agree = (abs(fine.mean - plain_fine.mean) <= allowed) | (not mixed)
        quiet = np.all([~is_louder(best, raw) for best, raw in both], axis=0)
        return Measurement(
            mean=own.mean + combined.mean(axis=0), sd=plain_fine.sd, stderr=stderr, parts=parts,
            least_bias=bias.least, mixed=mixed, few_weights=bool(plain.few_weights),
            controlled=bool((agree & quiet).all()),
            missed=missed, sure_sd=np.min([raw.usual_sd for _, raw in both], axis=0),
            least_sd=np.min([raw.sd for _, raw in both], axis=0), is_mean=cells is not None,
        )  # fmt: skip
