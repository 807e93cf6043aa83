"""Tuners that take over from one whose choices have turned out poor."""

import copy
from dataclasses import replace

from ..model.potential import known_functions
from ..model.variable import Variable
from ..support.errors import TrajectoryError
from . import method
from .mixing import TIMES
from .pilots import GiveUp, OutOfTime
from .tuner import Tuner
from .umbrella import learner_for

_FAR_SOONER = 8.0  # It allows for a last window that overshoots, and for the bias of inertia.


def explicit_rival(tuner: Tuner, h: float) -> Tuner | None:
    """One that is in equilibrium with an explicit method, if that mixes far sooner.

    An implicit method pays by its long steps, and its bias may allow only this h.
    """
    c = tuner.choices
    if c.is_plain or not tuner.may_be_implicit:
        return None
    rival = Tuner(tuner.request, tuner.pilots, tuner.doubt)
    rival.may_be_implicit, rival.choices.u = False, c.u
    steps = TIMES * tuner.slowest * c.h / h * c.gradients * method.implicit_cost(c.u.shape[1])
    rival.start()
    return rival if rival.equilibrate(steps / _FAR_SOONER) else None


def may_temper(tuner: Tuner) -> bool:
    has_energy = "energy" in known_functions(tuner.choices.problem.given)
    return has_energy and tuner.request.umbrella_is_open and not tuner.choices.problem.umbrella


def tempered_rival(tuner: Tuner, patience: float) -> Tuner | None:
    """One that is in equilibrium under tempering, if that gets there with this patience."""
    assert tuner.window is not None
    V, cold, rival = tuner.choices.problem.given, tuner.window, copy.copy(tuner)
    variable = Variable.energy(V)
    rival.choices = replace(tuner.choices, u=cold.u[:, -1].copy(), control=None)
    rival.begin_umbrella(learner_for(variable, tuner.request, cold))
    try:
        if not rival.equilibrate(patience):
            return None
    except OutOfTime:
        raise
    except (GiveUp, TrajectoryError):  # V may have no density when it is hot.
        return None
    assert rival.window is not None
    # Heat can drive trajectories out of a narrow well, which they then never find again.
    deepest = cold.of_user(variable.function(V)).mean(axis=1).min()
    return rival if rival.window.of_user(variable.function(V)).min() <= deepest else None
