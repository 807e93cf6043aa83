"""A cluster of 13 Lennard-Jones atoms, and its heat capacity by a Monte Carlo method of its own.

That is Metropolis's, with single atoms' moves and parallel tempering. It shares no code with
fastpost, and has no step size.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit

import fastpost as fp
from fastpost import potentials

Array = np.ndarray
TEMPERATURES = np.round(np.arange(0.12, 0.45, 0.02), 2)
_RADIUS = 2.25


def _wall(x: Array) -> Any:
    r = x.reshape(-1, 3)
    return np.sum((np.sum((r - r.mean(axis=0)) ** 2, axis=1) / _RADIUS**2) ** 10)


def potential() -> fp.Potential:
    return potentials.lennard_jones(13, space=3, trap=0) + fp.Potential.from_energy(_wall, dim=39)


def icosahedron() -> Array:
    corners = [
        np.roll([0, a, b], k) for k in range(3) for a in (0.57, -0.57) for b in (0.92, -0.92)
    ]
    return np.append([0, 0, 0], corners)


@njit(fastmath=True)
def _own_energy(r: Array, i: int) -> float:
    """Atom i's pairs, and all of the wall, which moves with the centre of mass."""
    total, x, y, z = 0.0, r[:, 0].mean(), r[:, 1].mean(), r[:, 2].mean()
    for j in range(13):
        total += (((r[j, 0] - x) ** 2 + (r[j, 1] - y) ** 2 + (r[j, 2] - z) ** 2) / _RADIUS**2) ** 10
        if j != i:
            squared = (r[i, 0] - r[j, 0]) ** 2 + (r[i, 1] - r[j, 1]) ** 2 + (r[i, 2] - r[j, 2]) ** 2
            total += 4 * (1 / squared**6 - 1 / squared**3)
    return total


@njit(fastmath=True)
def _tempered(r: Array, temperatures: Array, blocks: int, sweeps: int) -> Array:
    """The means of V and of V², from the start's, as [power, block, temperature]."""
    np.random.seed(0)
    count = len(temperatures)
    order, energy, sums = np.arange(count), np.zeros(count), np.zeros((2, blocks, count))
    for sweep in range(blocks * sweeps):
        for t, kT in enumerate(temperatures):
            k = order[t]
            for i in range(13):
                before, old = _own_energy(r[k], i), (r[k, i, 0], r[k, i, 1], r[k, i, 2])
                for axis in range(3):
                    r[k, i, axis] += 0.4 * math.sqrt(kT) * (np.random.random() - 0.5)
                change = _own_energy(r[k], i) - before
                if np.random.random() < math.exp(-change / kT):
                    energy[k] += change
                else:
                    r[k, i, 0], r[k, i, 1], r[k, i, 2] = old
            sums[0, sweep // sweeps, t] += energy[k]
            sums[1, sweep // sweeps, t] += energy[k] ** 2
        for t in range(sweep % 2, count - 1, 2):
            gain = (1 / temperatures[t] - 1 / temperatures[t + 1]) * (
                energy[order[t]] - energy[order[t + 1]]
            )
            if np.random.random() < math.exp(min(gain, 0.0)):
                order[t], order[t + 1] = order[t + 1], order[t]
    return sums / sweeps


def by_metropolis(blocks: int = 20, sweeps: int = 100_000) -> tuple[Array, Array]:
    """The heat capacity at each temperature, and its standard error by the jackknife."""
    r = np.tile(icosahedron().reshape(13, 3), (len(TEMPERATURES), 1, 1))
    means = _tempered(r, TEMPERATURES, blocks + 1, sweeps)[:, 1:]
    first, second = (means.sum(axis=1, keepdims=True) - means) / (blocks - 1)
    each = (second - first**2) / TEMPERATURES**2
    return each.mean(axis=0), each.std(axis=0) * math.sqrt(blocks - 1)
