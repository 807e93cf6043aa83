"""PSK-ROCK (Abdulle, Almuslimani and Vilmart, 2018): explicit, stabilised, and of order two.

    K_0 = X
    K_1 = X + μ₁h f(X + ν₁Q) + κ₁Q + αh [f(X + ν₁Q) − 2f(X) + f(X − ν₁Q)]
    K_i = μ_i h f(K_{i−1}) + ν_i K_{i−1} + (1 − ν_i) K_{i−2}
    X'  = K_s,   X̄ = X + cQ

It costs s + 2 gradients, with s about √(hλ/2). It needs no Hessian, and no room for one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.memory import doubles_at
from ...compiler.simd.scratch import empty_like
from ...methods.rock import PSKRock, coefficients
from .recipe import Inputs, Recipe


@dataclass
class Coefficients:
    h: float
    c: float
    alpha: float
    kappa: float
    stages: int
    mu: np.ndarray  # mu[0] and nu[0] are those of stage 1.
    nu: np.ndarray


def rock() -> Any:
    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        h, c, alpha, kappa, mu, nu = m.h, m.c, m.alpha, m.kappa, doubles_at(m.mu), doubles_at(m.nu)
        x, q = state[0], inputs.q
        older, g, ahead, behind = empty_like(x), empty_like(x), empty_like(x), empty_like(x)
        new[:] = x + nu[0] * q
        V.gradient(new, ahead)
        new[:] = x - nu[0] * q
        V.gradient(new, behind)
        V.gradient(x, g)
        g[:] = ahead - 2.0 * g + behind
        new[:] = x + kappa * q - mu[0] * h * ahead - alpha * h * g
        older[:] = x
        for i in range(1, m.stages):
            V.gradient(new, g)
            g[:] = (1.0 - nu[i]) * older + nu[i] * new - mu[i] * h * g
            older[:] = new
            new[:] = g
        if inputs.observed:
            bar[:] = x + c * q

    return step


def recipe(method: PSKRock, h: float) -> Recipe:
    c, alpha, kappa, mu, nu, _ = coefficients(method)
    return Recipe(rock, (), Coefficients(h, c, alpha, kappa, len(mu), np.array(mu), np.array(nu)))
