"""Signs that an average does not exist, from rays that go far out of a well.

On a ray, f(r) exp(−V/kT) has a finite integral only if it falls faster than 1/r.
"""

from dataclasses import dataclass, field

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import values_or_nan
from ...support import checks
from ...support.integers import arange
from ..engine.settings import Settings
from .jumps import outward

_DOUBLINGS = 48  # Of the distance along a ray, from the length of a step.
_STRETCH = 14  # Doublings over which V must fail to rise, so that this is no wider well.
_PER_DOUBLING = 2
_SPAN = _STRETCH * _PER_DOUBLING
_DISTANCES = np.append(0.0, 2.0 ** (arange(_DOUBLINGS * _PER_DOUBLING) / _PER_DOUBLING))[:, None]
_LOW, _HIGH = 2.0, 64.0  # In kT. A lower barrier bounds no well, and no heating crosses a higher.
_HEAVY_TAIL = 16.0  # A density that falls as a lower power of r may lack an average.
_HIGHEST = _HIGH + _HEAVY_TAIL * _DOUBLINGS * np.log(2)


@dataclass
class Tails:
    """What the rays have shown. The density is `heavy` if it falls like a power on any of them."""

    warnings: list[str] = field(default_factory=list)
    heavy: bool = False


def _first_steps(settings: Settings, centre: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """In the user's coordinates, without what would lead to a bound or round a circle."""
    V, to_user = settings.problem.given, settings.problem.to_user
    steps = to_user(centre + moves) - to_user(centre)
    steps[:, list(V.periodic)] = 0
    for i, (low, high) in V.bounds.items():
        steps[np.isfinite(np.where(steps[:, i] > 0, high, low)), i] = 0
    return steps[steps.any(axis=1)]


def _way(step: np.ndarray) -> str:
    return f"in the direction {checks.shown((step / abs(step).max()).round(3) + 0.0)}"


def _escape(energy: np.ndarray, step: np.ndarray) -> str:
    energy = np.where(np.fmin.accumulate(energy) == -np.inf, -np.inf, energy)
    barrier = np.maximum.accumulate(energy)  # It stays NaN from the first NaN on.
    before, after = barrier[:-_SPAN], barrier[_SPAN:]
    level = (before > _LOW) & (after < _HIGH) & (after - before < 0.9 * _STRETCH * np.log(2))
    if not level.any():
        return ""
    return (
        "V does not confine the trajectories: heated ones can escape over a barrier of "
        f"{after[level][0]:.3g} kT, {_way(step)}. So the density has no finite mass, and the "
        "average is that of the well alone. Add a term that confines them, or give bounds= or "
        "periodic="
    )


def _falls_like_a_power(energy: np.ndarray) -> bool:
    power = (energy[-1] - energy[-1 - _SPAN]) / (_STRETCH * np.log(2))
    return bool(0.9 < power < _HEAVY_TAIL and energy[-1] < _HIGH + power * _DOUBLINGS * np.log(2))


def _infinite(settings: Settings, phi: Function, path: np.ndarray, energy: np.ndarray) -> str:
    """Judged by the far half of the ray, where the observable must keep up at every point."""
    far, way = slice(-_SPAN, None), _way(path[1] - path[0])
    u = settings.problem.to_free(path)
    size = np.log(abs(values_or_nan(phi, settings.V, u[far])))

    def diverges(logarithm: np.ndarray) -> bool:
        weights = logarithm + np.log(_DISTANCES[far]) - energy[far, None]
        return bool((np.diff(weights, axis=0) > -0.01).all(axis=0).any())

    if diverges(size):
        return (
            f"the average does not exist: {way}, the density's tail is too heavy for the "
            "observable. Average a bounded function of it, or make V grow faster"
        )
    # An excursion to a distance r lasts for a time r², so the variance weighs φ² r². A bounded
    # φ is spared, since the error of its average still falls as its error bar does.
    reach = np.log(abs(u[far] - u[0]).max(axis=1, keepdims=True))
    if diverges(2 * (size + reach)[:, size[-1] > size[0] + 1]):
        return (
            f"no error bar can be trusted: {way}, the density's tail is so heavy that a time "
            "average of the observable has an infinite variance. Average a bounded function of it"
        )
    return ""


def look_outward(
    settings: Settings, phi: Function | None, centre: np.ndarray, moves: np.ndarray
) -> Tails:
    """Along the rays that begin with these moves, which are about as long as a step."""
    V, steps, tails = settings.problem.given, _first_steps(settings, centre, moves), Tails()
    each = max(1, 2**12 // V.dim)
    for start in range(0, len(steps), each):
        paths = settings.problem.to_user(centre) + _DISTANCES * steps[start : start + each, None]
        energies = outward(V, paths, _HIGHEST * settings.kT) / settings.kT
        for path, energy in zip(paths, energies[:, 1:] - energies[:, :1], strict=True):
            text = _escape(energy, path[1] - path[0])
            if not text and _falls_like_a_power(energy):
                # A bounded coordinate runs on a logarithmic scale, where such a tail is light.
                moved = np.flatnonzero(path[1] != path[0]).tolist()
                tails.heavy |= not V.bounds.keys() >= set(moved)
                text = _infinite(settings, phi, path, energy) if phi else ""
            if text:
                return Tails([text], True)
    return tails
