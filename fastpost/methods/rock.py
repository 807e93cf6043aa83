"""PSK-ROCK (Abdulle, Almuslimani and Vilmart, 2018), and its Chebyshev coefficients."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..support import checks
from .base import Linear, Method, StiffModes, Traits

MAX_STAGES = 10_000
_MARGIN = 1.5  # Chosen stages stay stable if the curvature is this many times what was expected.


@dataclass(frozen=True)
class PSKRock(Method):
    """The explicit, stabilised method of order two of Abdulle, Almuslimani and Vilmart (2018).

    A step takes `stages` + 2 gradients and no Hessian, and is stable for hλ up to about
    (2 − 4 damping / 3) stages².

    Args:
        stages: From 1 to 10,000. By default each run chooses them from a short pilot, and the
            result's `method` records them.
        damping: From 0 to 1. More of it damps stiff modes faster, and lowers the stable hλ.
    """

    stages: int | None = None
    damping: float = 0.05

    def __post_init__(self) -> None:
        if self.stages is not None:
            object.__setattr__(self, "stages", checks.whole("stages", self.stages, 1, MAX_STAGES))
        object.__setattr__(self, "damping", checks.real("damping", self.damping, least=0))
        if self.damping > 1:
            raise ValueError(f"damping={self.damping:g} will not do; give a number from 0 to 1")

    def _linear(self, z: Any) -> Linear:
        c, _, kappa, mu, nu, _ = coefficients(self)
        # Stage i is (1 + z p[i]) X + q[i] Q.
        p, q = [0 * z, mu[0] + 0 * z], [0 * z, kappa + mu[0] * nu[0] * z]
        for mu_i, nu_i in zip(mu[1:], nu[1:], strict=True):
            p = [p[1], mu_i * (1 + z * p[1]) + nu_i * p[1] + (1 - nu_i) * p[0]]
            q = [q[1], (mu_i * z + nu_i) * q[1] + (1 - nu_i) * q[0]]
        R = 2 * q[1] * q[1] / (p[1] * (2 + z * p[1]))
        return Linear(1 + z * p[1], q[1], R, 1 + 0 * z, c * c + 0 * z)

    def _traits(self) -> Traits:
        """Up to hλ = 40, the error in stiff modes still falls with h. 1e6 takes some 700 stages."""
        return Traits(
            order=2,
            stability_limit=coefficients(self).stability_limit if self.stages else math.inf,
            stiff_modes=StiffModes.INFLATED,
            accuracy_limit=40.0,
            quadratic_limit=1e6,
            stages=self.stages,
            needs_stages=self.stages is None,
        )

    def _stabilised(self, stiffness: float) -> Method:
        return replace(self, stages=min(stages_for(self, stiffness), MAX_STAGES))


def stages_for(method: PSKRock, stiffness: float) -> int:
    """The fewest stages, and at least two, that are stable at hλ = `stiffness`, with a margin."""
    limit = coefficients(PSKRock(64, method.damping)).stability_limit / 64**2
    return max(2, math.ceil(math.sqrt(max(_MARGIN * stiffness, 0) / limit)))


class Coefficients(NamedTuple):
    """`mu` and `nu` start at stage 1."""

    c: float
    alpha: float
    kappa: float
    mu: tuple[float, ...]
    nu: tuple[float, ...]
    stability_limit: float


@functools.lru_cache(maxsize=256)
def coefficients(method: PSKRock) -> Coefficients:
    s = method.stages or 2
    w0 = 1 + method.damping / s**2
    T, dT, ddT = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(2, s + 1):
        ddT.append(4 * dT[-1] + 2 * w0 * ddT[-1] - ddT[-2])
        dT.append(2 * T[-1] + 2 * w0 * dT[-1] - dT[-2])
        T.append(2 * w0 * T[-1] - T[-2])
    w1 = T[s] / dT[s]
    kappa = s * w1 / w0
    mu = [w1 / w0, *(2 * w1 * T[i - 1] / T[i] for i in range(2, s + 1))]
    nu = [s * w1 / 2, *(2 * w0 * T[i - 1] / T[i] for i in range(2, s + 1))]
    k, r = [0.0, kappa], [0.0, mu[0] * nu[0] ** 2]
    for mu_i, nu_i in zip(mu[1:], nu[1:], strict=True):
        r.append(nu_i * r[-1] + (1 - nu_i) * r[-2] + mu_i * k[-1] ** 2)
        k.append(nu_i * k[-1] + (1 - nu_i) * k[-2])
    c2 = -0.25 + w1 / 2 + w1 * ddT[s] / dT[s] - w1**2 * ddT[s] / (4 * T[s])
    alpha = 2 * (c2 + w1**2 * ddT[s] / (2 * T[s]) - r[s]) / (s * w0 * w1)
    return Coefficients(math.sqrt(c2), alpha, kappa, tuple(mu), tuple(nu), (1 + w0) / w1)
