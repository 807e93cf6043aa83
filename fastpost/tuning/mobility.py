"""Learns the mobility from the covariances X of a window's draws and G of their gradients.

It takes the M with M G M = X, which makes the density most like a standard normal one in Fisher's
divergence (Seyboldt, Carlson and Carpenter, 2026). For a quadratic V that is H⁻¹, for any draws.
So it needs no equilibrium, and far from one its rounds work as Newton's method does.
"""

from __future__ import annotations

import math

import numpy as np

from ..model.potential import function_of
from ..transforms.mobility import Mobility
from ..transforms.problem import Problem
from .choices import Choices
from .flat import confined_coordinates
from .window import Window

_FLOOR = 1e-15  # Of an eigenvalue over the greatest. Below it there is only rounding.
ALWAYS_DENSE = 12  # Coordinates, up to which a full matrix costs too little to weigh.
_SIMPLER = 1.25  # A simpler form is kept unless another is so many times as fast.
_POWER_STEPS = 8  # They find the widest direction well enough to set a friction.


def _centred(values: np.ndarray) -> np.ndarray:
    """Less each trajectory's mean, as it may be trapped, and the drift that they all share."""
    values = values - values.mean(axis=0)
    return (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[2])


def _round_trips(window: Window) -> np.ndarray:
    """The least spread of ∇V that counts, in each coordinate. A free angle has none of its own."""
    floors = np.zeros(window.z.shape[2])
    if domain := window.problem.domain:
        periods = (domain.high - domain.low)[domain.circles]
        floors[domain.circles] = 2 * math.pi * window.settings.kT / periods
    return floors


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


def _diagonal(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.sqrt((x * x).sum(axis=0) / (g * g).sum(axis=0)), nan=1.0)


def _mobility(factor: np.ndarray) -> Mobility:
    return Mobility(factor, factor @ factor.T if factor.ndim == 2 else factor * factor)


def learn(window: Window, dense: bool, least: float, most: float) -> tuple[Problem, float]:
    """The problem with the next mobility, and the most by which its shape or size has changed.

    Over the present one, its eigenvalues are kept from `least` to `most`. A flat direction follows
    the others.
    """
    problem, dim = window.problem, window.z.shape[2]
    factor = problem.mobility.factor if problem.mobility else np.ones(dim)
    z, g = _centred(window.confined_in(problem)), _centred(window.z_gradient)
    floors = math.sqrt(len(z)) * _round_trips(window)
    if not dense:
        wanted = _diagonal(z, np.concatenate([g, (floors * factor)[None]]))
        moving = confined_coordinates(window.flat)
        values = np.clip(wanted, least, most)
        values[~moving] = np.median(values[moving])
        factor, wanted = factor * np.sqrt(values), wanted[moving]
    else:
        factor, basis = factor if factor.ndim == 2 else np.diag(factor), np.eye(dim)
        g, flat = np.concatenate([g, (floors[:, None] * factor)[floors > 0]]), window.flat.shape[1]
        if flat:
            basis = np.linalg.qr(problem.from_unbounded(window.flat.T).T, "complete")[0]
            z, g = z @ basis[:, flat:], g @ basis[:, flat:]
        wanted, vectors = _dense(z, g)
        basis[:, flat:] = basis[:, flat:] @ vectors
        values = np.clip(wanted, least, most)
        values = np.append(np.full(flat, np.median(values)), values)
        factor = factor @ np.linalg.cholesky(basis * values @ basis.T)
    change = max(wanted.max(), 1) / min(wanted.min(), 1)
    return problem.moving(_mobility(factor)), float(change)


def widest(values: np.ndarray) -> float:
    """The greatest variance in any direction, within trajectories.

    Half of them choose the direction and the rest measure it, as noise would inflate it otherwise.
    """
    first, second = _centred(values[::2]), _centred(values[1::2])
    v = first[np.einsum("ni,ni->n", first, first).argmax()]
    for _ in range(_POWER_STEPS):
        v = (first @ (v / (abs(v).max() or 1.0))) @ first
    v = v / (abs(v).max() or 1.0)
    return float(np.mean((second @ v) ** 2) / (v @ v or 1.0))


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
    scales = np.sqrt(
        _diagonal(_centred(u), np.concatenate([_centred(g), _round_trips(window)[None]]))
    )
    scales = np.where(scales < 1e150, scales, scales.min())

    def time(candidate: Problem, z: np.ndarray, gradient: np.ndarray) -> float:
        """With inertia, the steps go as the root of the ratio of curvatures."""
        work = choices.step_work - function_of(problem.V, "gradient").work(problem.V.params)
        work += function_of(candidate.V, "gradient").work(problem.V.params)
        return work * math.sqrt(widest(z) * widest(gradient))

    forms = [problem.moving(None), problem.moving(_mobility(scales)), problem]
    views = [
        (u, g),
        (window.confined_in(forms[1]), g * scales),
        (window.confined_in(problem), window.z_gradient),
    ]
    times = [
        time(form, *view) * _SIMPLER**k
        for k, (form, view) in enumerate(zip(forms, views, strict=True))
    ]
    return forms[int(np.argmin(times))]


def uniform(dim: int, curvature: float) -> Mobility:
    """That under which this curvature becomes 1."""
    return _mobility(np.full(dim, curvature**-0.5))
