"""How the Hessian and the force of the locals depend on one hub.

A hub's *level* t is 0 at the centre. It is the logarithm of a hub that has bounds, and otherwise a
multiple of the hub itself. Precisions such as 1/τ², exp(−v) or 1 + φ² are then sums of a few terms
exp(at), whose exponents Prony's method finds from values at evenly spaced t. Such a sum holds at
any level. Any other dependence is interpolated, over the range that the draws have covered.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...support.integers import arange

_POINTS, _MOST_TERMS = 11, 5  # Prony's method takes twice as many points as terms, and one more.
ROUNDING = 1e-9  # A smaller share of an entry is taken for rounding.
_REACH = 2.0  # Those points go to this level on both sides, if the bounds allow it.
_SPANS = math.exp(1.5), math.exp(10)  # Over them, some curvature changes by between these factors.
_FAR = 40.0  # A sum of exponentials is followed until its steepest term has this logarithm.
_SIMPLE = 1e-5  # An exponent that is so near a multiple of ½ is taken to be that.
_COVERED = 3.5  # An interpolant holds for this many sd on both sides.
_GOOD = 0.03  # It needs only three terms if those leave no larger error.

# From values of one hub, to rows of the entries that are modelled and of their positive sizes.
Line = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Ends = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Level:
    """t = log((A + Be)/(1 + Ce)), where e = exp(rate × (s − origin)) for the unbounded hub s.

    Attributes:
        low: Below this level the model stays as it is there. So it does above `high`.
        exponents: Those of the terms. The first is 0.
        nodes: As many levels, at which the terms are fitted. The first is 0.
        is_exact: Whether the terms give the dependence to rounding.
    """

    origin: float
    rate: float = 1.0
    A: float = 0.0
    B: float = 1.0
    C: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    exponents: tuple[float, ...] = (0.0,)
    nodes: tuple[float, ...] = (0.0,)
    is_exact: bool = False

    @classmethod
    def of(cls, s: float, bounds: Ends) -> Level:
        """With these bounds, it is the logarithm of the distance from 0, or from a lower bound."""
        low, high = bounds or (-math.inf, math.inf)
        if not math.isfinite(low):
            return cls(s)
        least, e = max(low, 0.0), math.exp(s)
        B, C = ((least + high - low) * e, e) if math.isfinite(high) else (e, 0.0)
        here = (least + B) / (1 + C)
        return cls(s, 1.0, least / here, B / here, C)

    @property
    def row(self) -> tuple[float, ...]:
        """As a rescaling stores it."""
        return self.origin, self.rate, self.A, self.B, self.C, self.low, self.high

    def at(self, s: np.ndarray) -> np.ndarray:
        e = np.exp(self.rate * (s - self.origin))
        return np.log((self.A + self.B * e) / (1 + self.C * e))

    def hub_at(self, t: np.ndarray | float) -> np.ndarray:
        return (
            self.origin + np.log((np.exp(t) - self.A) / (self.B - self.C * np.exp(t))) / self.rate
        )


def _exponents(rows: np.ndarray, spacing: float) -> np.ndarray | None:
    """Those of the few exponentials that make up each column, by a matrix pencil."""
    rows = np.transpose(np.linalg.qr(rows.T, "r"))
    windows = np.lib.stride_tricks.sliding_window_view(rows, _MOST_TERMS + 1, axis=0)
    _, sizes, right = np.linalg.svd(windows.reshape(-1, _MOST_TERMS + 1), False)
    count = int((sizes > ROUNDING * sizes[0]).sum())
    # A smooth function is as near to a sum of exponentials, but its sizes fall with no gap.
    if count > _MOST_TERMS or sizes[count] > _SIMPLE * sizes[count - 1]:
        return None
    basis = right[:count].T
    roots = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0])
    if np.iscomplex(roots).any() or not (roots.real > 0).all():
        return None
    found = np.sort(np.log(roots.real)) / spacing
    return found if (np.diff(found) * spacing > _GOOD).all() else None  # Else it is a polynomial.


def _scaled_to_suit(level: Level, line: Line, sd: float) -> Level:
    """A hub with no bounds has a unit of its own."""
    level = replace(level, rate=1 / sd)
    for _ in range(6):
        ends = abs(line(level.hub_at(np.array([-_REACH, _REACH])))[1])
        span = np.max(ends.max(axis=0) / ends.min(axis=0))
        if _SPANS[0] <= span <= _SPANS[1]:
            break
        level = replace(level, rate=level.rate * (1 / 3 if span < _SPANS[0] else 3))
    return level


def _exact(level: Level, line: Line) -> Level | None:
    least, most = np.log([level.A, level.B / np.float64(level.C)])
    top = min(_REACH, 0.9 * most)
    t, spacing = np.linspace(max(top - 2 * _REACH, 0.9 * least), top, _POINTS, retstep=True)
    rows = line(level.hub_at(t))[0]
    if not np.isfinite(rows).all() or (found := _exponents(rows, float(spacing))) is None:
        return None
    halves = np.rint(2 * found * level.rate) / 2 / level.rate
    found = np.where(abs(found - halves) < _SIMPLE, halves, found)
    if not len(found := found[found != 0]):
        return None
    nodes = t[np.argsort(-abs(t), kind="stable")][: 2 * len(found) : 2]
    far = _FAR / abs(found).max()
    return replace(
        level, low=-far, high=far, exponents=(0.0, *found), nodes=(0.0, *nodes), is_exact=True
    )


def _interpolated(level: Level, line: Line, sd: float) -> Level | None:
    low, high = level.at(level.origin + _COVERED * sd * np.array([-1.0, 1.0]))
    nodes = np.array([0, 0.95 * low, 0.95 * high, 0.55 * low, 0.55 * high])
    exponents = np.array([0, -1, 1, -2, 2]) / (high - low)
    rows, terms = line(level.hub_at(nodes))[0], np.exp(np.outer(nodes, exponents))
    if not (np.isfinite(rows).all() and np.isfinite(terms).all() and low < 0 < high):
        return None
    error = terms[3:, :3] @ np.linalg.solve(terms[:3, :3], rows[:3]) - rows[3:]
    kept = arange(3 if abs(error).max() < _GOOD else 5)
    return replace(
        level, low=low, high=high, exponents=tuple(exponents[kept]), nodes=tuple(nodes[kept])
    )


def exact_level(line: Line, s: float, sd: float, bounds: Ends) -> Level | None:
    """For a hub whose draws have the mean s and this sd. None if it acts as no sum of powers."""
    level = Level.of(s, bounds)
    return _exact(level if bounds else _scaled_to_suit(level, line, sd), line)


def level_of(line: Line, s: float, sd: float, bounds: Ends) -> Level | None:
    """The same, or else an interpolant. None if V is not finite along the hub."""
    level = Level.of(s, bounds) if bounds else Level(s, 1 / sd)
    return exact_level(line, s, sd, bounds) or _interpolated(level, line, sd)
