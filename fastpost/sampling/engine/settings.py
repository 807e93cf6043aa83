"""What one run has been told to do, once runs/keywords.py has checked it."""

import enum
import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...methods.base import Method
from ...model.potential import Potential, remember
from ...model.sde.dynamics import Dynamics, variances_at
from ...model.transforms.control import Variates
from ...model.transforms.problem import Problem
from ...model.transforms.varying import VaryingMobility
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
        varying: A mobility that is a function of x. It changes no coordinate of the `problem`.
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
    varying: VaryingMobility | None = None

    @property
    def V(self) -> Potential:
        return self.problem.V

    @functools.cached_property
    def dynamics(self) -> Potential:
        """What the steps follow. It is V, unless the mobility varies."""
        return self.varying.dynamics(self.problem, self.kT) if self.varying else self.V

    @property
    def is_sde(self) -> bool:
        """Whether the user gave an SDE, which has no Gibbs density. Its σ is 1, and its kT ½."""
        return isinstance(self.problem.given, Dynamics)

    @property
    def has_diffusion(self) -> bool:
        """Whether the dynamics are any other than Brownian ones with constant noise."""
        return self.is_sde or self.varying is not None

    @property
    def takes_hessian(self) -> bool:
        return self.method.implicit and not self.is_sde

    @property
    def shown_kT(self) -> float:
        """As results give it."""
        return math.nan if self.is_sde else self.kT

    @functools.cached_property
    def noise_size(self) -> float:
        """σ, times the size of any diffusion at the start."""
        if not self.has_diffusion:
            return self.sigma
        V, x = self.dynamics, self.x0[0]
        variances = remember(V, "noise", self.start_key, lambda: variances_at(V, x))
        return self.sigma * math.sqrt(np.nan_to_num(variances, posinf=0.0).max())

    @functools.cached_property
    def start_key(self) -> int:
        """Tells the first row of x0 from others, for remembering what was found there."""
        return hash(self.x0[0].tobytes())

    @functools.cached_property
    def far(self) -> float:
        """A distance far beyond where the start and the noise could take a trajectory."""
        diffusion = self.noise_size * math.sqrt(self.h * (self.burn_steps + self.steps))
        return 1e3 * (float(abs(self.x0).max()) + diffusion)

    @functools.cached_property
    def length(self) -> float:
        """A length typical of one step, in the problem's own units."""
        return self.noise_size * math.sqrt(self.h) or float(abs(self.x0).max()) or 1.0
