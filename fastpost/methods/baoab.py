"""`baoab`. kernels/baoab.py has its step."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks
from .base import Linear, Method, Traits


@dataclass(frozen=True)
class BAOAB(Method):
    """Langevin dynamics with inertia (Leimkuhler and Matthews, 2013), for one gradient a step.

    With the force f = −∇V, the noise Q = σ√h ξ, the persistence c, and u = 0 at the start:

        w  = cu + ½√(1 − c²) Q
        X̄  = X + w
        u' = w + h f(X̄)
        X' = X̄ + u'

    It is stable for hλ < 2, and exact for quadratic V. A slow mode of curvature λ relaxes in about
    1/√(hλ) steps in place of 1/(hλ), if 1 − c is near √(2hλ). Its bias falls only like h until h is
    well below (1 − c)². In molecular dynamics, with unit masses, its time step is √(2h) and its
    friction is −ln(c)/√(2h).

    Args:
        persistence: The share c of the velocity that a step keeps, from 0 to just below 1. With 0
            it is "leimkuhler-matthews".
    """

    persistence: float = 0.9

    def __post_init__(self) -> None:
        object.__setattr__(self, "persistence", checks.real("persistence", self.persistence))
        if not 0 <= self.persistence < 1:
            raise checks.refusal("persistence", self.persistence, "give 0 or more, and below 1")

    def _linear(self, z: Any) -> Linear:
        """2w stands for Q. In equilibrium it has Q's variance, and is independent of X."""
        return Linear(1 + z, 1 + z / 2, 1 + z / 2, 1 + 0 * z, 0.25 + 0 * z)

    def _decay(self, z: Any) -> Any:
        """The step's matrix on (X, u) has the trace (1 + c)(1 + z) and the determinant c."""
        half = (1 + self.persistence) * (1 + z) / 2
        root = np.sqrt(half * half - self.persistence + 0j)
        return np.maximum(abs(half + root), abs(half - root))

    def _traits(self) -> Traits:
        order = 1 if self.persistence else 2
        return Traits(order, stability_limit=2.0, persistence=self.persistence, has_gradient=True)

    def _rescaled(self, ratio: float) -> Method:
        return with_persistence(self.persistence ** math.sqrt(ratio)) if self.persistence else self


def with_persistence(c: float) -> BAOAB:
    """1 − c is rounded to four digits, which is readable and still keeps coupled runs together."""
    c = min(c, 1 - 1e-12)
    return BAOAB(round(c, 3 - math.floor(math.log10(1 - c))))
