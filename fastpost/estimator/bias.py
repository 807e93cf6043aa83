"""Three runs along one Brownian path, whose differences show the bias of their step sizes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..methods.base import Method
from ..sampling.diagnostics.error_bars import Summary, full_cells
from ..sampling.diagnostics.mixing import MAX_RHAT, MIN_CORRELATION_TIMES
from ..sampling.engine.cells import Cells
from ..sampling.engine.plan import State
from ..sampling.engine.run import Run
from .choices import Choices, has_inertia
from .pilots import Pilots
from .quantities import FINEST, Quantity
from .step import is_resolved

# In a step of each run. The coarsest goes first, as it is likeliest to fail.
_FINE_STEPS = 4, 2, 1
_COUPLED_COST = 9  # Of the three runs, over that of the coarsest.
_LONGEST = 64  # Of the fourth run over the others.
_BURN_IN = 8  # Correlation times, to forget the last h.
_THINNED = 32  # Coarse steps in a correlation time, from which on half of the weights will do.
_LEAST_BURN = 8  # Steps of the coarsest run, in which the momenta and the stiff modes settle.
_SLOWEST_FALL = 3.0  # A bias that does not fall with h counts as so many times the runs' spread.
_CELLS = 64  # Of each trajectory. More would take longer to sum up than a short run takes.
_WORTH_LENGTHENING = 4  # Times. A shorter fourth run does not repay its own burn-in.
_USUAL_SCATTER = 3.0  # In standard deviations, for the trajectory that lies furthest out.
_MEDIAN_DISTANCE = 0.6745  # Of a normal number from its mean, in standard deviations.
_NEXT_OUTLIER = 3.0  # Times the largest so far, for a tail that has not been seen to end.
_BY_CHANCE = 1e-3  # That trajectories which have mixed are taken to be trapped, for a while.
_LOUDER = 1.5  # Control variates that raise a standard error so much have met a tail.
_DISAGREE = 6.0  # Standard errors, by which chance never parts the plain and the corrected mean.


@dataclass(frozen=True)
class Ladder:
    """Each run's h is `ratio` times the next one's, and a bias falls like h to the power `order`.

    With inertia, twice the time step is 4h, and the bias may fall only like h.
    """

    ratio: int
    order: int

    @classmethod
    def of(cls, method: Method) -> Ladder:
        return cls(4, 1) if has_inertia(method) else cls(2, 2)

    @property
    def biases(self) -> np.ndarray:
        """Weights on the three averages that give the finest one's bias, in three ways.

        The first holds for αh + βh². The others take one power and two runs. An error that changes
        sign can make any one of them vanish, but not all three.
        """
        r = self.ratio
        sizes = np.array([r * r, r, 1.0])
        limit = np.linalg.inv(np.vander(sizes, increasing=True))[0]
        fine, coarse = (
            np.array([0, 1, -1]) / (r**self.order - 1),
            np.array([1, -1, 0]) / (r**4 - r**2),
        )
        return np.array([np.array([0, 0, 1]) - limit, fine, coarse])


@dataclass(frozen=True)
class Measurement:
    """Arrays with an entry for each value of the observable, of the run that is reported."""

    mean: np.ndarray
    sd: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    least_bias: np.ndarray  # What it is at the least, for all its own noise.
    noise: np.ndarray  # The 95% bound on the noise of `mean` and `bias` together.
    draws: np.ndarray  # Independent ones, of the plain observable in all the runs.
    trapped: np.ndarray  # The part of `noise` that no longer run lowers, until wells are left.
    mixed: bool
    few_weights: bool
    controlled: bool  # Whether any control variates have left the mean alone, and added no noise.


def _outlier(each: np.ndarray) -> np.ndarray:
    """What one more rare event could add to the mean of these trajectories' means."""
    distances = abs(each - np.median(each, axis=0))
    usual = _USUAL_SCATTER * np.median(distances, axis=0) / _MEDIAN_DISTANCE
    return _NEXT_OUTLIER * np.maximum(distances.max(axis=0) - usual, 0) / len(each)


def _trapped(cells: Cells) -> np.ndarray:
    """The widest offset of a trajectory, where offsets last from one half of a run to the next.

    Such trajectories are in different wells, whose weights are not known, so any may be right.
    """
    from scipy.special import stdtrit

    halves = [half.mean(axis=1) for half in np.array_split(full_cells(cells), 2, axis=1)]
    (a, b), freedom = (half - half.mean(axis=0) for half in halves), len(halves[0]) - 2
    correlation = (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))
    t = stdtrit(freedom, 1 - _BY_CHANCE / a.shape[1])
    return np.where(correlation > t / math.sqrt(freedom + t * t), abs(a + b).max(axis=0) / 2, 0.0)


def _stderr_of(values: np.ndarray) -> np.ndarray:
    """Of the mean over trajectories, for [..., trajectory, value]."""
    return values.std(axis=-2, ddof=1) / math.sqrt(values.shape[-2])


def _slow_bias(each: np.ndarray, doubt: float) -> np.ndarray:
    """The finest run's bias at the order that the three show, by Aitken's extrapolation.

    Steps that pass over features of V can have a bias that falls more slowly than h. Only as much
    of the runs' spread counts as noise cannot explain. The finer difference is taken to be larger
    by `doubt` standard errors.
    """
    fine, whole = each[1] - each[2], each[0] - each[2]
    spread = whole.mean(axis=0)
    share = fine.mean(axis=0) / spread + doubt * _stderr_of(fine) / abs(spread)
    share = np.clip(np.nan_to_num(share), 0, 0.5)
    clear = np.maximum(abs(spread) - 2 * _stderr_of(whole), 0)
    return clear * share**2 / np.maximum(1 - 2 * share, share**2 / _SLOWEST_FALL)


class CoupledRuns:
    """Where the three runs stay close, a fourth, long and coarse one takes out most of their noise.

    That is Giles's (2008) multilevel method, on two levels. `longer` is its length over theirs.

    Args:
        pilots: To run.
        choices: Those of the run that is reported, which is usually the finest.
        quantity: What they measure.
        coarsest: Whether the coarsest run is reported, as when its h was given.
        tau: The quantity's correlation time, in steps of the run that is reported.
    """

    def __init__(
        self, pilots: Pilots, choices: Choices, quantity: Quantity, coarsest: bool, tau: float
    ) -> None:  # fmt: skip
        self.pilots, self.choices, self.ladder = pilots, replace(choices), Ladder.of(choices.method)
        self._reported, count = 0 if coarsest else 2, len(choices.u)
        self._own = _FINE_STEPS[0] // _FINE_STEPS[self._reported]  # Its steps in a coarse one.
        shared, burn = (
            pilots.fresh_noise(count),
            math.ceil(_BURN_IN * tau / self._own) + _LEAST_BURN,
        )
        self._quantity, self._resolved = quantity, is_resolved(choices)
        # A weight costs as much as a step, and adds little where the noise comes from slow motion.
        thinning = 2 if choices.problem.umbrella and tau > _THINNED * self._own else 1

        def start(level: int, noise: int, substeps: int) -> Run:
            each = _FINE_STEPS[0] // _FINE_STEPS[level]
            ratio = self.ladder.ratio ** (self._reported - level)
            chosen = choices.at(choices.h * ratio) if ratio != 1 else choices
            settings = pilots.settings(chosen, steps=1, burn_steps=burn * each)
            # Unless stiff modes are new at each step, draws between the coarse ones add little.
            sink = quantity.sink(settings, each * thinning if self._resolved else 1)
            sink.limit = min(sink.limit, _CELLS)
            run = Run([settings], sink, [noise])
            run.plan.substeps = substeps
            return run

        self.runs = [start(level, shared, times) for level, times in enumerate(_FINE_STEPS)]
        self._long = start(0, pilots.fresh_noise(count), 1)
        self.run = self.runs[self._reported]
        self.burn_steps, self.steps, self.rows = burn * self._own, 0, self.run.state.rows
        self.longer = 0
        self._apart = 1.0  # The variance of the differences, over that of the coarsest run.

    def rebalance(self, growth: float) -> float:
        """Lengthen the fourth run, towards 1/growth of the variance. Gives the growth left over."""
        best = int(min(math.sqrt(_COUPLED_COST / self._apart), _LONGEST))
        if best < _WORTH_LENGTHENING or best <= self.longer:
            return growth
        wanted = (1 / (1 + self.longer) + self._apart) / growth
        enough = math.ceil(1 / max(wanted - self._apart, 1 / _LONGEST**2) - 1)
        self.longer = min(best, max(enough, self.longer + 1))
        return (1 / (1 + self.longer) + self._apart) / wanted

    def extend(self, steps: float) -> Measurement | None:
        """Go on until the reported run has about this many steps. None if a trajectory fails."""
        coarse = int(steps / self._own + 1)
        lengths = [coarse * _FINE_STEPS[0] // times for times in _FINE_STEPS]
        lengths.append(coarse * self.longer)
        runs = self.runs + [self._long] * bool(self.longer)
        for run, length in zip(runs, lengths, strict=False):
            run.plan = replace(run.plan, end=run.plan.first_observed + length)
        ends = self.pilots.finish(runs)
        if ends is None:
            return None
        self.steps, self.rows = self._own * coarse, ends[self._reported].rows
        self.choices.u = self.choices.problem.to_unbounded(self.run.plan.positions(self.rows))
        return self._measure(runs, ends)

    def _measure(self, runs: list[Run], ends: list[State]) -> Measurement:
        from scipy.special import ndtr, ndtri, stdtrit

        sinks: list[Any] = [run.plan.sink for run in runs]
        both = self._quantity.summaries(sinks, [end.tally for end in ends])
        summaries: list[Summary] = [pair[0] for pair in both]
        (own, plain), count = both[self._reported], len(self.rows)

        each = np.stack([summary.per_trajectory - own.mean for summary in summaries])
        biases = (
            np.einsum("bl,lmk->bmk", self.ladder.biases, each[:3]) + each[self._reported] - each[2]
        )
        size, error = abs(biases.mean(axis=1)), _stderr_of(biases)
        sure = -ndtri(ndtr(-2.0) / size.shape[1])  # Two standard errors, or more for many values.
        bias, least_bias = size.max(axis=0), np.maximum(size - sure * error, 0).max(axis=0)
        if not self._resolved:
            bias = np.maximum(bias, _slow_bias(each, 1))
            least_bias = np.maximum(least_bias, _slow_bias(each, 0))
        weight = self.longer / (1 + self.longer)
        combined = each[self._reported] + weight * (each[-1] - each[0])
        stderr = np.maximum(_stderr_of(combined), summaries[-1].stderr)

        apart = np.hypot(_stderr_of(each[2] - each[0]), error.max(axis=0))
        shares = np.divide(apart, summaries[0].stderr, out=np.zeros_like(apart), where=apart > 0)
        self._apart = max(float(shares.max()) ** 2, 1 / _LONGEST**2)
        mixed = bool(
            (plain.times >= MIN_CORRELATION_TIMES).all() and (plain.rhat <= MAX_RHAT).all()
        )
        mixed = mixed and not plain.few_weights
        fine, plain_fine = both[FINEST]
        allowed = _DISAGREE * (plain_fine.stderr + fine.stderr) + bias
        allowed += abs(both[0][1].mean - plain_fine.mean)  # More than the plain mean's own bias.
        agree = (abs(fine.mean - plain_fine.mean) <= allowed) | (not mixed)
        quiet = np.all([best.stderr <= _LOUDER * raw.stderr for best, raw in both], axis=0)
        # Tuning has seen other potentials' coordinates mix, but those of particles never do.
        cells = self._quantity.cells(sinks[FINEST], ends[FINEST].tally)
        trapped = _trapped(cells) if cells and self.choices.particles else 0 * bias
        return Measurement(
            mean=own.mean + combined.mean(axis=0),
            sd=plain_fine.sd,
            stderr=stderr,
            bias=bias,
            least_bias=least_bias,
            noise=stdtrit(count - 1, self._quantity.quantile) * np.hypot(stderr, error.max(axis=0))
            + _outlier(combined)
            + trapped,
            trapped=trapped,
            draws=plain.ess * (1 + self.longer),
            mixed=mixed,
            few_weights=bool(plain.few_weights),
            controlled=bool((agree & quiet).all()),
        )
