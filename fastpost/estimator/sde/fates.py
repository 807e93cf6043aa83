"""Recognises trajectories that are absorbed, and tails that are too heavy for an average."""

from dataclasses import replace

import numpy as np

from ...model.potential import name_of, values_or_nan
from ...model.sde.dynamics import drift_at, noise_of, variances_at
from ...model.sde.edges import HIGH, absorbing_edge, is_natural, walls_in
from ...sampling.diagnostics.sde import absorbing_warning
from ...support.integers import spread
from ..adapters.mixing import has_mixed
from ..request import Impossible
from ..state import State
from ..symmetry import widths_of
from ..window import Window
from .structure import Structure

_DEAD = 1e-100  # A noise has died once its variance is below this share of its greatest.
_AXES = 32
_FAR = np.array([1e6, 1e8])  # A tail's powers are taken between these many widths.


def refuse_dead_noise(state: State, window: Window) -> tuple[State, str]:
    """Half of the trajectories must have lost it, since one may only be on a long excursion."""
    V, base = state.dynamics, state.request.base
    if noise_of(V).is_constant:
        return state, ""
    now = np.median(variances_at(V, window.u[:, -1]), axis=0)
    before = np.fmax(
        variances_at(V, window.u[:, 0]).max(axis=0), variances_at(V, base.x0).max(axis=0)
    )
    dead, at_rest = (now <= _DEAD * before) & (before > 0), not np.ptp(window.u, axis=1).any()
    if not (dead.any() or at_rest):
        return state, ""
    where = state.problem.place(np.median(window.u[:, -1], axis=0).round(50))
    lost = (
        "they have no drift and no noise"
        if at_rest
        else f"{name_of(V, dead.argmax())} has no noise"
    )
    raise Impossible(
        f"the trajectories end in an absorbing state, around {where}, where {lost}. So the only "
        "stationary state that they reach lies there. Start elsewhere, add an inflow to the drift, "
        "or use fp.first_passage for the time that it takes"
    )


def refuse_absorption(state: State, window: Window) -> tuple[State, str]:
    """Steps that are reflected, or a barrier, may have kept the trajectories off such an edge."""
    found = state.symmetry
    assert isinstance(found, Structure)
    # Where coordinates act on each other, a barrier may show only in the spread of the draws.
    late = window.u[:, window.u.shape[1] // 2 :]
    mean, variance = late.mean(axis=(0, 1)), late.var(axis=(0, 1))
    near = [e for e in found.edges if (mean[e.i] - e.end) ** 2 < 2 * HIGH * variance[e.i]]
    if edge := absorbing_edge(state.dynamics, late[:, -1], near, has_mixed(state)):
        raise Impossible(absorbing_warning(state.request.base, edge))
    return state, ""


def forgo_control_at_walls(state: State, window: Window) -> tuple[State, str]:
    """Where a wall pushes trajectories back, the generator's terms no longer have the mean 0."""
    V, request = state.dynamics, state.request
    if not request.control_is_open or all(is_natural(V, state.u, wall) for wall in walls_in(V)):
        return state, ""
    request = replace(request, control_is_open=False)
    return replace(state, request=request), "Control variates do not hold at a reflecting wall."


def _power(values: np.ndarray) -> np.ndarray:
    """That of the distance, by which values at the two far points differ."""
    return np.log(abs(values[1] / values[0])) / np.log(_FAR[1] / _FAR[0])


def _tail(state: State, x: np.ndarray, i: int, way: float) -> tuple[float, float, float] | None:
    """Far out on this axis: κ = −2rf/a, and the powers of r in a and in the observable.

    There are none unless κ settles, and unless the other coordinates cannot act back.
    """
    V, far = state.dynamics, np.repeat(x[None, :2], 2, axis=0)
    r = way * _FAR * (widths_of(x)[i] + abs(x[:, i]).max())
    far[..., i] = r[:, None]
    f, a = drift_at(V, far), 2 * state.kT * variances_at(V, far)[..., i]
    kappa = -2 * r[:, None] * f[..., i] / a
    others = np.delete(f[1] - f[0], i, axis=1)
    is_alone = not others.any() or kappa[0, 0] == kappa[0, 1]
    if not (
        state.symmetry.holds(far).all()
        and is_alone
        and np.ptp(kappa) < 0.01 * (1 + abs(kappa).max())
    ):
        return None
    growth = _power(values_or_nan(state.phi, V, far[:, 0])) if state.phi else np.zeros(1)
    return (
        float(kappa.mean()),
        float(_power(a[:, 0])),
        float(np.nan_to_num(growth, neginf=0.0).max()),
    )


def judge_tails(state: State, window: Window) -> tuple[State, str]:
    """On a line the density falls like r to the power −κ − p, if a grows like r to the power p."""
    symmetry, x, request = state.symmetry, window.u[:, -1], state.request
    axes = np.flatnonzero(symmetry.moving & ~symmetry.closed)
    rays = [
        (i, way) for i in (axes[spread(len(axes), _AXES)] if len(axes) else ()) for way in (1, -1)
    ]
    tails = [(tail, i) for i, way in rays if (tail := _tail(state, x, i, way))]
    tails = [(tail, i) for tail, i in tails if tail[0] + tail[1] > 1]
    if not tails:
        return state, ""
    doubts = []
    for (kappa, p, q), i in tails if request.averages and request.needs_mean else ():
        name = name_of(state.problem.charted, i)
        falls = f"the density of {name} falls only like the power {-kappa - p:.3g}"
        if kappa + p < q + 1.01:
            doubts.append(f"the average does not exist: {falls}. Average a bounded function of it")
        elif q > 0.01 and kappa + 2 * p < 2 * q + 3.01:
            doubts.append(
                f"no error bar can be trusted: {falls}, so a time average of the observable has no "
                "finite variance. Average a bounded function of it"
            )
    if any(kappa + 2 * p < 5.01 for (kappa, p, _), _ in tails):  # That holds even for x itself.
        request = replace(request, control_is_open=False)
    state = replace(state.doubting(doubts[:1]), request=request, heavy_tails=True)
    return state, "The density has a heavy tail, which falls only like a power."
