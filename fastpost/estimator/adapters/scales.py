"""Learns the mobility from the covariances X of a window's draws and G of their gradients.

It takes the M with M G M = X, which makes the density most like a standard normal one in Fisher's
divergence (Seyboldt, Carlson and Carpenter, 2026). For a quadratic V that is H⁻¹, for any draws.
So it needs no equilibrium, and far from one its rounds work as Newton's method does.

Particles turn, and what held for one axis then holds for another. So they get the same mobility
along each axis of space, which is learned from all the axes together.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.transforms.inverse import InverseMobility
from ...model.transforms.low_rank import MAX_RANK, LowRankMobility
from ...model.transforms.mobility import ArrayMobility, Mobility
from ...results.tuning import mobility_in_words
from ..pilots import Pilots
from ..request import MAX_DENSE
from ..state import PLAIN, State
from ..symmetry import Symmetry, centred
from ..window import Window
from .curvature import usable_stiffness
from .sparse import learn_sparse

_SHORT_STEPS = 32  # A first window has just enough draws for a full matrix.
LONGER_STEPS = 128  # A later one spans 16 correlation times, if the mobility is right.
_MOST_WINDOWS = 64  # A stage ends after this many, which suffice for a start 1e100 times too steep.
_SETTLED = 4.0  # The scales have settled once a window changes no step by a larger factor.
_NOISY = 8  # Sampling noise grows with the dimension, so the change is divided by 1 + dim/8.
_TRUST = 1e4  # One window may lengthen or shorten the step in any direction by at most this factor.
_FLOOR = 1e-15  # An eigenvalue below this share of the greatest is only rounding.
_DRAWS_EACH = 8  # A low-rank term has at most one direction for every so many draws that choose it.
_DISTINCT = 3.0  # It keeps a direction only if the diagonal is off by over this factor there.

Bounds = tuple[float, float]  # On the factor by which a window changes the mobility.
Learned = tuple[
    Mobility, np.ndarray
]  # The next mobility, and the factors that the window asked for.


def short_window(state: State, pilots: Pilots) -> tuple[State, Window]:
    return pilots.window(state, _SHORT_STEPS)


def longer_window(state: State, pilots: Pilots) -> tuple[State, Window]:
    return pilots.window(state, LONGER_STEPS)


def settled(state: State) -> bool:
    return state.change < _SETTLED or state.windows == _MOST_WINDOWS


def _round_trips(symmetry: Symmetry, kT: float) -> np.ndarray:
    """The least spread of ∇V that counts, in each coordinate. A free angle has none of its own."""
    return 2 * math.pi * kT / symmetry.periods


def diagonal(
    symmetry: Symmetry, x: np.ndarray, g: np.ndarray, kT: float, units: np.ndarray | float = 1.0
) -> np.ndarray:
    """The best diagonal mobility for draws and gradients whose coordinates have these units."""
    g = centred(g)
    forces = np.einsum("ni,ni->i", g, g) / len(g) + (units * _round_trips(symmetry, kT)) ** 2
    return symmetry.scales(x, forces, kT)


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, max(_FLOOR * values[-1], 1e-300)), vectors


def _geometric_mean(z: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of M, from a row of z and of g for each draw."""
    x_size, g_size = abs(z).max() or 1.0, abs(g).max() or 1e-150
    z, g = z / x_size, g / g_size
    values, vectors = _eigen(z.T @ z)
    root = vectors * np.sqrt(values)
    values, vectors = _eigen(root.T @ (g.T @ g) @ root)
    root = root @ vectors * values**-0.25
    values, vectors = _eigen(root @ root.T)
    return values * (x_size / g_size), vectors


def _next_scales(
    state: State, window: Window, factor: np.ndarray, bounds: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    symmetry, moving = state.symmetry, state.symmetry.moving
    z = symmetry.confined_in(window, window.problem)
    wanted = diagonal(symmetry, z, window.z_gradient, state.kT, factor)
    values = np.clip(wanted, *bounds)
    values[~moving] = np.median(values[moving])
    return factor * np.sqrt(values), wanted[moving]


def _learn_diagonal(state: State, window: Window, last: Any, bounds: Bounds) -> Learned:
    scales, wanted = _next_scales(state, window, last.factor, bounds)
    return ArrayMobility.of_factor(scales), wanted


def _largest_directions(rows: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal rows that about span the most of these (Halko, Martinsson and Tropp, 2011)."""
    weights = np.random.default_rng(0).standard_normal((len(rows), count))
    weights = np.linalg.qr(rows @ np.linalg.qr(rows.T @ weights)[0])[0]
    return np.linalg.qr(rows.T @ weights)[0].T


def _learn_low_rank(state: State, window: Window, last: Any, bounds: Bounds) -> Learned:
    """Wherever the scales suffice, a draw about equals its gradient. So their differences show the
    directions that need more. Half of the trajectories choose those, and the rest measure them.
    """
    is_diagonal = isinstance(last, ArrayMobility)
    scales, wanted = _next_scales(
        state, window, last.factor if is_diagonal else last.scales, bounds
    )
    y, g = state.symmetry.confined(window.u) / scales, window.u_gradient * scales
    misfits = np.nan_to_num(centred(y[::2] - g[::2]), posinf=0, neginf=0)
    span = _largest_directions(misfits, min(MAX_RANK, len(misfits) // _DRAWS_EACH))
    along = centred(y[1::2] @ span.T), centred(g[1::2] @ span.T)
    if state.symmetry.closed.any() or not np.isfinite(along).all():
        return ArrayMobility.of_factor(scales), wanted
    ratios, vectors = _geometric_mean(*along)
    # A wide direction that has narrow ones mixed into it would be stiff if it were widened fully.
    ratios = np.minimum(ratios, np.fmax(1, state.kT / np.mean((along[1] @ vectors) ** 2, axis=0)))
    ratios = np.minimum(ratios, state.trust * (1.0 if is_diagonal else max(1.0, last.ratios.max())))
    narrow, wide = ratios < 1 / _DISTINCT, ratios > _DISTINCT
    # If most of the directions are wide, there are more beyond them, and none is worth its cost.
    if not (kept := narrow | (wide & (2 * wide.sum() < (~narrow).sum()))).any():
        return ArrayMobility.of_factor(scales), wanted
    return LowRankMobility(scales, vectors.T[kept] @ span, ratios[kept]), wanted


def _learn_matrix(state: State, window: Window, last: Any, bounds: Bounds) -> Learned:
    """A flat direction gets the median of the other eigenvalues."""
    symmetry, axes = state.symmetry, state.symmetry.axes
    factor, floors = last.matrix_factor(), _round_trips(symmetry, state.kT)
    z, g = centred(symmetry.confined_in(window, window.problem)), centred(window.z_gradient)
    g = np.concatenate([g, math.sqrt(len(z)) * (floors[:, None] * factor)[floors > 0]])
    # Each axis of space gives rows of its own, with a column for each particle.
    factor = factor[::axes, ::axes]
    z, g = (a.reshape(len(a), -1, axes).swapaxes(1, 2).reshape(-1, len(factor)) for a in (z, g))
    flat, basis = symmetry.flat.shape[1] // axes, np.eye(len(factor))
    if flat:
        ways = window.problem.from_unbounded(symmetry.flat.T).T[::axes, :flat]
        basis = np.linalg.qr(ways, "complete")[0]
        z, g = z @ basis[:, flat:], g @ basis[:, flat:]
    wanted, vectors = _geometric_mean(z, g)
    basis[:, flat:] = basis[:, flat:] @ vectors
    values = np.clip(wanted, *bounds)
    values = np.append(np.full(flat, np.median(values)), values)
    factor = np.kron(factor @ np.linalg.cholesky(basis * values @ basis.T), np.eye(axes))
    return ArrayMobility.of_factor(factor), wanted


def _learner(state: State) -> Callable[[State, Window, Any, Bounds], Learned]:
    if state.sparsity:
        return learn_sparse
    if state.u.shape[1] <= state.most_dense and state.symmetry.fixed_roles:
        return _learn_matrix
    return _learn_low_rank if state.symmetry.is_linear else _learn_diagonal


def forget_divergence(state: State, window: Window) -> tuple[State, str]:
    """While scales are far off, an unstable step says nothing lasting. It only slows h's growth."""
    return state.limited("growth", state.h).limited("divergence", math.inf), ""


def learn_scales(state: State, window: Window) -> tuple[State, str]:
    """After an unstable step, the next windows may lengthen a step 2, 4, 16, 256 … times."""
    symmetry, dim = state.symmetry, state.u.shape[1]
    state = replace(state, trust=min(_TRUST, max(2.0, state.trust**2)), change=1.0)
    if not state.must_resolve or symmetry.flat.shape[1] == dim:
        return state, ""
    if not state.learns_mobility:
        return state.limited("growth", state.trust * state.h), ""
    # The mobility makes the curvatures about 1, so it takes over the size of the step.
    unit = usable_stiffness(PLAIN)
    last = window.problem.mobility or ArrayMobility.of_factor(np.ones(dim))
    bounds = window.h / unit / _TRUST, window.h / unit * state.trust
    if isinstance(last, InverseMobility) and not state.sparsity:  # It has been given up.
        scales = ArrayMobility.of_factor(last.Q.diagonal() ** -0.5)
        return replace(state, problem=state.problem.moving(scales), change=math.inf), ""
    mobility, wanted = _learner(state)(state, window, last, bounds)
    change = max(wanted.max(), 1) / min(wanted.min(), 1) / (1 + min(dim, MAX_DENSE) / _NOISY)
    problem = state.problem.moving(mobility)
    state = replace(state.limited("growth", unit), problem=problem, change=float(change))
    return (
        state,
        f"The draws and their gradients give the mobility: {mobility_in_words(mobility.given)}.",
    )
