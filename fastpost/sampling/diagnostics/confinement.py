"""Signs that V does not confine, or does so only weakly, from rays that go far out of a well.

On a ray, exp(−V/kT) has a finite integral only if it falls faster than 1/r.
"""

from dataclasses import dataclass, field

import numpy as np

from ...model.potential import Potential, name_of
from ...support import checks
from ...support.integers import arange
from ..engine.settings import Settings
from .jumps import Fan, outward

_DOUBLINGS = 48  # Of the distance along a ray, from the length of a step.
_STRETCH = 14  # Doublings over which V must fail to rise, so that this is no wider well.
_PER_DOUBLING = 2
_NAMED = 6  # A direction in a message has this many coordinates.
_SPAN = _STRETCH * _PER_DOUBLING
_DISTANCES = np.append(0.0, 2.0 ** (arange(_DOUBLINGS * _PER_DOUBLING) / _PER_DOUBLING))
_LOW, _HIGH = 2.0, 64.0  # In kT. A lower barrier bounds no well, and no heating crosses a higher.
_HEAVY_TAIL = 16.0  # A density that falls as a lower power of r may lack an average.
_HIGHEST = _HIGH + _HEAVY_TAIL * _DOUBLINGS * np.log(2)


@dataclass
class Tails:
    """What the rays have shown.

    The density has a `power_law` if it falls like a power on any of them. It is `heavy` if it does
    so in the unbounded coordinates too.
    """

    warnings: list[str] = field(default_factory=list)
    heavy: bool = False
    power_law: bool = False


def _first_steps(settings: Settings, centre: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """In the user's coordinates, without what would lead to a bound or round a circle."""
    V, to_charted = settings.problem.charted, settings.problem.to_charted
    steps = to_charted(centre + moves) - to_charted(centre)
    steps[:, list(V.periodic)] = 0
    for i, (low, high) in V.bounds.items():
        steps[np.isfinite(np.where(steps[:, i] > 0, high, low)), i] = 0
    return steps[steps.any(axis=1)]


def direction_of(V: Potential, step: np.ndarray) -> str:
    """In words. With variables, it names those that move the most."""
    way = (step / abs(step).max()).round(3) + 0.0
    if not V.variables:
        return checks.shown(way)
    largest = sorted(i for i in np.argsort(-abs(way))[:_NAMED] if way[i])
    more = ", ..." * bool(np.count_nonzero(way) > _NAMED)
    return f"({', '.join(f'{name_of(V, i)}: {way[i]:g}' for i in largest)}{more})"


def _escape(V: Potential, energy: np.ndarray, step: np.ndarray) -> str:
    energy = np.where(np.fmin.accumulate(energy) == -np.inf, -np.inf, energy)
    barrier = np.maximum.accumulate(energy)  # It stays NaN from the first NaN on.
    before, after = barrier[:-_SPAN], barrier[_SPAN:]
    level = (before > _LOW) & (after < _HIGH) & (after - before < 0.9 * _STRETCH * np.log(2))
    if not level.any():
        return ""
    return (
        "V does not confine the trajectories: heated ones can escape over a barrier of "
        f"{after[level][0]:.3g} kT, in the direction {direction_of(V, step)}. So the density has "
        "no finite mass, and the average is that of the well alone. Add a term that confines them, "
        "or give bounds= or periodic="
    )


def _falls_like_a_power(energy: np.ndarray) -> bool:
    power = (energy[-1] - energy[-1 - _SPAN]) / (_STRETCH * np.log(2))
    return bool(0.9 < power < _HEAVY_TAIL and energy[-1] < _HIGH + power * _DOUBLINGS * np.log(2))


def look_outward(settings: Settings, centre: np.ndarray, moves: np.ndarray) -> Tails:
    """Along the rays that begin with these moves, which are about as long as a step."""
    V, steps, tails = settings.problem.charted, _first_steps(settings, centre, moves), Tails()
    each = max(1, 2**17 // V.dim)
    for start in range(0, len(steps), each):
        rays = Fan(settings.problem.to_charted(centre), steps[start : start + each], _DISTANCES)
        energies = outward(V, rays, _HIGHEST * settings.kT) / settings.kT
        for way, energy in zip(rays.ways, energies[:, 1:] - energies[:, :1], strict=True):
            if text := _escape(V, energy, way):
                return Tails([text], True)
            if _falls_like_a_power(energy):
                # A bounded coordinate runs on a logarithmic scale, where such a tail is light.
                moved = np.flatnonzero(way).tolist()
                tails.heavy |= not V.bounds.keys() >= set(moved)
                tails.power_law = True
    return tails
