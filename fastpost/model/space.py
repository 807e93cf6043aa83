"""What the coordinates are, as the user, `particles` or a front end has declared it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .domain import Domain


@dataclass(frozen=True, eq=False)
class Space:
    """Pickles of potentials hold these members.

    Attributes:
        dim: The number of coordinates.
        domain: Their bounds and periods, if they have any.
        axes: The number of coordinates of each particle, if they are known to be of particles.
        sides: The sides of any periodic box in which the distances between those are taken.
        has_units: Whether lengths are in nm and energies in kJ/mol, as in OpenMM.
        most_heat: Tempering may multiply kT by at most this, or it would change the model.
    """

    dim: int
    domain: Domain | None = None
    axes: int | None = None
    sides: tuple[float, ...] = ()
    has_units: bool = False
    most_heat: float = math.inf


def molecular_space(atoms: int) -> Space:
    """Above about three times its kT, a molecule turns its amide bonds or inverts its chirality."""
    return Space(3 * atoms, axes=3, has_units=True, most_heat=3.0)


def coordinate_name(i: int) -> str:
    """As formulas, tables and warnings name coordinate i."""
    return f"x{i + 1}"
