"""Particles with forces between pairs. Particle n has coordinates n space … (n + 1) space − 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from fastpost import checks
from fastpost.model.potential import Potential

Array = np.ndarray


@njit
def distance2(x: Array, m: int, n: int, space: int) -> float:
    total = 0.0
    for k in range(space):
        total += (x[m * space + k] - x[n * space + k]) ** 2
    return total


def _pairs(pair: Any, count: int, space: int, reach: int) -> tuple[Callable[..., Any], ...]:
    """Gradient, Hessian and energy of Σ U(r) over pairs up to `reach` apart, plus trap |x|²/2.

    `pair(r², strength, length)` gives U, p = U′/r and q = p′/r.
    """

    def gradient(x: Array, strength: float, length: float, trap: float, out: Array) -> None:
        for i in range(len(x)):
            out[i] = trap * x[i]
        for m in range(count):
            for n in range(max(0, m - reach), m):
                p = pair(distance2(x, m, n, space), strength, length)[1]
                for k in range(space):
                    i, j = m * space + k, n * space + k
                    force = p * (x[i] - x[j])
                    out[i] += force
                    out[j] -= force

    def hessian(x: Array, strength: float, length: float, trap: float, out: Array) -> None:
        for i in range(len(x)):
            out[i, i] = trap
        for m in range(count):
            for n in range(max(0, m - reach), m):
                _, p, q = pair(distance2(x, m, n, space), strength, length)
                a, b = m * space, n * space
                for i in range(space):
                    for j in range(space):
                        entry = q * (x[a + i] - x[b + i]) * (x[a + j] - x[b + j]) + p * (i == j)
                        out[a + i, a + j] += entry
                        out[b + i, b + j] += entry
                        out[a + i, b + j] = out[b + j, a + i] = -entry

    def energy(x: Array, strength: float, length: float, trap: float) -> float:
        total = 0.0
        for i in range(len(x)):
            total += trap * x[i] ** 2 / 2
        for m in range(count):
            for n in range(max(0, m - reach), m):
                total += pair(distance2(x, m, n, space), strength, length)[0]
        return total

    return gradient, hessian, energy


@njit
def _lennard_jones(r2: float, strength: float, length: float) -> tuple[float, float, float]:
    inverse = 1 / r2
    s = (length**2 * inverse) ** 3
    e = 4 * strength * s
    return e * (s - 1), e * (6 - 12 * s) * inverse, e * (168 * s - 48) * inverse**2


@njit
def _bond(r2: float, strength: float, length: float) -> tuple[float, float, float]:
    r = math.sqrt(r2)
    return (
        strength * (r - length) ** 2 / 2,
        strength * (1 - length / r),
        strength * length / (r * r2),
    )


def lennard_jones(
    atoms: int = 7, space: int = 2, strength: float = 1.0, length: float = 1.0, trap: float = 1.0
) -> Potential:
    """V = Σ 4 strength [(length/r)¹² − (length/r)⁶] + trap |x|²/2, after Lennard-Jones (1924).

    The trap keeps the cluster from drifting or evaporating.

    Args:
        atoms: Their number.
        space: The number of coordinates of each: 1, 2 or 3.
        strength: The depth of a pair's well.
        length: The distance r at which a pair's energy is zero.
        trap: The stiffness of the harmonic trap.
    """
    atoms, space = checks.whole("atoms", atoms, 2, 10_000), checks.whole("space", space, 1, 3)
    params = {"strength": strength, "length": length, "trap": trap}
    functions = _pairs(_lennard_jones, atoms, space, atoms)
    return Potential(*functions, dim=atoms * space, params=params, name="lennard-jones")


def bead_chain(
    beads: int = 4, space: int = 2, strength: float = 1e4, length: float = 1.0, trap: float = 1.0
) -> Potential:
    """V = Σ strength (r − length)²/2 + trap |x|²/2, over the bonds r of a chain. It is banded.

    This is a chain of Fraenkel's (1952) springs. The trap keeps it from drifting.

    Args:
        beads: Their number.
        space: The number of coordinates of each: 1, 2 or 3.
        strength: The stiffness of a bond.
        length: The length of a bond at rest.
        trap: The stiffness of the harmonic trap.
    """
    beads, space = checks.whole("beads", beads, 2, 300_000), checks.whole("space", space, 1, 3)
    params = {"strength": strength, "length": length, "trap": trap}
    functions = _pairs(_bond, beads, space, 1)
    return Potential(
        *functions, dim=beads * space, params=params, bandwidth=2 * space - 1, name="bead-chain"
    )
