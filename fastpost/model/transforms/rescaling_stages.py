"""The compiled stages of a rescaling, which rescaling.py defines. They serve every model.

The matrix is Q(s), with b(s) as one more row, whose coordinate has the value v = −1. Its Cholesky
factor L then has L⁻¹b in that row, so one back substitution gives v = u − r from z. The values are
laid out as in compiler/sparse/factored.py, but the diagonal holds 1/L_jj.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...compiler.simd import cache
from ...compiler.simd.compiler import Stage, kernel, outlined
from ...compiler.simd.lanes import where
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import record_at
from ...compiler.simd.views import address_of, view_at

# The columns of a hub's row. Its level is t = log((A + Be)/(1 + Ce)), where e is
# exp(RATE (s − ORIGIN)), and is held between LOW and HIGH.
ORIGIN, RATE, A, B, C, LOW, HIGH = range(7)
HUB_COLUMNS = 7
_FAR = 300.0  # The logarithm of e is held within this, which is beyond every hub's range.


@dataclass
class Lists:
    """Kernels read them in this order.

    Attributes:
        dim: The number of coordinates.
        size: The number of the matrix's values.
        hub_count: The number of hubs.
        feature_count: The number of the functions f_k(s) = exp(Σ_h a_kh t_h).
        hubs: Their coordinates.
        levels: A row for each hub, with the columns that are named above.
        exponents: The a_kh.
        centre: r.
        term_starts: Where the terms of each feature start, and where the last end.
        places: For each term, the value that it adds to.
        weights: For each term, its factor on that feature.
        order: The coordinate of each column.
        starts: Where the values of each column start, and where the last end.
        rows: The coordinate of each value's row.
        target_count: The length of `targets`.
        targets: For each pair p ≥ q of values in a column, the later value that it changes.
    """

    dim: int
    size: int
    hub_count: int
    feature_count: int
    hubs: np.ndarray
    levels: np.ndarray
    exponents: np.ndarray
    centre: np.ndarray
    term_starts: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    target_count: int
    targets: np.ndarray


_lists_at = record_at(Lists)


def state_size(lists: Lists) -> int:
    """The values that the forward stage computes. The last are log|det du/dz| and then u."""
    return lists.size + lists.feature_count + lists.hub_count + 2 * (lists.dim + 1)


def _parts(width: int) -> Any:
    at = view_at(width, 1)

    @kernel
    def parts(m: Any, state: int) -> Any:
        """The factor, the features, each dt/ds, v, and log|det du/dz| with u after it."""
        slopes = m.size + m.feature_count
        v = slopes + m.hub_count
        return (
            at(state, 0),
            at(state, m.size),
            at(state, slopes),
            at(state, v),
            at(state, v + m.dim + 1),
        )

    return parts


def _forward(width: int) -> Any:
    at, parts = view_at(width, 1), _parts(width)

    @kernel
    def features(m: Any, z: Any, f: Any, slopes: Any) -> None:
        hubs, exponents = integers_at(m.hubs), doubles_at(m.exponents)
        for k in range(m.feature_count):
            f[k] = 0.0
        for h in range(m.hub_count):
            row = doubles_at(m.levels + 8 * HUB_COLUMNS * h)
            e = np.exp(min(max(row[RATE] * (z[hubs[h]] - row[ORIGIN]), -_FAR), _FAR))
            above, below = row[A] + row[B] * e, 1.0 + row[C] * e
            t = np.log(above / below)
            inside = (t > row[LOW]) & (t < row[HIGH])
            slopes[h] = where(inside, row[RATE] * e * (row[B] / above - row[C] / below), 0.0)
            t = min(max(t, row[LOW]), row[HIGH])
            for k in range(m.feature_count):
                f[k] += exponents[k * m.hub_count + h] * t
        for k in range(m.feature_count):
            f[k] = np.exp(f[k])

    @outlined
    def forward(lists: int, point: int, work: int, result: int, size: int) -> int:
        """From z to the last `size` values of the state: u, the volume and u, or all."""
        m, z = _lists_at(lists), at(point, 0)
        L, f, slopes, v, out = parts(m, result if size > m.dim + 1 else work)
        if size <= m.dim + 1:
            out = at(result, size - m.dim - 1)
        order, start, row = integers_at(m.order), integers_at(m.starts), integers_at(m.rows)
        term, place, weight = (
            integers_at(m.term_starts),
            integers_at(m.places),
            doubles_at(m.weights),
        )
        target, centre = integers_at(m.targets), doubles_at(m.centre)
        features(m, z, f, slopes)
        for p in range(m.size):
            L[p] = 0.0
        for k in range(m.feature_count):
            feature = f[k]
            for n in range(term[k], term[k + 1]):
                L[place[n]] += weight[n] * feature

        n = 0
        for j in range(m.dim):
            # A pivot that is not positive keeps its sign. Any triangular matrix gives a valid map.
            pivot = L[order[j]]
            L[order[j]] = scale = where(pivot < 0.0, -1.0, 1.0) / math.sqrt(abs(pivot))
            for p in range(start[j], start[j + 1]):
                L[p] = entry = scale * L[p]
                for q in range(start[j], p + 1):
                    L[target[n]] -= entry * L[q]
                    n += 1

        v[m.dim] = -1.0
        for j in range(m.dim - 1, -1, -1):
            i = order[j]
            total = z[i]
            for p in range(start[j + 1] - 1, start[j] - 1, -1):
                total -= L[p] * v[row[p]]
            v[i] = L[i] * total
            out[1 + i] = centre[i] + v[i]
        if size == m.dim + 1:
            out[0] = 0.0
            for i in range(m.dim):
                out[0] += np.log(abs(L[i]))
        return 0

    return forward


def _backward(width: int) -> Any:
    at, parts = view_at(width, 1), _parts(width)

    @outlined
    def backward(lists: int, state: int, work: int, result: int, size: int) -> int:
        """From the state, ∇V and kT, to the gradient of V − kT log|det du/dz|, by reverse mode."""
        m, out = _lists_at(lists), at(result, 0)
        (L, f, slopes, v, last), dL, dv = parts(m, state), at(work, 0), at(work, m.size)
        g = at(address_of(last), m.dim + 1)
        order, start, row = integers_at(m.order), integers_at(m.starts), integers_at(m.rows)
        term, place, weight = (
            integers_at(m.term_starts),
            integers_at(m.places),
            doubles_at(m.weights),
        )
        target, hubs, exponents = (
            integers_at(m.targets),
            integers_at(m.hubs),
            doubles_at(m.exponents),
        )
        kT = g[m.dim]
        for i in range(m.dim + 1):
            dv[i] = g[i]
        dL[m.dim] = 0.0
        for j in range(m.dim):
            i = order[j]
            out[i] = w = L[i] * dv[i]
            dL[i] = dv[i] * v[i] - kT  # Until its column is done, it is the derivative by log L[i].
            for p in range(start[j], start[j + 1]):
                dL[p] = -w * v[row[p]]
                dv[row[p]] -= L[p] * w

        n = m.target_count
        for j in range(m.dim - 1, -1, -1):
            i = order[j]
            by_log, scale = dL[i], L[i]
            for p in range(start[j + 1] - 1, start[j] - 1, -1):
                entry, own = L[p], dL[p] - 2.0 * dL[target[n - 1]] * L[p]
                n -= 1
                for q in range(p - 1, start[j] - 1, -1):
                    n -= 1
                    own -= dL[target[n]] * L[q]
                    dL[q] -= dL[target[n]] * entry
                by_log += own * entry
                dL[p] = scale * own
            dL[i] = -0.5 * by_log * scale * abs(scale)

        for k in range(m.feature_count):
            total = 0.0 * kT
            for n in range(term[k], term[k + 1]):
                total += weight[n] * dL[place[n]]
            for h in range(m.hub_count):
                out[hubs[h]] += exponents[k * m.hub_count + h] * slopes[h] * f[k] * total
        return 0

    return backward


def stage(way: str, width: int) -> Stage:
    """Each way takes `(lists, x, work, out, size)`, where `work` has room for a state."""
    build = partial({"forward": _forward, "backward": _backward}[way], width)
    return cache.stage(f"rescaling {way} {width}", "the rescaling of a funnel", build)
