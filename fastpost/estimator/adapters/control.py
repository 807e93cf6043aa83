"""Fits control variates, with as much effort as they can repay."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...methods.base import traits
from ...model.potential import function_of
from ...model.transforms.control import Variates
from ...sampling.diagnostics.mixing import MIN_CORRELATION_TIMES
from ..pilots import Pilots
from ..request import MAX_DENSE
from ..rivals import MARGIN, Rival, cheapest
from ..state import State
from ..variates.effort import MAX_DEGREE, Effort
from ..variates.fit import Fitting
from ..variates.sparse_fit import sparse_fits
from ..window import DRAWS, MOST_NUMBERS, Observed, Window
from .mixing import has_mixed

_FINEST_GOAL = 1e-6  # A goal finer than this many sd gets no more effort than this one does.
# With its runs for the bias and its 95% bound, an estimate costs as much as this many tuned runs
# whose standard error equals the tolerance.
_MEASURING = 40.0
_SPARSE_REPAID = 4  # A sparse fit is tried if it may save this many times its effort.
_MANY = 64  # It is tried only with more coordinates than this.
_DRAW_WORK = 1000  # A sparse fit takes this many operations for each coordinate of each draw.


def _needs(state: State, observed: Observed) -> np.ndarray:
    """For each value, the steps that the goal takes for each unit of variance in a step."""
    assert state.request.tolerance is not None
    goal = state.request.tolerance.goal(observed.mean, observed.sd)
    goal = np.maximum(goal, _FINEST_GOAL * observed.sd)
    return np.where(goal > 0, _MEASURING / goal**2, 0.0)


def _work(state: State, control: Variates | None) -> float:
    """That of a step and its observation."""
    V, phi = state.problem.unbounded, state.phi
    assert phi is not None
    work = state.step_work + phi.work(V.params)
    if control is None:
        return work
    if not traits(state.method).has_gradient:
        work += function_of(V, "gradient").work(V.params)
    return work + control.work(state.problem)


def _first_effort(state: State) -> Effort:
    observed, (count, dim), tau = state.observed, state.u.shape, state.correlation_steps[0]
    assert observed is not None
    judged = observed.through(state.request.tangent(observed))
    variance = (_needs(state, judged) * judged.residuals.var(axis=(0, 1))).max()
    return Effort(
        trajectories=count, dim=dim, values=observed.values.shape[2], tau=tau,
        variables=dim - state.symmetry.flat.shape[1] + int(state.symmetry.closed.sum()),
        step_work=state.step_work, most_degree=1 if state.heavy_tails else MAX_DEGREE,
        most_effort=state.request.most_effort, work_left=_work(state, None) * float(variance) * tau,
    )  # fmt: skip


def plain_work(state: State) -> float:
    """The operations that an estimate would take with no control variates."""
    return _first_effort(state).work_left


def _is_possible(state: State) -> bool:
    """Steps that pass over stiff modes get none, since those have wrong forces."""
    request = state.request
    wanted = request.phi is not None and request.control_is_open and has_mixed(state)
    return wanted and state.resolves and state.symmetry.fixed_roles


def may_pay(state: State) -> bool:
    small = state.u.shape[1] <= MAX_DENSE
    return small and _is_possible(state) and _first_effort(state).next() is not None


def _of_many(state: State) -> float:
    """Each value's error is itself noisy, so the greatest of many takes this many times as long."""
    assert state.observed is not None
    return 1 + math.log(state.observed.values.shape[2])


def _least_steps(state: State) -> float:
    """What any estimate takes just to trust its error bar, in the units of `_needs`."""
    draws = MIN_CORRELATION_TIMES * len(state.u) / _of_many(state)
    return draws * state.correlation_steps[0] * _MEASURING / 2**2  # Its bound is 2 standard errors.


def _sparse_lengths(state: State) -> tuple[int, int]:
    """The steps of a window like the last, and those between its draws."""
    assert state.mixing is not None
    draws = DRAWS // (2 if state.u.size * DRAWS > MOST_NUMBERS else 1)
    every = -(-state.mixing.steps // draws)
    return draws * every, every


def sparse_may_pay(state: State) -> bool:
    """They take no regression, so they are tried where that would cost too much."""
    plain = state.u.shape[1] > _MANY and state.symmetry.is_linear and not state.problem.umbrella
    plain &= state.request.is_gibbs
    if not (plain and _is_possible(state)) or may_pay(state):
        return False
    steps, every = _sparse_lengths(state)
    effort = steps * (len(state.u) * state.step_work + _DRAW_WORK * state.u.size / every)
    saved = plain_work(state) - _least_steps(state) * _work(state, None)
    return _SPARSE_REPAID * effort < _of_many(state) * saved


def sparse_window(state: State, pilots: Pilots) -> tuple[State, Window]:
    return pilots.window(state, *_sparse_lengths(state))


def _best(
    state: State, observed: Observed, fits: Callable[[np.ndarray], Iterable[Any]], least: float = 0
) -> tuple[Rival, str, float]:
    """The cheapest of the fits for the goal's needs, a note, and the work that it leaves.

    However much they gain, a run takes the `least` steps.
    """
    needs = _needs(state, observed)
    draws = float((needs * observed.sd**2).max()) or 1.0  # The effective draws that the goal needs.
    best, note = cheapest(
        Rival(
            f"degree {control.degree}" if control else "none",
            _work(state, control) * max(least, float((needs * variance).max())) / draws, control,
        )
        for control, variance in fits(needs)
    )  # fmt: skip
    return best, note, best.cost * draws


def fit_sparse_control(state: State, window: Window) -> tuple[State, str]:
    phi, top = state.phi, 1 if state.heavy_tails else 2
    assert phi is not None
    observed = window.observe(phi)
    tangent = state.request.tangent(observed)
    fits = partial(sparse_fits, window, state.symmetry, phi, observed, tangent, top)
    best, note, _ = _best(state, observed.through(tangent), fits, _least_steps(state))
    return replace(state, control=best.choice), note


def window(state: State, pilots: Pilots) -> tuple[State, Window]:
    effort = state.effort or _first_effort(state).next()
    assert effort is not None
    return pilots.window(replace(state, effort=effort), effort.steps, effort.every)


def fit_control(state: State, window: Window) -> tuple[State, str]:
    """The latest fit has seen the most of the tails, so it is kept even if it seems worse."""
    effort, phi = state.effort, state.phi
    assert effort is not None and phi is not None
    observed = window.observe(phi)
    tangent = state.request.tangent(observed)
    fitting = Fitting(window, state.symmetry, phi, observed, effort.block, tangent)
    best, note, work = _best(state, observed.through(tangent), partial(fitting.fits, effort.degree))
    following = replace(effort, work_left=work).next()
    if effort.degree == max(effort.terms):  # Only a longer window is left to try.
        gained = best.choice is not None and MARGIN * work < effort.work_left
        following = following if gained else None
    return replace(state, control=best.choice, effort=following), note


def is_over(state: State) -> bool:
    return state.effort is None
