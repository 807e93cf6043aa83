"""Three runs at h, 2h and 4h along one Brownian path, whose differences show the bias at h."""

from dataclasses import dataclass, replace

import numpy as np

from ..diagnostics.error_bars import Summary, summarise
from ..diagnostics.mixing import MAX_RHAT, MIN_CORRELATION_TIMES
from ..engine.run import Run
from ..engine.sinks import SumSink
from ..methods.base import Method
from ..tracing.function import Function
from .trials import Trials

_STUDENT = 2.04  # 95%, with 31 degrees of freedom.
_COUPLED_COST = 9  # Of the three runs, over that of the one at 4h.
_STEP_SIZES = (4, 2, 1)  # The coarsest goes first, as it is the likeliest to fail.
# Weights on the averages at 4h, 2h and h that give the bias at h: if it is αh + βh², and two ways
# if it is βh². An error that changes sign can make any one of them vanish, but not all three.
_BIASES = np.array([[-1 / 3, 2, -5 / 3], [0, 1 / 3, -1 / 3], [1 / 12, -1 / 12, 0]])


@dataclass(frozen=True)
class Measurement:
    """Arrays with an entry for each value of the observable, of the run at h."""

    mean: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    least_bias: np.ndarray  # What it is at the least, for all its own noise.
    noise: np.ndarray  # The 95% bound on the noise of `mean` and `bias` together.
    mixed: bool


class CoupledRuns:
    """Where the three runs stay close, a fourth, long one at 4h takes out most of their noise.

    That is Giles's (2008) multilevel method, on two levels. `longer` is its length over theirs.
    """

    def __init__(
        self, trials: Trials, phi: Function, method: Method, h: float, x: np.ndarray, burn_in: float
    ) -> None:
        self.trials, self.h, self.x = trials, h, x
        shared, burn = trials.fresh_noise(), int(burn_in / (4 * h)) + 8

        def start(times: int, noise: int, substeps: int) -> Run:
            changes = {"method": method, "h": times * h, "burn_steps": burn * 4 // times}
            run = Run([trials.settings(x0=x, steps=1, **changes)], SumSink(phi, len(x)), [noise])
            run.plan.substeps = substeps if run.plan.full_width > 1 else 1
            return run

        self.runs = [start(times, shared, times) for times in _STEP_SIZES]
        self._long = start(4, trials.fresh_noise(), 1)
        self.method = self.runs[-1].plan.method
        self.burn_in, self.steps = 4 * h * burn, 0
        self.longer = self._best_longer = 0

    def rebalance(self) -> bool:
        """Lengthen the fourth run, if that now lowers the noise far more than anything else."""
        worthwhile = self._best_longer >= max(6, 2 * self.longer)
        self.longer = self._best_longer if worthwhile else self.longer
        return worthwhile

    def extend(self, steps: float) -> Measurement | None:
        """Go on to about this many steps of size h. Gives None if a trajectory fails."""
        coarse = int(steps / 4 + 1)
        lengths = [coarse * 4 // times for times in _STEP_SIZES] + [coarse * self.longer]
        runs = self.runs + [self._long] * bool(self.longer)
        for run, length in zip(runs, lengths, strict=False):
            run.plan = replace(run.plan, end=run.plan.first_observed + length)
        ends = self.trials.finish(runs)
        if ends is None:
            return None
        self.steps, self.x = 4 * coarse, runs[2].plan.positions(ends[2].rows)
        return self._measure([summarise(end.tally) for end in ends])

    def _measure(self, summaries: list[Summary]) -> Measurement:
        fine, count = summaries[2], len(self.x)

        def stderr_of(values: np.ndarray) -> np.ndarray:
            return values.std(axis=-2, ddof=1) / np.sqrt(count)

        each = np.stack([summary.per_trajectory - fine.mean for summary in summaries])
        biases = np.einsum("bl,lmk->bmk", _BIASES, each[:3])
        size, error = abs(biases.mean(axis=1)), stderr_of(biases)
        weight = self.longer / (1 + self.longer)
        combined = each[2] + weight * (each[-1] - each[0])
        stderr = np.maximum(stderr_of(combined), summaries[-1].stderr)

        apart = np.hypot(stderr_of(each[2] - each[0]), error.max(axis=0))
        gain = np.divide(summaries[0].stderr, apart, out=np.full_like(apart, 100), where=apart > 0)
        self._best_longer = int(min(np.sqrt(_COUPLED_COST) * np.nan_to_num(gain).min(), 32))
        long_enough = (fine.ess / count >= MIN_CORRELATION_TIMES) | (fine.stderr == 0)
        return Measurement(
            mean=fine.mean + combined.mean(axis=0),
            stderr=stderr,
            bias=size.max(axis=0),
            least_bias=np.maximum(size - 2 * error, 0).max(axis=0),
            noise=_STUDENT * np.hypot(stderr, error.max(axis=0)),
            mixed=bool(long_enough.all() and (fine.rhat <= MAX_RHAT).all()),
        )
