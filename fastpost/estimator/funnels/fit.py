"""Fits a rescaling: Q and b as sums of features, from differences of the gradient at the centre.

The features are products of each hub's terms, over those sets of hubs that act together. They are
interpolated on the same products of the hubs' nodes, so an error in one hub's terms does not spoil
another's. That matters in the neck, where Q is nearly singular and any such error is magnified.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...compiler.simd.layouts import Sparse
from ...compiler.sparse.colouring import symmetric_colouring
from ...compiler.sparse.factored import Factored, factored
from ...model.transforms.rescaling import Rescaling
from ...support.integers import arange, spread
from ..probing import Values
from .hubs import Bounds, Cloud
from .levels import ROUNDING, Level, level_of

_MOST_TOGETHER = 3  # A feature may depend on up to this many hubs.
_MEAN_CALLS, _LEAST_DRAWS = 2048, 16  # A mean takes so many gradients, but at least so many draws.
_VARIATION = 1.4
_ROUNDINGS = 256  # An entry of Q may be off by this many roundings of the points, in their widths.
_MOST_FEATURES = 256
_MOST_PRODUCTS = 2**22  # Those of one factorisation, each of which takes an entry in a list.
_MOST_NUMBERS = 2**23  # The points of one probe may have so many coordinates in all.
_TRIED = np.linspace(0, 1, 17)[1:] ** 2  # Q must be definite at these shares of each hub's range.

Index = tuple[int, ...]  # For each hub, which of its terms a feature has, or which of its nodes.


class _Probe:
    """Gives the entries of Q and then b, at the centre but for the hubs, in the locals' widths."""

    def __init__(
        self, gradient: Values, cloud: Cloud, kT: float, hubs: np.ndarray, layout: Factored
    ) -> None:
        self.gradient, self.centre, self.hubs = gradient, cloud.centre, hubs
        dim, (colours, passes, rows) = layout.dim, symmetric_colouring(layout.matrix)
        local, (i, j, _) = ~np.isin(arange(dim), hubs), layout.matrix.entries
        kept, locals_ = (i >= j) & local[i], np.flatnonzero(local)
        self.i, self.j = np.append(i[kept], 0 * locals_ + dim), np.append(j[kept], locals_)
        self._places, self._locals = (passes[kept], rows[kept]), locals_
        widths = np.append(cloud.widths, 1.0)
        self.rounding = _ROUNDINGS * np.spacing(1 + abs(cloud.centre / cloud.widths)[local].max())
        self.units = kT / widths[self.i] / widths[self.j]
        self._factors = 0.5 / widths[(i + j - rows)[kept]]
        moves = cloud.widths * local * (colours == arange(colours.max() + 1)[:, None])
        self._moves = np.concatenate([moves, -moves, 0 * moves[:1]])

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """A row for each row of values of the hubs."""
        return self._at(np.tile(self.centre, (len(s), 1)), s)

    def over(self, draws: np.ndarray) -> np.ndarray:
        """A row for some of the draws, at the centre's hubs. They are moved to have it as mean."""
        u = draws[spread(len(draws), max(_LEAST_DRAWS, _MEAN_CALLS // len(self._moves)))]
        return self._at(u - u.mean(axis=0) + self.centre, self.centre[self.hubs])

    def _at(self, points: np.ndarray, s: np.ndarray) -> np.ndarray:
        points[:, self.hubs], rows, count = s, [], len(self._moves) // 2
        for part in np.array_split(
            points, min(len(points), 1 + len(points) * self._moves.size // _MOST_NUMBERS)
        ):
            g = self.gradient(part[:, None] + self._moves)
            Q = (g[:, :count] - g[:, count:-1])[(slice(None), *self._places)] * self._factors
            rows.append(np.hstack([Q, -g[:, -1, self._locals]]) / self.units)
        return np.concatenate(rows)

    def along(self, h: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a `Line` for hub h. No entry is much over 1, so that none hides another."""
        s = np.tile(self.centre[self.hubs], (len(values), 1))
        s[:, h] = values
        rows = self(s)
        return rows / np.maximum(1, abs(rows).max(axis=0)), rows[:, self.i == self.j]


def _layout(pattern: Any, hubs: np.ndarray) -> Factored | None:
    """That of Q, in which hubs are linked to nothing."""
    from scipy.sparse import coo_array

    i, j = pattern.nonzero()
    kept = ~(np.isin(i, hubs) | np.isin(j, hubs))
    links = Sparse(coo_array((np.ones(kept.sum()), (i[kept], j[kept])), shape=pattern.shape))
    layout = factored(links, _MOST_PRODUCTS)
    return layout if layout and layout.work <= _MOST_PRODUCTS else None


def _on(hubs: Index, choices: Any, count: int) -> Index:
    return tuple(dict(zip(hubs, choices, strict=True)).get(h, 0) for h in range(count))


def _interpolation(probe: _Probe, levels: list[Level]) -> dict[Index, np.ndarray] | None:
    """The entries at each node. A set of hubs acts together if its mixed difference is not 0."""
    count, known = len(levels), dict[Index, np.ndarray]()
    changed: dict[Index, Any] = {(): True}  # For each set that acts, the mask of its entries.

    def probed(indices: list[Index]) -> dict[Index, np.ndarray]:
        s = [
            [own.hub_at(own.nodes[k]) for own, k in zip(levels, index, strict=True)]
            for index in indices
        ]
        return dict(zip(indices, probe(np.array(s)), strict=True))

    known |= probed([(0,) * count])
    for size in range(1, _MOST_TOGETHER + 1):
        for hubs in itertools.combinations(range(count), size):
            smaller = [changed.get(part, False) for part in itertools.combinations(hubs, size - 1)]
            if not np.all(np.broadcast_arrays(*smaller), axis=0).any():
                continue
            grid = itertools.product(*(range(1, len(levels[h].nodes)) for h in hubs))
            first, *rest = (_on(hubs, choices, count) for choices in grid)
            found = probed([first])
            corners = np.array([
                (-1) ** sum(corner) * (known | found)[_on(hubs, corner, count)]
                for corner in itertools.product((0, 1), repeat=size)
            ])  # fmt: skip
            mask = abs(corners.sum(axis=0)) > ROUNDING * np.maximum(1, abs(corners).max(axis=0))
            if mask.any() or size == 1:
                changed[hubs], known = mask, known | found | (probed(rest) if rest else {})
            if len(known) > _MOST_FEATURES:
                return None
    return known


def _rescaling(
    probe: _Probe,
    levels: list[Level],
    known: dict[Index, np.ndarray],
    around: np.ndarray,
    order: np.ndarray,
) -> Rescaling:
    hubs, values = probe.hubs, np.array([*known.values()])
    t = np.array([[own.nodes[k] for own, k in zip(levels, i, strict=True)] for i in known])
    a = np.array([[own.exponents[k] for own, k in zip(levels, i, strict=True)] for i in known])
    weights = np.linalg.solve(np.exp(t @ a.T), values)
    # The first feature is 1. It takes the mean over the draws of what is not quadratic in them. A
    # curvature that varies more than its size, as a Cauchy prior's does, counts for its variation.
    weights[0] += around.mean(axis=0) - values[0]
    floors = _VARIATION * around.std(axis=0)
    np.maximum(weights[0], floors, out=weights[0], where=(probe.i == probe.j) & (floors > ROUNDING))
    weights[abs(weights) < ROUNDING * np.maximum(1, abs(weights).max(axis=0))] = 0
    # With a slightly larger diagonal, rounding cannot make a nearly singular Q indefinite.
    weights *= probe.units * np.where(probe.i == probe.j, 1 + probe.rounding, 1.0)
    used = weights.any(axis=1) | (arange(len(a)) == 0)
    k, entry = weights[used].nonzero()
    terms = np.hstack([[k, probe.i[entry], probe.j[entry]], [0 * hubs, hubs, hubs]]).T
    return Rescaling(
        hubs, np.array([level.row for level in levels]), a[used],
        np.where(np.isin(arange(len(order)), hubs), 0.0, probe.centre), terms.astype(np.int64),
        np.append(weights[used][k, entry], np.ones(len(hubs))), order,
    )  # fmt: skip


def _kept_definite(rescaling: Rescaling, levels: list[Level]) -> Rescaling | None:
    """Each hub's range ends well before Q stops being positive definite along it."""
    if not rescaling.is_definite(rescaling.middle[None]).all():
        return None
    rows = []
    for hub, level in zip(rescaling.hubs, levels, strict=True):
        t = np.outer([level.low, level.high], _TRIED)
        z = np.tile(rescaling.middle, (t.size, 1))
        z[:, hub] = level.hub_at(t.ravel())
        fine = (rescaling.is_definite(z) | ~np.isfinite(z[:, hub])).reshape(t.shape)
        ends = np.append(np.zeros((2, 2)), t, axis=1)[(0, 1), fine.argmin(axis=1)]
        low, high = np.where(fine.all(axis=1), t[:, -1], ends)
        rows.append(replace(level, low=low, high=high).row)
    return replace(rescaling, levels=np.array(rows))


def fitted(
    gradient: Values, cloud: Cloud, kT: float, hubs: np.ndarray, pattern: Any, bounds: Bounds
) -> Rescaling | None:
    """The rescaling by these hubs, or None if no good one is found.

    `gradient` is in unscaled coordinates, and `pattern` is the Hessian's, as a SciPy matrix.
    """
    if (layout := _layout(pattern, hubs)) is None:
        return None
    probe, levels = _Probe(gradient, cloud, kT, hubs, layout), list[Level]()
    for h, i in enumerate(hubs):
        if not (
            level := level_of(partial(probe.along, h), cloud.centre[i], cloud.sd[i], bounds.get(i))
        ):
            return None
        levels.append(level)
    if (known := _interpolation(probe, levels)) is None:
        return None
    if not np.isfinite([*known.values(), *(around := probe.over(cloud.draws))]).all():
        return None
    return _kept_definite(_rescaling(probe, levels, known, around, layout.order), levels)
