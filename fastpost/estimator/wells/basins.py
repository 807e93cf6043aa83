"""Descends from several points, and groups them by the wells that they reach."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...model.potential import Potential
from .descent import Descent, energies
from .weighing import Parabola, Weight, weigh

_MOST_ROUNDS = 240
_LOOK_EVERY = 8  # After each so many rounds, it looks whether all points are in one well.
_BETWEEN = np.array([0.5, 0.31, 0.77])[:, None, None]  # V is tried at these shares of a chord.
_BARRIER = 0.1  # In kT. Two points lie in one well if V is no higher than this between them.
_MOST_WELLS = 24  # Of the rest, those that are lowest are told apart.
_SAME_DEPTH = 0.01  # In kT.
_SAME_VALUE = 0.1  # In sd.


@dataclass(eq=False)
class Well:
    """The descents that ended in one well.

    Attributes:
        members: The numbers of their starts.
        bottom: The lowest point that the first of them reached, where V is `depth`.
        is_minimum: Whether that is one. In the neck of a funnel V may fall without end.
        early: Where that descent slowed down. In a funnel it is the more typical point.
    """

    V: Potential
    kT: float
    members: np.ndarray
    bottom: np.ndarray
    depth: float
    is_minimum: bool
    early: np.ndarray

    @functools.cached_property
    def _parabolas(self) -> list[Parabola]:
        u = np.stack([self.bottom, self.early])
        return Parabola.at(self.V, u, energies(self.V, u), self.kT)

    @property
    def starts_early(self) -> bool:
        """Whether `early` is as good a start. A typical point is dim/2 kT above the bottom."""
        bottom, early = self._parabolas
        return early.log_weight > bottom.log_weight - len(self.bottom) - 3

    @functools.cached_property
    def weight(self) -> Weight:
        return weigh(self.V, max(self._parabolas, key=lambda own: own.log_weight), self.kT)

    def relabels(self, other: Well) -> bool:
        """Whether it is the other with some coordinates exchanged, as a mixture's labels can be."""
        alike = abs(self.depth - other.depth) < _SAME_DEPTH * self.kT
        if not (alike and self.is_minimum and other.is_minimum):
            return False
        near = _SAME_VALUE * np.linalg.norm(self._parabolas[0].root, axis=1)[:, None]
        same = abs(self.bottom[:, None] - other.bottom) < near
        moved = ~same.diagonal()
        return bool(same[np.ix_(moved, moved)].any())


def _joined(
    V: Potential, descent: Descent, first: int, others: np.ndarray, kT: float
) -> np.ndarray:
    """The mask of the `others` that no barrier parts from the first."""
    u, energy = descent.u, descent.energy
    between = energies(V, u[first] + _BETWEEN * (u[others] - u[first])).max(axis=0)
    return between <= np.maximum(energy[first], energy[others]) + _BARRIER * kT


def slowed_down(V: Potential, starts: np.ndarray, kT: float) -> Descent:
    """Only until the fall has slowed, which a start in equilibrium shows at once."""
    descent = Descent(V, starts, kT)
    for _ in range(_MOST_ROUNDS):
        descent.going &= ~descent.slowed
        if not descent.going.any():
            break
        descent.advance()
    return descent


def wells_from(
    V: Potential, starts: np.ndarray, kT: float, known: int = 0
) -> tuple[list[Well], np.ndarray]:
    """The wells, and where each descent slowed down. One that never did is in no well.

    The wells of the first `known` starts come first, and are all told apart.
    """
    descent = Descent(V, starts, kT)
    for rounds in range(1, _MOST_ROUNDS + 1):
        if not descent.going.any():
            break
        descent.advance()
        if rounds % _LOOK_EVERY == 0 and descent.slowed[descent.going].all():
            finite = np.flatnonzero(descent.slowed)
            if len(finite) and _joined(V, descent, finite[0], finite, kT).all():
                break
    left, wells = np.flatnonzero(descent.slowed), list[Well]()
    left = left[np.lexsort((descent.energy[left], ~descent.at_bottom[left], left >= known))]
    while len(left) and (left[0] < known or len(wells) < _MOST_WELLS):
        first, same = left[0], _joined(V, descent, left[0], left, kT)
        same[0] = True
        # A descent that has stalled on a slope belongs to the well below it.
        lowest = min(left[same], key=lambda k: (~descent.at_bottom[k], descent.energy[k]))
        first = lowest if descent.at_bottom[lowest] else first
        wells.append(Well(
            V, kT, left[same], descent.u[first], descent.energy[first], bool(descent.at_bottom[first]),
            descent.early[left[0]],
        ))  # fmt: skip
        left = left[~same]
    return wells, descent.early
