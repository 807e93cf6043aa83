"""Looks for a valley to infinity, beyond a well that is too deep for a quadrature to leave."""

import itertools
from collections.abc import Callable

import numpy as np

from .bounds import HIGHEST

_DISTANCES = 1e3, 3e4, 1e6  # In units of the size of the well.
_ITERATIONS = 128


def _floors(
    energy: Callable[[np.ndarray], np.ndarray], ways: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The least energy on a sphere near each of these directions, by a pattern search."""
    moves = np.array(list(itertools.product((0, -1, 1), repeat=ways.shape[1])))
    step, rows = np.full((len(ways), 1, 1), 0.3), range(len(ways))
    for _ in range(_ITERATIONS):
        tried = ways[:, None] + step * moves
        tried /= np.linalg.norm(tried, axis=2, keepdims=True)
        F = energy(radius * tried.reshape(-1, ways.shape[1])).reshape(tried.shape[:2])
        best = F.argmin(axis=1)
        gained = F[rows, best] < F[:, 0] - 1e-3 * (1 + abs(F[rows, best]))
        ways, step[~gained] = tried[rows, best], step[~gained] / 2
        if step.max() * radius < 1e-6:
            break
    return F.min(axis=1), ways


def escape(
    energy: Callable[[np.ndarray], np.ndarray], rays: np.ndarray
) -> tuple[float, list[float]] | None:
    """The height and the direction of the floor of such a valley, if there is one near these rays.

    `energy` is V/kT, in units in which the well has the size 1 and lies at 0. Along a valley,
    exp(−V/kT) has a finite integral only if it falls faster than 1/r.
    """
    ways, heights = rays.astype(float), []
    for radius in _DISTANCES:
        F, ways = _floors(energy, ways, radius)
        heights.append(F)
    rises = np.diff(heights, axis=0) / np.diff(np.log(_DISTANCES))[:, None]
    for k in np.flatnonzero((rises < 1.001).all(axis=0) & (heights[-1] < HIGHEST))[:1]:
        return float(heights[-1][k]), (ways[k].round(3) + 0.0).tolist()
    return None
