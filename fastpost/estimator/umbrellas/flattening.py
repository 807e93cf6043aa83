"""Learns an umbrella that flattens the free energy of a variable (Mezei, 1987).

It first fills the landscape to a great height, to find its wells. Then it drains that to a little
above the highest pass, so that trajectories spend their time where it counts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.transforms.spline import Spline
from ...model.transforms.umbrella import Umbrella
from ...model.wraps import Period
from ...support.integers import spread
from ..mixing import Mixing, has_relaxed
from ..request import GiveUp
from ..symmetry import WATCHED
from ..window import Observed, Window
from .landscape import HIGHEST, Landscape, smoothed
from .learner import Learner, late

# Heights are in kT.
HIGHEST_BIN = 100.0  # No range that the user asks for is flattened beyond this height.
_SOFT = 8.0  # The umbrella fades over this height above its level, so that it has no sharp edge.
# Learning begins once a window spans this many correlation times in a well, or has this many steps.
_LOCAL_TIMES, _LONGEST_WAIT = 8, 2**14
# The grid's spacing follows this quantile of the trajectories' sds of the variable.
_LEAST_CONDITIONAL = 0.25  # The sd of one component, given the other, is floored at this share.
_NARROWEST = 0.25
# A window finds nothing new if the highest F reached rises by under 1.5 kT, and the explored volume
# grows by under 5%. The umbrella has settled only if its level moves by under 1.5 kT too.
_RISE, _SPREAD = 1.5, 1.05
_QUIET = 2  # The search for wells ends after this many such windows in a row.
_SETTLED = 0.6  # The umbrella has settled once a window corrects F by less than this sd.
# The umbrella flattens F up to the level below which lies this share of E|φ − mean|.
_MATTERS = 0.9


def _widths(moves: np.ndarray) -> np.ndarray:
    """How far each component strays in a typical trajectory, while any other stays as it is."""
    widths, moves = moves.std(axis=1), moves - moves.mean(axis=1, keepdims=True)
    if moves.shape[2] == 2:
        correlation = np.nan_to_num(moves.prod(axis=2).mean(axis=1) / widths.prod(axis=1))
        widths *= np.sqrt(np.maximum(1 - correlation**2, _LEAST_CONDITIONAL**2))[:, None]
    return np.quantile(widths, _NARROWEST, axis=0)


def _unwound(s: np.ndarray, periods: Sequence[Period]) -> np.ndarray:
    """Less its first value in each trajectory, and less whole turns."""
    moves = s - s[:, :1]
    for k, period in enumerate(periods):
        if period:
            moves[..., k] -= np.ptp(period) * np.rint(moves[..., k] / np.ptp(period))
    return moves


def _height_of(observed: np.ndarray, log_weights: np.ndarray, F: np.ndarray) -> float:
    """The level of F below which most of E|φ − mean| lies. It is high for a rare event."""
    order = np.argsort(F)
    w, values = np.exp(log_weights - log_weights.max())[order], observed[order]
    shares = np.cumsum(w[:, None] * abs(values - w @ values / w.sum()), axis=0)
    varies = np.ptp(values, axis=0) > 0
    return float(F[order][(shares >= _MATTERS * shares[-1]).argmax(axis=0)][varies].max(initial=0))


@dataclass(frozen=True, eq=False)
class Flattening(Learner):
    """What has been learned of the variable's free energy.

    Attributes:
        periods: That of each component, or None.
        cover: A box that must be flat too, with a row (low, high) for each component.
        averages: Whether the observable is averaged, so that where it is large must be flat too.
        landscape: The free energy so far.
        level: The height up to which the last umbrella was flat.
        height: The greatest that has been reached, and `volume` the most that has been covered.
        quiet: The number of windows in a row that have found nothing new.
    """

    periods: Sequence[Period] = ()
    cover: np.ndarray | None = None
    averages: bool = True
    landscape: Landscape | None = None
    level: float = 0.0
    height: float = 0.0
    volume: float = 0.0
    quiet: int = 0

    def _begin(self, window: Window, s: np.ndarray) -> Landscape | None:
        moves = _unwound(s, self.periods)
        if not (widths := _widths(moves)).all():
            raise GiveUp(
                f"{self.variable.labels[widths.argmin()]} never changes along trajectories, so no "
                "umbrella on it can move them; give a variable that changes smoothly"
            )
        ready = has_relaxed(moves, _LOCAL_TIMES).all() or window.steps >= _LONGEST_WAIT
        return Landscape.empty(self.periods, widths) if ready else None

    def _searched(self, land: Landscape) -> Flattening:
        """With the record of how far the search for wells has come."""
        if self.quiet >= _QUIET or (land.seen.all() and land.F.max() < HIGHEST):
            return replace(self, quiet=_QUIET)
        reached = land.seen & (land.F < HIGHEST)
        height = land.F[reached].max()
        volume = reached.sum() * math.prod(axis.spacing for axis in land.axes)
        grown = height > self.height + _RISE or volume > self.volume * _SPREAD
        height, volume = max(height, self.height), max(volume, self.volume)
        return replace(self, height=height, volume=volume, quiet=0 if grown else self.quiet + 1)

    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: Observed
    ) -> tuple[Learner, Umbrella | None]:
        if (land := self.landscape or self._begin(window, s)) is None:
            return self, None
        near = land.within_reach(late(s), self.cover)
        rows, log_weights = late(s)[near], late(observed.log_weights)[near, 0]
        land, at_centres = land.covering(rows), log_weights
        if umbrella := window.problem.umbrella:  # On a slope, a cell's mean is not its centre's.
            B = umbrella.spline.derivatives(0).values(window.problem.V.params, land.centred(rows))
            at_centres = B[:, 0] / window.kT
        land = land.updated(rows, at_centres)
        new = self._searched(land)
        searching = new.quiet < _QUIET
        level = max(land.ceiling(), HIGHEST * searching)
        if self.averages and (size := observed.values.shape[2]):
            values = late(observed.values[..., spread(size, WATCHED)])[near]
            level = max(level, _height_of(values, log_weights, land.F.flat[land.cells(rows)]))
        if self.cover is not None:
            level = max(level, min(land.highest_within(self.cover), HIGHEST_BIN))
        level = min(level, land.F.max())
        steady = (
            land.correction[level >= land.F].std() < _SETTLED and abs(level - self.level) < _RISE
        )
        above = np.clip(land.F - level, 0, _SOFT)
        filled = np.minimum(land.F, level) + above - above**2 / (2 * _SOFT)
        B = -window.kT * smoothed(filled, land.axes)
        new = replace(new, landscape=land, level=level, settled=bool(steady and not searching))
        return new, Umbrella(self.variable, Spline(land.axes, B - B.max()))
