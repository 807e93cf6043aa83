"""Finds the narrow features of an integrand, which could lie between all nodes of a quadrature.

A function changes abruptly only where a *switch* in its formula is near 0: the difference of the
two sides of a comparison, or the argument of an exponential. Switches vary smoothly, so they lead
to a feature from afar, where the function itself shows no sign of it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.arrays.array import Array, tensor
from ..compiler.arrays.tensor import Tensor
from ..compiler.graph.nodes import ACTIVE, Node, ordered
from ..compiler.graph.values import RELATIONS
from ..compiler.tracing.fixed import Fixed
from ..compiler.tracing.function import Function, generic_point
from ..compiler.tracing.own import Own
from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.pipeline import Joined, Pipeline
from ..compiler.tracing.traced import TracedFunction
from ..support.integers import arange

# These operations have a jump or a kink where their argument, or the difference of two, is 0.
_SHARP = frozenset((*RELATIONS, "sign", "absolute", "maximum", "minimum", "fmax", "fmin"))
# These do all their changing while it is within a few units of 0.
_SMOOTH = frozenset(
    ("exp", "expm1", "tanh", "cosh", "arctan", "expit", "softplus", "logaddexp", "erf", "erfc",
     "ndtr", "log_ndtr")
)  # fmt: skip
_SOFTNESS = 3.0  # The distance from a smooth switch is taken as at least this.
_MOST = 32  # Switches of one formula. Any more cost too much to follow.
_PAIRED = 8  # The corners are found between each two of the first so many sharp switches.
_ITERATIONS = 100
NARROW = 0.02  # The nodes would find a feature that is wider than this share of an axis.


def _switches_in(value: Any) -> list[tuple[Node, bool]]:
    """Each switch of a traced value, and whether it is sharp."""
    found: dict[Node, bool] = {}
    for node in ordered(tensor(value).items.flat):
        if node.op in _SHARP | _SMOOTH and node.flags & ACTIVE:
            switch = node.args[0] - node.args[1] if len(node.args) == 2 else node.args[0]
            found[switch] = found.get(switch, False) or node.op in _SHARP
    return list(found.items())


@dataclass(eq=False)
class _Source:
    """The switches of a formula or a user's function, as a source to trace."""

    source: Any
    sharp: Sequence[bool] = ()
    is_whole: bool = True

    @property
    def names(self) -> list[str]:
        return self.source.names

    def given(self, params: Parameters) -> dict[str, Any]:
        return self.source.given(params)

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        found = _switches_in(self.source.traced(x, values))
        kept = [(switch, sharp) for switch, sharp in found if not switch.loops][:_MOST]
        self.sharp, self.is_whole = [sharp for _, sharp in kept], len(kept) == len(found)
        return Array(Tensor.of_items([switch for switch, _ in kept])) if kept else x


class Switches:
    """Those of some functions of the same coordinates.

    Attributes:
        is_whole: Whether all were found. They are not in a long sum, or in a function that cannot
            be traced.
    """

    def __init__(self, functions: Sequence[Function], params: Parameters) -> None:
        self._params, self.is_whole = params, True
        sharp: list[bool] = []
        self._parts = [part for function in functions for part in self._of(function, params, sharp)]
        self._sharp = np.array(sharp, dtype=bool)

    def _of(self, function: Function, params: Parameters, sharp: list[bool]) -> Iterator[Function]:
        if isinstance(function, Fixed):
            for part in self._of(function.function, function.own, sharp):
                yield Fixed(part, function.own)
        elif isinstance(function, Joined):
            for part in function.parts:
                yield from self._of(part, params, sharp)
        elif isinstance(function, Pipeline):
            steps = list(zip(function.parts, function.starts, strict=True))
            for k, (part, start) in enumerate(steps):
                for last in self._of(part, params, sharp):
                    yield Pipeline(last, function.dim, [*steps[:k], (last, start)])
        elif not isinstance(given := getattr(function, "source", function), Own):
            source = _Source(given)
            try:
                traced = TracedFunction("observable", function.label, source, function.dim, params)
            except Exception:  # It cannot be traced.
                source.sharp, source.is_whole = (), False
            self.is_whole &= source.is_whole
            if source.sharp:
                sharp += source.sharp
                yield traced

    def _values(self, x: np.ndarray) -> np.ndarray:
        """As [..., switch], at a stack of points."""
        points = x.reshape(-1, x.shape[-1])
        found = [part.values(self._params, points) for part in self._parts]
        return np.hstack([points[:, :0], *found]).reshape(*x.shape[:-1], len(self._sharp))

    def distances(self, x: np.ndarray) -> np.ndarray:
        """How far each switch is from 0, as [switch, point]."""
        return (abs(self._values(x)) + _SOFTNESS * ~self._sharp).T

    def depend_on(self, x: np.ndarray) -> np.ndarray:
        """The mask [coordinate, switch] of what changes which, among these points."""
        moved = np.where(np.eye(x.shape[1], dtype=bool)[:, None], np.roll(x, 1, axis=0), x)
        return (abs(self._values(moved) - self._values(x)) > 0).any(axis=1)

    def are_rounding(self, x: np.ndarray) -> np.ndarray:
        """The mask of those that change only by rounding, as a check that shares sum to 1 does."""
        values = self._values(x)
        repeats = (np.diff(np.sort(values, axis=0), axis=0) == 0).any(axis=0)
        return repeats & (np.ptp(values, axis=0) < 1e-14 * abs(x).max())

    def _residuals(
        self, chosen: np.ndarray, spans: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """For each problem its chosen switches, at [problem, ..., coordinate] in units of spans."""

        def residuals(z: np.ndarray) -> np.ndarray:
            index = chosen.reshape(len(chosen), *[1] * (z.ndim - 2), -1)
            return np.take_along_axis(self._values(z * spans), index, axis=-1)

        return residuals

    def near_zeros(self, starts: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Points on both sides of where searches from these starts find each switch nearest 0."""
        if not (count := len(self._sharp)):
            return starts[:0]
        residuals = self._residuals(arange(count)[:, None], spans)
        z = _least_squares(residuals, np.tile(starts / spans, (count, 1, 1)))
        aside = 1e-7 * (1 + abs(z)) * generic_point(len(spans))
        return np.reshape([z - aside, z + aside], (-1, len(spans))) * spans

    def cuts(self, starts: np.ndarray, spans: np.ndarray) -> list[np.ndarray]:
        """For each axis, the places of small islands, which most lines through space would miss.

        Searches for a zero of one switch, or of two, end close together only at such an island.
        """
        singles = ((k, k) for k in range(len(self._sharp)))
        pairs = itertools.combinations(np.flatnonzero(self._sharp)[:_PAIRED], 2)
        if not len(chosen := np.array([*singles, *pairs])):
            return [np.empty(0)] * len(spans)
        residuals = self._residuals(chosen, spans)
        z = _least_squares(residuals, np.tile(starts / spans, (len(chosen), 1, 1)))
        gathered = (abs(z[:, :, None] - z[:, None]) < NARROW).sum(axis=2) > 1
        aside = abs(residuals(z[:, :, None] + NARROW * np.eye(len(spans))))[..., 0]
        steep = (
            aside > 2 * abs(residuals(z)[..., :1]) + _SOFTNESS * ~self._sharp[chosen[:, :1, None]]
        )
        kept = gathered & steep & (abs(z - starts.mean(axis=0) / spans) < 10)
        # A cut is moved off its zero by a little, since 0/0 may lie there.
        return [
            (np.unique(z[..., i][kept[..., i]].round(11)) + 1e-12) * span
            for i, span in enumerate(spans)
        ]


def corners(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Points near those of a box, of which no two share a coordinate."""
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(low))))
    shares = 0.45 - 0.1 * abs(np.sin(7 * generic_point(signs.size))).reshape(signs.shape)
    return (low + high) / 2 + signs * shares * (high - low)


def _least_squares(residuals: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
    """The method of Gauss and Newton, from each point of [problem, start, coordinate] at once."""
    nudges, r, length = 1e-8 * np.eye(z.shape[2]), residuals(z), np.ones((*z.shape[:2], 1))
    for _ in range(_ITERATIONS):
        slopes = (residuals(z[:, :, None] + nudges) - residuals(z[:, :, None] - nudges)) / 2e-8
        inverse = np.linalg.pinv(np.where(np.isfinite(slopes), slopes, 0.0), 1e-7)
        trial = z - length * (r[:, :, None] @ inverse)[:, :, 0]
        new = residuals(trial := np.where(np.isfinite(trial), trial, z))
        better = (new**2).sum(axis=2, keepdims=True) < (r**2).sum(axis=2, keepdims=True)
        z, r = np.where(better, trial, z), np.where(better, new, r)
        length = np.where(better, np.minimum(2 * length, 1.0), length / 4)
        if length.max() < 1e-6:
            break
    return z
