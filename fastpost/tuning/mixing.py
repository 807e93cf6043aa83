"""Judges whether the trajectories of a window have mixed."""

from dataclasses import dataclass

import numpy as np

from ..diagnostics.error_bars import Summary, summarise
from ..diagnostics.mixing import MAX_RHAT
from ..engine.cells import Cells
from ..integers import spread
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


def judge(window: Window, values: np.ndarray) -> Mixing:
    """`values` are the observable's at its draws. There may be none."""
    u, own = window.confined, values[..., spread(values.shape[2], _WATCHED)]
    moving = np.flatnonzero(confined_coordinates(window.flat))
    watched = moving[spread(len(moving), _WATCHED)]
    found, size = summary_of(np.concatenate([own, u[..., watched]], axis=2)), own.shape[2]
    times = np.where(found.stderr > 0, found.ess / len(u), u.shape[1])
    rhat = np.nan_to_num(found.rhat, nan=1.0)
    # An explosion looks like white noise with one outlier, at its end.
    ends = [np.ptp(part[..., watched], axis=(0, 1)) for part in np.array_split(u, 2, axis=1)]
    growth = np.where(ends[0] > 0, ends[1] / ends[0], np.inf)  # Rounding can stop all motion.
    rhat[size:] = np.where(growth > _EXPLODING, growth, rhat[size:])
    if not len(rhat):
        return Mixing(u.shape[1], u.shape[1], 1.0, "")
    k = int(rhat.argmax())
    worst = "the observable" if k < size else f"x{watched[k - size] + 1}"
    own_times = times[:size].min() if size else times.min()
    return Mixing(float(times.min()), float(own_times), float(rhat[k]), worst)
