"""`post-midpoint` and `pvd-2`, which allow the noise to vary. Each has its step in kernels/."""

from dataclasses import dataclass
from typing import Any

from .base import Linear, Method, Traits, linear_form
from .theta import Theta


@dataclass(frozen=True)
class PostMidpoint(Method):
    """Noise, and then the midpoint rule, whose inner stage is the postprocessed point."""

    def _linear(self, z: Any) -> Linear:
        A, C = 1 + z + z * z / 2, 1 + z / 2
        return Linear(A, A, A * A / (C * (1 + z / 2 + z * z / 4)), C, C * C)

    def _traits(self) -> Traits:
        return Traits(order=2, stability_limit=2.0)

    def _cost(self, dim: int) -> float:
        return 2.0


@dataclass(frozen=True)
class PVD2(Method):
    """The method of Bronasco, Leimkuhler, Phillips and Vilmart (2025), for a mobility that varies.

    With a constant one it is "leimkuhler-matthews".
    """

    def _linear(self, z: Any) -> Linear:
        return linear_form(Theta(0, a=0.5, c=0.5), z)

    def _traits(self) -> Traits:
        return Traits(order=2, stability_limit=2.0)
