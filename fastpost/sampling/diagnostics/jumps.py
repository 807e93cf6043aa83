"""Finds where an energy changes by more than its gradient accounts for, from values alone.

Along a chord from a to b, the *defect* is V(b) − V(a) less the integral of ∇V by Simpson's rule.
Halving a chord shrinks the error of that rule, even across a kink or a pole. It leaves the sum of
the halves' defects as it was only at a jump, or where the gradient is wrong. So suspect chords are
halved until their defects vanish, or have stayed the same down to far below the length of a step.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...model.potential import Potential, function_of, known_functions, space_of, values_or_nan
from ...support.integers import arange
from ..engine.settings import Settings

LEAST_JUMP = 0.02  # In kT. It changes the odds of the two sides by 2%.
_FINE = 1 / 256  # Of a step's length. Trajectories do not feel what is narrower.
_STREAK = 8  # Halvings through which a defect must stay the same.
_SAME = 0.05
_HALVINGS = 44
_MOST_NUMBERS = 2**20  # To save memory, the slopes of larger chords are taken a point at a time.
_ADVICE = "Trajectories feel only its gradient, and ignore that"


@dataclass
class _Chords:
    """Each has its ends `x` and their `energy`, and `slopes` at its ends and middle.

    The slopes are ∇V · (b − a). `streak` counts the halvings that its defect has outlived.
    """

    x: np.ndarray
    energy: np.ndarray
    slopes: np.ndarray
    streak: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> _Chords:
        return _Chords(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def length(self) -> np.ndarray:
        return abs(self.x[:, 1] - self.x[:, 0]).max(axis=1)

    @property
    def at_wall(self) -> np.ndarray:
        """Whether V is finite at just one end."""
        return np.isfinite(self.energy).sum(axis=1) == 1

    @property
    def defect(self) -> np.ndarray:
        found = self.energy[:, 1] - self.energy[:, 0] - self.slopes @ np.array([1, 4, 1]) / 6
        return np.where(self.at_wall, np.inf, np.where(np.isfinite(found), found, 0.0))

    @property
    def lower(self) -> np.ndarray:
        return np.where(np.isfinite(self.energy), self.energy, np.inf).min(axis=1)


def energies(settings: Settings, x: np.ndarray) -> np.ndarray:
    return values_or_nan(function_of(settings.V, "energy"), settings.V, x)[..., 0]


@dataclass(frozen=True)
class Fan:
    """Rays from one point, indexed as an array [ray, point, i] is. Most are never followed far."""

    origin: np.ndarray
    ways: np.ndarray
    distances: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.ways), len(self.distances), len(self.origin)

    def __getitem__(self, index: tuple[Any, int]) -> np.ndarray:
        return self.origin + self.distances[index[1]] * self.ways[index[0]]


def outward(V: Potential, rays: np.ndarray | Fan, rise: float) -> np.ndarray:
    """V along `rays` [ray, point, i], and NaN after it has risen so far or is not finite.

    A user's loop may never end where x is absurd. Without an energy, the gradient is integrated.
    """
    role = "energy" if "energy" in known_functions(V) else "gradient"
    energy, going = np.full(rays.shape[:2], np.nan), arange(rays.shape[0])
    last = values_or_nan(function_of(V, role), V, rays[:, 0])
    energy[:, 0] = last[:, 0] if role == "energy" else 0.0
    for k in range(1, rays.shape[1]):
        values = values_or_nan(function_of(V, role), V, rays[going, k])
        if role == "energy":
            energy[going, k] = values[:, 0]
        else:
            work = (last + values) / 2 * (rays[going, k] - rays[going, k - 1])
            energy[going, k] = energy[going, k - 1] + work.sum(axis=1)
        # A ray that starts where V is undefined goes on until it has been defined.
        lowest = np.fmin.reduce(energy[going, : k + 1], axis=1)
        on = (energy[going, k] - lowest < rise) | ~(lowest < np.inf)
        going, last = going[on], values[on]
        if not len(going):
            break
    return energy


def _slopes(settings: Settings, x: np.ndarray, shares: list[float]) -> np.ndarray:
    if len(shares) > 1 and x.size * len(shares) > _MOST_NUMBERS:
        return np.hstack([_slopes(settings, x, [share]) for share in shares])
    a, move = x[:, :1], x[:, 1:] - x[:, :1]
    points = np.array(shares)[:, None] * move
    points += a
    g = values_or_nan(function_of(settings.V, "gradient"), settings.V, points)
    np.multiply(g, move, out=points)
    np.copyto(points, 0.0, where=move == 0)
    return points.sum(axis=2)


def _halves(settings: Settings, chords: _Chords) -> _Chords:
    """All the first halves, and then all the second."""

    def split(nodes: np.ndarray) -> np.ndarray:
        middle = nodes.shape[1] // 2
        return np.concatenate([nodes[:, : middle + 1], nodes[:, middle:]])

    middle, count = chords.x.mean(axis=1), len(chords.x)
    slopes = np.empty((count, 5))
    slopes[:, ::2], slopes[:, 1::2] = chords.slopes, _slopes(settings, chords.x, [0.25, 0.75])
    energy = np.stack([chords.energy[:, 0], energies(settings, middle), chords.energy[:, 1]], 1)
    x = np.concatenate([chords.x, chords.x])
    x[:count, 1] = x[count:, 0] = middle
    halves = _Chords(x, split(energy), split(slopes) / 2, np.tile(chords.streak + 1, 2))

    change = abs(halves.defect.reshape(2, count).sum(axis=0) - chords.defect)
    same = np.tile(change <= _SAME * abs(chords.defect) + _rounding(chords), 2)
    # At a pole, such as that of −log x, V keeps rising as the chord shrinks. At a wall it settles.
    inside = np.where(np.isfinite(halves.energy[:, 0]), halves.slopes[:, 0], halves.slopes[:, 2])
    settled = abs(inside) < LEAST_JUMP * settings.kT
    halves.streak *= np.where(halves.at_wall, settled, same & ~np.tile(chords.at_wall, 2))
    return halves


def _rounding(chords: _Chords) -> np.ndarray:
    return 1e-13 * abs(chords.lower)


def _larger(halves: _Chords) -> np.ndarray:
    """The mask of the half of each chord that has more of its defect."""
    first, second = abs(halves.defect).reshape(2, -1)
    return np.concatenate([first >= second, first < second])


def _follow(
    settings: Settings, chords: _Chords, ceiling: float, least: float, most: int
) -> _Chords | None:
    """A chord whose defect is real, if there is one."""
    followed = np.zeros(len(chords.x), dtype=bool)
    for _ in range(_HALVINGS):
        large = abs(chords.defect) > least * settings.kT + 10 * _rounding(chords)
        chords = chords[(large | followed) & (chords.lower < ceiling)]
        real = (chords.streak >= _STREAK) & (chords.length <= _FINE * settings.length)
        if real.any():
            return chords[np.flatnonzero(real)[[abs(chords.defect[real]).argmax()]]]
        if not len(chords.x):
            break
        chords = _halves(settings, chords[:: -(-len(chords.x) // most)])
        followed = _larger(chords) & (chords.streak > 0)
    return None


def _describe(settings: Settings, found: _Chords) -> str:
    """Narrowing it further tells a jump from a steep rise, and from a wrong gradient."""
    narrow, defect = found, abs(found.defect[0])
    while narrow.length[0] > 1e-13 * max(settings.length, abs(narrow.x).max()):
        halves = _halves(settings, narrow)
        narrow = halves[_larger(halves)]
        if not abs(narrow.defect[0]) >= defect / 1e3:
            break
    x = settings.problem.to_user(narrow.x[0].mean(axis=0))
    place = space_of(settings.problem.given).place(np.where(abs(x) < 1e-9 * settings.length, 0, x))
    if np.isnan(narrow.energy).any():
        return f"the energy is undefined beyond {place}. {_ADVICE}; give the potential bounds="
    if (jump := abs(narrow.defect[0])) >= defect / 1e3:
        return (
            f"the energy jumps by {jump:.3g} at {place}. {_ADVICE}; make it continuous, or give "
            "the potential bounds= in place of a wall"
        )
    if defect > LEAST_JUMP * settings.kT:
        return (
            f"the energy jumps by {defect:.3g} at {place}, within far less than a step. "
            "Trajectories pass over that; make it wider, or give a far smaller h"
        )
    return f"the gradient does not match the energy near {place}; mend the one that is wrong"


def _is_rounding(settings: Settings, found: _Chords) -> bool:
    """Where large terms cancel, V is as ragged on a far finer scale, at both ends alike."""
    if found.at_wall[0]:
        return False
    spacing = np.maximum(abs(found.x[0, 1] - found.x[0, 0]) / 1024, 3e-16 * abs(found.x[0, 0]))
    beside = energies(settings, found.x[0, :, None] + arange(-8, 8)[:, None] * spacing)
    return bool(abs(np.diff(beside, 2)).max(axis=1).min() > abs(found.defect[0]) / 4)


def find_jump(
    settings: Settings, paths: np.ndarray, energy: np.ndarray, ceiling: float,
    least: float = LEAST_JUMP,
) -> str:  # fmt: skip
    """A warning, or "", of the chords of `paths` [path, point, i] that reach below the ceiling.

    A defect of under `least` kT does not count.
    """
    usable = settings.problem.resolves(paths)
    low = np.isfinite(energy) & (energy < ceiling)
    m, n = np.nonzero(usable[:, :-1] & usable[:, 1:] & (low[:, :-1] | low[:, 1:]))
    ends = m[:, None], n[:, None] + arange(2)
    most = max(2, min(256, 2**18 // settings.V.dim))
    for start in range(0, len(m), most):
        chosen = tuple(index[start : start + most] for index in ends)
        x = paths[chosen]
        slopes = _slopes(settings, x, [0.0, 0.5, 1.0])
        chords = _Chords(x, energy[chosen], slopes, np.zeros(len(x), dtype=np.int64))
        found = _follow(settings, chords, ceiling, least, most)
        if found is not None and not _is_rounding(settings, found):
            return _describe(settings, found)
    return ""
