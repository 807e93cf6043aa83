"""Particles with forces between pairs. Particle n has coordinates n space … (n + 1) space − 1."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fastpost import particles
from fastpost.model.potential import Potential, known_functions
from fastpost.model.space import MAX_DIM
from fastpost.support import checks
from fastpost.support.integers import arange, spread

Array = np.ndarray

_MAX_ATOMS = 10_000
# The sites of a cubic cell, and the distance between the nearest: simple, body- and face-centred.
_CELLS = (
    ([[0, 0, 0]], 1.0),
    ([[0, 0, 0], [0.5, 0.5, 0.5]], math.sqrt(3) / 2),
    ([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]], math.sqrt(0.5)),
)


def _pair(r: Any, length: Any = 1.0) -> Any:
    """Lennard-Jones's energy, with a well of depth 1."""
    sixth = (length / r) ** 6
    return 4 * sixth * (sixth - 1)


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
    atoms, space = checks.whole("atoms", atoms, 2, _MAX_ATOMS), checks.whole("space", space, 1, 3)

    def energy(x: Array, strength: float, length: float, trap: float) -> Any:
        r = particles.distances(x.reshape(-1, space))
        return strength * np.sum(_pair(r, length)) + trap * np.sum(x**2) / 2

    params = {"strength": strength, "length": length, "trap": trap}
    return Potential.from_energy(energy, dim=atoms * space, params=params, name="lennard-jones")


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
    bonds = arange(beads - 1)[:, None] + arange(2)

    def energy(x: Array, strength: float, length: float, trap: float) -> Any:
        r = particles.distances(x.reshape(-1, space), bonds)
        return strength * np.sum((r - length) ** 2) / 2 + trap * np.sum(x**2) / 2

    params = {"strength": strength, "length": length, "trap": trap}
    V = Potential.from_energy(energy, dim=beads * space, params=params)
    derived: Any = known_functions(V)
    return Potential(
        **derived, dim=V.dim, params=params, bandwidth=2 * space - 1, name="bead-chain"
    )


def _cube(atoms: int, density: float) -> tuple[int, float]:
    """The number of atoms, and the side of their box."""
    atoms = checks.whole("atoms", atoms, 2, MAX_DIM // 3)
    return atoms, (atoms / checks.real("density", density, above=0)) ** (1 / 3)


def _check_cutoff(box: float, cutoff: float) -> None:
    if not 0 < cutoff <= box / 2 * (1 + 1e-12) < math.inf:
        raise ValueError(
            f"cutoff={cutoff:g} does not suit box={box:g}; give a cutoff above 0 and at most half "
            "of the box, or more atoms"
        )


def _shifted(x: Array, box: float, cutoff: float) -> Any:
    _check_cutoff(box, cutoff)  # For `with_params` and sweeps.
    return particles.pair_sum(lambda d: _pair(d) - _pair(cutoff), x.reshape(-1, 3), cutoff, box)


def energy_per_atom(x: Array, box: float, cutoff: float) -> Any:
    """Unshifted, and with the correction for a uniform fluid beyond the cutoff."""
    r, atoms = x.reshape(-1, 3), len(x) // 3
    tail = 8 * math.pi / 3 * atoms / box**3 * (cutoff**-9 / 3 - cutoff**-3)
    return particles.pair_sum(_pair, r, cutoff, box) / atoms + tail


def lennard_jones_fluid(atoms: int = 500, density: float = 0.86, cutoff: float = 3.0) -> Potential:
    """V = Σ [U(r) − U(cutoff)] over pairs with r < cutoff, in a periodic cube.

    U(r) = 4 (r⁻¹² − r⁻⁶), and r is the distance to the nearest image. The shift makes V continuous.
    Its parameters are `cutoff` and `box`, the side of the cube. `lattice` gives a start. Atoms are
    not put back into the cube, so give `box` to the functions of `particles` in an observable.

    Args:
        atoms: Their number.
        density: Atoms in a unit of volume.
        cutoff: At most half of the side.
    """
    (atoms, box), cutoff = _cube(atoms, density), checks.real("cutoff", cutoff, above=0)
    _check_cutoff(box, cutoff)
    params = {"box": box, "cutoff": cutoff}
    return Potential.from_energy(_shifted, dim=3 * atoms, params=params, name="lennard-jones-fluid")


def lattice(atoms: int = 500, density: float = 0.86) -> Array:
    """A start for `lennard_jones_fluid`: the cubic lattice that keeps its atoms furthest apart.

    Args:
        atoms: Their number. Any sites that are left over are spread evenly.
        density: Atoms in a unit of volume.

    Returns:
        The 3 × atoms coordinates.
    """
    atoms, box = _cube(atoms, density)
    cells = [math.ceil((atoms / len(sites)) ** (1 / 3) - 1e-9) for sites, _ in _CELLS]
    n, (sites, _) = max(zip(cells, _CELLS, strict=True), key=lambda one: one[1][1] / one[0])
    corners = np.indices((n, n, n), dtype=np.int64).reshape(3, -1).T
    points = (corners[:, None] + np.array(sites) + 0.25).reshape(-1, 3) * (box / n)
    return points[spread(len(points), atoms)].ravel()
