"""Methods on the test problem V = γx²/2, as functions of z = −γh (Vilmart, 2014)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..methods.base import Linear, Method, decay, linear_form, stabilised, traits
from ..methods.corrected import LinearCorrected, polynomial
from ..methods.midpoint import PostMidpoint
from ..methods.names import resolve
from ..methods.scheme import Scheme, noise_weight
from ..methods.series import Z
from ..support import checks


def _at(method: Method, z: ArrayLike) -> Linear:
    z = np.asarray(z) if np.iscomplexobj(z) else checks.real_array("z", z)
    with np.errstate(all="ignore"):
        if not traits(method).needs_stages:
            return Linear(*(np.asarray(value)[()] for value in linear_form(method, z)))
        stiffness = np.nan_to_num(abs(z)).clip(0, 1e9)
        methods = np.vectorize(lambda one: stabilised(method, one), otypes=[object])(stiffness)
        values = np.zeros((len(Linear._fields), *z.shape), z.dtype)
        for one in set(methods.flat):
            chosen = np.asarray(methods == one)
            values[:, chosen] = linear_form(one, z[chosen])
        return Linear(*values)


def variance_ratio(method: str | Method, z: ArrayLike) -> Any:
    """The variance that a method samples in a harmonic well, over the exact one.

    It is R C² − 2zD², in the terms of `linear`, or inf where the method is unstable.

    Args:
        method: A method, or its name. "psk-rock" takes, at each z, the stages that a run would.
        z: −γh, for V = γx²/2 and the step size h. A number or an array.
    """
    z = checks.real_array("z", z)
    A, _, R, C, D2 = _at(resolve(method), z)
    with np.errstate(all="ignore"):
        # A rounds to ±1 for tiny or huge z, where the sign of R still tells the sides apart.
        stable = (abs(A) <= 1) & (z <= 0) & (R >= 0) & np.isfinite(R)
        return np.where(stable, R * C * C - 2 * z * D2, np.where(np.isnan(z), np.nan, np.inf))[()]


@dataclass(frozen=True)
class LinearAnalysis:
    """What `linear` returns: a method on V = γx²/2, as functions of z = −γh.

    With the noise Q = σ√h ξ, the step is X' = A(z) X + B(z) Q, and the postprocessor is
    X̄ = C(z) X + D(z) Q. For `BAOAB`, Q stands for 2w. In equilibrium that has the same variance
    and is independent of X, but it remembers earlier steps, which `decay` shows.

    Attributes:
        method: The method.
    """

    method: Method

    def A(self, z: ArrayLike) -> Any:
        """The weight of X in the step.

        Args:
            z: −γh, as a number or an array.
        """
        return _at(self.method, z).A

    def B(self, z: ArrayLike) -> Any:
        """The weight of the noise in the step.

        Args:
            z: −γh, as a number or an array.
        """
        return _at(self.method, z).B

    def C(self, z: ArrayLike) -> Any:
        """The weight of X in the postprocessor.

        Args:
            z: −γh, as a number or an array.
        """
        return _at(self.method, z).C

    def D(self, z: ArrayLike) -> Any:
        """The weight of the noise in the postprocessor. Two noises count as one, of their variance.

        Args:
            z: −γh, as a number or an array.
        """
        method: Any = self.method
        if isinstance(method, Scheme):
            return noise_weight(method, np.asarray(z))
        if isinstance(method, PostMidpoint):
            return self.C(z)
        if not hasattr(method, "theta"):
            return np.sqrt(_at(method, z).D2)
        z = np.asarray(z)
        return (
            method.c / (1 - method.b * method.theta * z) / (1 - method.jacobian * method.theta * z)
        )

    def R(self, z: ArrayLike) -> Any:
        """−2zB² / (1 − A²): the variance ratio of the step alone, without its postprocessor.

        Args:
            z: −γh, as a number or an array.
        """
        return _at(self.method, z).R

    def decay(self, z: ArrayLike) -> Any:
        """The factor by which a step shrinks the memory of the start: |A|, but for `BAOAB`.

        Args:
            z: −γh, as a number or an array.
        """
        if traits(self.method).needs_stages:
            return abs(self.A(z))
        return np.asarray(decay(self.method, np.asarray(z)))[()]

    @property
    def order(self) -> float:
        """The order for the invariant measure: an integer, or inf if the method is exact."""
        _, _, R, C, D2 = linear_form(self.method, Z)
        step, noise = (R * C * C - 1).terms, (2 * Z * D2).terms
        wrong = abs(step - noise) > 1e-11 * (
            abs(R.terms) + abs(step) + abs(noise) + 1e-3 * (R.terms == 0)
        )
        wrong &= abs(step - noise) > 1e-15
        return int(wrong.argmax()) if wrong.any() else math.inf

    @property
    def a_stable(self) -> bool:
        """Whether it is stable for every z < 0."""
        return self.method.implicit and bool(abs(self.A(-1e9)) <= 1)

    @property
    def l_stable(self) -> bool:
        """Whether, besides, X̄ goes to 0 in one step as z → −∞, noise and all."""
        if not self.a_stable:
            return False
        A, B, _, C, D2 = _at(self.method, -1e12)
        return bool(max(abs(A), abs(A * C), abs(B * C), D2**0.5) < 1e-5)


def linear(method: str | Method) -> LinearAnalysis:
    """Analyse a method on the harmonic well V = γx²/2.

    Args:
        method: A method, or its name.

    Returns:
        The functions `A`, `B`, `C`, `D`, `R` and `decay` of z = −γh, and `order`, `a_stable` and
            `l_stable`.
    """
    return LinearAnalysis(resolve(method))


def order_conditions(theta: float, a: float, b: float, c: float) -> tuple[float, float]:
    """Two residuals, which are both zero if `Theta(theta, a, b, c)` has order two.

    Args:
        theta: From 0, which is explicit, to 1, which is fully implicit.
        a: The share of the noise that is added where the force is evaluated.
        b: The weight of the force in the postprocessor.
        c: The weight of the noise in the postprocessor.
    """
    return a * a + 2 * theta * a + b - c * c, a + b - c * c - 0.25 + theta / 2


def linear_postprocessor(method: str | Method, order: int) -> np.ndarray:
    """The polynomial postprocessor C(z) that gives a step any order, for quadratic V.

    `LinearCorrected(method, order)` runs it.

    Args:
        method: A member of the θ family, or its name.
        order: From 1 to 20.

    Returns:
        The polynomial's coefficients, lowest first.
    """
    return np.array(polynomial(LinearCorrected(method, order)))
