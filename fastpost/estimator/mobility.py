"""Learns the mobility from the covariances X of a window's draws and G of their gradients.

It takes the M with M G M = X, which makes the density most like a standard normal one in Fisher's
divergence (Seyboldt, Carlson and Carpenter, 2026). For a quadratic V that is H⁻¹, for any draws.
So it needs no equilibrium, and far from one its rounds work as Newton's method does.

Particles turn, and what held for one axis then holds for another. So they get the same mobility
along each axis of space, which is learned from all the axes together.
"""

from __future__ import annotations

import math

import numpy as np

from ..model.curvature import largest_curvatures
from ..model.potential import function_of
from ..model.transforms.mobility import Mobility
from ..model.transforms.problem import Problem
from .choices import Choices, has_inertia
from .flat import confined_coordinates
from .window import Window

_FLOOR = 1e-15  # Of an eigenvalue over the greatest. Below it there is only rounding.
ALWAYS_DENSE = 12  # Coordinates, up to which a full matrix costs too little to weigh.
_SIMPLER = 1.25  # A simpler form is kept unless another is so many times as fast.
_FLATTERED = 2.0  # With inertia, a full matrix gains a molecule so much less than it promises.
_LOOSEST = 0.1  # Of the mean stiffness. A particle that is held less may yet hit another.
_FLIGHT = 0.3  # Of the spacing in a box: how far a particle should go before friction stops it.
_POWER_STEPS = 8  # They find the widest direction well enough to set a friction.


def _centred(values: np.ndarray) -> np.ndarray:
    """Less each trajectory's mean, as it may be trapped, and the drift that they all share."""
    values = values - values.mean(axis=0)
    return (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[2])


def _space(window: Window) -> int:
    return window.particles.space if window.particles else 1


def _by_particle(rows: np.ndarray, window: Window) -> np.ndarray:
    """With a row for each axis of space, and a column for each particle."""
    count = rows.shape[1] // _space(window)
    return rows.reshape(len(rows), count, _space(window)).swapaxes(1, 2).reshape(-1, count)


def _round_trips(window: Window) -> np.ndarray:
    """The least spread of ∇V that counts, in each coordinate. A free angle has none of its own."""
    return 2 * math.pi * window.settings.kT / window.periods


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, max(_FLOOR * values[-1], 1e-300)), vectors


def _dense(z: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of M."""
    x_size, g_size = abs(z).max() or 1.0, abs(g).max() or 1e-150
    z, g = z / x_size, g / g_size
    values, vectors = _eigen(z.T @ z)
    root = vectors * np.sqrt(values)
    values, vectors = _eigen(root.T @ (g.T @ g) @ root)
    root = root @ vectors * values**-0.25
    values, vectors = _eigen(root @ root.T)
    return values * (x_size / g_size), vectors


def _diagonal(window: Window, x: np.ndarray, g: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """From draws and gradients in any scales, and the least spread of those gradients.

    How far a particle strays says little of its neighbours' hold on it, so only that counts.
    """
    g = _centred(g)
    forces = np.einsum("ni,ni->i", g, g) / len(g) + floors**2
    if window.particles:
        stiffness = forces.reshape(-1, _space(window)).mean(axis=1) / window.settings.kT
        return np.repeat(1 / np.maximum(stiffness, _LOOSEST * stiffness.mean()), _space(window))
    x = _centred(x)
    return np.nan_to_num(np.sqrt((x * x).mean(axis=0) / forces), nan=1.0)


def _mobility(factor: np.ndarray) -> Mobility:
    return Mobility(factor, factor @ factor.T if factor.ndim == 2 else factor * factor)


def learn(window: Window, dense: bool, least: float, most: float) -> tuple[Problem, float]:
    """The problem with the next mobility, and the most by which its shape or size has changed.

    Over the present one, its eigenvalues are kept from `least` to `most`. A flat direction follows
    the others.
    """
    problem, dim, floors = window.problem, window.z.shape[2], _round_trips(window)
    factor = problem.mobility.factor if problem.mobility else np.ones(dim)
    z, g = window.confined_in(problem), window.z_gradient
    if not dense:
        wanted, moving = _diagonal(window, z, g, floors * factor), confined_coordinates(window.flat)
        values = np.clip(wanted, least, most)
        values[~moving] = np.median(values[moving])
        factor, wanted = factor * np.sqrt(values), wanted[moving]
    else:
        factor, space = factor if factor.ndim == 2 else np.diag(factor), _space(window)
        z, g = _centred(z), _centred(g)
        g = np.concatenate([g, math.sqrt(len(z)) * (floors[:, None] * factor)[floors > 0]])
        z, g, factor = _by_particle(z, window), _by_particle(g, window), factor[::space, ::space]
        flat, basis = window.flat.shape[1] // space, np.eye(len(factor))
        if flat:
            ways = problem.from_unbounded(window.flat.T).T[::space, :flat]
            basis = np.linalg.qr(ways, "complete")[0]
            z, g = z @ basis[:, flat:], g @ basis[:, flat:]
        wanted, vectors = _dense(z, g)
        basis[:, flat:] = basis[:, flat:] @ vectors
        values = np.clip(wanted, least, most)
        values = np.append(np.full(flat, np.median(values)), values)
        factor = np.kron(factor @ np.linalg.cholesky(basis * values @ basis.T), np.eye(space))
    change = max(wanted.max(), 1) / min(wanted.min(), 1)
    return problem.moving(_mobility(factor)), float(change)


def widest(values: np.ndarray, within: bool = True) -> float:
    """The greatest variance in any direction, `within` trajectories or over them all.

    Half of them choose the direction and the rest measure it, as noise would inflate it otherwise.
    """
    centred = _centred if within else lambda v: (v - v.mean(axis=(0, 1))).reshape(-1, v.shape[2])
    first, second = centred(values[::2]), centred(values[1::2])
    v = first[np.einsum("ni,ni->n", first, first).argmax()]
    for _ in range(_POWER_STEPS):
        v = (first @ (v / (abs(v).max() or 1.0))) @ first
    v = v / (abs(v).max() or 1.0)
    return float(np.mean((second @ v) ** 2) / (v @ v or 1.0))


def extent(window: Window, problem: Problem) -> float:
    """The greatest variance that trajectories must cover, in this problem's free coordinates."""
    z, particles = window.confined_in(problem), window.particles
    if particles is None:  # Under an umbrella, they must go from each well to the others.
        return widest(z, within=not problem.umbrella)
    if particles.in_box:  # They spread for ever, but need not do so in free flight.
        return min(widest(z), (_FLIGHT * particles.spacing / problem.finest) ** 2)
    return widest(particles.aligned(z))  # Nothing waits for a molecule to turn.


def diagonal_part(problem: Problem, alike: float) -> Problem:
    """With only the scales of the mobility, or with none if they are `alike` to within this."""
    if problem.mobility is None:
        return problem
    given = problem.mobility.given
    scales = given.diagonal() if given.ndim == 2 else given
    unlike = scales.max() > alike * scales.min()
    return problem.moving(_mobility(np.sqrt(scales)) if unlike else None)


def simplest_form(choices: Choices, window: Window) -> Problem:
    """Of no mobility, a diagonal and the present one, that which should mix soonest for its cost.

    The window must not be the one that gave the present mobility, or it would flatter that.
    """
    problem = choices.problem
    u, g = window.confined, window.u_gradient
    scales = np.sqrt(_diagonal(window, u, g, _round_trips(window)))
    scales = np.where(scales < 1e150, scales, scales.min())

    def time(form: Problem, gradient: np.ndarray) -> float:
        """With inertia, the steps go as the root of the ratio of curvatures."""
        work = choices.step_work - function_of(problem.V, "gradient").work(problem.V.params)
        work += function_of(form.V, "gradient").work(problem.V.params)
        if not window.particles:
            return work * math.sqrt(widest(window.confined_in(form)) * widest(gradient))
        # Their stiff directions turn, so the gradients' covariance shows little of the stiffest.
        z, length = form.from_unbounded(choices.u), problem.finest / form.finest
        stiffest = largest_curvatures(form.V, z, length * window.settings.length).max()
        return work * math.sqrt(extent(window, form) * stiffest)

    forms = [problem.moving(None), problem.moving(_mobility(scales)), problem]
    gradients = g, g * scales, window.z_gradient
    times = [time(*one) * _SIMPLER**k for k, one in enumerate(zip(forms, gradients, strict=True))]
    times[-1] *= _FLATTERED if window.particles and has_inertia(choices.method) else 1
    return forms[int(np.argmin(times))]


def uniform(dim: int, curvature: float) -> Mobility:
    """That under which this curvature becomes 1."""
    return _mobility(np.full(dim, curvature**-0.5))
