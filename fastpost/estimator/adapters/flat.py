"""Finds the directions in which V does not change, such as the position of a free molecule."""

from dataclasses import replace

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import function_of, values_or_nan
from ...sampling.diagnostics.confinement import direction_of
from ...support.integers import arange
from ..request import MAX_DENSE, GiveUp
from ..state import State
from ..symmetry import Box, Symmetry
from ..window import Window

# Only this many first windows are searched. Later, the mobility would have sent trajectories far
# along a flat direction.
_WINDOWS = 3
_ROUNDING = 1e-13  # A direction may be flat if the gradients have less than this share along it.
_DISTANCES = 32.0 ** arange(1, 5)  # V must stay flat for these multiples of the draws' width.
_EXACT, _EPSILON = (
    1e-9,
    1e-15,
)  # A flat direction's entries may have these relative and absolute errors.
# If V is unchanged by permuting this many particles, they are taken to have no bonds. Four would
# not do, as methane's hydrogens are bonded and interchangeable.
_ALIKE = 5
_NEAR = np.array([0.9, 0.3, 0.1, 0.03])  # Shares of the spacing between particles.
_SAME = 1e-6  # Values are equal if they differ by less than this share.


def _candidates(g: np.ndarray) -> np.ndarray:
    """Columns orthogonal to all these gradients. In many dimensions, only the usual are tried."""
    dim, sizes = g.shape[1], abs(g).max(axis=0)
    if dim <= MAX_DENSE:
        sizes = np.where(sizes > 0, sizes, 1.0)
        _, values, rows = np.linalg.svd(g[:: max(1, len(g) // (2 * dim + 32))] / sizes, False)
        rows = rows[values <= _ROUNDING * values[0]]
        return (rows * (abs(rows) > _EXACT) / sizes).T
    for space in (space for space in (3, 2, 1) if dim % space == 0):
        shifts = 1.0 * (arange(dim)[:, None] % space == arange(space))
        if (abs(g @ shifts) <= _ROUNDING * (abs(g) @ shifts)).all():
            return shifts
    return 1.0 * (arange(dim)[:, None] == np.flatnonzero(sizes == 0)[:MAX_DENSE])


def _changes(function: Function, window: Window, directions: np.ndarray) -> np.ndarray:
    """The mask of directions along which the function changes, however far out.

    A change counts if an error in the direction cannot explain it. That error is relative in each
    coordinate, or one that is merely a million times as wide as another would seem flat.
    """
    V, u = window.problem.unbounded, window.u[:2, -1]
    changes, width = np.zeros(directions.shape[1], dtype=bool), np.ptp(window.u, axis=(0, 1)).max()
    here, far = values_or_nan(function, V, u), _DISTANCES[-1] * width
    errors = far * (_EXACT * abs(directions.T[:, None]) + _EPSILON) + _ROUNDING * abs(u)
    aside = values_or_nan(
        function, V, u + errors * np.sin(arange(2, 2 + 2 * V.dim) ** 2).reshape(2, -1)
    )
    margin = abs(aside - here).max(axis=1, keepdims=True) + _ROUNDING * abs(here).max(axis=0)
    for distance in _DISTANCES * width:
        going = np.flatnonzero(~changes)
        moves = distance * np.array([1, -1])[:, None] * directions.T[going, None]
        there = values_or_nan(function, V, u + moves)
        changes[going] = ~(abs(there - here) <= margin[going]).all(axis=(1, 2))
    return changes


def _flat_directions(window: Window, symmetry: Symmetry) -> np.ndarray:
    """As orthonormal columns. A periodic coordinate cannot wander off, so it has no part."""
    V, open_ended = window.problem.unbounded, ~symmetry.closed
    if not open_ended.any():
        return symmetry.flat
    part = _candidates(window.u_gradient.reshape(-1, V.dim)[:, open_ended])
    found = np.zeros((V.dim, part.shape[1]))
    if found.size:
        found[open_ended] = np.linalg.qr(part)[0]
        found = found[:, ~_changes(function_of(V, "gradient"), window, found)]
    return found


def find_symmetry(state: State, window: Window) -> tuple[State, str]:
    symmetry = state.symmetry
    if symmetry.flat.size or state.windows >= _WINDOWS:
        return state, ""
    if not state.windows:
        symmetry = Symmetry.of(state.problem, state.u)
    if not symmetry.flat.size:
        symmetry = replace(symmetry, flat=_flat_directions(window, symmetry))
    return replace(state, symmetry=symmetry), str(symmetry)


def flat_warning(symmetry: Symmetry, window: Window, phi: Function) -> str:
    """The text for an observable that has no average, since it follows a flat direction."""
    if not symmetry.flat.size or not (follows := _changes(phi, window, symmetry.flat)).any():
        return ""
    way = symmetry.flat[:, follows.argmax()]
    words = direction_of(window.problem.charted, way / way[abs(way).argmax()])
    return (
        f"the trajectories have not mixed, and never will: V is flat in the direction "
        f"{words}, and the observable depends on it. Add a term that confines them, "
        "or give bounds= or periodic="
    )


def _box_warning(symmetry: Symmetry, window: Window, phi: Function) -> str:
    """The text for an observable that tells a box's images apart, and so fades as time goes on.

    Particles that are bound may do without the box. Those that can change places are not bound.
    """
    if not isinstance(symmetry, Box) or window.problem.domain:
        return ""
    particles = symmetry.particles
    V, count = window.problem.unbounded, min(particles.count, _ALIKE)
    r = window.u[:, -8:].reshape(-1, particles.count, particles.space)

    def values(function: Function, moved: np.ndarray) -> np.ndarray:
        return values_or_nan(function, V, moved.reshape(len(moved), -1))

    def same(a: np.ndarray, b: np.ndarray) -> bool:
        return bool((abs(a - b) <= _SAME * abs(a).max(axis=0)).all())

    order = np.r_[np.roll(arange(count), 1), count : particles.count]
    forces = [values(function_of(V, "gradient"), s).reshape(r.shape) for s in (r, r[:, order])]
    if not same(forces[0][:, order].ravel(), forces[1].ravel()):
        return ""
    # A sum over near pairs is 0 with or without the box, unless some of those particles are near.
    near = r[:1].repeat(len(_NEAR), axis=0)
    gaps = particles.spacing * _NEAR[:, None, None] * arange(count)[:, None] / particles.space**0.5
    near[:, :count] = near[:, :1] + gaps
    r = np.concatenate([r, near[np.isfinite(values(phi, near)).all(axis=1)]])
    turns = np.minimum(arange(particles.count), count)[:, None]
    here, there = values(phi, r), values(phi, r + turns * np.nan_to_num(particles.box, posinf=0))
    cuts = arange(window.u[:, -8:, 0].size, len(r))  # Each of those has a scale of its own.
    if all(map(same, np.split(here, cuts), np.split(there, cuts))) or not np.isfinite(here).all():
        return ""
    return (
        "the observable has no average: it changes when a particle moves by the side of the box, "
        "and V does not. Give box= to each function of `particles` in it"
    )


def refuse_drifting_observable(state: State, window: Window) -> tuple[State, str]:
    symmetry, phi = state.symmetry, state.phi
    if not phi and symmetry.flat.shape[1] == state.u.shape[1]:
        raise GiveUp("V is flat in every direction; add a term that confines, or give bounds=")
    if phi and (text := flat_warning(symmetry, window, phi) or _box_warning(symmetry, window, phi)):
        raise GiveUp(text)
    return state, ""
