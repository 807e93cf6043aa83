"""What one run has been told to do, once runs/keywords.py has checked it."""

import enum
import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...methods.base import Method
from ...model.potential import Potential
from ...model.transforms.control import Variates
from ...model.transforms.problem import Problem
from ...support.seeds import Seed


class Kept(enum.Enum):
    """What a run can keep of its checkpoint. It is less than all only for a tuned run of 0.2.0."""

    ALL = "all that it holds"
    PATH = "the trajectories and their plain sums, but no control variates"
    SUMS = "the plain or weighted sums, while the trajectories start afresh"
    NOTHING = "nothing, and the file is set aside"


@dataclass(frozen=True, eq=False)
class Settings:
    """`V` and `x0` are in free coordinates, and `problem` leads back to the user's.

    Attributes:
        T: The length of the run, if it was given as a time. `burn_in` is as it was given too.
        given_to_tuner: If x0 is that of a tuning, the names of the keywords that it did not choose.
        trusted_steps: If h is a tuning's, the steps beyond which its bias may matter, in all.
        counting_h: If it goes on from a tuned run of 0.2.0, that run's h, which turns T into steps.
    """

    problem: Problem
    method: Method
    x0: np.ndarray  # One row, or one for each trajectory.
    given_x0: np.ndarray
    h: float
    steps: int
    burn_steps: int
    trajectories: int
    kT: float
    sigma: float
    noise: str  # Its precision.
    seed: Seed
    seed_drawn: bool
    threads: int | None
    reject: bool
    radius: float | None
    progress: bool | None
    checkpoint: Path | None
    executor: Any
    control: Variates | None
    T: float | None = None
    burn_in: float = 0.0
    given_to_tuner: frozenset[str] | None = None
    trusted_steps: float = math.inf
    counting_h: float | None = None
    kept: Kept = Kept.ALL

    @property
    def V(self) -> Potential:
        return self.problem.V

    @functools.cached_property
    def start_key(self) -> int:
        """Tells the first row of x0 from others, for remembering what was found there."""
        return hash(self.x0[0].tobytes())

    @functools.cached_property
    def far(self) -> float:
        """A distance far beyond where the start and the noise could take a trajectory."""
        diffusion = self.sigma * math.sqrt(self.h * (self.burn_steps + self.steps))
        return 1e3 * (float(abs(self.x0).max()) + diffusion)

    @functools.cached_property
    def length(self) -> float:
        """A length typical of one step, in the problem's own units."""
        return self.sigma * math.sqrt(self.h) or float(abs(self.x0).max()) or 1.0
