"""What the two ways of learning an umbrella share. A tuner shows each window to its learner."""

from abc import ABC, abstractmethod

import numpy as np

from .. import checks
from ..model.variable import Variable
from ..transforms.umbrella import Umbrella
from .mixing import Mixing
from .pilots import GiveUp
from .window import Window

_DRAWS = 256  # Of each trajectory, for one component.
_UNSETTLED = 4  # One part in so many of a window still follows the umbrella before.
_ROUNDS = 96  # After so many, the umbrella counts as learned. Its weights are right all the same.
_ALIKE = 3  # Rounds of one length, while the umbrella still changes much.


def draws_for(components: int) -> int:
    """Of each trajectory in a window, to fill the cells of a landscape."""
    return _DRAWS * components**2


def late(values: np.ndarray) -> np.ndarray:
    """From [trajectory, draw, value], to a row for each draw that has forgotten the start."""
    return values[:, values.shape[1] // _UNSETTLED :].reshape(-1, values.shape[2])


class Learner(ABC):
    """`settled` says that the last window's umbrella will do. Else `growth` lengthens the next."""

    def __init__(self, variable: Variable) -> None:
        self.variable, self.draws = variable, draws_for(len(variable.parts))
        self.settled, self.growth, self._rounds = False, 1, 0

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
        self.settled = found[1] or self._rounds > _ROUNDS
        self.growth = 1 if self._rounds % _ALIKE else 2
        return found[0]

    @abstractmethod
    def _next(
        self, window: Window, s: np.ndarray, mixing: Mixing, observed: np.ndarray
    ) -> tuple[Umbrella, bool] | None:
        """The next umbrella, and whether the window's own is nearly as good."""
