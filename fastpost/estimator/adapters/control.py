"""Fits control variates, with as much effort as they can repay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...methods.base import traits
from ...model.potential import function_of
from ...model.transforms.control import Control
from ..pilots import Pilots
from ..request import MAX_DENSE
from ..rivals import MARGIN, Rival, cheapest
from ..state import State
from ..variates.effort import MAX_DEGREE, Effort
from ..variates.fit import Fitting
from ..window import Observed, Window
from .mixing import has_mixed

_TERM_WORK = 4  # A kernel takes this many operations for each monomial.
_WEIGHT_WORK = 0.8  # It takes this many for each weight, as fused products are quick.
_FINEST_GOAL = 1e-6  # A goal finer than this many sd gets no more effort than this one does.
# With its runs for the bias and its 95% bound, an estimate costs as much as this many tuned runs
# whose standard error equals the tolerance.
_MEASURING = 40.0


def _needs(state: State, observed: Observed) -> np.ndarray:
    """For each value, the steps that the goal takes for each unit of variance in a step."""
    assert state.request.tolerance is not None
    goal = state.request.tolerance.goal(observed.mean, observed.sd)
    goal = np.maximum(goal, _FINEST_GOAL * observed.sd)
    return np.where(goal > 0, _MEASURING / goal**2, 0.0)


def _work(state: State, control: Control | None) -> float:
    """That of a step and its observation."""
    V, phi = state.problem.unbounded, state.request.phi
    assert phi is not None
    work = state.step_work + phi.work(V.params)
    if control is None:
        return work
    if not traits(state.method).has_gradient:
        work += function_of(V, "gradient").work(V.params)
    work += _WEIGHT_WORK * (2 * control.axes.forward.size + control.weights.size)
    return work + _TERM_WORK * control.weights.shape[1]


def _first_effort(state: State) -> Effort:
    observed, (count, dim), tau = state.observed, state.u.shape, state.correlation_steps[0]
    assert observed is not None
    variance = (_needs(state, observed) * observed.residuals.var(axis=(0, 1))).max()
    return Effort(
        trajectories=count, dim=dim, values=observed.values.shape[2], tau=tau,
        variables=dim - state.symmetry.flat.shape[1] + int(state.symmetry.closed.sum()),
        step_work=state.step_work, most_degree=1 if state.heavy_tails else MAX_DEGREE,
        most_effort=state.request.most_effort, work_left=_work(state, None) * float(variance) * tau,
    )  # fmt: skip


def may_pay(state: State) -> bool:
    """Steps that pass over stiff modes get none, since those have wrong forces."""
    request = state.request
    wanted = request.phi is not None and request.control_is_open and has_mixed(state)
    possible = state.resolves and state.symmetry.fixed_roles and state.u.shape[1] <= MAX_DENSE
    return wanted and possible and _first_effort(state).next() is not None


def window(state: State, pilots: Pilots) -> tuple[State, Window]:
    effort = state.effort or _first_effort(state).next()
    assert effort is not None
    return pilots.window(replace(state, effort=effort), effort.steps, effort.every)


def fit_control(state: State, window: Window) -> tuple[State, str]:
    """The latest fit has seen the most of the tails, so it is kept even if it seems worse."""
    effort, phi = state.effort, state.request.phi
    assert effort is not None and phi is not None
    observed = window.observe(phi)
    needs = _needs(state, observed)
    draws = float((needs * observed.sd**2).max()) or 1.0  # The effective draws that the goal needs.
    fits = Fitting(window, state.symmetry, phi, observed, effort.block).fits(effort.degree, needs)
    best, note = cheapest(
        Rival(
            f"degree {control.degree}" if control else "none",
            _work(state, control) * float((needs * variance).max()) / draws, control,
        )
        for control, variance in fits
    )  # fmt: skip
    following = replace(effort, work_left=best.cost * draws).next()
    if effort.degree == max(effort.terms):  # Only a longer window is left to try.
        gained = best.choice is not None and MARGIN * best.cost * draws < effort.work_left
        following = following if gained else None
    return replace(state, control=best.choice, effort=following), note


def is_over(state: State) -> bool:
    return state.effort is None
