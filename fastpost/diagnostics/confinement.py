"""A sign that V does not confine: a ray on which it levels off, or falls, beyond a barrier."""

import numpy as np

from .. import checks
from ..engine.settings import Settings
from ..integers import arange
from ..model.potential import function_of, known_functions, values_or_nan
from .jumps import energies

_DOUBLINGS = 48  # Of the distance along a ray, from the length of a step.
_PER_DOUBLING = 2
_STRETCH = 14  # Doublings over which V must fail to rise, so that this is no wider well.
_LOW, _HIGH = 2.0, 64.0  # In kT. A lower barrier bounds no well, and no heating crosses a higher.


def _profile(settings: Settings, paths: np.ndarray) -> np.ndarray:
    """V along each path, in kT above its start. Without an energy, by the trapezoidal rule."""
    if "energy" in known_functions(settings.V):
        energy = energies(settings, paths)
        return (energy[:, 1:] - energy[:, :1]) / settings.kT
    g = values_or_nan(function_of(settings.V, "gradient"), settings.V, paths)
    return ((g[:, 1:] + g[:, :-1]) / 2 * np.diff(paths, axis=1)).sum(2).cumsum(1) / settings.kT


def escape_warnings(settings: Settings, centre: np.ndarray, directions: np.ndarray) -> list[str]:
    """On a ray, the density has a finite mass only if V grows faster than kT log r."""
    powers = arange(_DOUBLINGS * _PER_DOUBLING) / _PER_DOUBLING
    distances = settings.length * np.append(0.0, 2.0**powers)[:, None]
    span, each = _STRETCH * _PER_DOUBLING, max(1, 2**12 // settings.V.dim)
    directions = directions / abs(directions).max(axis=1, keepdims=True)
    for start in range(0, len(directions), each):
        paths = centre + distances * directions[start : start + each, None]
        V = np.where(settings.problem.resolves(paths)[:, 1:], _profile(settings, paths), np.nan)
        barrier = np.maximum.accumulate(V, axis=1)  # It stays NaN from the first NaN on.
        beyond = (barrier[:, :-span] > _LOW) & (barrier[:, span:] < _HIGH)
        level = barrier[:, span:] - barrier[:, :-span] < 0.9 * _STRETCH * np.log(2)
        for ray, k in np.argwhere(beyond & level)[:1]:
            way = paths[ray, -1] - centre
            return [
                f"V does not confine the trajectories: heated ones can escape over a barrier of "
                f"{barrier[ray, k + span]:.3g} kT, in the direction "
                f"{checks.shown((way / abs(way).max()).round(3) + 0.0)}. So the density has no "
                "finite mass, and the average is that of the well alone. Add a term that confines "
                "them, or give bounds= or periodic="
            ]
    return []
