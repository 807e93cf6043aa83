"""Learns the umbrella on V that gives a mixture of temperatures (Gao, 2008):

    V + B = −kT log Σ_k exp(g_k − V/kT_k)

The rungs kT_k rise geometrically from kT, and g_k makes each as likely as any other. B is then
tabulated as a spline, so the number of rungs costs a step nothing.

The lowest rungs are left out as far as weights can stand in for them, which in few dimensions is
far. That softens the wells, so steps are longer, and their bias smaller.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.transforms.spline import Axis, Spline
from ...model.transforms.umbrella import Umbrella
from ...support.integers import arange
from ..mixing import TRAPPED_TIMES, Mixing, has_relaxed
from ..window import Observed, Window
from .learner import Learner, late

# The top rung starts at the first multiple of kT, and is raised at most to the second.
FIRST_HEAT, MOST_HEAT = 8.0, 1024.0
_FEW = 2.0  # If V/kT has a smaller sd, rungs are cheap, and the first ladder is twice as high.
_RUNGS = 1.5  # Each doubling of kT has this many rungs for each unit of the sd of V/kT.
_SUPPORT = 16.0  # A window says something of a rung if it has this many effective draws there.
# Cold rungs are left out while the lowest one kept, reweighted to kT, has this effective sample
# size (Kish) for each draw.
_EFFICIENCY = 0.1
_SETTLED = 1.0  # The ladder has settled once the corrections of g span less than this.
_TAIL = 40.0  # The spline reaches at least this many of the top kT above the highest energy seen.
_MOST_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Tempering(Learner):
    """Temperatures and energies are in units of kT, and energies are measured from `origin`.

    Attributes:
        goal: The temperature that the top rung must reach.
        most: That to which it may be raised, while trajectories stay trapped.
        g: The log weight of each rung so far.
        first: The lowest rung that is used.
        spread: The sd of the energy in a well.
        lowest: The least energy seen.
        deepest: The mean energy in the deepest well, before any heating.
    """

    goal: float = FIRST_HEAT
    most: float = MOST_HEAT
    g: np.ndarray = field(default_factory=lambda: np.zeros(1))
    first: int = 0
    origin: float = math.nan
    spread: float = math.nan
    lowest: float = math.inf
    deepest: float = math.nan

    def _temperatures(self, count: int) -> np.ndarray:
        """Those of the first rungs. Each is the same for any count, and a power of 2 is exact."""
        return 2.0 ** (arange(count) / math.ceil(_RUNGS * self.spread))

    def _begun(self, energy: np.ndarray, dim: int) -> Tempering:
        origin = float(np.median(energy))
        spread = float(np.clip(np.median(energy.std(axis=1)), 1, dim**0.5))
        goal = max(self.goal, min(2 * FIRST_HEAT, self.most)) if spread < _FEW else self.goal
        deepest = float(energy.mean(axis=1).min()) - origin
        return replace(self, origin=origin, spread=spread, goal=goal, deepest=deepest)

    def climbed(self, energy: np.ndarray, log_weights: np.ndarray) -> Tempering:
        """With g corrected, and with the further rungs that these draws say something of."""
        known = len(self.g)
        heat = self._temperatures(known + math.ceil(_RUNGS * self.spread))
        heat = heat[: 1 + np.count_nonzero(heat < self.goal)]
        logs = log_weights + np.outer(1 - 1 / heat, energy)
        w = np.exp(logs - logs.max(axis=1, keepdims=True))
        g = -logs.max(axis=1) - np.log(w.sum(axis=1))
        draws = w.sum(axis=1) ** 2 / (w * w).sum(axis=1)
        told = draws >= min(_SUPPORT, draws[:known].max())
        rungs = np.flatnonzero(told[:known])
        correction = np.interp(range(known), rungs, (g[:known] - self.g)[rungs])
        new = np.logical_and.accumulate(told[known - 1 :])[1:]
        corrected = np.append(self.g + correction, g[known:][new])
        # Kish's share is Z(kT)² / (Z(kT_k) Z(kT′)), where 1/kT′ = 2/kT − 1/kT_k.
        colder = np.logaddexp.reduce(log_weights - np.outer(1 - 1 / heat, energy), axis=1)
        worth = (g - 2 * g[0] - colder)[: len(corrected)] > math.log(_EFFICIENCY)
        first = max(0, np.logical_and.accumulate(worth).sum() - 1)
        complete = len(heat) == known and told.all() and abs(first - self.first) <= 1
        settled = bool(complete and np.ptp(correction) < _SETTLED)
        lowest = min(self.lowest, energy.min())
        return replace(self, g=corrected, first=first, lowest=lowest, settled=settled)

    def umbrella(self, highest: float, kT: float) -> Umbrella:
        heat, g = self._temperatures(len(self.g))[self.first :], self.g[self.first :]
        low, high = self.lowest - 2 * self.spread, highest + heat[-1] * (_TAIL + 8 * self.spread)
        spacing = max(self.spread / 2, (high - low) / _MOST_CELLS)
        axis = Axis(kT * (self.origin + low), kT * spacing, math.ceil((high - low) / spacing))
        energy = axis.centres / kT - self.origin
        B = -kT * np.logaddexp.reduce(g + np.outer(energy, 1 - 1 / heat), axis=1)
        return Umbrella(self.variable, Spline((axis,), B - B.max()), kT * float(heat[-1]))

    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: Observed
    ) -> tuple[Learner, Umbrella]:
        new = self if self.rounds else self._begun(s / window.kT, window.z.shape[2])
        energy = late(s)[:, 0] / window.kT - new.origin
        new = new.climbed(energy, late(observed.log_weights)[:, 0])
        if new.settled and mixing.trapped and new.goal < new.most:
            if has_relaxed(s, TRAPPED_TIMES).all():  # The ladder is climbed, but to no avail.
                new = replace(new, goal=2 * new.goal, settled=False)
        # Heat can drive trajectories out of a narrow well, which they then never find again.
        new = replace(new, lost_a_well=bool(s.min() / window.kT - new.origin > new.deepest))
        return new, new.umbrella(energy.max(), window.kT)
