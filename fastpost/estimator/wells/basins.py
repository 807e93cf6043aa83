"""Descends from several points, and groups them by the wells that they reach."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...model.potential import Potential
from .descent import Descent, energies
from .typical import typical_point
from .weighing import Parabola, Weight, weigh

_MOST_ROUNDS = 240
_LOOK_EVERY = 8  # After each so many rounds, it looks whether all points are in one well.
# Once this share of the descents have slowed, they get as many rounds again and this many more to
# reach the bottom. In the neck of a funnel they never would.
_MOST, _SPARE_ROUNDS = 0.875, 32
_BETWEEN = np.array([0.1, 0.4, 0.7, 0.9, 0.98]).reshape(-1, 1, 1)  # V is tried along a chord.
_BARRIER = 0.1  # In kT. Two points lie in one well if V is no higher than this between them.
_MOST_WELLS = 24  # Beyond these, only the wells of known starts are told apart.
_SAME_DEPTH = 0.01  # In kT.
_SAME_VALUE = 0.1  # In sd.
_BESIDE = 1 + 1e-10 * np.linspace(-8, 8, 17)[:, None]  # So near, V is a parabola but for rounding.


@dataclass(eq=False)
class Well:
    """The descents that ended in one well.

    Attributes:
        members: The numbers of their starts, with any known one first.
        bottom: The lowest point that they reached, where V is `depth`.
        is_minimum: Whether that is one. In the neck of a funnel V may fall without end.
    """

    descent: Descent
    members: np.ndarray
    bottom: np.ndarray
    depth: float
    is_minimum: bool

    def start(self, member: int) -> np.ndarray:
        """The point of that descent from which to sample."""
        path = np.vstack([self.descent.path(member), self.bottom])
        return typical_point(self.descent.V, path, self.descent.kT)

    @functools.cached_property
    def _parabolas(self) -> list[Parabola]:
        V, u = self.descent.V, np.stack([self.bottom, self.start(self.members[0])])
        return Parabola.at(V, u, energies(V, u), self.descent.kT)

    @functools.cached_property
    def weight(self) -> Weight:
        tried = self._parabolas[: 1 if self.is_minimum else None]
        return weigh(self.descent.V, max(tried, key=lambda own: own.log_weight), self.descent.kT)

    @property
    def is_saddle(self) -> bool:
        """A descent from a point of symmetry may end on one."""
        return all(map(self.descent.is_stationary, self.members)) and self._parabolas[0].falls

    @property
    def is_rounding(self) -> bool:
        """Whether V jumps by over kT right beside it, as it does where huge terms cancel."""
        near = energies(self.descent.V, self.bottom * _BESIDE)
        return bool(np.isfinite(near).all() and abs(np.diff(near, 3)).max() > self.descent.kT)

    def relabels(self, other: Well) -> bool:
        """Whether it is the other with some coordinates exchanged, as a mixture's labels can be."""
        alike = abs(self.depth - other.depth) < _SAME_DEPTH * self.descent.kT
        if not (alike and self.is_minimum and other.is_minimum):
            return False
        near = _SAME_VALUE * np.linalg.norm(self._parabolas[0].root, axis=1)[:, None]
        same = abs(self.bottom[:, None] - other.bottom) < near
        moved = ~same.diagonal()
        return bool(same[np.ix_(moved, moved)].any())

    def exchanged(self, other: Well, u: np.ndarray) -> np.ndarray:
        """Points of this well with the other's labels. The logit of a share may change its sign."""
        from scipy.optimize import linear_sum_assignment

        near = _SAME_VALUE * np.linalg.norm(self._parabolas[0].root, axis=1)
        kept, flipped = (abs(other.bottom[:, None] - s * self.bottom) / near for s in (1, -1))
        i, j = linear_sum_assignment(np.minimum(kept, flipped + 1))
        return u[:, j] * np.where(kept <= flipped + 1, 1, -1)[i, j]


def _joined(descent: Descent, first: int, others: np.ndarray) -> np.ndarray:
    """The mask of the `others` that no barrier parts from the first."""
    u, energy = descent.u, descent.energy
    between = energies(descent.V, u[first] + _BETWEEN * (u[others] - u[first])).max(axis=0)
    higher = np.where(energy[others] > energy[first], others, first)
    # A minimum cannot lie in the well of a lower point, however thin the barrier is.
    apart = descent.at_bottom[higher] & (
        abs(energy[others] - energy[first]) > _BARRIER * descent.kT
    )
    return (between <= energy[higher] + _BARRIER * descent.kT) & ~apart


def descended(V: Potential, starts: np.ndarray, kT: float) -> np.ndarray:
    """A point to sample from for each start. It goes on only until the fall has slowed."""
    descent = Descent(V, starts, kT)
    while descent.rounds < _MOST_ROUNDS and descent.going.any():
        descent.advance()
        descent.going &= ~descent.slowed
    paths = (descent.path(k)[: None if descent.slowed[k] else 1] for k in range(len(starts)))
    return np.array([typical_point(V, path, kT) for path in paths])


def _lowest_first(descent: Descent) -> np.ndarray:
    """Those that have slowed, with the minima first. A point on a ridge would join two wells."""
    slowed = np.flatnonzero(descent.slowed)
    return slowed[np.lexsort((descent.energy[slowed], ~descent.at_bottom[slowed]))]


def _descent_into_wells(V: Potential, starts: np.ndarray, kT: float, known: int) -> Descent:
    """It ends early if all are seen to be in one well."""
    descent, end = Descent(V, starts, kT), _MOST_ROUNDS
    while descent.rounds < end and descent.going.any():
        descent.advance()
        if descent.rounds % _LOOK_EVERY:
            continue
        calm, slowed = descent.slowed | ~descent.going, _lowest_first(descent)
        if calm.all() and len(slowed) and _joined(descent, slowed[0], slowed).all():
            break
        if calm[:known].all() and calm.mean() >= _MOST:
            end = min(end, 2 * descent.rounds + _SPARE_ROUNDS)
    return descent


def wells_from(V: Potential, starts: np.ndarray, kT: float, known: int = 0) -> list[Well]:
    """The first `known` starts are not random. A descent that never slows is in no well."""
    descent = _descent_into_wells(V, starts, kT, known)
    left, wells = _lowest_first(descent), list[Well]()
    while len(left := left if len(wells) < _MOST_WELLS else left[left < known]):
        low, same = left[0], _joined(descent, left[0], left) | (left == left[0])
        bottom = descent.u[low], descent.energy[low], bool(descent.at_bottom[low])
        wells.append(Well(descent, np.sort(left[same]), *bottom))
        left = left[~same]
    if len(wells) == 1:
        return wells
    return [well for well in wells if not (well.is_saddle or well.is_rounding)] or wells
