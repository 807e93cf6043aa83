"""The terms of a molecular force field, as functions of the positions r. Units are nm and kJ/mol.

A saved potential names these functions, so a move needs a line in `fastpost/_imports.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...compiler.arrays.geometry import norm, twists
from ...particles import angles, distances, pair_sum

COULOMB = 138.93545764438198  # 1/(4πε₀), from CODATA 2018, as in OpenMM 8.
_OFFSET, _PROBE = 0.009, 0.14  # Of atomic radii, and the radius of a molecule of water.
_OBC = 1.0, 0.8, 4.85  # α, β and γ.

Term = tuple[Callable[..., Any], tuple[Any, ...]]  # A function, and its arguments after r.


def bonds(r: Any, pairs: Any, length: Any, k: Any, box: Any = None) -> Any:
    return np.sum(k * (distances(r, pairs, box) - length) ** 2) / 2


def bends(r: Any, triples: Any, angle: Any, k: Any, box: Any = None) -> Any:
    return np.sum(k * (angles(r, triples, box) - angle) ** 2) / 2


def torsions(r: Any, quads: Any, a: Any, b: Any, box: Any = None) -> Any:
    """Σ aₙ cos nφ + bₙ sin nφ, as a polynomial in exp(iφ), which takes neither φ nor a sine."""
    twist = twists(r, quads, box)
    inverse = 1 / norm(twist)
    (c, s), real, imaginary = (part * inverse for part in twist), a[-1], -b[-1]
    for n in reversed(range(len(a) - 1)):
        real, imaginary = real * c - imaginary * s + a[n], real * s + imaginary * c - b[n]
    return np.sum(real)


def nonbonded(
    r: Any, pairs: Any, charges: Any, repulsion: Any, attraction: Any, box: Any = None
) -> Any:
    """Coulomb's and Lennard-Jones's energies. Each coefficient has a value for each pair."""
    inverse = 1 / distances(r, pairs, box)
    sixth = (inverse * inverse) ** 3
    return np.sum(charges * inverse + (repulsion * sixth - attraction) * sixth)


def switched(t: Any) -> Any:
    """The share of Lennard-Jones's energy that is left, as t goes from 0 to 1."""
    return 1 + t**3 * (-10 + t * (15 - 6 * t))


def within_cutoff(
    r: Any, charge: Any, radius: Any, depth: Any, excluded: Any, cutoff: float,
    switch: float | None, dielectric: float, box: Any,
) -> Any:  # fmt: skip
    """Coulomb's energy in a reaction field (Barker and Watts, 1973), and Lennard-Jones's.

    `radius` is σ/2, and `depth` is 2√ε. Any of the first three may be one number for all atoms.
    Lennard-Jones's energy is switched off from the distance `switch` on, or else shifted.
    """
    field = (dielectric - 1) / (2 * dielectric + 1) / cutoff**3

    def u(d: Any, i: Any, j: Any) -> Any:
        q, a, w = ((v[i], v[j]) if np.ndim(v) else (v, v) for v in (charge, radius, depth))
        near, far = ((a[0] + a[1]) ** 2 * inverse for inverse in (1 / (d * d), cutoff**-2))
        well = near**3 * (near**3 - 1)
        if switch is None:
            well = well - far**3 * (far**3 - 1)
        else:
            well = well * switched(np.maximum(d - switch, 0) * (1 / (cutoff - switch)))
        screened = 1 / d + field * d * d - (1 / cutoff + field * cutoff**2)
        return w[0] * w[1] * well + COULOMB * q[0] * q[1] * screened

    return pair_sum(u, r, cutoff, box, excluded)


def constant(r: Any, values: Any) -> Any:
    return np.sum(values)


def _screening(d: Any, own: Any, other: Any) -> Any:
    """Twice the integral of 1/(4π r⁴), outside an atom's `own` radius, over another's sphere."""
    nearest, inverse = np.where(own < abs(d - other), abs(d - other), own), 1 / d
    near, far = 1 / nearest, 1 / (d + other)
    shell = (d - other * other * inverse) * (far * far - near * near) / 4
    shell = shell + np.log(far * nearest) * inverse / 2
    core = np.where(own < other - d, 2 * (1 / own - near), 0.0)
    return np.where(own < d + other, near - far + shell + core, 0.0)


def generalised_born(
    r: Any, charge: Any, radius: Any, scale: Any, dielectric: float, tension: float
) -> Any:
    """Model II of Onufriev, Bashford and Case (2004).

    Its surface is that of Schaefer, Bartels and Karplus (1998). `dielectric` is 1/ε of the solute
    less that of the solvent.
    """
    (i, j), d, inner = np.triu_indices(len(r), 1), distances(r), radius - _OFFSET
    screened = np.zeros_like(r[:, 0])
    for own, other in ((i, j), (j, i)):
        np.add.at(screened, own, _screening(d, inner[own], (inner * scale)[other]))
    psi, (alpha, beta, gamma) = screened * inner / 2, _OBC
    born = 1 / (1 / inner - np.tanh(psi * (alpha - psi * (beta - gamma * psi))) / radius)
    both, squared = born[i] * born[j], d * d
    apart = np.sqrt(squared + both * np.exp(-squared * (0.25 / both)))
    polar = np.sum(charge[i] * charge[j] * (1 / apart)) + np.sum(charge * charge / born) / 2
    surface = 4 * math.pi * np.sum((radius + _PROBE) ** 2 * (radius / born) ** 6)
    return tension * surface - COULOMB * dielectric * polar


def energy_of(terms: Sequence[Term]) -> Callable[[Any], Any]:
    def energy(x: Any) -> Any:
        r = x.reshape(-1, 3)
        return sum(term(r, *arguments) for term, arguments in terms)

    return energy
