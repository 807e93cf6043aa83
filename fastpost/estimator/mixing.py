"""Judges whether the trajectories of a window have mixed."""

from dataclasses import dataclass

import numpy as np

from ..model.potential import known_functions
from ..sampling.diagnostics.error_bars import Summary, summarise
from ..sampling.diagnostics.mixing import MAX_RHAT
from ..sampling.engine.cells import Cells
from ..support.integers import spread
from .choices import Choices
from .flat import confined_coordinates
from .window import Window

TIMES = 16  # Correlation times. By then the start is forgotten, and they can be measured.
TRAPPED_TIMES = 32  # Of a trajectory in its well, after which the others are plainly elsewhere.
_FORGOTTEN = 0.65  # 1 less the correlation after one such time.
_EXPLODING = 100.0  # The range of draws in a window's second half, over that in its first.
_WATCHED = 16  # Coordinates that must mix, and values of φ. A slow mode shows in most.


def summary_of(series: np.ndarray) -> Summary:
    """Of draws [trajectory, draw, value]."""
    return summarise(Cells(0, series.shape[1], 0, series, np.zeros_like(series)))


@dataclass(frozen=True)
class Mixing:
    """How many correlation times a window spans: of anything, and of the observable.

    Trajectories are `trapped` if each has long forgotten its start, and yet they disagree.
    """

    times: float
    own_times: float
    rhat: float
    worst: str
    trapped: bool = False

    def enough(self, share: float = 1.0) -> bool:
        """Where the window need make only this share of the wait."""
        return self.times >= share * TIMES and self.rhat <= 1 + (MAX_RHAT - 1) / share


def _times(found: Summary, draws: float) -> np.ndarray:
    return np.where(found.stderr > 0, found.times, draws)


def has_relaxed(series: np.ndarray, times: int) -> np.ndarray:
    """Whether a typical trajectory spans so many correlation times of each value, by itself."""
    lag = max(1, series.shape[1] // times)
    moves = ((series[:, lag:] - series[:, :-lag]) ** 2).mean(axis=1) / 2
    return np.median(moves - _FORGOTTEN * series.var(axis=1), axis=0) >= 0


def _watched(window: Window) -> tuple[np.ndarray, list[str]]:
    """What must mix beside the observable, at each draw, and its names."""
    if particles := window.particles:
        return particles.slow_values(window.u), particles.slow_names
    moving = np.flatnonzero(confined_coordinates(window.flat))
    chosen = moving[spread(len(moving), _WATCHED)]
    return window.confined[..., chosen], [f"x{i + 1}" for i in chosen]


def judge(window: Window, values: np.ndarray) -> Mixing:
    """`values` are the observable's at its draws. There may be none."""
    draws, own = window.z.shape[1], values[..., spread(values.shape[2], _WATCHED)]
    (watched, names), size = _watched(window), own.shape[2]
    series, names = [own, watched], ["the observable"] * size + names
    if window.particles and (energy := known_functions(window.problem.unbounded).get("energy")):
        series, names = [*series, window.values(energy)], [*names, "the energy"]
    if not names:
        return Mixing(draws, draws, 1.0, "")
    if umbrella := window.problem.umbrella:
        # The mean of an angle, or of a point that it turns, can be the same in all wells.
        folded = [abs(values - values.mean(axis=(0, 1))) for values in series]
        series, names = [*series, *folded, window.weights], [*names, *names, "the weights"]
        if umbrella.hottest:
            energy = umbrella.variable.function(window.problem.given)
            series, names = [*series, window.of_user(energy)], [*names, "the temperature"]
    found = summary_of(joined := np.concatenate(series, axis=2))
    times = _times(found, draws)
    rhat = np.nan_to_num(found.rhat, nan=1.0)
    # An explosion looks like white noise with one outlier, at its end.
    ends = [np.ptp(part, axis=(0, 1)) for part in np.array_split(watched, 2, axis=1)]
    growth = np.where(ends[0] > 0, ends[1] / ends[0], np.inf)  # Rounding can stop all motion.
    np.copyto(rhat[size : size + len(growth)], growth, where=growth > _EXPLODING)
    own_times = times[:size].min() if size else times.min()
    if window.particles and size:  # A lattice that melts in the first half is no slow motion.
        late = _times(summary_of(own[:, draws // 2 :]), draws / 2).min()
        own_times = 2 * late if late > own_times else own_times
    apart = (times < TIMES / 4) & (rhat > MAX_RHAT)
    trapped = bool(apart.any() and has_relaxed(joined[..., apart], TRAPPED_TIMES).any())
    worst = names[rhat.argmax()]
    return Mixing(float(times.min()), float(own_times), float(rhat.max()), worst, trapped)


def not_mixed(found: Mixing, choices: Choices, steps: int, other_cause: str) -> str:
    """What is wrong after a window of so many steps that was not enough."""
    if found.enough():
        return "the umbrella has not settled"
    causes = 'deep wells, which umbrella="V" may cross'
    if "energy" not in known_functions(choices.problem.given):
        causes = "deep wells (tempering needs the energy, so give Potential(..., energy=...))"
    if umbrella := choices.problem.umbrella:
        causes = "a barrier that heat does not lower"
        if not umbrella.hottest:
            causes = f"a barrier that {umbrella.variable} misses, which needs another umbrella"
    free = "a free direction, such as an angle that needs periodic="
    if choices.in_box:
        free = "particles that are slow to spread through the box"
    elif choices.particles:
        free = "particles that part for ever, unless they are given a box or a trap"
    return (
        f"the trajectories have not mixed: after a time of {steps * choices.h:.3g}, rhat is "
        f"{found.rhat:.3g} for {found.worst}. V may have {causes}, or {free}"
    ) + f", or {other_cause}" * bool(other_cause)
