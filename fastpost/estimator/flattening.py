"""Learns an umbrella that flattens the free energy of a variable (Mezei, 1987).

It first fills the landscape to a great height, to find its wells. Then it drains that to a little
above the highest pass, so that trajectories spend their time where it counts.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..model.transforms.spline import Spline
from ..model.transforms.umbrella import Umbrella
from ..model.variable import Variable
from ..model.wraps import Period
from ..support.integers import spread
from .landscape import HIGHEST, Landscape, smoothed
from .learner import Learner, late
from .mixing import Mixing, has_relaxed
from .pilots import GiveUp
from .window import Window

HIGHEST_BIN = 100.0  # In kT. No range that was asked for is flattened beyond it.
_SOFT = 8.0  # In kT. Over so much above its level the umbrella fades, which spares h a sharp edge.
_LOCAL_TIMES, _LONGEST_WAIT = 8, 2**14  # A round spans so many in a well, or so many steps.
_NARROWEST = 0.25  # The share of trajectories, and of a width, below which cells need not go.
_RISE, _SPREAD = 1.5, 1.05  # A round that gains less height, and less volume, has found no more.
_QUIET = 2  # Such rounds in a row end the search.
_SETTLED = 0.6  # In kT, of the root mean square of a correction.
_MATTERS, _VALUES = 0.9, 16  # The share of an observable's scatter that lies below the ceiling.


def _widths(moves: np.ndarray) -> np.ndarray:
    """How far each component strays in a typical trajectory, while any other stays as it is."""
    widths, moves = moves.std(axis=1), moves - moves.mean(axis=1, keepdims=True)
    if moves.shape[2] == 2:
        correlation = np.nan_to_num(moves.prod(axis=2).mean(axis=1) / widths.prod(axis=1))
        widths *= np.sqrt(np.maximum(1 - correlation**2, _NARROWEST**2))[:, None]
    return np.quantile(widths, _NARROWEST, axis=0)


def _unwound(s: np.ndarray, periods: Sequence[Period]) -> np.ndarray:
    """Less its first value in each trajectory, and less whole turns."""
    moves = s - s[:, :1]
    for k, period in enumerate(periods):
        if period:
            moves[..., k] -= np.ptp(period) * np.rint(moves[..., k] / np.ptp(period))
    return moves


def _height_of(observed: np.ndarray, log_weights: np.ndarray, F: np.ndarray) -> float:
    """Up to which an observable gets its scatter. It is high for a rare event."""
    order = np.argsort(F)
    w, values = np.exp(log_weights - log_weights.max())[order], observed[order]
    shares = np.cumsum(w[:, None] * abs(values - w @ values / w.sum()), axis=0)
    varies = np.ptp(values, axis=0) > 0
    return float(F[order][(shares >= _MATTERS * shares[-1]).argmax(axis=0)][varies].max(initial=0))


class Flattening(Learner):
    """`cover` is a box that must be flat too, with a row (low, high) for each component."""

    def __init__(
        self, variable: Variable, periods: Sequence[Period], cover: np.ndarray | None
    ) -> None:
        super().__init__(variable)
        self._periods, self._cover = periods, cover
        self.landscape: Landscape | None = None
        self._level = self._height = self._volume = 0.0
        self._quiet = 0

    def _begin(self, window: Window, s: np.ndarray) -> Landscape | None:
        moves = _unwound(s, self._periods)
        if not (widths := _widths(moves)).all():
            raise GiveUp(
                f"{self.variable.labels[widths.argmin()]} never changes along trajectories, so no "
                "umbrella on it can move them; give a variable that changes smoothly"
            )
        ready = has_relaxed(moves, _LOCAL_TIMES).all() or window.steps >= _LONGEST_WAIT
        return Landscape(self._periods, widths) if ready else None

    def _searches_on(self, land: Landscape) -> bool:
        if self._quiet < _QUIET:
            reached = land.seen & (land.F < HIGHEST)
            height = land.F[reached].max()
            volume = reached.sum() * math.prod(axis.spacing for axis in land.axes)
            grown = height > self._height + _RISE or volume > self._volume * _SPREAD
            self._height, self._volume = max(height, self._height), max(volume, self._volume)
            self._quiet = 0 if grown else self._quiet + 1
            if land.seen.all() and land.F.max() < HIGHEST:
                self._quiet = _QUIET
        return self._quiet < _QUIET

    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: np.ndarray
    ) -> tuple[Umbrella, bool] | None:
        land = self.landscape = self.landscape or self._begin(window, s)
        if land is None:
            return None
        rows, log_weights = late(s), late(window.log_weights)[:, 0]
        at_centres = log_weights
        if umbrella := window.problem.umbrella:  # On a slope, a cell's mean is not its centre's.
            B = umbrella.spline.derivatives(0).values(window.problem.V.params, land.centred(rows))
            at_centres = B[:, 0] / window.settings.kT
        land.update(rows, at_centres)
        searching = self._searches_on(land)
        level = max(land.ceiling(), HIGHEST * searching)
        if observed.size:
            values = late(observed[..., spread(observed.shape[2], _VALUES)])
            level = max(level, _height_of(values, log_weights, land.F.flat[land.cells(rows)]))
        if self._cover is not None:
            level = max(level, min(land.highest_within(self._cover), HIGHEST_BIN))
        level = min(level, land.F.max())
        before, self._level = self._level, level
        settled = land.correction[level >= land.F].std() < _SETTLED and abs(level - before) < _RISE
        above = np.clip(land.F - level, 0, _SOFT)
        filled = np.minimum(land.F, level) + above - above**2 / (2 * _SOFT)
        B = -window.settings.kT * smoothed(filled, land.axes)
        return Umbrella(self.variable, Spline(land.axes, B - B.max())), settled and not searching
