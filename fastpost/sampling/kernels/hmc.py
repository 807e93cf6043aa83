"""Hamiltonian Monte Carlo. With f = −∇V, and w the distance that the velocity covers in a leapfrog:

    w = cu + √(1 − c²) Q,   Y = X
    several times:   w += h f(Y),   Y += w,   w += h f(Y)

The energy V + |w|²/4h has then risen by Δ. With the chance exp(−Δ/kT), X' = Y and u' = w. Otherwise
X' = X, and u' is the first w reversed. A step keeps V and ∇V at X' for the next one.
"""

import math
from dataclasses import dataclass
from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.norms import dot
from ...compiler.simd.scratch import empty_like
from ...methods.hmc import HMC
from .block import ACCEPTED, DIVERGENCES
from .recipe import Inputs, Recipe

_DIVERGENT = 1000.0  # A step has diverged if the energy rises by this many kT, as in Stan.
_GOLDEN = 40503  # 2¹⁶ over the golden ratio. Its multiples spread evenly over 0 to 2¹⁶.


@dataclass
class Coefficients:
    h: float
    c: float
    fresh: float  # √(1 − c²)
    fewest: int  # Of the leapfrogs in a step.
    choices: int  # So many numbers of them are taken, from the fewest on.


@kernel
def _leapfrogs(m: Any, n: int) -> int:
    """Those of step n. They follow from n alone, so no lane waits for another."""
    return m.fewest + ((n * _GOLDEN & 0xFFFF) * m.choices >> 16)


def hmc() -> Any:
    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        (x, u, g, energy, started), active, h = state, inputs.active, m.h
        w, slope, there = empty_like(x), empty_like(x), empty_like(energy)
        if any_lane(active & (started[0] == 0.0)):
            V.gradient(x, g)
            V.energy(x, energy)
        first = started[0] == 0.0  # There is no velocity to keep yet.
        u[active] = where(first, 0.0, m.c) * u + where(first, 1.0, m.fresh) * inputs.q
        started[0] = 1.0
        if inputs.observed:
            bar[:] = x
        inputs.g[:] = g

        w[:] = u - h * g
        new[:] = x
        for _ in range(_leapfrogs(m, inputs.step)):
            new[:] = new + w
            V.gradient(new, slope)
            w[:] = w - 2.0 * h * slope
        w[:] = w + h * slope
        V.energy(new, there)

        kT = inputs.noise_scale * inputs.noise_scale / (2.0 * h)
        rise = (there[0] - energy[0] + (dot(w, w) - dot(u, u)) / (4.0 * h)) / kT
        uniform = 0.5 * math.erfc(inputs.eta[0] / inputs.noise_scale * math.sqrt(0.5))
        accepted = active & (uniform < math.exp(-rise))
        u[active] = -1.0 * u
        u[accepted], g[accepted], energy[accepted] = w, slope, there
        new[~accepted] = x
        if inputs.counted:
            inputs.rows[ACCEPTED] += accepted
            inputs.rows[DIVERGENCES] += active & ~(rise < _DIVERGENT)

    return step


def recipe(method: HMC, h: float) -> Recipe:
    c, jitter = method.persistence, method.leapfrogs // 2
    m = Coefficients(h, c, math.sqrt((1 - c) * (1 + c)), method.leapfrogs - jitter, 2 * jitter + 1)
    return Recipe(
        hmc, (), m, memory=("u", "g"), numbers=("energy", "started"), streams=2,
        roles=("gradient", "energy"), rejects=True, leaps=False,
    )  # fmt: skip
