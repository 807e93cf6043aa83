"""Learns the mobility from the covariances X of a window's draws and G of their gradients.

It takes the M with M G M = X, which makes the density most like a standard normal one in Fisher's
divergence (Seyboldt, Carlson and Carpenter, 2026). For a quadratic V that is H⁻¹, for any draws.
So it needs no equilibrium, and far from one its rounds work as Newton's method does.

Particles turn, and what held for one axis then holds for another. So they get the same mobility
along each axis of space, which is learned from all the axes together.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...model.transforms.mobility import Mobility
from ...results.tuning import mobility_in_words
from ..pilots import Pilots
from ..request import MAX_DENSE
from ..state import PLAIN, State
from ..symmetry import Symmetry, centred
from ..window import Window
from .curvature import usable_stiffness

_SHORT_STEPS = 32  # A first window has just enough draws for a full matrix.
LONGER_STEPS = 128  # A later one spans 16 correlation times, if the mobility is right.
_MOST_WINDOWS = 64  # A stage ends after this many, which suffice for a start 1e100 times too steep.
_SETTLED = 4.0  # The scales have settled once a window changes no step by a larger factor.
_NOISY = 8  # Sampling noise grows with the dimension, so the change is divided by 1 + dim/8.
_TRUST = 1e4  # One window may lengthen or shorten the step in any direction by at most this factor.
_FLOOR = 1e-15  # An eigenvalue below this share of the greatest is only rounding.


def short_window(state: State, pilots: Pilots) -> tuple[State, Window]:
    return pilots.window(state, _SHORT_STEPS)


def longer_window(state: State, pilots: Pilots) -> tuple[State, Window]:
    return pilots.window(state, LONGER_STEPS)


def settled(state: State) -> bool:
    return state.change < _SETTLED or state.windows == _MOST_WINDOWS


def mobility_from(factor: np.ndarray) -> Mobility:
    """LLᵀ, where a vector L stands for a diagonal."""
    return Mobility(factor, factor @ factor.T if factor.ndim == 2 else factor * factor)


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


def _learn_diagonal(
    state: State, window: Window, factor: np.ndarray, bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The next factor, and the eigenvalues that the window asked for, relative to the last."""
    symmetry, moving = state.symmetry, state.symmetry.moving
    z = symmetry.confined_in(window, window.problem)
    wanted = diagonal(symmetry, z, window.z_gradient, state.kT, factor)
    values = np.clip(wanted, *bounds)
    values[~moving] = np.median(values[moving])
    return factor * np.sqrt(values), wanted[moving]


def _learn_matrix(
    state: State, window: Window, factor: np.ndarray, bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """As `_learn_diagonal`. A flat direction gets the median of the other eigenvalues."""
    symmetry, axes = state.symmetry, state.symmetry.axes
    factor, floors = (
        factor if factor.ndim == 2 else np.diag(factor),
        _round_trips(symmetry, state.kT),
    )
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
    return np.kron(factor @ np.linalg.cholesky(basis * values @ basis.T), np.eye(axes)), wanted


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
    unit, mobility = usable_stiffness(PLAIN), window.problem.mobility
    bounds = window.h / unit / _TRUST, window.h / unit * state.trust
    learn = _learn_matrix if dim <= MAX_DENSE and symmetry.fixed_roles else _learn_diagonal
    factor, wanted = learn(state, window, mobility.factor if mobility else np.ones(dim), bounds)
    change = max(wanted.max(), 1) / min(wanted.min(), 1) / (1 + min(dim, MAX_DENSE) / _NOISY)
    problem = state.problem.moving(mobility := mobility_from(factor))
    state = replace(state.limited("growth", unit), problem=problem, change=float(change))
    return (
        state,
        f"The draws and their gradients give the mobility: {mobility_in_words(mobility.given)}.",
    )
