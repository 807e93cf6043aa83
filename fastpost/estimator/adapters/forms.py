"""Chooses among no mobility, a diagonal, and the one that was learned."""

import math

import numpy as np

from ...model.curvature import largest_curvatures
from ...model.transforms.mobility import ArrayMobility
from ...model.transforms.problem import Problem
from ..rivals import Rival, cheapest
from ..state import PLAIN, State
from ..window import Window
from .curvature import difference_length, usable_stiffness
from .method import explicit_rivals
from .mixing import waits_no_longer
from .scales import diagonal

_ALWAYS_DENSE = 12  # With up to this many coordinates, a full matrix costs too little to matter.


def _cost(state: State, window: Window, problem: Problem) -> float:
    """That of an effective draw under this problem's mobility, with the best explicit method."""
    z, length = problem.from_unbounded(state.u), difference_length(state.moved(problem))
    greatest = largest_curvatures(problem.V, z, length).max()
    ratio = greatest * state.symmetry.extent(window, problem) / state.kT
    cost = min(rival.cost for rival in explicit_rivals(problem.V, usable_stiffness(PLAIN) / ratio))
    turning = problem.mobility and not problem.mobility.is_diagonal and state.friction < math.inf
    return cost * (state.symmetry.matrix_penalty if turning else 1)


def choose_form(state: State, window: Window) -> tuple[State, str]:
    """It must see a window before the mobility learns from that, which would flatter a matrix."""
    if not (state.learns_mobility and state.u.shape[1] > _ALWAYS_DENSE and waits_no_longer(state)):
        return state, ""
    u = state.symmetry.confined(window.u)
    scales = np.sqrt(diagonal(state.symmetry, u, window.u_gradient, state.kT))
    scales = np.where(scales < 1e150, scales, scales.min())  # A flat coordinate has no scale.
    forms = {
        "no mobility": state.problem.moving(None),
        "a diagonal mobility": state.problem.moving(ArrayMobility.of_factor(scales)),
        "the learned mobility": state.problem,
    }
    *simple, learned = (Rival(name, _cost(state, window, p), p) for name, p in forms.items())
    best, note = cheapest([*sorted(simple, key=lambda rival: rival.cost), learned])
    return state if best.choice is state.problem else state.moved(best.choice), note
