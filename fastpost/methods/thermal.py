"""`post-thermal`. kernels/thermal.py has its formulas."""

import math
from dataclasses import dataclass
from typing import Any

from .base import STIFF_STEP_COST, Linear, Method, StiffModes, Traits, linear_form
from .theta import POST_IMPLICIT

_MAX_DIM = 256  # With more coordinates, its matrices must be sparse.
_SPARSE_COST = 4  # A step then costs about as much as so many of `post-implicit`.


@dataclass(frozen=True)
class PostThermal(Method):
    """`post-implicit`, with the variance and the entropic force of stiff modes put back."""

    def _linear(self, z: Any) -> Linear:
        base, bw = linear_form(POST_IMPLICIT, z), -POST_IMPLICIT.b * z
        kept = bw / (1 + bw)
        return base._replace(D2=base.D2 + kept * kept / (4 - 2 * z))

    def _traits(self) -> Traits:
        return Traits(
            order=2, stability_limit=math.inf, stiff_modes=StiffModes.RESTORED,
            accuracy_limit=math.inf, quadratic_limit=math.inf, theta=1.0, max_dim=_MAX_DIM,
        )  # fmt: skip

    def _cost(self, dim: int) -> float:
        """Beyond four coordinates, its dense matrices cost more than its evaluations of V."""
        if dim > _MAX_DIM:
            return STIFF_STEP_COST * _SPARSE_COST
        return STIFF_STEP_COST * max(1.0, dim / 4) ** 3
