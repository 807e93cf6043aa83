"""Chooses the way to learn an umbrella, and the step size under it."""

import math

from ..model.transforms.problem import Problem
from ..model.transforms.umbrella import Umbrella
from ..model.variable import Variable
from ..model.wraps import periods_of
from . import step
from .choices import Choices
from .flat import flat_warning
from .flattening import Flattening
from .keywords import Request
from .learner import Learner
from .pilots import GiveUp, Pilots
from .tempering import HEAT, MOLECULAR_HEAT, Tempering
from .window import Window


def learner_for(variable: Variable, request: Request, window: Window) -> Learner:
    """The window is any of this potential."""
    if variable.is_energy and request.tempers:
        if window.particles:
            return Tempering(variable, MOLECULAR_HEAT, request.hottest)
        # The wells of the hottest temperature must be looked for, as those of the coldest were.
        return Tempering(variable, HEAT, min(HEAT[0] * request.hottest, HEAT[1] * request.base.kT))
    problem = window.problem.moving(None)
    function = problem.of_user(variable.function(problem.given))
    if text := flat_warning(window, function):
        raise GiveUp(text.replace("the observable", "the umbrella's variable"))
    periods, ragged = periods_of(function, problem.V, window.u[0, -1])
    if ragged:
        raise GiveUp(
            f"an umbrella on {variable} would jump, as that does, and not as an angle does from "
            "one end of its period to the other. Make it continuous, or write an angle a as "
            "atan2(sin(a), cos(a))"
        )
    return Flattening(variable, periods, request.cover)


def put_under(
    umbrella: Umbrella, learner: Learner, pilots: Pilots, choices: Choices, window: Window
) -> None:
    """In place of any umbrella before it, where the trajectories of this window are."""
    kT, problem = pilots.base.kT, choices.problem
    choices.problem = Problem.of(problem.given, kT, None, umbrella).moving(problem.mobility)
    choices.margin = 1.0
    step.measure_curvature(choices, window, math.sqrt(kT * choices.h))
    if choices.is_plain:
        choices.h = min(choices.h, step.stable_step(choices))
    elif learner.settled == 1:
        # Any umbrella may make stiff modes anharmonic. Heat softens V, so h may grow a little.
        step.stiff_step(pilots, choices)
        choices.h = min(choices.h, learner.plain_h * math.sqrt((umbrella.hottest or kT) / kT))
