"""Checks which moves of its particles leave V as it is: drifting, turning, or crossing a box.

The space says what the particles and the box are. But an energy may also have a trap or a wall, so
each symmetry is tested on the gradient. Along such a move, coordinates wander for ever, and tell
nothing of whether trajectories have mixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..compiler.tracing.function import generic_point
from ..support.integers import arange, spread
from .geometry import full_space
from .potential import Potential, function_of, values_or_nan

_FAR = 1e3  # V must stay the same under a shift of this many times the size of the system.
_SAME = 1e-7  # Gradients are equal if they differ by less than this share of their greatest entry.
_POINTS = 4  # Each symmetry is tested at this many points.
# A box's period is tested by shifting the first n particles as one molecule, for n up to this.
_MOST_BOUND = 64
_WATCHED = 16  # Along an axis that confines particles, this many of them are watched for mixing.


@dataclass(frozen=True, eq=False)
class Particles:
    """A molecule that drifts and turns if `box` is all infinite, and else particles in a box.

    Attributes:
        count: Their number.
        box: For each axis of space, the period of V in each particle's or molecule's coordinate.
        drifts: The mask of the axes along which all can move together, at no cost.
    """

    count: int
    box: np.ndarray
    drifts: np.ndarray

    @property
    def space(self) -> int:
        return len(self.box)

    @property
    def in_box(self) -> bool:
        return bool(np.isfinite(self.box).any())

    @property
    def spacing(self) -> float:
        """About the distance between neighbours, if they were to fill the box."""
        if not len(sides := self.box[np.isfinite(self.box)]):
            return math.inf
        return float(np.exp(np.log(sides).mean()) / self.count ** (1 / self.space))

    def each(self, by_axis: np.ndarray) -> np.ndarray:
        """The value of each coordinate's axis."""
        return np.tile(by_axis, self.count)

    @property
    def shifts(self) -> np.ndarray:
        """The moves of all together, as orthonormal columns."""
        return self.each(np.eye(self.space)[self.drifts]).T / math.sqrt(self.count)

    def _slow(self, r: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Of positions [..., particle, axis]."""
        if not self.in_box:
            yield "the radius of gyration", np.sqrt(r.var(axis=-2).sum(axis=-1))
            return
        for a, side in enumerate(self.box):
            if side < math.inf:
                wave = np.exp(2j * math.pi / side * r[..., a]).mean(axis=-1)
                yield f"the density along {'xyz'[a]}", abs(wave)
            elif self.drifts[a]:
                yield f"the width along {'xyz'[a]}", r[..., a].std(axis=-1)
            else:
                for n in spread(self.count, _WATCHED):
                    yield f"x[{n * self.space + a}]", r[..., n, a]

    @property
    def slow_names(self) -> list[str]:
        return [name for name, _ in self._slow(np.zeros((self.count, self.space)))]

    def slow_values(self, x: np.ndarray) -> np.ndarray:
        """What no such move changes, and is the slowest to relax.

        That is a molecule's size, or the amplitudes of the longest waves of density in a box. Along
        an axis that confines the particles, it is their coordinates.
        """
        r = x.reshape(*x.shape[:-1], self.count, self.space)
        return np.stack([values for _, values in self._slow(r)], axis=-1)

    def aligned(self, paths: np.ndarray) -> np.ndarray:
        """Centred paths [trajectory, draw, i], turned to fit their ends (Kabsch, 1976)."""
        r = paths.reshape(*paths.shape[:2], self.count, self.space)
        left, _, right = np.linalg.svd(r.swapaxes(2, 3) @ r[:, -1:])
        return (r @ (left @ right)).reshape(paths.shape)


def _turn(space: int) -> np.ndarray:
    """A rotation by no special angle, about no special axis."""
    lower = np.tril(generic_point(space * space).reshape(space, space), -1)
    return np.linalg.solve(np.eye(space) - lower + lower.T, np.eye(space) + lower - lower.T)


def _in_space(V: Potential, r: np.ndarray, sides: tuple[float, ...]) -> Particles | None:
    """`r` is [point, particle, axis]."""

    def gradient(moved: np.ndarray) -> np.ndarray:
        x = moved.reshape(len(r), V.dim)
        return values_or_nan(function_of(V, "gradient"), V, x).reshape(r.shape)

    def same(moved: np.ndarray, expected: np.ndarray) -> bool:
        return bool(abs(gradient(moved) - expected).max() <= _SAME * abs(g).max())

    (_, count, space), g = r.shape, gradient(r)
    axes, far = np.eye(space), _FAR * np.ptp(r, axis=1).max()
    bounded = {i % space for i in V.bounds}
    # The forces must cancel too, or V would only be linear that way.
    balanced = abs(g.sum(axis=1)).max(axis=0) <= _SAME * abs(g).max()
    drifts = np.array([balanced[a] and a not in bounded for a in range(space)])
    for a in np.flatnonzero(drifts):
        drifts[a] = same(r + far * axes[a], g) and same(r - far * axes[a], g)
    # Each particle may move by a side, or only a whole molecule, if its bonds know of no box.
    box, members = np.full(space, math.inf), arange(count)[:, None]
    groups = [members % 3, *(members < size for size in range(2, min(count, _MOST_BOUND + 1)))]
    for a in np.flatnonzero(drifts):
        periods = (s for group in groups for s in sides if same(r + s * group * axes[a], g))
        box[a] = next(periods, math.inf)
    found = Particles(count, box, drifts)
    if found.in_box:  # Where only some coordinates are given periods, they may be any angles.
        return found if drifts.all() or not V.periodic else None
    return found if drifts.all() and g.any() and same(r @ _turn(space), g @ _turn(space)) else None


def particles_of(V: Potential, x: np.ndarray) -> Particles | None:
    """From points without symmetry, as trajectories reach. None if V is of neither kind."""
    declared, x = full_space(V), x[:_POINTS]
    if declared.chart:
        return None
    sides = declared.sides
    # On a line there is no turn to show a molecule, and given periods may be those of any angles.
    spaces: tuple[int, ...] = (3, 2, 1) if sides and not V.periodic else (3, 2)
    spaces = tuple(space for space in spaces if declared.axes in (None, space))
    for space in (space for space in spaces if V.dim % space == 0 and V.dim > space):
        with np.errstate(all="ignore"):
            found = _in_space(V, x.reshape(len(x), -1, space), sides)
        if found and (found.in_box or space > 1):
            return found
    return None
