"""Limits h by the rates of the dynamics, and chooses `trapezoid` where they are far apart."""

import math
from dataclasses import replace

import numpy as np

from ...methods.base import linear_form
from ...methods.names import METHODS
from ...model.potential import Potential, function_of
from ...model.sde.dynamics import drift_at, noise_of, variances_at, walls_of
from ...model.sde.rates import DENSE, jacobians, rates, step_lengths
from ...sampling.kernels.matrix import factor_work
from ...sampling.kernels.table import as_stepped
from ...support.integers import arange
from ..adapters.curvature import STRETCH, tail, usable_stiffness
from ..request import MAX_DENSE
from ..rivals import Rival, cheapest
from ..state import PLAIN, Curvature, State, step_work
from ..window import Window

TRAPEZOID = METHODS["trapezoid"]
_GROWTH = 16.0  # One window may lengthen the step by at most this factor, or less after a failure.
_MOST_POINTS = 0.95  # h must suit this share of the points. The rest may lie beside a pole.
_TRIES = 64
_SLOWEST = 1e-200  # No rate counts as less, so that h is finite where nothing changes.
_ROUNDED = 1e-11  # A smaller share of the greatest rate belongs to a direction that has none.
# An implicit step counts as this many times its work: its bias often calls for a shorter one, and
# it gets no control variates.
_IMPLICIT_PENALTY = 4.0


def _noise_rate(V: Potential, x: np.ndarray, h: float, sigma: float) -> float:
    """The squared relative change of the noise that the noise itself makes, in a unit of time."""
    if noise_of(V).is_constant:
        return 0.0
    sizes = np.sqrt(variances_at(V, x))
    signs = np.sign(np.sin(arange(1, x.size + 1) ** 2.0)).reshape(x.shape)
    changes = np.sqrt(variances_at(V, x + sigma * math.sqrt(h) * sizes * signs)) / sizes - 1
    return float(np.median(np.nan_to_num(changes**2, posinf=0.0), axis=0).max() / h)


def _local_rates(V: Potential, x: np.ndarray, h: float, sigma: float) -> np.ndarray:
    """A great and a usual rate of the drift or the noise, as a step of this size feels them."""
    found = np.quantile(rates(V, x, step_lengths(V, x, h, sigma)).max(axis=1), [_MOST_POINTS, 0.25])
    return np.maximum(found, max(_noise_rate(V, x, h, sigma), _SLOWEST))


def first_step(V: Potential, x: np.ndarray, sigma: float) -> float:
    """The longest step up to a unit of time that is well within the stable one at these points."""
    h, usable = 1.0, usable_stiffness(PLAIN) / 2
    for _ in range(_TRIES):
        if h * (rate := float(_local_rates(V, x, h, sigma)[0])) <= usable:
            break
        h = max(min(h / 2, usable / rate), h / 1e3)  # A long step may overrate a steep drift.
    return h


def _crossing_rates(state: State, window: Window) -> np.ndarray:
    """For each coordinate, the rate at which noise or drift takes it across its range.

    These see what no Jacobian does: walls, and an angle that turns quickly.
    """
    V, symmetry, x = state.dynamics, state.symmetry, window.u[:, -1]
    u, f = symmetry.confined(window.u), symmetry.without_flat(drift_at(V, x))
    variance = u.var(axis=(0, 1))
    moves = symmetry.moving & (variance > 1e-18 * abs(u).max(axis=(0, 1)) ** 2)
    noise = state.kT * np.median(variances_at(V, x), axis=0) / variance
    found = np.maximum(noise, np.median(abs(f), axis=0) / np.sqrt(variance))
    return np.where(moves & np.isfinite(found), found, 0.0)


def _points(state: State, window: Window) -> np.ndarray:
    """Each trajectory's last draw, and that of its later draws which lies furthest out."""
    late = window.u[:, window.u.shape[1] // 2 :]
    u = state.symmetry.confined(late)
    distances = np.nan_to_num(((u - u.mean(axis=(0, 1))) / u.std(axis=(0, 1))) ** 2).sum(axis=2)
    return np.concatenate([late[:, -1], late[arange(len(late)), distances.argmax(axis=1)]])


def _damped_step(state: State, x: np.ndarray, h: float) -> float:
    """An explicit step feeds an oscillation. It may undo only half of the damping of each."""
    V, sigma = state.dynamics, state.request.base.sigma
    if V.dim > DENSE:
        return h
    values = np.linalg.eigvals(jacobians(V, x, step_lengths(V, x, state.h, sigma)).mean(axis=0))
    values = values[(values.real < -1e-6 * abs(values)) & (abs(values.imag) > abs(values.real))]
    for _ in range(_TRIES):
        z = STRETCH * h * values
        if (abs(linear_form(state.integrator, z).A) <= np.exp(z.real / 2)).all():
            break
        h /= math.sqrt(2)
    return h


def _long_step(state: State, window: Window) -> float:
    """That of `trapezoid`. It passes over modes that decay, but must follow all others.

    A mode of rate λ then takes the time h²λ/4 to relax, which must be short for the slowest mode.
    """
    V, usable = state.dynamics, usable_stiffness(PLAIN)
    if V.dim > MAX_DENSE:
        return usable / state.curvature.greatest
    x = window.u[: None if V.dim <= DENSE else 2, -1]
    lengths = step_lengths(
        V, x, min(state.h, 1 / state.curvature.greatest), state.request.base.sigma
    )
    values = np.linalg.eigvals(jacobians(V, x, lengths))
    followed = abs(values).max(axis=1, where=values.real > -abs(values.imag), initial=_SLOWEST)
    turning = _crossing_rates(state, window)[state.symmetry.closed].max(initial=0.0)
    greatest = state.curvature.greatest
    least = np.median(
        abs(values).min(axis=1, where=abs(values) > _ROUNDED * greatest, initial=greatest)
    )
    lingering = 0.5 / math.sqrt(greatest) / math.sqrt(least)
    return min(lingering, usable / max(float(np.quantile(followed, _MOST_POINTS)), turning))


def measure_rates(state: State, window: Window) -> tuple[State, str]:
    """The greatest rate takes the place of the greatest curvature. Time keeps its own unit."""
    x, before, sigma = _points(state, window), state, state.request.base.sigma
    found = _local_rates(state.dynamics, x, min(state.h, 1 / state.curvature.greatest), sigma)
    rate, usual = np.maximum(found, _crossing_rates(state, window).max()).tolist()
    trust = min(_GROWTH, max(2.0, state.trust**2))
    state = replace(state, curvature=Curvature(rate, usual, 1.0), trust=trust)
    state = state.limited("growth", trust * window.h)
    if "divergence" in state.limits:  # That limit stays the same share of the stable step.
        state = state.limited(
            "divergence", state.limits["divergence"] * before.curvature.greatest / rate
        )
    if state.must_resolve:
        # A long run meets greater rates than any window did, wherever they vary.
        stable = usable_stiffness(state.integrator) / rate / math.sqrt(tail(state.curvature))
        state = state.limited("stability", stable)
        state = state.limited("weak damping", _damped_step(state, x, stable))
    else:
        state = state.limited("stiff modes", _long_step(state, window))
    return replace(state, change=max(state.h / window.h, window.h / state.h)), (
        f"The greatest rate is {rate:.3g}. h={state.h:.3g} is limited by {state.limit}."
    )


def hold_time_scale(state: State, window: Window) -> tuple[State, str]:
    """Trajectories that spread for ever would else be followed by steps that resolve nothing."""
    return state.limited("the first time scales", _GROWTH * state.h), ""


def choose_trapezoid(state: State, window: Window) -> tuple[State, str]:
    V = state.dynamics
    possible = state.request.base.is_sde and noise_of(V).is_constant and not walls_of(V)
    if not (possible and state.must_resolve and state.request.method is None):
        return state, ""
    h, stable = _long_step(state, window), state.limits["stability"]
    explicit = Rival(str(state.method), state.step_work / stable)
    work = _IMPLICIT_PENALTY * step_work(V, TRAPEZOID)
    if cheapest([explicit, Rival("trapezoid", work / h)])[0] is explicit:
        return state, ""
    try:
        layout = function_of(as_stepped(V, TRAPEZOID), "jacobian").layout
    except ValueError:  # It has no Jacobian that can be derived and stored.
        return state, ""
    assert layout is not None
    cost = (work + _IMPLICIT_PENALTY * 3 * factor_work(layout)) / h
    if cheapest([explicit, Rival("trapezoid", cost)])[0] is explicit:
        return state, ""
    limits = {"stiff modes": h, "growth": _GROWTH * state.h}
    note = (
        f"Chose trapezoid, as the drift is stiff. Its step may be {h / stable:.3g} times as long."
    )
    state = replace(state, integrator=TRAPEZOID, limits=limits, mixing=None, steps=0)
    return state.redoing("time scales"), note
