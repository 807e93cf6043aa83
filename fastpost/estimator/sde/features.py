"""Limits h so that a step resolves narrow features: of the noise, and of the observable at a wall.

A step that passes over one has a bias that hardly changes with h, so no ladder of steps shows it.
"""

import numpy as np

from ...model.potential import Potential, name_of, values_or_nan
from ...model.sde.dynamics import noise_of, variances_at
from ...model.sde.edges import Edge, along, walls_in
from ...support.integers import arange, spread
from ..state import State
from ..symmetry import WATCHED
from ..window import Window

_NUMBERS = 2**18  # Of the draws that are searched for a change of the noise.
_CHORDS, _HALVINGS = 32, 30
_AT_END = 2.0**-6  # A slope that is steepest in this last share of a chord may grow beyond it.
_JUMP = 1e-3  # The relative change of a noise that outlasts all the halvings.
_RESOLVED = 0.1  # A step may have this much of h g′², or of the observable's range as a bend.
_SHORTEST = 4.0**-8  # The observable may lower h by this factor.
_NEAR = 3.0  # Trajectories meet a wall if they come within this many steps of it.


def _limited(state: State, name: str, h: float, feature: str) -> tuple[State, str]:
    if (given := state.request.h) and given > 4 * h:
        state = state.doubting([f"h={given:g} passes over {feature}; give h={h:.1g} or less"])
    if not h < state.h:
        return state, ""
    return state.limited(name, h), f"Lowered h to {h:.3g}, to resolve {feature}."


def _log_sizes(V: Potential, x: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(variances_at(V, x), 1e-300)) / 2


def resolve_noise(state: State, window: Window) -> tuple[State, str]:
    """The chords between draws on which the noise changes most are halved towards that change."""
    V, dim = state.dynamics, state.u.shape[1]
    if noise_of(V).is_constant:
        return state, ""
    u = window.u[:, spread(window.u.shape[1], max(2, _NUMBERS // state.u.size))]
    changes = np.nan_to_num(abs(np.diff(_log_sizes(V, u), axis=1))).max(axis=2)
    m, n = np.unravel_index(np.argsort(-changes, axis=None)[:_CHORDS], changes.shape)
    ends, rows = np.stack([u[m, n], u[m, n + 1]]), arange(len(m))
    first, sizes = ends.copy(), _log_sizes(V, ends)
    for _ in range(_HALVINGS):
        between = _log_sizes(V, middle := ends.mean(axis=0))
        nearer = abs(sizes - between).max(axis=2).argmin(axis=0)
        ends[nearer, rows], sizes[nearer, rows] = middle, between
    inside = (abs(first - ends).max(axis=2) > _AT_END * np.ptp(first, axis=0).max(axis=1)).all(0)
    change = np.where(inside, np.nan_to_num(np.ptp(sizes, axis=0)).max(axis=1), 0.0)
    # A noise that only touches 0 changes greatly there, but by nothing beside its usual size.
    lasting = np.ptp(np.exp(sizes), axis=0) > _JUMP * np.exp(_log_sizes(V, first).max(axis=0))
    for k in np.flatnonzero(inside & lasting.any(axis=1))[:1]:
        return state.doubting([
            f"the diffusion jumps at {state.problem.place(ends[0, k])}, and the steps need it to "
            "be continuous. Smooth the jump, as with tanh"
        ]), ""  # fmt: skip
    # The time that the noise takes to cover what is left of each chord.
    times = (np.ptp(ends, axis=0) ** 2 / (2 * state.kT * np.exp(2 * sizes[0]))).reshape(-1, dim)
    rate = np.nan_to_num(change**2 / times.max(axis=1), posinf=0.0).max()
    return _limited(state, "the noise", _RESOLVED / rate, "a steep change of the diffusion")


def _step_from(state: State, x: np.ndarray, wall: Edge, h: float) -> float:
    """The distance from the wall at which a step is as long as that distance."""
    distance = float(np.median(abs(x[:, wall.i] - wall.end)))
    for _ in range(8):
        f, a = along(state.dynamics, x, wall.i, np.array([wall.end + wall.inward * distance]))
        distance = float(np.median(np.sqrt(2 * state.kT * h * a) + h * abs(f)))
    return distance


def _is_bent(state: State, x: np.ndarray, wall: Edge, h: float) -> bool:
    """Whether a value of the observable is far from linear in the first two steps from the wall."""
    assert state.phi is not None
    moved = np.repeat(x[None], 4, axis=0)
    moved[:3, :, wall.i] = (
        wall.end + wall.inward * _step_from(state, x, wall, h) * arange(3)[:, None]
    )
    values = values_or_nan(state.phi, state.dynamics, moved)
    bend = abs(values[0] - 2 * values[1] + values[2]).mean(axis=0)
    return bool((bend > _RESOLVED * np.ptp(values, axis=(0, 1))).any())


def resolve_walls(state: State, window: Window) -> tuple[State, str]:
    """Reflected steps keep away from a wall at which the noise vanishes, and miss its events."""
    x, walls = window.u[:, -1], walls_in(state.dynamics)
    h = first = max(state.h, state.request.h or 0.0)
    for wall in [walls[k] for k in spread(len(walls), WATCHED)] if walls and state.phi else ():
        nearest = abs(window.u[..., wall.i] - wall.end).min()
        if nearest > _NEAR * _step_from(state, x, wall, first):
            continue
        while _is_bent(state, x, wall, h):
            if (h := h / 4) < _SHORTEST * first:
                return state.doubting([
                    f"the observable changes too near the bound {name_of(state.dynamics, wall.i)} "
                    f"= {wall.end:g} for any step to resolve; average a smoother function"
                ]), ""  # fmt: skip
    return _limited(state, "a bound", h if h < first else np.inf, "the observable at a bound")
