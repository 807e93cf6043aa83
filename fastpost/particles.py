"""Distances and angles between particles, in an energy, in an observable or on plain arrays.

Positions `r` have a row for each particle, as `x.reshape(-1, 3)` does, and may have leading axes.
Particles are counted from 0. With a `box`, each difference of positions is that to the nearest
periodic image, so positions need not lie inside the box.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .compiler.arrays.geometry import all_distances, cross, dot, is_traced, links, norm, twists

__all__ = ["angles", "dihedrals", "distances"]

# The least sine of a traced angle. It is a whole number of π's last places, so at a straight angle
# the factors 0 and ∞ in the derivatives of (θ − π)² become numbers whose product is exact.
_LEAST_SINE = 2.0**-48


def distances(r: ArrayLike, pairs: ArrayLike | None = None, box: ArrayLike | None = None) -> Any:
    """The distance between the particles of each pair.

    In an energy or an observable, a sum over all pairs stores nothing for each pair.

    Args:
        r: The positions, with 1, 2 or 3 columns.
        pairs: Rows of two indices. By default all pairs, in the order of SciPy's `pdist`, which is
            that of `np.triu_indices(len(r), 1)`.
        box: The side of a periodic box, or one for each axis.

    Returns:
        An array with any leading axes of `r`, and then one entry for each pair.
    """
    if pairs is None:
        return all_distances(r, box)
    return norm(*links(r, "pairs", pairs, 2, box, (1, 2, 3)))


def angles(r: ArrayLike, triples: ArrayLike, box: ArrayLike | None = None) -> Any:
    """The angle at the middle particle of each triple, in radians from 0 to π.

    Its derivatives are finite at a straight angle too.

    Args:
        r: The positions, with 2 or 3 columns.
        triples: Rows of three indices.
        box: The side of a periodic box, or one for each axis.

    Returns:
        An array with any leading axes of `r`, and then one entry for each triple.
    """
    a, b = links(r, "triples", triples, 3, box, (2, 3))
    sines, cosine = cross(a, b), -dot(a, b)
    if is_traced(cosine):
        sines.append(_LEAST_SINE * cosine)
    return np.arctan2(norm(sines), cosine)


def dihedrals(r: ArrayLike, quads: ArrayLike, box: ArrayLike | None = None) -> Any:
    """The angle about the middle bond of each four particles, in radians in (−π, π].

    As IUPAC has it, cis is 0, and the angle is positive if the near bond, seen along the middle
    one, must turn clockwise to cover the far bond. It has no derivative where three are in line.

    Args:
        r: The positions, with 3 columns.
        quads: Rows of four indices.
        box: The side of a periodic box, or one for each axis.

    Returns:
        An array with any leading axes of `r`, and then one entry for each four.
    """
    cosine, sine = twists(r, quads, box)
    angle = np.arctan2(sine, cosine)
    return angle + 2 * math.pi * (angle <= -math.pi)
