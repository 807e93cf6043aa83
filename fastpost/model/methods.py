"""Methods as data: their names and coefficients. `fastpost.kernels` holds their steps."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any

from .. import checks


class Method:
    """A step and its postprocessor."""

    @property
    def implicit(self) -> bool:
        """Whether it solves equations, and so needs the Hessian."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """Its name in `METHODS`, or else its repr."""
        return next((name for name, method in METHODS.items() if method == self), repr(self))

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Theta(Method):
    """A member of the postprocessed θ family (Vilmart, 2014). With f = −∇V and Q = σ√h ξ:

        X' = X + h(1−θ) f(X + aQ) + hθ f(X' + aQ) + Q
        X̄  = X + bh[(1−θ) f(X) + θ f(X̄)] + cQ

    Args:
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
            object.__setattr__(self, name, bool(getattr(self, name)))
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta={self.theta:g} will not do; give a number from 0 to 1")
        if self.jacobian and self.theta == 0:
            raise ValueError("jacobian=True needs an implicit step; give a theta above 0")

    @property
    def implicit(self) -> bool:
        return self.theta > 0

    @classmethod
    def order_two(cls, theta: float, c: float, root: int = +1) -> Theta:
        """The method of order two with this θ and c. `root` chooses between the two values of a."""
        theta, c = checks.real("theta", theta), checks.real("c", c)
        if root not in (1, -1):
            raise ValueError(f"root={checks.shown(root)} will not do; give +1 or -1")
        # The two conditions differ by a² + (2θ − 1)a + 1/4 − θ/2 = 0.
        if 0 < theta < 0.5:
            raise ValueError(f"theta={theta:g} has no method of order two; give 0, or 1/2 to 1")
        a = 0.5 - theta + root * math.sqrt(max(0.0, theta * (theta - 0.5)))
        b = c * c + 0.25 - theta / 2 - a
        return cls(theta, a, b if abs(b) > 1e-15 else 0.0, c)


_ROOT2 = math.sqrt(2)
_A = (_ROOT2 - 1) / 2
_C = math.sqrt(2 * _ROOT2 - 1) / 2

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "euler": Theta(0),
        "leimkuhler-matthews": Theta(0, a=0.5, c=0.5),
        "post-drift": Theta(0, a=0.5, b=-0.25),
        "trapezoid": Theta(0.5),
        "implicit-euler": Theta(1),
        "post-noise": Theta(1, a=_A, c=_C),
        "post-jacobian": Theta(1, a=_A, c=_C, jacobian=True),
        "post-implicit": Theta(1, a=_A, b=_ROOT2 / 2, c=math.sqrt(4 * _ROOT2 - 1) / 2),
    }
)
DEFAULT = "leimkuhler-matthews"


def resolve(method: Any) -> Method:
    """A method from its name, in any letter case and with `_` or `-`, or from itself."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method={checks.shown(method)} will not do; give a name or an fp.Theta")
    name = method.strip().lower().replace("_", "-")
    if name not in METHODS:
        raise ValueError(
            f"method={checks.shown(method)} is unknown. {checks.nearest(name, METHODS)}"
        )
    return METHODS[name]
