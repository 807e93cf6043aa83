"""The coefficients of PSK-ROCK (Abdulle, Almuslimani and Vilmart, 2018)."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple


class Coefficients(NamedTuple):
    """`mu` and `nu` start at stage 1."""

    c: float
    alpha: float
    kappa: float
    mu: tuple[float, ...]
    nu: tuple[float, ...]
    reach: float  # The step is stable for hλ up to this.


@functools.lru_cache(maxsize=256)
def coefficients(s: int, damping: float) -> Coefficients:
    w0 = 1 + damping / s**2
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
