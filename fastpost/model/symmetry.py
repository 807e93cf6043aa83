"""Recognises a free molecule, or particles in a periodic box, by moves that leave V as it is.

Their coordinates wander for ever, and tell nothing of whether trajectories have mixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..compiler.graph.nodes import ACTIVE, Node
from ..compiler.graph.values import number_of
from ..compiler.tracing.function import generic_point
from ..compiler.tracing.traced import TracedFunction
from ..support.integers import arange, spread
from .potential import Potential, function_of, known_functions, values_or_nan

_FAR = 1e3  # A shift, in sizes of the whole. V must stay the same so far out.
_SAME = 1e-7  # Of the greatest gradient. It allows for the rounding of such a shift.
_MOST_SIDES, _POINTS = 8, 4  # That are tried.
_MOST_BOUND = 64  # Particles in the first molecule of a box.
_WATCHED = 16  # Particles, along an axis that confines them.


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
                    yield f"x{n * self.space + a + 1}", r[..., n, a]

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


def _number(node: Node, V: Potential) -> float | None:
    """Its value, if that is one number, which follows from the parameters."""
    if node.op == "load" and not node.loops and node.args[0].op == "data":
        return float(node.args[0].detail[node.args[1].detail[0]])
    if node.op in ("parameter", "datum"):
        return float(V.params[node.detail] if node.op == "parameter" else node.detail)
    if isinstance(operation := getattr(np, node.op, None), np.ufunc) and not node.flags & ACTIVE:
        operands = [_number(arg, V) for arg in node.args]
        return None if None in operands else float(operation(*operands))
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


def sides_of(V: Potential) -> list[float]:
    """The few longest that may be sides of a box."""
    with np.errstate(all="ignore"):
        return sorted(set(_sides(V)))[-_MOST_SIDES:]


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
    sides, x = sides_of(V), x[:_POINTS]
    # On a line there is no turn to show a molecule, and given periods may be those of any angles.
    spaces = (3, 2, 1) if sides and not V.periodic else (3, 2)
    for space in (space for space in spaces if V.dim % space == 0 and V.dim > space):
        with np.errstate(all="ignore"):
            found = _in_space(V, x.reshape(len(x), -1, space), sides)
        if found and (found.in_box or space > 1):
            return found
    return None
