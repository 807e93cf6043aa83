"""Learns an umbrella, and puts the trajectories under it."""

import math
from dataclasses import replace

import numpy as np

from ...model.potential import space_of, values_or_nan
from ...model.wraps import periods_of
from ...support.integers import arange
from ..request import GiveUp
from ..state import State
from ..umbrellas.flattening import Flattening
from ..umbrellas.learner import Learner
from ..umbrellas.tempering import FIRST_HEAT, MOST_HEAT, Tempering
from ..window import Window
from .flat import flat_warning
from .mixing import has_mixed
from .stiff import restores

_MOST_CELLS = 2.0  # The noise of one step may move the umbrella's variable by this many cells.
# The variable's move in a step is a finite difference over this share of a step's noise, so that an
# angle does not wrap.
_NUDGE = 1e-3
_TEMPERED = 4.0  # Dividing h by this lowers the bias of a rare event from some 10% to about 1%.


def _first_learner(state: State, window: Window) -> Learner:
    request, problem = state.request, window.problem.moving(None)
    variable = request.variable
    assert variable is not None
    if variable.is_energy and request.tempers:
        # The wells of the hottest temperature must be looked for, as those of the coldest were.
        most, hottest = (
            min(MOST_HEAT, space_of(problem.given).most_heat),
            request.hottest / state.kT,
        )
        goal = max(hottest, min(FIRST_HEAT * max(1.0, hottest), most))
        return Tempering(variable, goal=goal, most=most)
    function = problem.of_user(variable.function(problem.given))
    if text := flat_warning(state.symmetry, window, function):
        raise GiveUp(text.replace("the observable", "the umbrella's variable"))
    periods, ragged = periods_of(function, problem.V, window.u[0, -1])
    if ragged:
        raise GiveUp(
            f"an umbrella on {variable} would jump, as that does, and not as an angle does from "
            "one end of its period to the other. Make it continuous, or write an angle a as "
            "atan2(sin(a), cos(a))"
        )
    return Flattening(
        variable, periods=tuple(periods), cover=request.cover, averages=request.averages
    )


def learn_umbrella(state: State, window: Window) -> tuple[State, str]:
    """The last window's umbrella is kept, since that is the one under which it has mixed."""
    if state.request.variable is None:
        return state, ""
    assert state.mixing is not None and state.observed is not None
    before = state.learner or _first_learner(state, window)
    learner, umbrella = before.learn(window.whole, state.mixing, state.observed)
    # Any stiffness seems great where V is made flat, so the method now stays of its kind.
    state = replace(state, learner=learner, request=replace(state.request, may_be_implicit=False))
    if umbrella and not has_mixed(state):
        state = replace(state, problem=state.problem.under(umbrella, state.kT))
        state = state.limited("divergence", math.inf)
    if learner.settled and not before.settled and restores(state):
        state = state.redoing("stiff modes")  # An umbrella may make them anharmonic.
    if state.problem.umbrella is None:
        return state, ""
    return state, f"Learned the umbrella in {learner.rounds} windows: {state.problem.umbrella}."


def resolve_umbrella(state: State, window: Window) -> tuple[State, str]:
    """A learned umbrella is rough from cell to cell.

    A step that jumps over cells does not feel that, but the weights do. The error is then the same
    at every such h, so comparing step sizes would not show it.
    """
    problem, umbrella = state.problem, state.problem.umbrella
    if umbrella is None or umbrella.hottest or not state.must_resolve:
        return state, ""
    z = problem.from_unbounded(state.u)
    kicks = math.sqrt(2 * state.kT * state.h) * np.sign(np.sin(arange(1, z.size + 1) ** 2.0))
    variable = problem.of_user(umbrella.variable.function(problem.given))
    here, there = values_or_nan(
        variable, problem.V, np.stack([z, z + _NUDGE * kicks.reshape(z.shape)])
    )
    spacings = [axis.spacing for axis in umbrella.spline.axes]
    cells = (np.nanmedian(abs(there - here), axis=0) / _NUDGE / spacings).max()
    return state.limited("the umbrella's cells", state.h * (_MOST_CELLS / cells) ** 2), ""


def check_deepest_well(state: State, window: Window) -> tuple[State, str]:
    lost = (
        "under tempering, trajectories no longer reach the deepest well that they began in, so the "
        "result lacks it; give an umbrella on a variable that leads there"
    )
    return state.doubting([lost] * bool(state.learner and state.learner.lost_a_well)), ""


def shorten_tempered_step(state: State, window: None) -> tuple[State, str]:
    """For runs that bound no bias. The weights would magnify that of the longest step."""
    state = state.limited("the weights", state.h / _TEMPERED)
    return state, f"Lowered h to {state.h:.3g}, since tempering's weights magnify the bias."


def is_tempered(state: State) -> bool:
    biased, umbrella = state.must_resolve and not state.request.unbiased, state.problem.umbrella
    return bool(biased and umbrella and umbrella.hottest)
