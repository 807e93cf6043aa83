"""Chooses the method: a plain explicit one, one with inertia, or an implicit one."""

import math
from dataclasses import replace

import numpy as np

from ...methods.base import Method, traits
from ...methods.names import METHODS
from ...model.curvature import curvatures
from ...model.potential import Potential, function_of, known_functions
from ...model.transforms.mobility import ArrayMobility
from ..request import MAX_DENSE
from ..rivals import Rival, cheapest
from ..state import PLAIN, State, step_work
from ..window import Window
from .curvature import difference_length, measure_curvature, tail, usable_stiffness
from .stiff import SLOW_SHARE, STAGES

IMPLICIT = METHODS["post-thermal"]
# With inertia the bias falls only like h, so a step counts as this many. Inertia then pays if the
# slowest mode takes over about 50 plain steps to relax.
_INERTIA_PENALTY = 8.0
# With many coordinates most of the work is the wait for mixing, which no bias lengthens.
_LARGE_INERTIA_PENALTY = 2.5
_LEAST_DAMPING = 1e-6  # A step loses at least this share of the velocity, or energy would not mix.
# An implicit method drops the mobility if its diagonal entries are all within this factor.
_ALIKE = 16.0
_POINTS = 8  # The local stiffness is the median at this many points, so a kink does not count.


def explicit_rivals(V: Potential, rate: float) -> list[Rival]:
    """For a plain step that covers this share of the slowest mode's relaxation time."""
    work = step_work(V, PLAIN)
    penalty = _INERTIA_PENALTY if V.dim <= MAX_DENSE else _LARGE_INERTIA_PENALTY
    inertia = Rival("inertia (baoab)", work * penalty / math.sqrt(2 * rate), "inertia")
    return [Rival(PLAIN.name, work / rate), inertia]


def _implicit_rival(state: State, rate: float) -> Rival:
    cost = step_work(state.problem.V, IMPLICIT) / rate
    return Rival(IMPLICIT.name, cost, IMPLICIT)


def _local_stiffness(state: State) -> float:
    """The ratio of the Hessian's extreme eigenvalues, under the mobility that the user gave."""
    given = state.moved(state.problem.moving(state.request.mobility))
    V, z, length = given.problem.V, given.problem.from_unbounded(state.u), difference_length(given)
    least, greatest = np.transpose([curvatures(V, point, length) for point in z[:_POINTS]])
    return float(np.nanmedian(greatest) / max(np.nanmedian(abs(least)), 1e-300))


def _has_hessian(V: Potential) -> bool:
    try:
        return bool(function_of(V, "hessian"))
    except ValueError:
        return False


def _implicit_may_pay(state: State) -> Rival | None:
    """An implicit step passes over stiff modes, so it gains at most the local stiffness."""
    if not state.request.may_be_implicit or state.u.shape[1] > traits(IMPLICIT).max_dim:
        return None
    # A long run must take explicit steps that are stable at rare curvatures too, or reject them.
    rate = usable_stiffness(PLAIN) * state.curvature.least / state.curvature.greatest
    V = state.problem.V
    rejecting = explicit_rivals(V, rate) if "energy" in known_functions(V) else []
    explicit = [*explicit_rivals(V, rate := rate / tail(state.curvature)), *rejecting]

    def wins(rival: Rival) -> bool:
        return cheapest([*explicit, rival])[0] is rival

    if not wins(_implicit_rival(state, SLOW_SHARE)):  # That spares most problems the next measure.
        return None
    gain = SLOW_SHARE * _local_stiffness(state) / usable_stiffness(PLAIN)
    rival = _implicit_rival(state, min(SLOW_SHARE, max(gain, 1) * rate))
    return rival if wins(rival) and _has_hessian(state.problem.charted) else None


def _with_long_steps(state: State, window: Window, method: Method) -> State:
    """It keeps only the scales of a learned mobility, as the method deals with correlations."""
    if state.learns_mobility and (mobility := state.problem.mobility):
        scales = mobility.variances
        unlike = scales.max() > _ALIKE * scales.min()
        kept = ArrayMobility.of_factor(scales**0.5) if unlike else None
        state = state.moved(state.problem.moving(kept))
    first = measure_curvature(state, window)[0]
    limits = {"the slowest mode": first.limits["stability"]}
    state = replace(first, integrator=method, friction=math.inf, limits=limits, steps=0)
    return measure_curvature(state, window)[0].redoing(
        "checks", *STAGES, "other wells", "equilibrium"
    )


def choose_method(state: State, window: Window) -> tuple[State, str]:
    """An explicit method is chosen anew after each window, as slower motion comes to light."""
    given, least = state.request.unadjusted_method, state.curvature.least
    if not state.must_resolve:
        return state, ""
    if given and not traits(given).must_resolve:
        return _with_long_steps(state, window, given), f"Kept the given method, {given}."
    if given:
        return replace(state, integrator=given), f"Kept the given method, {given}."
    if rival := _implicit_may_pay(state):
        return _with_long_steps(state, window, IMPLICIT), (
            f"Chose {rival.name}, as V is stiff under any mobility. An effective draw should take "
            f"{rival.cost:.2g} operations."
        )
    best, note = cheapest(explicit_rivals(state.problem.V, state.h * least))
    if best.choice is None:
        return replace(state, friction=math.inf), note
    friction = state.symmetry.friction(state.problem) * math.sqrt(least)
    return replace(state, friction=max(friction, _LEAST_DAMPING / math.sqrt(2 * state.h))), note


def explicit_instead(state: State) -> tuple[Rival | None, str]:
    """The explicit rival that beats an implicit method at the h which that is held to, if any."""
    if state.must_resolve or not state.request.may_be_implicit:
        return None, ""
    rate = usable_stiffness(PLAIN) * state.curvature.least / state.curvature.greatest
    own = _implicit_rival(state, state.rate)
    best, note = cheapest([own, *explicit_rivals(state.problem.V, rate)])
    return None if best is own else best, note


def reconsider_implicit(state: State, window: Window) -> tuple[State, str]:
    """Tuning starts again from these points, if the implicit steps have turned out too short."""
    state = measure_curvature(state, window)[0]
    rival, note = explicit_instead(state)
    if rival is None:
        return state, note
    request = replace(state.request, may_be_implicit=False)
    limits = {"stability": usable_stiffness(PLAIN) / state.curvature.greatest}
    return replace(
        state, request=request, integrator=PLAIN, limits=limits, finished=frozenset(),
        learns_mobility=request.learns_mobility,
    ), note  # fmt: skip
