"""`post-thermal`. kernels/thermal.py has its formulas."""

import math
from dataclasses import dataclass
from typing import Any

from .base import Linear, Method, linear_form
from .theta import POST_IMPLICIT


@dataclass(frozen=True)
class PostThermal(Method):
    """`post-implicit`, with the variance and the entropic force of stiff modes put back."""

    @property
    def implicit(self) -> bool:
        return True

    def _linear(self, z: Any) -> Linear:
        base, bw = linear_form(POST_IMPLICIT, z), -POST_IMPLICIT.b * z
        kept = bw / (1 + bw)
        return base._replace(D2=base.D2 + kept * kept / (4 - 2 * z))

    def _stability_limit(self) -> float:
        return math.inf
