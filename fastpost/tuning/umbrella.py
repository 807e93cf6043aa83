"""Chooses the way to learn an umbrella on a variable."""

from ..model.variable import Variable
from ..model.wraps import periods_of
from .flat import flat_warning
from .flattening import Flattening
from .keywords import Request
from .learner import Learner
from .pilots import GiveUp
from .tempering import HEAT, MOLECULAR_HEAT, Tempering
from .window import Window


def learner_for(variable: Variable, request: Request, window: Window) -> Learner:
    """The window is any of this potential."""
    if variable.is_energy and request.tempers:
        return Tempering(variable, MOLECULAR_HEAT if window.particles else HEAT, request.hottest)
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
