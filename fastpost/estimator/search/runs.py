"""The runs of a search, which grow round by round, and what they show of the error."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...sampling.diagnostics.averages import DISAGREE, variation
from ...sampling.diagnostics.equilibrium import divergence_warning
from ...sampling.diagnostics.error_bars import Summary, is_louder
from ...sampling.diagnostics.mixing import MAX_RHAT, MIN_CORRELATION_TIMES
from ...sampling.diagnostics.unseen import Survey
from ...sampling.engine import plan
from ...sampling.engine.run import Run
from ...sampling.engine.settings import Settings
from ...sampling.kernels.block import LEAPS
from ...support.errors import quietly
from ..pilots import Pilots
from ..state import State
from .error import Bias, noise_part, stderr_of, unseen_part, wells_part
from .measurement import Measurement, Missed
from .quantities import Quantity
from .tallied import Summaries, Tallied

FIRST_TIMES = 56  # The first round spans this many correlation times, a few more than it needs.
_LEAST_STEPS = 256  # A round of fewer gradients would take less time than starting it does.
_BURN_IN = 8  # Each run first discards this many correlation times, to forget the last h.
_LEAST_BURN = 8  # It discards this many coarse steps more, for velocities and stiff modes.
# Each trajectory keeps at most this many batch means, since more would be slow to summarise.
_CELLS = 64
_VISITS = 3.0  # An event that is due this many times is still missed by one run in 20.


def burn_in_steps(tau: float) -> int:
    """For the coarsest run, whose correlation time is so many steps."""
    return math.ceil(_BURN_IN * tau) + _LEAST_BURN


@dataclass(frozen=True)
class Lengths:
    """How far the runs are to go. A checkpoint stores these members.

    Attributes:
        shared: The number of the noise that the coupled runs share, or that of the only run.
        apart: That of the fourth run's.
        coarse: The observed steps of the coarsest run.
        longer: The length of the fourth run, over that.
    """

    shared: int
    apart: int
    coarse: int
    longer: int = 0


class Combined(NamedTuple):
    """Each trajectory's best mean, less that of the reported run; and the bias of that run."""

    means: np.ndarray
    bias: Bias


class Runs(ABC):
    """`state` is that from which they start, with the h of the run that is reported.

    Args:
        own: The steps that the reported run takes for each step of the coarsest.

    Attributes:
        runs: All of them, with the coarsest first, as that is likeliest to fail.
        rows: The last ones of the reported run.
        divergence: A warning, if trajectories of the reported run diverged without overflowing.
    """

    reported = finest = 0  # Their places among the runs.

    def __init__(
        self, pilots: Pilots, state: State, quantity: Quantity, lengths: Lengths | None, own: int
    ) -> None:
        self.pilots, self.state, self.quantity, self._own = pilots, state, quantity, own
        tau, count = state.correlation_steps[0] / own, len(state.u)
        first = int(max(_LEAST_STEPS / own / state.gradients, FIRST_TIMES * tau) + 1)
        self.lengths = lengths or Lengths(
            pilots.fresh_noise(count), pilots.fresh_noise(count), first
        )
        self.runs = self._started(burn_in_steps(tau))
        self.run, self.burn_steps = self.runs[self.reported], burn_in_steps(tau) * own
        self.rows = self._first_rows = self.run.state.rows
        self._first_steps, self.divergence = first * own, ""
        self._surveys: list[Survey | None] = []  # It has one entry once the first round is over.
        self._set_ends()

    @abstractmethod
    def _started(self, burn_steps: int) -> list[Run]:
        """The runs, of which the coarsest has this burn-in."""

    @abstractmethod
    def _multiples(self) -> tuple[int, ...]:
        """The length of each run, over that of the coarsest. One of 0 is left out."""

    @abstractmethod
    def _combined(self, both: Summaries, ends: list[plan.State]) -> Combined: ...

    @abstractmethod
    def shrunk(self, factor: float) -> State:
        """The state with a time step that is shorter by this factor."""

    @abstractmethod
    def lengthen(self, growth: float, mixed: bool) -> None:
        """Aim at 1/growth of the variance."""

    def _sink(self, settings: Settings, every: int) -> Any:
        sink = self.quantity.sink(settings, every)
        sink.limit = min(sink.limit, _CELLS)
        return sink

    def _set_ends(self) -> None:
        for run, times in zip(self.runs, self._multiples(), strict=True):
            run.plan = replace(run.plan, end=run.plan.first_observed + times * self.lengths.coarse)

    @property
    def steps(self) -> int:
        """The observed steps of the run that is reported."""
        return self._own * self.lengths.coarse

    @property
    def now(self) -> State:
        """The state at the reported run's last points."""
        u = self.state.problem.to_unbounded(self.run.plan.positions(self.rows))
        return replace(self.state, u=u)

    def measure(self, watch: Callable[[], None]) -> Measurement | None:
        """Run to the `lengths`, and call `watch` on the way. None if a trajectory diverges."""
        runs = [run for run, times in zip(self.runs, self._multiples(), strict=True) if times]
        ends = self.pilots.finish(runs, watch)
        # They start in equilibrium, so any leap is a divergence.
        leapt = [(end.rows[:, LEAPS] > 0) & self.state.request.is_gibbs for end in ends or ()]
        if ends and (own := leapt[self.reported]).any():
            self.divergence = divergence_warning(self.run.points[0], ends[self.reported].rows, own)
        if ends is None or self.divergence:
            self.rows = self._first_rows  # A trajectory may have been thrown before it failed.
            return None
        self.rows = ends[self.reported].rows
        tallied = self._tallied([run.plan.sink for run in runs], ends)
        found = self.quantity.judged(tallied, lambda own: self._measurement(own, ends))
        return replace(found, diverged=bool(np.any(leapt)))

    def _survey(self, found: Summary) -> Survey | None:
        """It is made once, from where the runs started, less any moves along flat directions."""
        if not self._surveys and (state := self.state).request.is_gibbs:
            z = state.problem.from_unbounded(state.symmetry.without_flat(state.u))
            settings = replace(self.run.points[0], steps=self._first_steps, x0=z)
            with quietly():
                self._surveys.append(self.quantity.survey(settings, self.run.plan.sink, found))
        return self._surveys[0] if self._surveys else None

    @property
    def _visited_steps(self) -> float:
        """An event that takes longer than this to come may not have been seen."""
        return len(self.state.u) * self.steps * (1 + self.lengths.longer) / _VISITS

    def _unchanged(self, found: Summary) -> np.ndarray:
        """What values that have never changed may owe to a change. Rays can miss a narrow event."""
        if not (still := found.sd == 0).any():
            return np.zeros_like(found.sd)
        state, slowest = self.state, self.state.correlation_steps[1]
        wide = replace(self.run.points[0], h=state.h * slowest, steps=self._first_steps)
        change = still * variation(state.problem.of_unscaled(self.quantity.phi), wide)
        return change * slowest / self._visited_steps

    def _tallied(self, sinks: list[Any], ends: list[plan.State]) -> Tallied:
        both = self.quantity.summaries(sinks, [end.tally for end in ends], self.finest)
        own, control = both[self.reported][0], self.state.control
        return Tallied(
            both, self.quantity.cells(sinks[self.finest], ends[self.finest].tally),
            self._survey(own), self._unchanged(own), self.state.left_out,
            float(control.unseen.max()) if control else 0.0,
            len(self.state.u) * self.lengths.coarse * sum(self._multiples()),
        )  # fmt: skip

    def _missed(self, tallied: Tallied) -> Missed:
        """What the means owe to events that the runs have not seen."""
        found, survey, steps = tallied.both[self.reported][0], tallied.survey, self._visited_steps
        size = np.maximum(tallied.unchanged, survey.beyond(found, steps) if survey else 0.0)
        return Missed(
            size, bool((size * (found.sd == 0)).any()), survey.too_heavy if survey else "",
            lambda k: survey.place(found, steps, k) if survey else "",
        )  # fmt: skip

    def _measurement(self, tallied: Tallied, ends: list[plan.State]) -> Measurement:
        both, cells = tallied.both, tallied.cells
        (own, plain), (fine, plain_fine) = both[self.reported], both[self.finest]
        combined, bias = self._combined(both, ends)
        stderr = np.maximum(stderr_of(combined), both[-1][0].stderr)
        noise = noise_part(stderr, bias, len(combined), self.quantity.quantile)
        missed = self._missed(tallied)
        parts = {
            "noise": noise,
            "bias": bias.size,
            "unseen": unseen_part(combined, noise, missed.size),
            "wells": (wells_part(cells) if cells else 0 * noise) + tallied.left_out,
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
            deviations=combined - combined.mean(axis=0), shift=bias.shift,
            series=both[-1][0].series,
        )  # fmt: skip
