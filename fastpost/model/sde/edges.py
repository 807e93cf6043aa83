"""The ends of each coordinate's range, and Feller's (1952) tests of them.

Each test moves one coordinate of some typical points, and holds the others. With its drift f and
its noise's variance a, that coordinate is then a diffusion on a line, whose stationary density
would be exp(∫ 2f/a) / a.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.integers import arange, spread
from ..potential import Potential
from .dynamics import bounds_of, drift_at, noise_of, variances_at

HIGH = 64.0  # A barrier of this many e-folds is never crossed.
_COORDINATES = 64  # Up to this many are tested.
_TYPICAL = 32  # Each is tested at up to this many points,
_POINTS = 8  # of which this many are the trajectories' own, if some are made up.
_NEAR = np.array(
    [1e-5, 1e-10]
)  # The power of a at an edge is taken between these shares of the way.
_NODES = 64


class Edge(NamedTuple):
    """Coordinate i ends at `end`, and its range lies in the direction `inward`, which is ±1."""

    i: int
    end: float
    inward: float


def along(V: Potential, x: np.ndarray, i: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f_i and a_ii, where coordinate i of each point takes the values in its row."""
    moved = np.repeat(x[:, None], np.shape(values)[-1], axis=1)
    moved[..., i] = values
    return drift_at(V, moved)[..., i], variances_at(V, moved)[..., i]


def _at_end(V: Potential, x: np.ndarray, edge: Edge) -> tuple[np.ndarray, np.ndarray]:
    """The inward drift and the variance, over their sizes at the points."""
    f, a = along(V, x, edge.i, np.column_stack([np.full(len(x), edge.end), x[:, edge.i]]))
    return edge.inward * f[:, 0] / (abs(f[:, 1]).max() or 1.0), a[:, 0] / (a[:, 1].max() or 1.0)


def is_natural(V: Potential, x: np.ndarray, edge: Edge) -> bool:
    """Whether the noise vanishes there and the drift does not lead out, so no wall is needed."""
    f, a = _at_end(V, x[:_TYPICAL], edge)
    return bool((a < 1e-14).all() and (f > -1e-14).all())


def walls_in(V: Potential) -> list[Edge]:
    return [
        Edge(i, end, inward)
        for i, ends in bounds_of(V).items()
        for end, inward in zip(ends, (1.0, -1.0), strict=True)
        if np.isfinite(end)
    ]


def _kept_signs(V: Potential, x: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Those that no step can change while the others keep theirs, and the rest go anywhere."""
    anywhere = (1 + abs(x)) * 8 * np.sin(arange(1, x.size + 1) ** 2.0).reshape(x.shape)
    anywhere[:, list(bounds_of(V))] = x[:, list(bounds_of(V))]
    points = np.vstack([x, *(np.where(signs, x, way * anywhere) for way in (1, -1))])
    zeros = np.flatnonzero(signs)
    tried = zeros[spread(len(zeros), _COORDINATES)]
    natural = [i for i in tried if is_natural(V, points, Edge(int(i), 0.0, signs[i]))]
    return signs if len(natural) == len(tried) else signs * np.isin(arange(len(signs)), natural)


def edges_of(V: Potential, x: np.ndarray) -> list[Edge]:
    """The walls; and 0 for a coordinate that cannot change its sign, as a population cannot."""
    signs = np.sign(x[0]) * (np.sign(x) == np.sign(x[0])).all(axis=0)
    walls, x = walls_in(V), x[np.resize(spread(len(x), _POINTS), _POINTS)]
    signs[[*V.periodic, *(edge.i for edge in walls if edge.end * edge.inward >= 0)]] = 0
    while signs.any() and (kept := _kept_signs(V, x, signs)) is not signs:
        signs = kept
    return walls + [Edge(int(i), 0.0, float(signs[i])) for i in np.flatnonzero(signs)]


def _absorbs(V: Potential, x: np.ndarray, edge: Edge, is_settled: bool) -> bool:
    """Whether a trajectory can reach it over a low barrier, and then has no drift and no noise."""
    f, a = _at_end(V, x, edge)
    if not ((a < 1e-14).all() and (f < 1e-14).all()):
        return False
    ways = x[:, edge.i, None] - edge.end
    f, a = along(V, x, edge.i, edge.end + ways * _NEAR)
    attracts = 2 * f[:, 1] * ways[:, 0] * _NEAR[1] < a[:, 1]
    # A noise that falls like the distance never gets there, and the others may move meanwhile.
    in_finite_time = a[:, 1] > a[:, 0] * (_NEAR[1] / _NEAR[0]) ** 1.9
    reached = attracts & (in_finite_time | (is_settled and attracts.all()))
    f, a = along(V, x, edge.i, edge.end + ways * (arange(_NODES) + 0.5) / _NODES)
    barrier = np.cumsum((2 * f / a * ways / _NODES)[:, ::-1], axis=1).max(axis=1)
    return bool((reached & (barrier < HIGH)).any())


def absorbing_edge(
    V: Potential, x: np.ndarray, edges: list[Edge], is_settled: bool = False
) -> Edge | None:
    """One of these, as seen from typical points x. They may have settled into a lasting state."""
    if noise_of(V).is_constant or not edges:
        return None
    with np.errstate(all="ignore"):
        tried = (edges[k] for k in spread(len(edges), _COORDINATES))
        return next((edge for edge in tried if _absorbs(V, x[:_TYPICAL], edge, is_settled)), None)
