"""What differences show of a function that is known only by its values: slopes, and jumps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...support import clock

_GOOD = 1e-6  # A difference with a smaller relative error is not improved on.
_STRIDE = 16.0  # Steps that are tried differ by this factor,
_MOST_LONGER, _MOST_SHORTER = 2, 12  # up to so many times.
_RESOLVED = 4.0  # A slope must be this many times its rounding error, to be told from 0.
_ALIASED = 0.05  # A step with a larger relative error is so long that a shorter may be no better.
_HALVINGS = 36  # A chord that is halved this often shows no curvature above rounding.
_FAINT = 1e-4  # A jump of less than this share of a value's scale is not looked for.
_ROUNDING = 1e-9  # Nor is one of less than this share of the value itself.
EPSILON = float(np.finfo(float).eps)

Values = Callable[[np.ndarray], np.ndarray]  # From rows of points to rows of values.


class Errors(NamedTuple):
    """Those of a difference, for each value: by `truncation` and by `rounding`.

    They are weighed against the `size` of its slope. Where that cannot be told from 0, they are
    weighed against a `usual` one.
    """

    truncation: np.ndarray
    rounding: np.ndarray
    size: np.ndarray
    usual: np.ndarray

    @property
    def _shares(self) -> np.ndarray:
        total, size = self.truncation + self.rounding, self.size
        shares = total / np.where(size > _RESOLVED * self.rounding, size, self.usual + 1e-300)
        return np.where(np.isfinite(total), shares, np.inf)

    @property
    def relative(self) -> float:
        return float(self._shares.max())

    @property
    def is_too_short(self) -> bool:
        worst = self._shares.argmax()
        return bool(self.rounding[worst] > self.truncation[worst])


def best_step(errors_at: Callable[[float], Errors], first: float) -> float:
    """The step of a difference. It is shortened against truncation, or lengthened against rounding.

    It never grows far, since a function that is flat near a point may have another slope beyond.
    """
    tried = {(step := first): errors_at(first)}
    is_growing = tried[first].is_too_short
    for _ in range(_MOST_LONGER if is_growing else _MOST_SHORTER):
        if (last := tried[step]).relative < _GOOD or last.is_too_short != is_growing:
            break
        step *= _STRIDE if is_growing else 1 / _STRIDE
        tried[step] = errors_at(step)
        if tried[step].relative > last.relative < _ALIASED:
            break
    return min(tried, key=lambda step: tried[step].relative)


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
