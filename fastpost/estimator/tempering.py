"""Learns the umbrella on V that gives a mixture of temperatures (Gao, 2008):

    V + B = −kT log Σ_k exp(g_k − V/kT_k)

The rungs kT_k rise geometrically from kT, and g_k makes each as likely as any other. B is then
tabulated as a spline, so the number of rungs costs a step nothing.

The lowest rungs are left out as far as weights can stand in for them, which in few dimensions is
far. That softens the wells, so steps are longer, and their bias smaller.
"""

import math

import numpy as np

from ..model.transforms.spline import Axis, Spline
from ..model.transforms.umbrella import Umbrella
from ..model.variable import Variable
from .learner import Learner, late
from .mixing import TRAPPED_TIMES, Mixing, has_relaxed
from .window import Window

# In kT: the top rung at first, and the most that it is raised to while trajectories stay trapped.
# A molecule that is hotter turns its amide bonds, or inverts its chiral centres.
HEAT, MOLECULAR_HEAT = (8.0, 1024.0), (3.0, 3.0)
# A deviation of V/kT below which the first ladder is twice as high, as that costs little.
_FEW = 2.0
_RUNGS = 1.5  # For each doubling, times the root of the heat capacity. Neighbours overlap well.
_SUPPORT = 16.0  # Effective draws, from which on a window tells of a rung.
_EFFICIENCY = 0.1  # The share of the lowest rung's draws that they must be worth at kT.
_SETTLED = 1.0  # The range of the corrections of g.
_TAIL = 40.0  # In the top kT and its deviation of V. No trajectory gets so far above those seen.
_MOST_CELLS = 2**16


class Tempering(Learner):
    """`heat` is as `HEAT`. The top rung has the `least` kT, whatever that says."""

    def __init__(self, variable: Variable, heat: tuple[float, float], least: float) -> None:
        super().__init__(variable)
        (self._goal, self._limit), self._least = heat, least
        self._g, self._first = np.zeros(1), 0
        self._spread = self._origin = math.nan  # The deviation of V/kT in a well, and any V/kT.
        self._lowest = math.inf

    def _temperatures(self, count: int) -> np.ndarray:
        """Of the first rungs, over kT."""
        return np.logspace(0, (count - 1) / math.ceil(_RUNGS * self._spread), count, base=2)

    def _climb(self, energy: np.ndarray, log_weights: np.ndarray) -> bool:
        """Correct g, and add the rungs that these draws tell of. True if little has changed."""
        known = len(self._g)
        heat = self._temperatures(known + math.ceil(_RUNGS * self._spread))
        heat = heat[: 1 + np.count_nonzero(heat < self._goal)]
        logs = log_weights + np.outer(1 - 1 / heat, energy)
        w = np.exp(logs - logs.max(axis=1, keepdims=True))
        g = -logs.max(axis=1) - np.log(w.sum(axis=1))
        draws = w.sum(axis=1) ** 2 / (w * w).sum(axis=1)
        told = draws >= min(_SUPPORT, draws[:known].max())
        rungs = np.flatnonzero(told[:known])
        correction = np.interp(range(known), rungs, (g[:known] - self._g)[rungs])
        new = np.logical_and.accumulate(told[known - 1 :])[1:]
        self._g = np.append(self._g + correction, g[known:][new])
        # Kish's share is Z(kT)² / (Z(kT_k) Z(kT′)), where 1/kT′ = 2/kT − 1/kT_k.
        colder = np.logaddexp.reduce(log_weights - np.outer(1 - 1 / heat, energy), axis=1)
        worth = (g - 2 * g[0] - colder)[: len(self._g)] > math.log(_EFFICIENCY)
        before, self._first = self._first, max(0, np.logical_and.accumulate(worth).sum() - 1)
        complete = len(heat) == known and told.all() and abs(self._first - before) <= 1
        return complete and np.ptp(correction) < _SETTLED

    def _umbrella(self, highest: float, kT: float) -> Umbrella:
        heat, g = self._temperatures(len(self._g))[self._first :], self._g[self._first :]
        low, high = self._lowest - 2 * self._spread, highest + heat[-1] * (_TAIL + 8 * self._spread)
        spacing = max(self._spread / 2, (high - low) / _MOST_CELLS)
        axis = Axis(kT * (self._origin + low), kT * spacing, math.ceil((high - low) / spacing))
        energy = axis.centres / kT - self._origin
        B = -kT * np.logaddexp.reduce(g + np.outer(energy, 1 - 1 / heat), axis=1)
        return Umbrella(self.variable, Spline((axis,), B - B.max()), kT * float(heat[-1]))

    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: np.ndarray
    ) -> tuple[Umbrella, bool]:
        kT = window.settings.kT
        if math.isnan(self._origin):
            self._origin = float(np.median(s)) / kT
            self._spread = float(
                np.clip(np.median(s.std(axis=1)) / kT, 1, window.z.shape[2] ** 0.5)
            )
            self._goal = min(2 * self._goal, self._limit) if self._spread < _FEW else self._goal
            self._goal = max(self._goal, self._least / kT)
        energy = late(s)[:, 0] / kT - self._origin
        self._lowest = min(self._lowest, energy.min())
        settled = self._climb(energy, late(window.log_weights)[:, 0])
        if settled and mixing.trapped and self._goal < self._limit:
            if has_relaxed(s, TRAPPED_TIMES).all():  # The ladder is climbed, but to no avail.
                self._goal, settled = 2 * self._goal, False
        return self._umbrella(energy.max(), kT), settled
