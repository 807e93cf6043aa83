"""Starts trajectories in the wells that heating found, and looks for ways out of them."""

import math
from dataclasses import replace

import numpy as np

from ...model.potential import function_of, known_functions, values_or_nan
from ...sampling.diagnostics.confinement import look_outward
from ...sampling.diagnostics.unseen import survey
from ...sampling.runs.averages import sum_sink
from ...support.errors import quietly
from ...support.integers import spread
from ..heating import HEAT, Excursion, far_apart, stable_here
from ..mixing import summary_of
from ..state import State

# A cooled point is dropped if it lies this many kT above all the cold ones, plus one kT for each
# coordinate, since a well may make up for its height by its width.
_HIGH = 16.0
_NEGLIGIBLE = 1e-3  # An entry of a move below this share of the greatest is only rounding.
_AXES = 32  # V is checked to confine along up to this many coordinates.


def start_in_other_wells(state: State, excursion: Excursion) -> tuple[State, str]:
    """The second half of the trajectories go on from the cooled points that lie furthest apart."""
    V, cooled = state.problem.unbounded, excursion.cooled
    if not len(cooled):
        return state, f"Trajectories diverged at {HEAT:g} kT, so no other well was looked for."
    if "energy" in known_functions(V):
        old, new = (values_or_nan(function_of(V, "energy"), V, u) for u in (state.u, cooled))
        cooled = cooled[~(new[:, 0] > old.max() + (_HIGH + V.dim) * state.kT)]
    cold, heated = np.split(state.u, [len(state.u) // 2])
    u = np.concatenate([cold, far_apart(state, np.concatenate([cooled, heated]), len(heated))])
    note = f"Heated {len(heated)} trajectories to {HEAT:g} kT and cooled them, to find other wells."
    if stranded := len(excursion.cooled) - len(cooled):
        note += f" Dropped {stranded} cooled points that were too high to matter."
    return stable_here(replace(state, u=u)), note


def look_for_exits(state: State, excursion: Excursion) -> tuple[State, str]:
    """It follows rays from the bottom of a well: along axes, and the ways that hot points slid."""
    if not state.request.is_gibbs:
        return state, "The drift is no gradient, so the dynamics are left as they are."
    problem, dim, length = state.problem, state.u.shape[1], math.sqrt(2 * state.kT * state.h)
    z = problem.from_unbounded(excursion.slid)
    slid = z[1:] - z[0]
    slid[abs(slid) < _NEGLIGIBLE * np.maximum(abs(slid).max(axis=1, keepdims=True), length)] = 0
    axes = np.zeros((min(dim, _AXES), dim))
    axes[range(len(axes)), spread(dim, _AXES)] = 1
    ways = np.concatenate([axes, -axes, problem.to_unbounded(slid[slid.any(axis=1)])])
    moves = length * ways / abs(problem.from_unbounded(ways)).max(axis=1, keepdims=True)
    moves[:, state.symmetry.closed] = 0
    tails = look_outward(state.request.base, excursion.slid[0], moves)
    state = replace(state.doubting(tails.warnings), heavy_tails=tails.heavy)
    if tails.power_law and not tails.warnings:
        state = state.doubting(_infinite_average(state))
    noted = tails.heavy and not tails.warnings
    return state, "The density has a heavy tail, which falls only like a power." * noted


def _infinite_average(state: State) -> list[str]:
    """It is looked for now, since such an observable would never be seen to mix."""
    if state.request.phi is None or not state.request.averages:
        return []
    settings, phi = state.settings(control=None), state.problem.mobile(state.request.phi)
    values = summary_of(values_or_nan(phi, settings.V, settings.x0)[:, None])
    with quietly():
        seen = survey(settings, sum_sink(settings, phi), settings.x0, values)
    return [seen.too_heavy] if seen and seen.too_heavy else []
