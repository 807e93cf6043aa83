"""Judges whether the trajectories of a window have mixed."""

from dataclasses import dataclass

import numpy as np

from ..diagnostics.error_bars import Summary, summarise
from ..diagnostics.mixing import MAX_RHAT
from ..engine.cells import Cells
from ..integers import spread
from ..model.potential import known_functions
from .flat import confined_coordinates
from .window import Window

TIMES = 16  # Correlation times. By then the start is forgotten, and they can be measured.
_EXPLODING = 100.0  # The range of draws in a window's second half, over that in its first.
_WATCHED = 16  # Coordinates that must mix, and values of φ. A slow mode shows in most.


def summary_of(series: np.ndarray) -> Summary:
    """Of draws [trajectory, draw, value]."""
    return summarise(Cells(0, series.shape[1], 0, series, np.zeros_like(series)))


@dataclass(frozen=True)
class Mixing:
    """How many correlation times a window spans: of anything, and of the observable."""

    times: float
    own_times: float
    rhat: float
    worst: str

    @property
    def enough(self) -> bool:
        return self.times >= TIMES and self.rhat <= MAX_RHAT


def _times(found: Summary, draws: float) -> np.ndarray:
    return np.where(found.stderr > 0, found.ess / len(found.per_trajectory), draws)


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
    found = summary_of(np.concatenate(series, axis=2))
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
    return Mixing(float(times.min()), float(own_times), float(rhat.max()), names[rhat.argmax()])
