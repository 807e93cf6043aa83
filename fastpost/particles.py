"""Distances, angles and sums over pairs of particles, in an energy, an observable or on arrays.

Positions `r` have a row for each particle, as `x.reshape(-1, 3)` does, and may have leading axes.
Particles are counted from 0. With a `box`, each difference of positions is that to the nearest
periodic image, so positions need not lie inside the box.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .compiler.arrays import near
from .compiler.arrays.geometry import all_distances, cross, dot, is_traced, links, norm, twists

__all__ = ["angles", "dihedrals", "distances", "pair_sum", "radial_distribution"]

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


def pair_sum(
    u: Callable[..., Any], r: ArrayLike, cutoff: float, box: ArrayLike | None = None,
    exclude: ArrayLike | None = None,
) -> Any:  # fmt: skip
    """The sum of `u(d)` over the pairs whose distance d is less than `cutoff`.

    Its cost is linear in the particles. In an energy, u must be 0 at the cutoff, so subtract its
    value there. A particle may have up to 4,096 others within the cutoff.

    Args:
        u: A function of an array of distances. If it takes `(d, i, j)`, it also gets the indices
            i < j of each pair's particles, by which it may index arrays.
        r: The positions, with 2 or 3 columns.
        cutoff: In a box, at most half of the shortest side.
        box: The side of a periodic box, or one for each axis.
        exclude: Rows of two indices, for the pairs to leave out.

    Returns:
        A number, or an array with any leading axes of `r`.
    """
    return near.pair_sum(u, r, cutoff, box, exclude)


def radial_distribution(r: ArrayLike, edges: ArrayLike, box: ArrayLike) -> Any:
    """g(r): the pairs in each bin of distance, over their mean number in an ideal gas.

    As an observable, its average has an error bar for each bin, and
    `fastpost.plots.radial_distribution` draws that.

    Args:
        r: The positions, with 2 or 3 columns.
        edges: The ends of the bins, which increase. The last is at most half of the shortest side,
            and a particle may have up to 4,096 others within it.
        box: The side of the periodic box, or one for each axis.

    Returns:
        An array with any leading axes of `r`, and then one entry for each bin.
    """
    return near.radial_distribution(r, edges, box)
