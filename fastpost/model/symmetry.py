"""Recognises a free molecule, or particles in a periodic box, by moves that leave V as it is.

Their coordinates wander for ever, and tell nothing of whether trajectories have mixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..graph.nodes import ACTIVE, Node
from ..graph.values import number_of
from ..integers import arange
from ..tracing.function import generic_point
from ..tracing.traced import TracedFunction
from .potential import Potential, function_of, known_functions, values_or_nan

_FAR = 1e3  # A shift, in sizes of the whole. V must stay the same so far out.
_SAME = 1e-7  # Of the greatest gradient. It allows for the rounding of such a shift.
_MOST_SIDES, _POINTS = 8, 4  # That are tried.


@dataclass(frozen=True, eq=False)
class Particles:
    """A molecule that drifts and turns if `box` is all infinite, and else particles in a box.

    Attributes:
        count: Their number.
        box: For each axis of space, the period of V in each particle's coordinate.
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

    @property
    def slow_names(self) -> list[str]:
        waves = [f"the density along {'xyz'[a]}" for a in np.flatnonzero(np.isfinite(self.box))]
        return waves or ["the radius of gyration"]

    def slow_values(self, x: np.ndarray) -> np.ndarray:
        """What no such move changes, nor an exchange of particles, and is the slowest to relax.

        That is a molecule's size, or the amplitudes of the longest waves of density in a box.
        """
        r = x.reshape(*x.shape[:-1], self.count, self.space)
        if not self.in_box:
            return np.sqrt(r.var(axis=-2).sum(axis=-1, keepdims=True))
        sides = [(a, side) for a, side in enumerate(self.box) if side < math.inf]
        waves = [np.exp(2j * math.pi / side * r[..., a]).mean(axis=-1) for a, side in sides]
        return abs(np.stack(waves, axis=-1))

    def aligned(self, paths: np.ndarray) -> np.ndarray:
        """Centred paths [trajectory, draw, i], turned to fit their ends (Kabsch, 1976)."""
        r = paths.reshape(*paths.shape[:2], self.count, self.space)
        left, _, right = np.linalg.svd(r.swapaxes(2, 3) @ r[:, -1:])
        return (r @ (left @ right)).reshape(paths.shape)


def _number(node: Node, V: Potential) -> float | None:
    if node.op == "load" and not node.loops and node.args[0].op == "data":
        return float(node.args[0].detail[node.args[1].detail[0]])
    if node.op in ("parameter", "datum"):
        return float(V.params[node.detail] if node.op == "parameter" else node.detail)
    return number_of(node)


def _sides(V: Potential) -> Iterator[float]:
    """Lengths that may be sides of a box: given periods, and each L in a traced L × round(…)."""
    yield from (high - low for low, high in V.periodic.values())
    for function in known_functions(V).values():
        for node in function.recording(V.params).nodes if type(function) is TracedFunction else ():
            if node.op == "multiply" and node.flags & ACTIVE:
                for whole, factor in (node.args, node.args[::-1]):
                    if whole.op in ("rint", "floor") and (side := _number(factor, V)):
                        yield abs(side)


def _turn(space: int) -> np.ndarray:
    """A rotation by no special angle, about no special axis."""
    lower = np.tril(generic_point(space * space).reshape(space, space), -1)
    return np.linalg.solve(np.eye(space) - lower + lower.T, np.eye(space) + lower - lower.T)


def _in_space(V: Potential, r: np.ndarray, sides: list[float]) -> Particles | None:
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
    box, turns = np.full(space, math.inf), (arange(count) % 3)[:, None]
    for a in np.flatnonzero(drifts):
        box[a] = next((side for side in sides if same(r + side * turns * axes[a], g)), math.inf)
    found = Particles(count, box, drifts)
    if found.in_box:
        return found
    return found if drifts.all() and g.any() and same(r @ _turn(space), g @ _turn(space)) else None


def particles_of(V: Potential, x: np.ndarray) -> Particles | None:
    """From points without symmetry, as trajectories reach. None if V is of neither kind."""
    spaces = [space for space in (3, 2) if V.dim % space == 0 and V.dim > space]
    if not spaces:
        return None
    sides, x = sorted(set(_sides(V)))[-_MOST_SIDES:], x[:_POINTS]
    with np.errstate(all="ignore"):
        found = (_in_space(V, x.reshape(len(x), -1, space), sides) for space in spaces)
        return next(filter(None, found), None)
