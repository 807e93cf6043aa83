"""The postprocessed θ family, and the coefficients of the paper's members."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..support import checks
from .base import RESOLVED, Linear, Method, StiffModes, Traits


@dataclass(frozen=True)
class Theta(Method):
    """A member of the postprocessed θ family (Vilmart, 2014).

    With the force f = −∇V and the noise Q = σ√h ξ, the step X' and the postprocessor X̄ are

        X' = X + h(1−θ) f(X + aQ) + hθ f(X' + aQ) + Q
        X̄  = X + bh[(1−θ) f(X) + θ f(X̄)] + cQ

    Args:
        theta: From 0, which is explicit, to 1, which is fully implicit.
        a: The share of the noise that is added where the force is evaluated.
        b: The weight of the force in the postprocessor.
        c: The weight of the noise in the postprocessor.
        jacobian: Use cJ⁻¹Q for cQ, where J = I + hθH is the matrix of the last implicit solve.
        fresh_noise: Give the postprocessor a noise of its own.
    """

    theta: float
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    _: KW_ONLY
    jacobian: bool = False
    fresh_noise: bool = False

    def __post_init__(self) -> None:
        for name in ("theta", "a", "b", "c"):
            object.__setattr__(self, name, checks.real(name, getattr(self, name)))
        for name in ("jacobian", "fresh_noise"):
            object.__setattr__(self, name, checks.flag(name, getattr(self, name)))
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta={self.theta:g} will not do; give a number from 0 to 1")
        if self.jacobian and self.theta == 0:
            raise ValueError("jacobian=True needs an implicit step; give a theta above 0")

    def _linear(self, z: Any) -> Linear:
        theta, a, b = self.theta, self.a, self.b
        J, K = 1 - theta * z, 1 - b * theta * z
        D = self.c / (K * J if self.jacobian else K)
        R = (1 + a * z) * (1 + a * z) / (1 + (0.5 - theta) * z)
        return Linear(
            (1 + (1 - theta) * z) / J, (1 + a * z) / J, R, (1 + b * (1 - theta) * z) / K, D * D
        )

    def _traits(self) -> Traits:
        theta, a, b, c = self.theta, self.a, self.b, self.c
        offset = 0.25 - theta / 2
        conditions = c * c + offset - a - b, a * a + (2 * theta - 1) * a + offset
        return Traits(
            order=2 if max(map(abs, conditions)) < 1e-9 else 1,
            stability_limit=2 / (1 - 2 * theta) if theta < 0.5 else math.inf,
            stiff_modes=StiffModes.FROZEN if theta else StiffModes.UNSTABLE,
            quadratic_limit=math.inf if theta == 0.5 else RESOLVED,
            has_gradient=theta == b == 0 and a == c and not self.fresh_noise,
            theta=theta,
            # Each nearly singular step gives cJ⁻¹Q an outlier.
            singular_share=0.0 if self.jacobian else Traits.singular_share,
        )

    @classmethod
    def order_two(cls, theta: float, c: float, root: int = +1) -> "Theta":
        """The member of the family that has order two, with this θ and c.

        Args:
            theta: 0, or from 1/2 to 1. Other values have no method of order two.
            c: The weight of the noise in the postprocessor.
            root: +1 or −1. It chooses between the two values of a that give order two.
        """
        theta, c = checks.real("theta", theta), checks.real("c", c)
        if root not in (1, -1):
            raise checks.refusal("root", root, "give +1 or -1")
        # The two conditions differ by a² + (2θ − 1)a + 1/4 − θ/2 = 0.
        if 0 < theta < 0.5:
            raise ValueError(f"theta={theta:g} has no method of order two; give 0, or 1/2 to 1")
        a = 0.5 - theta + root * math.sqrt(max(0.0, theta * (theta - 0.5)))
        b = c * c + 0.25 - theta / 2 - a
        return cls(theta, a, b if abs(b) > 1e-15 else 0.0, c)


_ROOT2 = math.sqrt(2)
POST_NOISE = Theta(1, a=(_ROOT2 - 1) / 2, c=math.sqrt(2 * _ROOT2 - 1) / 2)
POST_IMPLICIT = Theta(1, a=POST_NOISE.a, b=_ROOT2 / 2, c=math.sqrt(4 * _ROOT2 - 1) / 2)
