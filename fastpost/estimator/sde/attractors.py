"""Looks for the other attractors of a drift, and for ways out, by following it from far points.

An SDE's wells have no known weights. So trajectories start in each one that is found, and the
estimate waits until they mix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.potential import Potential
from ...model.sde.dynamics import diffusion_at, drift_at, noise_of, variances_at
from ...model.sde.edges import HIGH
from ...model.sde.rates import DENSE, jacobians, rates, step_lengths
from ...sampling.diagnostics.confinement import direction_of
from ...support.integers import arange
from ...support.seeds import generator
from ..heating import far_apart
from ..pilots import Pilots
from ..state import State
from ..symmetry import widths_of
from ..wells.starts import can_be_weighed
from .structure import Structure

_DISTANCES = 2.0 ** arange(-1, 9)  # Of the far points, over the size of the cloud of trajectories.
_EACH = 2  # Pairs of opposite points at each distance.
_HOME = 3.0  # A point has come back once it is within this many widths of the cloud's centre.
_GONE = 1e4  # It has escaped if it is this many sizes away, and the drift leads on outwards
_ONWARD = np.array([1e2, 1e5, 1e8])[:, None, None]  # at these multiples of that distance.
_ITERATIONS = 120
_BEND = 0.3  # A step of the flow is accepted if the drift changes by less than this share.
_NODES = 128  # On the way to an escape.
_STREAM = 4  # Of the seed.


@dataclass(frozen=True, eq=False)
class Flows:
    """Where the drift has taken the far points.

    Attributes:
        settled: The ends of those that are not still on their way back.
        escapes: The starts of those that ran off to infinity.
    """

    settled: np.ndarray
    escapes: np.ndarray


def _far_points(state: State, found: Structure, sizes: np.ndarray) -> np.ndarray:
    """They keep whatever is conserved. A move towards an edge only divides the distance from it."""
    rng, dim = generator(state.request.base.seed, _STREAM), len(sizes)
    ways = rng.standard_normal((_EACH * len(_DISTANCES), dim))
    if found.reach is not None:
        basis = np.linalg.qr(found.reach / sizes[:, None])[0]
        ways = ways @ basis @ basis.T
    ways *= np.tile(_DISTANCES, _EACH)[:, None] / abs(ways).max(axis=1, keepdims=True)
    moves = found.without_flat(np.concatenate([ways, -ways]) * sizes)
    starts = state.u[arange(len(moves)) % len(state.u)]
    for i, end, inward in found.edges:
        room, towards = inward * (starts[:, i] - end), np.maximum(-inward * moves[:, i], 0)
        share = np.where(towards > 0, room / (room + towards), 1.0)
        moves[:, i if found.reach is None else slice(None)] *= (
            share if found.reach is None else share[:, None]
        )
    return starts + moves


def _way_to_rest(V: Potential, x: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Newton's step towards a zero of the drift, in widths. With many coordinates it is unknown."""
    if V.dim > DENSE:
        return np.full(len(x), np.inf)
    x = np.where(abs(x) < 1e3 * _GONE * widths, x, 0.0)
    lengths, f = 1e-4 * widths + 1e-8 * abs(x).max(axis=0), np.nan_to_num(drift_at(V, x))
    moves = np.linalg.pinv(jacobians(V, x, lengths)) @ (f / lengths)[..., None]
    return abs(moves[..., 0] * lengths / widths).max(axis=1)


def _flees(state: State, x: np.ndarray, way: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether the drift leads these points on outwards along `way`, and no noise brings them back.

    By Khasminskii's (1960) test. Let their distance r have Itô's drift b, and the variance a, which
    grows like r to the power p. With κ = −2rb/a, they return if κ > −1, and settle if κ + p > 1.
    """
    V, far = state.dynamics, x + _ONWARD * way
    moves = (1 + _ONWARD) * way / sizes
    r = np.linalg.norm(moves, axis=2)
    outward = (drift_at(V, far) / sizes * moves).sum(axis=2)
    g = state.request.base.sigma * diffusion_at(V, far) * (~state.symmetry.closed / sizes)[:, None]
    radial = (moves / r[..., None])[..., None] * g
    if not noise_of(V).is_diagonal:  # Each noise moves all of the coordinates together.
        radial = radial.sum(axis=2, keepdims=True)
    a = (radial**2).sum(axis=(2, 3))
    across = (g**2).sum(axis=(2, 3)) - a
    kappa = -(2 * outward + across) / a
    p = np.log(a[-1] / a[0]) / np.log(r[-1] / r[0])
    is_held = ((kappa > -1) & (kappa + p > 1)).all(axis=0)
    return (outward >= 0).all(axis=0) & ~is_held


def _flowed(state: State, found: Structure, x: np.ndarray, sizes: np.ndarray) -> Flows:
    """By Heun's method, with a step for each point that doubles or halves as the drift allows."""
    V, starts, cloud = state.dynamics, x, found.confined(state.u[None])[0]
    centre, widths = cloud.mean(axis=0), widths_of(cloud)

    def distances(x: np.ndarray, units: np.ndarray) -> np.ndarray:
        return abs((found.without_flat(x) - centre) / units)[:, ~found.closed].max(
            axis=1, initial=0
        )

    f, dt, earlier = drift_at(V, x), np.full((len(x), 1), state.h), distances(x, widths)
    usable, time = np.isfinite(f).all(axis=1), np.zeros(len(x))
    for k in range(_ITERATIONS):
        going = usable & (distances(x, widths) > _HOME) & (distances(x, sizes) < _GONE)
        if not going.any():
            break
        if k == _ITERATIONS * 3 // 4:
            earlier, time = distances(x, widths), 0 * time
        ahead = drift_at(V, x + dt * f)
        bend, speed = (abs(v / sizes).max(axis=1) for v in (ahead - f, f))
        new = x + dt * (f + ahead) / 2
        good = (going & (bend <= _BEND * speed) & found.holds(new))[:, None]
        x, time = np.where(good, new, x), time + (good * dt)[:, 0]
        f, dt = drift_at(V, x), dt * np.where(good, 1.5, 0.25)
    gone, now = distances(x, sizes) >= _GONE, distances(x, widths)
    # A point that still comes nearer or still flees would only delay the mixing.
    steady = abs(now - earlier) < 0.01 * earlier
    # Where the flow is stiff, it may have had no time to move, and be far from at rest.
    steady &= (time > state.h) | (_way_to_rest(V, x, widths) < 0.1 * now)
    steady |= now <= _HOME
    escapes = starts[gone]
    if len(escapes):
        way = found.without_flat(x[gone] - centre) * ~found.closed
        escapes = escapes[_flees(state, x[gone], way, sizes)]
    return Flows(x[usable & steady & ~gone & np.isfinite(f).all(axis=1)], escapes)


def follow_drift(state: State, pilots: Pilots) -> tuple[State, Flows]:
    found = state.symmetry
    assert isinstance(found, Structure)
    cloud = found.confined(state.u[None])[0]
    sizes = np.where(found.closed, found.periods, widths_of(cloud) + abs(cloud.mean(axis=0)))
    return state, _flowed(state, found, _far_points(state, found, sizes), sizes)


def start_at_attractors(state: State, flows: Flows) -> tuple[State, str]:
    """A point at which the noise has died is no start. `refuse_absorption` judges those edges."""
    request, V = state.request, state.dynamics
    if can_be_weighed(request) or request.base.given_to_tuner is not None:
        return state, ""
    usual = np.median(variances_at(V, state.u), axis=0)
    ends = flows.settled[(variances_at(V, flows.settled) >= 1e-6 * usual).all(axis=1)]
    near, rest = np.split(state.u, [len(state.u) // 2])
    u = np.concatenate([near, far_apart(state, np.concatenate([rest, ends]), len(rest))])
    if state.must_resolve:  # Another attractor may be a narrower one.
        rate = rates(V, u, step_lengths(V, u, state.h, request.base.sigma)).max()
        state = state.limited("stability", min(state.limits["stability"], 1 / rate))
    return replace(
        state, u=u
    ), "Followed the drift from far points, to start at any other attractors."


def _barriers(V: Potential, start: np.ndarray, ends: np.ndarray, kT: float) -> np.ndarray:
    """Freidlin and Wentzell's action of the straight way to each end, which the least is below."""
    moves = (ends - start)[:, None] / _NODES
    x = start + moves * (arange(_NODES)[:, None] + 0.5)
    f, a = drift_at(V, x), 2 * kT * variances_at(V, x)
    against = np.sqrt((f * f / a).sum(axis=2) * (moves * moves / a).sum(axis=2))
    return (against - (f * moves / a).sum(axis=2)).sum(axis=1)


def look_for_escapes(state: State, flows: Flows) -> tuple[State, str]:
    if not len(flows.escapes):
        return state, ""
    barriers = np.nan_to_num(
        _barriers(state.dynamics, state.u[0], flows.escapes, state.kT), nan=np.inf
    )
    way = direction_of(state.problem.charted, flows.escapes[barriers.argmin()] - state.u[0])
    if not barriers.min() < HIGH:
        return state, f"The drift leads to infinity in the direction {way}, but from far away."
    return state.doubting([
        "there is no stationary state: trajectories can escape to infinity in the direction "
        f"{way}, over a barrier of at most {max(barriers.min(), 0):.0f} e-folds. Any average is "
        "that of the time before they do. Add a term that confines them, or give bounds="
    ]), ""  # fmt: skip
