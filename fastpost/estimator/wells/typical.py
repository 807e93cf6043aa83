"""Picks the point of a descent from which to sample, as Pathfinder does (Zhang and others, 2022).

The lowest point may be a poor start, since in a funnel V falls for as long as the neck narrows. So
each point is judged by its free energy: V, plus kT times the logarithm of V's narrowness there.
"""

import numpy as np

from ...model.potential import Potential, function_of, values_or_nan
from .descent import energies

_DIRECTIONS = 8  # The size of each row of the Hessian is taken from so many random products.
_SHORT = 1e-7  # Their differences span this share of the point's size.
# A draw lies about dim/2 kT above the least free energy. A start may lie higher by this many kT for
# each coordinate, and by this many more.
_ABOVE = 0.75, 5.0
_NECK = 4.0  # From there to the end, the logarithm of the volume falls by more than this in a neck.


def _free_energies(V: Potential, u: np.ndarray, kT: float) -> np.ndarray:
    """In kT. A steep slope narrows the density as a curvature does."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DIRECTIONS + 1, 1, u.shape[1]))
    signs[0], length = 0, _SHORT * (abs(u).max() or 1.0)
    g = values_or_nan(function_of(V, "gradient"), V, u + length * signs)
    rows = np.sqrt(np.mean((g[1:] - g[0]) ** 2, axis=0)) / length
    sizes = np.maximum(rows, np.minimum(g[0] ** 2 / kT, rows.max(axis=0)))
    sizes = np.maximum(sizes, sizes.min(axis=0, where=sizes > 0, initial=1.0))
    return np.nan_to_num(energies(V, u) / kT + np.log(sizes).sum(axis=1) / 2, nan=np.inf)


def typical_point(V: Potential, path: np.ndarray, kT: float) -> np.ndarray:
    """Of these rows: the start if it may be a draw, or else the end if that lies in no neck.

    In a neck, it is the first that is no higher than a draw.
    """
    free = _free_energies(V, path, kT)
    first = int(np.argmax(free <= free.min() + _ABOVE[0] * V.dim + _ABOVE[1]))
    narrowing = free[-1] - free[first] - np.diff(energies(V, path[[first, -1]]))[0] / kT
    return path[-1 if first and narrowing < _NECK else first]
