"""Recognises a window of an SDE that has gone wrong, and whether a smaller h could mend that.

An SDE has no leaps. But a trajectory that diverges fails, crosses an edge, or meets a huge rate.
"""

import math
from typing import NamedTuple

from ..methods.base import traits
from ..model.sde.rates import rates, step_lengths
from ..sampling.diagnostics.failures import first_failure
from ..sampling.diagnostics.sde import is_undefined_near
from ..sampling.engine.plan import failed
from ..sampling.engine.run import Run
from .request import GiveUp, Impossible
from .state import State
from .window import Window

_DIVERGING = 8.0  # A point has diverged where hλ is this many times the stable one.
_LEAVES, _BLOWS_UP = 5e-3, 1e-5  # Below these hλ, the exact process would do so too.
_CONFINE = "Check the drift's sign, add a term that confines them, or give bounds= or periodic="
NO_STATE = f"there is no stationary state: the trajectories ran off to infinity. {_CONFINE}"


class Fault(NamedTuple):
    """If it persists below this `stiffness` hλ, the `error` is raised."""

    stiffness: float
    error: BaseException


def fault_of(state: State, run: Run, window: Window) -> Fault | None:
    settings, rows, z = run.points[0], run.state.rows, window.z[:, -1]
    blow_up = f"there seems to be no stationary state: trajectories blow up at any h. {_CONFINE}"
    if (stopped := failed(rows)).any():
        if is_undefined_near(settings, run.plan.positions(rows[stopped])[0]):
            return Fault(_LEAVES, first_failure(run.plan, settings, rows, pilot=None))
        return Fault(_BLOWS_UP, Impossible(blow_up))
    if not state.symmetry.holds(window.u).all():
        crossing = (
            "at any h, steps take a coordinate past 0, where the exact process keeps its sign; "
            "give bounds= that reflect them"
        )
        return Fault(_LEAVES, GiveUp(crossing))
    V, limit = state.dynamics, traits(state.method).stability_limit
    if limit < math.inf:
        greatest = rates(V, z, step_lengths(V, z, state.h, settings.sigma)).max()
        if not state.h * greatest < _DIVERGING * limit:
            return Fault(_BLOWS_UP, Impossible(blow_up))
    return None
