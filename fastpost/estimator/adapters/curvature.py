"""Measures V's curvatures where the trajectories go, and limits h by the greatest."""

import math
from dataclasses import replace

import numpy as np

from ...methods.base import RESOLVED, Method, traits
from ...model.curvature import is_quadratic, largest_curvatures
from ...model.transforms.problem import Problem
from ..state import Curvature, State
from ..symmetry import Symmetry
from ..window import Window

SHARE = 1 / 3  # h is this share of the stability limit, at the greatest curvature that was met.
STRETCH = 1.5  # The coarsest run of an estimate takes a step this many times the tuned one.
_FLATTEST = 1e-200  # No curvature counts as less than this, so that h is finite where V is linear.
_POWER_STEPS = 6  # The power method then finds a curvature to about 20%, which `SHARE` allows for.
_STEEP = 32  # The curvature is measured at both ends of up to this many of the steepest secants.
# The ratio of the greatest to the median curvature is capped at this, to limit an outlier's effect.
_LONGEST_TAIL = 30.0


def usable_stiffness(method: Method, quadratic: bool = False) -> float:
    """The greatest hλ that tuning takes with this method, on a V that is quadratic or not."""
    known = traits(method)
    if known.must_resolve:
        return SHARE * min(known.stability_limit, RESOLVED)
    accurate = known.quadratic_limit if quadratic else known.accuracy_limit
    return min(known.stability_limit / 2, accurate) / STRETCH


def least_credible(problem: Problem, symmetry: Symmetry, kT: float) -> float:
    """A floor for the curvature, since however flat V is, a step must be well short of a period."""
    if not (radians := 2 * math.pi / symmetry.periods).any():
        return _FLATTEST
    variances = problem.mobility.variances if problem.mobility else 1.0
    return max(_FLATTEST, kT * float((variances * radians**2).max()))


def tail(curvature: Curvature) -> float:
    """The ratio of the greatest to the median curvature. A long run may exceed it as much again."""
    return min(curvature.greatest / max(curvature.usual, _FLATTEST), _LONGEST_TAIL)


def difference_length(state: State) -> float:
    """The distance that noise covers in a stable explicit step. Curvatures are taken over it."""
    return math.sqrt(state.kT * min(state.h, RESOLVED / state.curvature.greatest))


def with_slowest_mode(state: State, window: Window) -> State:
    least = state.kT / max(state.symmetry.extent(window, state.problem), _FLATTEST)
    return replace(
        state, curvature=replace(state.curvature, least=min(least, state.curvature.greatest))
    )


def with_stiffness_limit(state: State) -> State:
    """With the limit that its method and its greatest curvature put on h."""
    greatest = state.curvature.greatest
    if state.must_resolve:
        return state.limited("stability", usable_stiffness(state.integrator) / greatest)
    z = state.problem.from_unbounded(state.u[0])
    stiffness = usable_stiffness(
        state.integrator, is_quadratic(state.problem.V, z, difference_length(state))
    )
    if state.control:  # Control variates magnify any error in the forces of stiff modes.
        stiffness = min(stiffness, RESOLVED / STRETCH)
    return state.limited("stiff modes", stiffness / greatest)


def _steep_points(window: Window) -> np.ndarray:
    """In unbounded coordinates: the last draws, and late ones beside the greatest secants."""
    late = window.secants.shape[1] // 2
    order = np.argsort(-window.secants[:, late:], axis=None, kind="stable")[
        : min(_STEEP, len(window.u))
    ]
    m, n = np.unravel_index(order, window.secants[:, late:].shape)
    return np.concatenate([window.u[:, -1], window.u[m, late + n], window.u[m, late + n + 1]])


def measure_curvature(state: State, window: Window) -> tuple[State, str]:
    """At the window's draws, but under the state's mobility and umbrella, which may be newer."""
    problem, before = state.problem, state
    z = problem.from_unbounded(_steep_points(window))
    found = largest_curvatures(problem.V, z, difference_length(state), _POWER_STEPS)
    greatest = max(float(found.max()), least_credible(problem, state.symmetry, state.kT))
    usual = float(np.median(found[: len(window.u)]))
    state = with_slowest_mode(replace(state, curvature=Curvature(greatest, usual, 0.0)), window)
    state = state.limited("rare curvatures", math.inf)  # `allow_for_tail` sets it again.
    if state.must_resolve and "divergence" in state.limits:
        # That limit stays the same share of the stability limit.
        ratio = before.curvature.greatest / greatest
        state = state.limited("divergence", state.limits["divergence"] * ratio)
    state = with_stiffness_limit(state)
    last = before.h if state.learns_mobility else window.h  # A new mobility has its own change.
    change = max(state.change, state.h / last, last / state.h)
    return replace(state, change=change), (
        f"{'Under that mobility, curvatures' if problem.mobility else 'Curvatures'} range from "
        f"{state.curvature.least:.3g} to {greatest:.3g}. h={state.h:.3g} is limited by "
        f"{state.limit}."
    )


def allow_for_tail(state: State, window: Window) -> tuple[State, str]:
    """A long run meets greater curvatures than any window did."""
    if not state.must_resolve or (margin := SHARE * math.sqrt(tail(state.curvature))) <= 1:
        return state, ""
    state = state.limited("rare curvatures", state.h / margin)
    return state, f"Lowered h to {state.h:.3g}, as the curvature is at times far above its median."
