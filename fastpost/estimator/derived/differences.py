"""What differences show of a function that is known only by its values: slopes, and jumps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...support import clock

_GOOD = 1e-6  # A difference with a smaller relative error is not improved on.
_STRIDE, _MOST_STRIDES = 16.0, 12  # Steps that are tried differ by this factor, so often each way.
_HALVINGS = 36  # A chord that is halved this often shows no curvature above rounding.
_FAINT = 1e-4  # A jump of less than this share of a value's scale is not looked for.
_ROUNDING = 1e-9  # Nor is one of less than this share of the value itself.
EPSILON = float(np.finfo(float).eps)

Values = Callable[[np.ndarray], np.ndarray]  # From rows of points to rows of values.


def relative_error(errors: np.ndarray, sizes: np.ndarray) -> float:
    """The greatest, among values of these sizes. Those of size 0 do not count, unless all are."""
    found = (errors / sizes)[sizes != 0]
    return float(found.max()) if len(found) and np.isfinite(found).all() else math.inf


def best_step(misfit: Callable[[float], float], first: float) -> float:
    """The step of a difference, given its relative error as a function of that step.

    A long step errs by truncation and a short one by rounding, so it walks downhill from the first.
    """
    tried = {first: misfit(first)}
    for stride in (1 / _STRIDE, _STRIDE):
        step = first
        for _ in range(_MOST_STRIDES):
            if min(tried.values()) < _GOOD:
                break
            last, step = tried[step], step * stride
            tried[step] = misfit(step)
            if tried[step] > last:
                break
    return min(tried, key=tried.__getitem__)


class Gaps(NamedTuple):
    """Very short chords: their `ends` [chord, end, i], and the `values` [chord, end, value]."""

    ends: np.ndarray
    values: np.ndarray


def _bends(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The second difference of each chord's three values, over the least that counts."""
    finite = np.isfinite(values)
    bends = abs(values[:, 0] - 2 * values[:, 1] + values[:, 2])
    bends /= _FAINT * scale + _ROUNDING * abs(values).max(axis=1) + 1e-300
    return np.where(finite.all(axis=1), bends, np.where(finite.any(axis=1), np.inf, 0)).max(axis=1)


def discontinuities(function: Values, ends: np.ndarray, scale: np.ndarray) -> Gaps:
    """Where a function jumps, has a pole or ceases to be finite, on chords [chord, end, i].

    Each chord is halved again and again, towards its greater second difference. That falls by 4
    each time where the function is smooth, and by 2 at a kink, but stays as it is at a jump.
    """

    def at(x: np.ndarray) -> np.ndarray:
        return function(x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)

    x = np.stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]], axis=1)
    values = at(x)
    for _ in range(_HALVINGS):
        clock.tick()
        if not len(x):
            break
        middles = (x[:, 1:] + x[:, :-1]) / 2
        x, values = (
            np.insert(own, [1, 2], new, axis=1)
            for own, new in ((x, middles), (values, at(middles)))
        )
        first, second = _bends(values[:, :3], scale), _bends(values[:, 2:], scale)
        is_first, kept = (first > second)[:, None, None], np.maximum(first, second) > 1
        x, values = (np.where(is_first, own[:, :3], own[:, 2:])[kept] for own in (x, values))
    return Gaps(x[:, ::2], values[:, ::2])
