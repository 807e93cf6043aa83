"""What the two ways of learning an umbrella share. A tuner shows each window to its learner."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..model.transforms.umbrella import Umbrella
from ..model.variable import Variable
from ..support import checks
from .choices import Choices
from .mixing import Mixing
from .pilots import GiveUp
from .window import Window

_DRAWS = 256  # Of each trajectory, for one component.
_UNSETTLED = 4  # One part in so many of a window still follows the umbrella before.
_ROUNDS = 96  # After so many, the umbrella counts as learned. Its weights are right all the same.
_AFTER_ROUNDS = 0.5  # Of the usual wait for mixing. The rounds have made the rest.
_ALIKE = 3  # Rounds of one length, while the umbrella still changes much.


def draws_for(components: int) -> int:
    """Of each trajectory in a window, to fill the cells of a landscape."""
    return _DRAWS * components**2


def late(values: np.ndarray) -> np.ndarray:
    """From [trajectory, draw, value], to a row for each draw that has forgotten the start."""
    return values[:, values.shape[1] // _UNSETTLED :].reshape(-1, values.shape[2])


class Learner(ABC):
    """It is shown each window, and gives the umbrella of the next.

    Attributes:
        settled: For how many windows in a row their own umbrella has been nearly as good.
        growth: Until it is, the factor by which the next window is longer.
        plain_h: The step size without an umbrella.
    """

    def __init__(self, variable: Variable) -> None:
        self.variable, self.draws = variable, draws_for(len(variable.parts))
        self.settled, self.growth, self.plain_h, self._rounds = 0, 1, math.inf, 0

    def learn(self, window: Window, mixing: Mixing, observed: np.ndarray) -> Umbrella | None:
        """The next umbrella, or None if the window was too short. `observed` are values of φ."""
        s = window.of_user(self.variable.function(window.problem.given))
        for m, n, _ in np.argwhere(~np.isfinite(s))[:1]:
            x = checks.shown(window.problem.to_user(window.z[m, n]))
            raise GiveUp(
                f"the umbrella's variable is not finite at x={x}; make it finite wherever a "
                "trajectory can go"
            )
        if (found := self._next(window, s, mixing, observed)) is None:
            self.growth = 2
            return None
        self._rounds += 1
        self.settled = self.settled + 1 if found[1] or self._rounds > _ROUNDS else 0
        self.growth = 1 if self._rounds % _ALIKE else 2
        return found[0]

    def is_done(self, mixing: Mixing, choices: Choices) -> bool:
        """A stiff method's h is chosen anew for the settled umbrella, so it needs a window more."""
        return self.settled > (not choices.is_plain) and mixing.enough(_AFTER_ROUNDS)

    @abstractmethod
    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: np.ndarray
    ) -> tuple[Umbrella, bool] | None:
        """The next umbrella, and whether the window's own is nearly as good."""
