"""Postprocessors of any order for quadratic V."""

from dataclasses import dataclass, replace
from typing import Any

from ..support import checks
from .base import Linear, Method, Traits, as_built_in, linear_form, traits
from .names import name_or_method, resolve
from .series import TERMS, Z
from .theta import Theta

MAX_ORDER = TERMS - 4


@dataclass(frozen=True)
class LinearCorrected(Method):
    """A θ method's step, with the polynomial postprocessor that has this order for quadratic V.

    The postprocessor is X̄ = C(−hH) X about the minimum, and takes `order` − 1 gradients.

    Args:
        method: A member of the θ family, or its name. Only its step is used.
        order: From 1 to 20.
    """

    method: Any
    order: int

    def __post_init__(self) -> None:
        method = resolve(self.method)
        object.__setattr__(self, "method", as_built_in(method) or method)
        object.__setattr__(self, "order", checks.whole("order", self.order, 1, MAX_ORDER))
        if not isinstance(self.method, Theta):
            raise ValueError(f"method={self.method} will not do; give a member of the θ family")

    def _linear(self, z: Any) -> Linear:
        C = 0 * z
        for coefficient in reversed(polynomial(self)):
            C = C * z + coefficient
        return linear_form(self.method, z)._replace(C=C, D2=0 * z)

    def _traits(self) -> Traits:
        return replace(traits(self.method), order=1, has_gradient=False, needs_quadratic=True)

    def __repr__(self) -> str:
        return f"LinearCorrected({name_or_method(self.method)!r}, {self.order})"


def polynomial(corrected: LinearCorrected) -> tuple[float, ...]:
    """The coefficients of C(z), lowest first."""
    return tuple(map(float, (linear_form(corrected.method, Z).R ** -0.5).terms[: corrected.order]))
