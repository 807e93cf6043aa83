"""Judges whether the trajectories of a window have mixed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..sampling.diagnostics.error_bars import Summary, summarise
from ..sampling.diagnostics.mixing import MAX_RHAT
from ..sampling.engine.cells import Cells
from ..support.integers import spread
from .symmetry import WATCHED, Symmetry
from .window import Observed, Window

TIMES = 16  # A window must span this many correlation times, to forget its start and measure them.
# A trajectory is trapped if it spans this many correlation times in its well, and yet differs from
# the others.
TRAPPED_TIMES = 32
_FORGOTTEN = 0.65  # After one correlation time, 1 minus the autocorrelation is about this.
_EXPLODING = 100.0  # Draws explode if their range grows this much between the halves of a window.


@dataclass(frozen=True)
class Mixing:
    """What one window has shown.

    Attributes:
        steps: Its length.
        rate: `State.rate`, as it was in that window.
        times: The number of correlation times that it spans, of the slowest value watched.
        own_times: The same for the observable.
        rhat: The greatest R-hat, which is that of the value named `worst`.
        trapped: Whether each trajectory has long forgotten its start, and yet they disagree.
    """

    steps: int
    rate: float
    times: float
    own_times: float
    rhat: float = 1.0
    worst: str = ""
    trapped: bool = False

    @property
    def correlation_times(self) -> tuple[float, float]:
        """Of the observable and of the slowest value, in relaxation times of the slowest mode."""
        own, slowest = (max(1.0, self.steps / times) for times in (self.own_times, self.times))
        return own * self.rate, slowest * self.rate

    def with_steps(self, own: float, slowest: float, rate: float) -> "Mixing":
        """The same verdict, for a method of this rate that has these correlation times in steps."""
        steps = math.ceil(self.times * slowest)
        return replace(self, steps=steps, rate=rate, times=steps / slowest, own_times=steps / own)

    @property
    def enough(self) -> bool:
        return self.times >= TIMES and self.rhat <= MAX_RHAT


def summary_of(series: np.ndarray) -> Summary:
    """That of draws [trajectory, draw, value]."""
    return summarise(Cells(0, series.shape[1], 0, series, np.zeros_like(series)))


def _times(found: Summary, draws: float) -> np.ndarray:
    return np.where(found.stderr > 0, found.times, draws)


def has_relaxed(series: np.ndarray, times: int) -> np.ndarray:
    """Whether a typical trajectory spans so many correlation times of each value, by itself."""
    lag = max(1, series.shape[1] // times)
    moves = ((series[:, lag:] - series[:, :-lag]) ** 2).mean(axis=1) / 2
    return np.median(moves - _FORGOTTEN * series.var(axis=1), axis=0) >= 0


def judge(window: Window, observed: Observed, symmetry: Symmetry, rate: float) -> Mixing:
    draws, own = window.z.shape[1], observed.values[..., spread(observed.values.shape[2], WATCHED)]
    (watched, names), size = symmetry.watched(window), own.shape[2]
    series, names = [own, watched], ["the observable"] * size + names
    if not names:
        return Mixing(window.steps, rate, draws, draws)
    if umbrella := window.problem.umbrella:
        # The mean of an angle, or of a point that it turns, can be the same in all wells.
        folded = [abs(values - values.mean(axis=(0, 1))) for values in series]
        series, names = [*series, *folded, observed.weights], [*names, *names, "the weights"]
        if umbrella.hottest:
            energy = umbrella.variable.function(window.problem.given)
            series, names = [*series, window.of_user(energy)], [*names, "the temperature"]
    found = summary_of(joined := np.concatenate(series, axis=2))
    times, rhat = _times(found, draws), np.nan_to_num(found.rhat, nan=1.0)
    # An explosion looks like white noise with one outlier, at its end.
    ends = [np.ptp(part, axis=(0, 1)) for part in np.array_split(watched, 2, axis=1)]
    growth = np.where(ends[0] > 0, ends[1] / ends[0], np.inf)  # Rounding can stop all motion.
    np.copyto(rhat[size : size + len(growth)], growth, where=growth > _EXPLODING)
    own_times = times[:size].min() if size else times.min()
    apart = (times < TIMES / 4) & (rhat > MAX_RHAT)
    trapped = bool(apart.any() and has_relaxed(joined[..., apart], TRAPPED_TIMES).any())
    return Mixing(
        window.steps, rate, float(times.min()), float(own_times), float(rhat.max()),
        names[rhat.argmax()], trapped,
    )  # fmt: skip
