"""Signs that a density has no finite mass, or has some that floats cannot reach.

A run on such a density drifts outwards so slowly that it may seem to have mixed. Rays do not wait
for it: the mass along one is finite only if exp(−V/kT) falls faster than the volume grows.
"""

from __future__ import annotations

import math

import numpy as np

from ...model.potential import Potential, name_of
from ...model.transforms.problem import Problem
from ...sampling.diagnostics.bounds import cut_offs
from ...sampling.diagnostics.confinement import direction_of
from ...sampling.diagnostics.jumps import Fan, outward
from ...support.integers import arange, spread
from ..state import State

_DOUBLINGS = 48  # Of the distance along a ray, from one sd.
# Over so many last doublings, the logarithm of the mass in each must fall so far.
_TREND, _LEAST_FALL = 8, 0.1
_UNFELT = 64.0  # A ray ends where the logarithm of its mass has fallen this far.
_AXES, _SPOKES = 32, 8  # Rays run along up to so many coordinates, and through so many draws.
# A positive coordinate is e^u. Its density in u is level if it varies by less than this, at these
# distances below the highest draw.
_LEVEL, _DEPTHS = 0.05, np.array([0.0, 12.0, 16.0, 20.0])
_REMEDY = "Add a term that confines it, such as a proper prior, or give bounds= or periodic="


def _diverging(
    V: Potential, centre: np.ndarray, ways: np.ndarray, dim: int, kT: float
) -> np.ndarray:
    """The mask of the rays along which ∫ exp(−V/kT) r^(dim − 1) dr does not converge."""
    powers = arange(_DOUBLINGS + 1)
    rise = (_UNFELT + dim * _DOUBLINGS * math.log(2)) * kT
    energy = outward(V, Fan(centre, ways, 2.0**powers), rise) / kT
    logs = dim * math.log(2) * powers - (energy - energy[:, :1])
    reached = np.logical_and.accumulate(logs > -_UNFELT, axis=1)
    level = reached[:, -1] & ~(logs[:, -1] < logs[:, -1 - _TREND] - _LEAST_FALL)
    return level | (reached & (logs == np.inf)).any(axis=1)


def _level_towards_zero(problem: Problem, u: np.ndarray, kT: float) -> int | None:
    """A coordinate whose density is 1/x near its bound at 0. Rays miss that, as floats end."""
    if not (domain := problem.domain):
        return None
    chosen = np.flatnonzero((domain.low == 0) | ((domain.high == 0) & np.isinf(domain.low)))
    chosen = np.setdiff1d(chosen, domain.circles)
    for i in chosen[spread(len(chosen), _AXES)]:
        way = Fan(u[u[:, i].argmax()], -1.0 * (arange(u.shape[1]) == i)[None], _DEPTHS)
        top, *deep = outward(problem.unbounded, way, _UNFELT * kT)[0] / kT
        if np.ptp(deep) < _LEVEL and deep[0] < top + _UNFELT:
            return int(i)
    return None


def infinite_mass(state: State, name: str) -> str:
    """Why the potential with this name has no Z, or "". Its flat directions are left out."""
    assert state.window is not None
    problem, symmetry, kT = state.problem.under(None, state.kT), state.symmetry, state.kT
    V, u = problem.unbounded, symmetry.confined(state.window.u).reshape(-1, state.u.shape[1])
    lines = symmetry.moving & ~symmetry.closed
    if not len(chosen := np.flatnonzero(lines)):
        return ""
    centre, chosen = np.median(u, axis=0), chosen[spread(len(chosen), _AXES)]
    axes = (chosen[:, None] == arange(V.dim)) * np.median(abs(u - centre), axis=0)
    spokes = (u[spread(len(u), _SPOKES)] - centre) * lines
    spanned = np.count_nonzero(~symmetry.closed) - symmetry.flat[~symmetry.closed].any(axis=0).sum()
    for origin, ways, dim in ((u[-1], axes, 1), (centre, spokes, spanned)):
        ways = np.concatenate([ways, -ways])[np.tile(ways.any(axis=1), 2)]
        if len(ways) and (found := _diverging(V, origin, ways, dim, kT)).any():
            return (
                f"the density of {name} is improper: in the direction "
                f"{direction_of(problem.charted, ways[found.argmax()])} it does not fall fast "
                f"enough for Z to be finite. {_REMEDY}"
            )
    if (i := _level_towards_zero(problem, u, kT)) is not None:
        return (
            f"the density of {name} is improper, or nearly so: towards 0, "
            f"{name_of(problem.charted, i)} has as much mass in each decade as in the last. Give "
            "it a proper prior"
        )
    return ""


def lost_mass(state: State, allowed: float) -> list[str]:
    """A warning, if a larger share of the mass lies nearer to a bound than a float can."""
    settings = state.settings()
    return [cut.warning for cut in cut_offs(settings, None, settings.x0) if cut.share > allowed][:1]
