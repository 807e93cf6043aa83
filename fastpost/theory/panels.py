"""Many integrals of exp(−F(t)) φ(t) at once, each over the part of the line where it matters.

F stays smooth and finite far from its minimum, where exp(−F) has long underflowed. So a peak of
any narrowness shows as a dip in F, and can be closed in on. Panels carry Clenshaw–Curtis rules.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..support.integers import arange

_N = 32
_NODES = -np.cos(np.pi * arange(_N + 1) / _N)
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _N))
_WEIGHTS = np.array([0 if k % 2 else 2 / (1 - k * k) for k in range(_N + 1)]) @ _COEFFICIENTS
_RULES = np.vstack([_WEIGHTS, _COEFFICIENTS[[-1, -2, -3, -4, 16, 17]]]).T
_TOLERANCE = 3e-10
_NEGLIGIBLE = 36.0  # In the logarithm of a node's share.
_FARTHEST = 1e14  # In units of the first interval.


class Profile(NamedTuple):
    """F at some points, and [value, point] the conditional means of φ and of |φ| there.

    `switches` are [switch, point] distances, which come near 0 wherever a narrow feature may lie.
    """

    F: np.ndarray
    mean: np.ndarray
    size: np.ndarray
    switches: np.ndarray


@dataclass
class Axis:
    """Where to start along one coordinate, its hard limits, and what has been seen on it.

    The first panels are so many even `pieces`, which are cut again at `cuts`. A switch is followed
    down to panels of the share `finest` of the start.
    """

    start: tuple[float, float]
    limits: tuple[float, float]
    finest: float
    pieces: int = 1
    cuts: Sequence[float] = ()
    least: float = np.inf
    heaviest: np.ndarray | float = -np.inf
    seen: tuple[float, float] = (np.inf, -np.inf)


def _dips(t: np.ndarray, F: np.ndarray, depth: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The gaps between nodes in which F may fall far enough to matter, unseen."""
    rise = np.maximum(F[:, :-2], F[:, 2:]) - F[:, 1:-1]
    lowest = (F[:, 1:-1] <= F[:, :-2]) & (F[:, 1:-1] <= F[:, 2:])
    inner = lowest & (rise > noise) & (depth[:, 1:-1] - 3 * rise < _NEGLIGIBLE)
    gaps = np.zeros((len(F), _N), dtype=bool)
    gaps[:, :-1] |= inner
    gaps[:, 1:] |= inner
    for a, b, c in ((0, 1, 2), (-1, -2, -3)):  # At an end, if the parabola turns nearby.
        near, far = F[:, b] - F[:, a], F[:, c] - F[:, a]
        ratio = (t[:, c] - t[:, a]) / (t[:, b] - t[:, a])
        turns = (near >= 0) & (far > near * ratio * (ratio + 1) / 2)
        gaps[:, a] |= turns & (far > 20 * noise[:, 0]) & (depth[:, a] - far < _NEGLIGIBLE)
    return gaps


def _near_zeros(switches: np.ndarray) -> np.ndarray:
    """The gaps between nodes in which any of the distances [switch, panel, node] may vanish."""
    left, middle, right = switches[..., :-2], switches[..., 1:-1], switches[..., 2:]
    dips = (middle <= np.minimum(left, right)) & (4 * middle < 3 * np.maximum(left, right))
    # At an end, the third node lies four times as far as the second.
    first, second, third = (switches[..., [k, -1 - k]] for k in range(3))
    ends = ((first <= second) & (4 * first < third)).any(axis=0)
    nodes = np.column_stack([ends[:, 0], dips.any(axis=0), ends[:, 1]])
    return nodes[:, 1:] | nodes[:, :-1]


def _children(
    owner: np.ndarray, t: np.ndarray, gaps: np.ndarray, may_halve: np.ndarray
) -> list[np.ndarray]:
    """A panel for each run of marked gaps, or two if it would be nearly as wide as its parent."""
    change = np.diff(gaps.astype(np.int8), prepend=0, append=0, axis=1)
    (row, first), last = np.nonzero(change == 1), np.nonzero(change == -1)[1]
    a, b = t[row, first], t[row, last]
    wide = may_halve[row] & (b - a > 0.3 * (t[row, -1] - t[row, 0]))
    middle = np.where(wide, a + 0.4973 * (b - a), b)  # Not a round point, where 0/0 may lie.
    parts = ((owner[row], owner[row][wide]), (a, middle[wide]), (middle, b[wide]))
    return [np.concatenate(pair) for pair in parts]


def integrate(f: Callable[[np.ndarray, np.ndarray], Profile], count: int, axis: Axis) -> Profile:
    """−log ∫exp(−F) and the means under it, for `count` problems. `f(problem, t)` is a Profile."""
    cuts = np.linspace(*axis.start, axis.pieces + 1)
    centre, unit = cuts.mean(), cuts[-1] - cuts[0]
    cuts = np.union1d(cuts, np.clip(axis.cuts, *axis.limits))
    owner = np.repeat(arange(count), len(cuts) - 1)
    a, b = np.tile(cuts[:-1], count), np.tile(cuts[1:], count)
    ends = np.repeat(cuts[[0, -1], None], count, axis=1)
    least = np.full(count, 1e300)
    totals = peaks = None
    while len(owner):
        t = (a + b)[:, None] / 2 + (b - a)[:, None] / 2 * _NODES
        t[:, 0], t[:, -1] = a, b
        F, mean, size, switches = f(np.repeat(owner, _N + 1), t.ravel())
        F, values = np.minimum(F, 1e300).reshape(t.shape), len(mean)
        if totals is None or peaks is None:
            totals, peaks = np.zeros((1 + 2 * values, count)), np.full((1 + values, count), -np.inf)
        before = least.copy()
        np.minimum.at(least, owner, F.min(axis=1))
        totals *= np.exp(least - before)
        axis.least = min(axis.least, least.min())
        excess = np.clip(least[owner] - axis.least, 0, None)[:, None]

        # Each node's share of the largest that its problem has seen, for 1 and for each |φ|.
        columns = np.concatenate([np.ones((1, t.size)), size, mean]).reshape(-1, *t.shape)
        broken = ~np.isfinite(columns).all(axis=0)
        columns[1:, broken] = 0.0
        share = np.log(columns[: 1 + values] * (abs(t - centre) + unit)) - F
        for peak, row in zip(peaks, share.max(axis=2), strict=True):
            np.maximum.at(peak, owner, row)
        depth = np.fmin.reduce(peaks[:, owner, None] - share)
        depth[F >= 1e300] = np.inf
        if (broken & (F - axis.least < _NEGLIGIBLE)).any():
            raise ValueError("the observable is not finite where the density is not negligible")

        rules = (columns * np.exp(least[owner, None] - F)) @ _RULES * ((b - a) / 2)[:, None]
        integral, tail = rules[..., 0], abs(rules[..., 1:5]).sum(axis=2)
        # Where the Chebyshev coefficients fall fast, the error is far below the last of them.
        error = tail * np.fmin(1e-4 + 10 * tail / abs(rules[..., 5:]).sum(axis=2), 1)
        sure = np.maximum(integral - 10 * tail, 0)
        scale = totals + [np.bincount(owner, row, count) for row in sure]
        # Problems that weigh nothing in the whole need no digits, and rounding denies them any.
        tolerance = _TOLERANCE * np.exp(np.clip(excess[:, 0] - 6, 0, 24))
        errors = np.concatenate([error[:1], error[1 + values :]])
        allowed = tolerance * scale[: 1 + values, owner]
        converged = (errors <= allowed).all(axis=0)
        dips = _dips(t, F, depth, 2 + 1e-3 * excess + 1e-12 * abs(least[owner, None]))
        matters = depth < _NEGLIGIBLE
        tiny = b - a < 1e-14 * (abs(a) + abs(b) + 1e-6 * unit)
        # Floats cannot resolve the tip of an island, which matters only beside the whole of it.
        heaviest = (np.log(scale[: 1 + values]) - least).max(axis=1, keepdims=True)
        axis.heaviest = np.fmax(axis.heaviest, heaviest)
        allowed = np.fmax(allowed, _TOLERANCE * np.exp(axis.heaviest + least[owner]))
        stuck = tiny & ~(errors <= 10 * allowed).all(axis=0)
        if (stuck & matters.any(axis=1) & (excess[:, 0] < _NEGLIGIBLE)).any():
            raise ValueError(
                "the quadrature does not converge: the integrand is too singular, or has a feature "
                "too narrow for floats to resolve. Give a pole as one of the potential's bounds, "
                "or move the feature to 0"
            )
        gaps = matters[:, 1:] | matters[:, :-1] | dips
        hidden = _near_zeros(switches.reshape(-1, *t.shape)) & gaps
        hidden &= ((b - a > axis.finest * unit) & (excess[:, 0] < _NEGLIGIBLE))[:, None]
        accepted = (converged & ~(dips | hidden).any(axis=1)) | tiny
        totals += [np.bincount(owner[accepted], row[accepted], count) for row in integral]
        if len(heavy := t[(F - axis.least < 20) & accepted[:, None]]):
            axis.seen = min(axis.seen[0], heavy.min()), max(axis.seen[1], heavy.max())

        gaps &= ~accepted[:, None]
        panels = [_children(owner, t, gaps & ~hidden, ~hidden.any(axis=1))]
        panels.append(_children(owner, t, gaps & hidden, np.ones(len(t), dtype=bool)))
        for side, (end, inside, sign) in enumerate(((0, 1, -1), (-1, -2, 1))):
            outermost = (t[:, end] == ends[side, owner]) & (t[:, end] != axis.limits[side])
            falling = F[:, end] < F[:, inside]
            grow = owner[outermost & (falling | matters[:, end])]
            old = ends[side, grow]
            if (far := abs(old - centre) > _FARTHEST * unit).any():
                if (least[grow[far]] - axis.least < _NEGLIGIBLE).any():
                    raise ValueError(
                        "the integrand dies out too slowly far away, if at all: the density cannot "
                        "be normalised, or the average is infinite, or a finite tail is too heavy "
                        "for this accuracy. Give a confining V, or a box"
                    )
                grow, old = grow[~far], old[~far]
            ends[side, grow] = new = np.clip(centre + 6 * (old - centre), *axis.limits)
            panels.append([grow, *(old, new)[::sign]])
        owner, a, b = (np.concatenate(column) for column in zip(*panels, strict=True))
    assert totals is not None
    F = np.where(least < 1e300, least - np.log(np.maximum(totals[0], 1e-300)), np.inf)
    means = np.nan_to_num(totals[1:] / totals[0])
    return Profile(F, means[len(means) // 2 :], means[: len(means) // 2], means[:0])
