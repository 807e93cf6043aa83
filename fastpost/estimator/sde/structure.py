"""Finds what an SDE's trajectories wander along, what they conserve, and where they end.

A centre of mass diffuses for ever, and the rest of a polymer is stationary all the same. Such
*flat* directions are those with no restoring force: a move along them changes no noise, and changes
the drift only along flat directions that were found before.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import Potential, name_of, values_or_nan
from ...model.sde.dynamics import bounds_of, diffusion_at, drift_at, noise_of, variances_at
from ...model.sde.edges import Edge, edges_of
from ...sampling.diagnostics.confinement import direction_of
from ...support.integers import arange, spread
from ..request import Impossible
from ..state import State
from ..symmetry import WATCHED, Symmetry, widths_of
from ..window import Window

_DENSE = 256  # With more coordinates, only shifts of all particles together may be flat.
_POINTS = 6
_STEP = 1e-5  # Of finite differences, in widths of the draws.
_RANK = 1e-7  # A smaller share of the greatest singular value is an error of those differences.
_FAR = 300.0  # A flat direction is confirmed by a move of this many widths.
_SAME = 1e-3  # That may change a value by this share of its spread, since the direction is rough.


@dataclass(frozen=True, eq=False)
class Structure(Symmetry):
    """An undeclared angle counts among the `periods`.

    Attributes:
        dynamics: Those that it is of.
        edges: The ends of the coordinates' ranges.
        reach: Columns that span the moves which trajectories can make, if they conserve anything.
    """

    dynamics: Potential
    edges: tuple[Edge, ...] = ()
    reach: np.ndarray | None = None

    def holds(self, u: np.ndarray) -> np.ndarray:
        inside = super().holds(u)
        for i, end, inward in self.edges:
            inside &= inward * (u[..., i] - end) >= 0
        return inside

    def watched(self, window: Window) -> tuple[np.ndarray, list[str]]:
        """A noise that dies out shows only on a logarithmic scale. A constant need not mix."""
        values, names = super().watched(window)
        if not noise_of(self.dynamics).is_constant:
            chosen = spread(window.u.shape[2], WATCHED)
            noise = np.log(np.maximum(variances_at(self.dynamics, window.u)[..., chosen], 1e-300))
            values = np.concatenate([values, noise], axis=2)
            names += [f"the noise of {name_of(window.problem.charted, i)}" for i in chosen]
        varies = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 1e-12 * abs(values).max(axis=(0, 1)))
        return values[..., varies], [names[k] for k in varies]

    def __str__(self) -> str:
        count, dim = self.flat.shape[1], len(self.periods)
        conserved = 0 if self.reach is None else dim - self.reach.shape[1]
        return " ".join(
            [f"Nothing restores {count} direction{'s' * (count > 1)}, left out."] * bool(count)
            + [f"The dynamics conserve {conserved} linear function{'s' * (conserved > 1)} of x."]
            * bool(conserved)
        )


def _split(rows: np.ndarray, scale: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span these rows, and those orthogonal to them."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.nan_to_num(rows), "r"))
    rank = np.count_nonzero(values > _RANK * (scale or values.max(initial=0.0)))
    return vectors[:rank].T, vectors[rank:].T


def _reach(V: Potential, x: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The span of the drift and the noise at these points, in units of the widths."""
    f, g = drift_at(V, x) / widths, diffusion_at(V, x[:_POINTS]) / widths[:, None]
    noisy = np.diag(1.0 * g.any(axis=(0, 2))) if noise_of(V).is_diagonal else g.swapaxes(1, 2)
    rows = np.vstack(
        [f / (abs(f).max() or 1.0), noisy.reshape(-1, V.dim) / (abs(noisy).max() or 1.0)]
    )
    return _split(rows)[0]


def _shifts(dim: int) -> np.ndarray:
    """Of all the particles together, along each axis of whichever space they may be in."""
    shifts = [arange(dim) % space == axis for space in (2, 3) for axis in range(space)]
    return _split(1.0 * np.array(shifts))[0]


def _changes(V: Potential, x: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of f and of g across each move, as [move, point, i] and [move, point, i, column]."""
    ends = x + np.stack([moves, -moves])[:, :, None]
    f, g = drift_at(V, ends), diffusion_at(V, ends[:, :, : 1 if noise_of(V).is_constant else None])
    return (f[0] - f[1]) / 2, (g[0] - g[1]) / 2


def _holds_far(
    V: Potential, x: np.ndarray, widths: np.ndarray, found: np.ndarray, earlier: np.ndarray
) -> bool:
    """Whether long moves too change no noise, and the drift only along `earlier` directions."""
    f, g = _changes(V, x, _FAR * found.T * widths)
    f, usual = f / widths, abs(drift_at(V, x) / widths).max()
    stays = abs(f - f @ earlier @ earlier.T).max() <= _SAME * usual
    return bool(stays and abs(g).max() <= _SAME * abs(diffusion_at(V, x)).max())


def _flat(V: Potential, x: np.ndarray, widths: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Those in the span of the basis, which like the result is in units of the widths."""
    f, g = (change / _STEP for change in _changes(V, x, _STEP * basis.T * widths))
    f, g = f / widths, (g / widths[:, None]).reshape(len(g), -1)
    f, g, flat = f / (np.nanmax(abs(f)) or 1.0), g / (np.nanmax(abs(g)) or 1.0), basis[:, :0]
    while True:
        rows = np.hstack([(f - f @ flat @ flat.T).reshape(len(f), -1), g]).T
        found = basis @ _split(rows, scale=1.0)[1]
        if found.shape[1] <= flat.shape[1] or not _holds_far(V, x, widths, found, flat):
            return flat
        flat = found


def _angles(V: Potential, phi: Function | None, x: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """Those of the tried coordinates in which all that depends on them has the period 2π."""

    def values(turn: float) -> np.ndarray:
        moved = x + turn * (tried[:, None, None] == arange(V.dim))
        own = [values_or_nan(phi, V, moved)] if phi else []
        return np.concatenate([drift_at(V, moved), variances_at(V, moved), *own], axis=2)

    here = values(0.0)
    margin = 1e-9 * abs(here).max(axis=1, keepdims=True)
    repeats, same = ((abs(values(t) - here) <= margin).all(axis=(1, 2)) for t in (2 * math.pi, 1.0))
    return tried[repeats & ~same]


def structure_of(state: State, u: np.ndarray) -> Structure:
    """From rows of points that the trajectories have visited."""
    V, periods, widths = state.dynamics, Symmetry.of(state.problem).periods, widths_of(u)
    x, is_open = u[spread(len(u), _POINTS)], ~np.isfinite(periods)
    is_open[list(bounds_of(V))] = False
    reach = _reach(V, u[spread(len(u), 2 * V.dim + 32)], widths) if V.dim <= _DENSE else None
    if is_open.any() and V.dim <= _DENSE:
        angles = _angles(V, state.phi, x, np.flatnonzero(is_open))
        periods[angles], is_open[angles] = 2 * math.pi, False
    units = widths if reach is not None else np.ones(V.dim) * np.median(widths)
    basis = _shifts(V.dim) if reach is None else reach
    basis = basis if is_open.all() else basis @ _split(basis[~is_open], scale=1.0)[1]
    flat = _flat(V, x, units, basis) if basis.size else basis
    together = (1 / units / np.linalg.norm(1 / units))[:, None]
    if not flat.size and np.allclose(basis @ basis.T @ together, together):
        flat = _flat(V, x, units, together)  # A drift that is constant in pieces hides this one.
    flat = np.linalg.qr(flat * units[:, None])[0] if flat.size else flat
    conserves = reach is not None and reach.shape[1] < V.dim
    return Structure(
        flat, periods, V, tuple(edges_of(V, u)), reach * widths[:, None] if conserves else None
    )


def find_structure(state: State, window: Window) -> tuple[State, str]:
    """It is looked for before trajectories have wandered far."""
    found = structure_of(state, window.u.reshape(-1, state.u.shape[1]))
    return replace(state, symmetry=found), str(found)


def refuse_wandering_observable(state: State, window: Window) -> tuple[State, str]:
    flat, phi, V = state.symmetry.flat, state.phi, state.problem.unbounded
    follows = np.full(flat.shape[1], flat.shape[1] == V.dim)
    if phi and flat.size:
        u, distance = window.u[:, -1], _FAR * np.linalg.norm(widths_of(window.u))
        here = values_or_nan(phi, V, u)
        there = values_or_nan(phi, V, u + distance * np.stack([flat.T, -flat.T])[:, :, None])
        margin = _SAME * np.ptp(here, axis=0) + 1e-9 * abs(here).max(axis=0)
        follows = ~(np.median(abs(there - here), axis=2) <= margin).all(axis=(0, 2))
    if not follows.any():
        return state, ""
    way = flat[:, follows.argmax()]
    words = direction_of(state.problem.charted, way / way[abs(way).argmax()])
    raise Impossible(
        "there is no stationary state: nothing brings the trajectories back along the direction "
        f"{words}{', and the observable depends on it' * bool(phi)}. "
        "Add a term that confines them, or give bounds= or periodic="
    )
