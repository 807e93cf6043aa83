"""PSK-ROCK (Abdulle, Almuslimani and Vilmart, 2018): explicit, stabilised, and of order two.

    K_0 = X
    K_1 = X + μ₁h f(X + ν₁Q) + κ₁Q + αh [f(X + ν₁Q) − 2f(X) + f(X − ν₁Q)]
    K_i = μ_i h f(K_{i−1}) + ν_i K_{i−1} + (1 − ν_i) K_{i−2}
    X'  = K_s,   X̄ = X + cQ

It costs s + 2 gradients, with s about √(hλ/2). It needs no Hessian, and no room for one.
"""

from __future__ import annotations

from typing import Any

from ..model.methods import PSKRock
from ..simd.compiler import kernel
from ..simd.views import empty_like
from .scheme import Now, Scheme


def rock() -> Any:
    @kernel
    def step(V: Any, m: Any, state: Any, now: Now, new: Any, bar: Any) -> Any:
        h, stages, c, alpha, kappa, mu, nu = m[0], m[1], m[2], m[3], m[4], m[5], m[6]
        x, q = state[0], now.q
        older, g, ahead, behind = empty_like(x), empty_like(x), empty_like(x), empty_like(x)
        new[:] = x + nu * q
        V.gradient(new, ahead)
        new[:] = x - nu * q
        V.gradient(new, behind)
        V.gradient(x, g)
        g[:] = ahead - 2.0 * g + behind
        new[:] = x + kappa * q - mu * h * ahead - alpha * h * g
        older[:] = x
        for i in range(1, int(stages)):
            mu, nu = m[5 + 2 * i], m[6 + 2 * i]
            V.gradient(new, g)
            g[:] = (1.0 - nu) * older + nu * new - mu * h * g
            older[:] = new
            new[:] = g
        if now.wanted:
            bar[:] = x + c * q
        return now.active & False, 1.0

    return step


def scheme(method: PSKRock, h: float, dim: int) -> Scheme:
    c, alpha, kappa, mu, nu, _ = method._coefficients
    by_stage = [value for pair in zip(mu, nu, strict=True) for value in pair]
    return Scheme(rock, (), (h, len(mu), c, alpha, kappa, *by_stage))
