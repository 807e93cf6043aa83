"""Polymers of beads in space. Bead n has the coordinates 3n, 3n + 1 and 3n + 2."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fastpost import particles
from fastpost.model.potential import Potential
from fastpost.model.space import MAX_DIM
from fastpost.support import checks
from fastpost.support.integers import arange

Array = np.ndarray

_CONTACT = 2 ** (1 / 6)  # Where Lennard-Jones's energy is least.
_BOND = 0.97  # About the mean length of a bond, at kT = 1.


def _repulsion(d: Any) -> Any:
    """That of Weeks, Chandler and Andersen (1971), which is 0 at `_CONTACT`."""
    return (2 * d**-6 - 1) ** 2


def kremer_grest(beads: int = 100, strength: float = 30.0, length: float = 1.5) -> Potential:
    """One chain of Kremer and Grest's (1990) beads, in a good solvent.

    V = Σ [4 (r⁻¹² − r⁻⁶) + 1] over all pairs with r < 2^(1/6), less
    Σ strength length² log(1 − r²/length²)/2 over the bonds. The chain drifts and turns freely.
    `coil` gives a start.

    Args:
        beads: Their number.
        strength: The stiffness of a bond's spring, where that is short.
        length: The length at which it can stretch no further.
    """
    beads = checks.whole("beads", beads, 2, MAX_DIM // 3)
    bonds = arange(beads - 1)[:, None] + arange(2)

    def energy(x: Array, strength: float, length: float) -> Any:
        r = x.reshape(-1, 3)
        springs = np.sum(np.log1p(-((particles.distances(r, bonds) / length) ** 2)))
        return particles.pair_sum(_repulsion, r, _CONTACT) - strength * length**2 * springs / 2

    params = {"strength": strength, "length": length}
    return Potential.from_energy(energy, dim=3 * beads, params=params, name="kremer-grest")


def coil(beads: int = 100) -> Array:
    """A start for `kremer_grest`: a helix that is about as long as a relaxed chain is wide.

    Args:
        beads: Their number.

    Returns:
        The 3 × beads coordinates.
    """
    n = arange(checks.whole("beads", beads, 2, MAX_DIM // 3))
    rise = min(0.9, 1.5 * beads**-0.412)  # A chain's size grows like beads^0.588.
    turn = 2 * math.pi * rise / 2.5  # The turns of the helix lie 2.5 apart.
    radius = math.sqrt(_BOND**2 - rise**2) / (2 * math.sin(turn / 2))
    return np.stack([radius * np.cos(turn * n), radius * np.sin(turn * n), rise * n], 1).ravel()


def squared_gyration(x: Array) -> Any:
    """The square of the radius of gyration."""
    return np.sum(np.var(x.reshape(-1, 3), axis=0))
