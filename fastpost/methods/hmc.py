"""`HMC` and "mala". kernels/hmc.py has their step."""

import math
from dataclasses import dataclass
from typing import Any

from ..support import checks
from .base import Linear, Method, Traits

MAX_LEAPFROGS = 2**16  # Ctrl-C has to wait for the end of a step.


@dataclass(frozen=True)
class HMC(Method):
    """Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth, 1987). Its draws have no bias.

    A step renews the velocity, takes leapfrog steps of length √(2h), and accepts or rejects them
    together by Metropolis's rule. A larger h gives more rejections, and none is accepted from
    about hλ = 2 on. It needs V's energy, and a kT above 0.

    Args:
        leapfrogs: Their mean number in a step. It varies from step to step, by up to half, so that
            no period of V can bring every step back to its start. With 1 it is "mala", the
            Metropolis-adjusted Langevin algorithm.
        persistence: The share of the velocity that a step keeps (Horowitz, 1991), from 0 to just
            below 1. A rejection reverses the velocity.
    """

    leapfrogs: int = 8
    persistence: float = 0.0

    def __post_init__(self) -> None:
        leapfrogs = checks.whole("leapfrogs", self.leapfrogs, 1, MAX_LEAPFROGS)
        object.__setattr__(self, "leapfrogs", leapfrogs)
        object.__setattr__(self, "persistence", checks.real("persistence", self.persistence))
        if not 0 <= self.persistence < 1:
            raise checks.refusal("persistence", self.persistence, "give 0 or more, and below 1")

    def _linear(self, z: Any) -> Linear:
        raise ValueError(
            f"{self} has no linear theory, since it rejects steps. It has no bias either; give a "
            "method that has one"
        )

    def _cost(self, dim: int) -> float:
        """The energy costs about as much as a gradient."""
        return self.leapfrogs + 1.0

    def _traits(self) -> Traits:
        return Traits(
            math.inf, stability_limit=2.0, persistence=self.persistence, has_gradient=True,
            leapfrogs=self.leapfrogs,
        )  # fmt: skip
