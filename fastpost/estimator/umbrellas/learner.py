"""What the two ways of learning an umbrella share. Each window gives a new learner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...model.transforms.umbrella import Umbrella
from ...model.variable import Variable
from ...support import checks
from ..mixing import Mixing
from ..request import GiveUp
from ..window import Observed, Window

_DRAWS = 256  # A window keeps this many draws of each trajectory, for a variable of one component.
_ALIKE = 3  # Until the umbrella has settled, the window's length doubles after every 3 windows.


def draws_for(components: int) -> int:
    """The draws of each trajectory that a window needs, to fill the cells of a landscape."""
    return _DRAWS * components**2


def late(values: np.ndarray) -> np.ndarray:
    """A row for each draw after the first quarter, which still follows the umbrella before."""
    return values[:, values.shape[1] // 4 :].reshape(-1, values.shape[2])


@dataclass(frozen=True, eq=False)
class Learner(ABC):
    """It is shown each window, and gives the umbrella of the next.

    Attributes:
        variable: The collective variable of the umbrella.
        rounds: The number of windows that it has learned from.
        settled: Whether the last window's own umbrella was nearly as good as the next.
        growth: Until it is, the factor by which the next window is longer.
        lost_a_well: Whether the umbrella seems to keep trajectories out of the deepest well.
    """

    variable: Variable
    rounds: int = 0
    settled: bool = False
    growth: int = 1
    lost_a_well: bool = False

    def learn(
        self, window: Window, mixing: Mixing, observed: Observed
    ) -> tuple[Learner, Umbrella | None]:
        """There is no umbrella if the window was too short to learn from."""
        s = window.of_user(self.variable.function(window.problem.given))
        for m, n, _ in np.argwhere(~np.isfinite(s))[:1]:
            x = checks.shown(window.problem.to_user(window.z[m, n]))
            raise GiveUp(
                f"the umbrella's variable is not finite at x={x}; make it finite wherever a "
                "trajectory can go"
            )
        learner, umbrella = self._next(window, s, mixing, observed)
        if umbrella is None:
            return replace(self, growth=2), None
        rounds = self.rounds + 1
        growth = 1 if rounds % _ALIKE else 2
        return replace(learner, rounds=rounds, growth=growth), umbrella

    @abstractmethod
    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: Observed
    ) -> tuple[Learner, Umbrella | None]:
        """From the variable's values s. It says whether the new learner is `settled`."""
