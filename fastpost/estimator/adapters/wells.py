"""Starts trajectories in the wells that heating found, leaves light wells, and seeks ways out."""

import functools
import math
from dataclasses import replace

import numpy as np

from ...model.potential import Potential, known_functions, values_or_nan
from ...sampling.diagnostics.confinement import look_outward
from ...sampling.diagnostics.unseen import survey
from ...sampling.runs.averages import sum_sink
from ...support.errors import quietly
from ...support.integers import spread
from ..heating import HEAT, Excursion, far_apart, stable_here
from ..mixing import summary_of
from ..state import State
from ..wells.basins import wells_from
from ..wells.descent import energies
from ..wells.starts import can_be_weighed
from ..wells.verdict import judge_wells
from ..wells.weighing import Parabola
from ..window import Window

# A cooled point is dropped if it lies this many kT above all the cold ones, plus one kT for each
# coordinate, since a well may make up for its height by its width.
_HIGH = 16.0
_NEGLIGIBLE = 1e-3  # An entry of a move below this share of the greatest is only rounding.
_FAR = 6.0  # Within a well, the same holds from this many kT on, with the width counted.
_FEW = 64  # Those widths are measured only in up to this many coordinates.
_AXES = 32  # V is checked to confine along up to this many coordinates.


def start_in_other_wells(state: State, excursion: Excursion) -> tuple[State, str]:
    """The second half of the trajectories go on from the cooled points that lie furthest apart."""
    V, cooled = state.problem.unbounded, excursion.cooled
    if not len(cooled):
        return state, f"Trajectories diverged at {HEAT:g} kT, so no other well was looked for."
    if "energy" in known_functions(V):
        old, new = energies(V, state.u), energies(V, cooled)
        cooled = cooled[~(new > old.max() + (_HIGH + V.dim) * state.kT)]
    cold, heated = np.split(state.u, [len(state.u) // 2])
    u = np.concatenate([cold, far_apart(state, np.concatenate([cooled, heated]), len(heated))])
    note = f"Heated {len(heated)} trajectories to {HEAT:g} kT and cooled them, to find other wells."
    if stranded := len(excursion.cooled) - len(cooled):
        note += f" Dropped {stranded} cooled points that were too high to matter."
    return stable_here(replace(state, u=u)), note


def _without_stragglers(V: Potential, z: np.ndarray, members: np.ndarray, kT: float) -> np.ndarray:
    """Of a well's trajectories. One far out on a ridge would take long to come back.

    A point is judged by its energy together with the width of V there, so a wide tail is kept.
    """
    if V.dim > _FEW:
        return members
    own = z[members]
    weights = np.array([one.log_weight for one in Parabola.at(V, own, energies(V, own), kT)])
    return members[~(weights < np.nanmax(weights) - _FAR - V.dim)]


def _without_light_wells(state: State) -> tuple[State, str]:
    """Trajectories in wells that cannot matter go on as copies of the others."""
    problem, request = state.problem, state.request
    V, z = problem.V, problem.from_unbounded(state.u)
    wells = wells_from(V, z, state.kT, known=len(z))
    own = request.phi
    phi = functools.partial(values_or_nan, problem.of_unscaled(own), V) if own else None
    verdict = judge_wells(wells, phi, request.tolerance_for_wells, problem.place)
    kept = [_without_stragglers(V, z, well.members, state.kT) for well in verdict.kept]
    moved = [k for well in wells for k in well.members if not any(k in own for own in kept)]
    if not moved:
        return state, ""
    u = state.u.copy()
    u[moved] = u[np.resize(np.concatenate(kept), len(moved))]
    state = replace(state, u=u, left_out=state.left_out + verdict.left_out, mixing=None, steps=0)
    return (
        state,
        f"Moved {len(moved)} trajectories from where V has no weight. {verdict.note}".strip(),
    )


def leave_high_wells(state: State, excursion: Excursion) -> tuple[State, str]:
    """Wells are weighed only if some trajectory lies higher than those that were not heated."""
    if not (can_be_weighed(state.request) and state.symmetry.is_linear):
        return state, ""
    cold, heated = np.array_split(energies(state.problem.unbounded, state.u), 2)
    if heated.max() < cold.max() + (cold.max() - np.median(cold)):
        return state, ""
    return _without_light_wells(state)


def leave_traps(state: State, window: Window) -> tuple[State, str]:
    """Only the wells that remain are worth tempering."""
    trapped = state.mixing is not None and state.mixing.trapped
    if not (trapped and can_be_weighed(state.request) and state.symmetry.is_linear):
        return state, ""
    lighter, note = _without_light_wells(state)
    return state if lighter is state else replace(lighter, finished=frozenset()), note


def look_for_exits(state: State, excursion: Excursion) -> tuple[State, str]:
    """It follows rays from the bottom of a well: along axes, and the ways that hot points slid."""
    problem, dim, length = state.problem, state.u.shape[1], math.sqrt(2 * state.kT * state.h)
    z = problem.from_unbounded(excursion.slid)
    slid = z[1:] - z[0]
    slid[abs(slid) < _NEGLIGIBLE * np.maximum(abs(slid).max(axis=1, keepdims=True), length)] = 0
    axes = np.zeros((min(dim, _AXES), dim))
    axes[range(len(axes)), spread(dim, _AXES)] = 1
    ways = np.concatenate([axes, -axes, problem.to_unbounded(slid[slid.any(axis=1)])])
    moves = length * ways / abs(problem.from_unbounded(ways)).max(axis=1, keepdims=True)
    moves[:, state.symmetry.closed] = 0
    tails = look_outward(
        replace(state.request.base, problem=problem.moving(None)), excursion.slid[0], moves
    )
    state = replace(state.doubting(tails.warnings), heavy_tails=tails.heavy)
    if tails.power_law and not tails.warnings:
        state = state.doubting(_infinite_average(state))
    noted = tails.heavy and not tails.warnings
    return state, "The density has a heavy tail, which falls only like a power." * noted


def _infinite_average(state: State) -> list[str]:
    """It is looked for now, since such an observable would never be seen to mix."""
    if state.phi is None or not (state.request.averages and state.request.needs_mean):
        return []
    settings, phi = state.settings(control=None), state.problem.mobile(state.phi)
    values = summary_of(values_or_nan(phi, settings.V, settings.x0)[:, None])
    with quietly():
        seen = survey(settings, sum_sink(settings, phi), settings.x0, values)
    return [seen.too_heavy] if seen and seen.too_heavy else []
