"""Finds out whether a variable is an angle, from where it jumps.

An angle jumps from one end of its period to the other, wherever it jumps. So chords are laid across
space on many scales, and the greatest change on each is halved until it has vanished, or has not.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..compiler.tracing.function import Function
from ..compiler.tracing.own import Own
from ..compiler.tracing.pipeline import composed
from ..support.integers import arange
from .potential import Potential, values_or_nan
from .sde.dynamics import walls_of

Period = tuple[float, float] | None

_SCALES = 10.0 ** arange(-3, 5)  # Of the chords, over the size of the start.
_CHORDS, _POINTS = 12, 16  # On each scale, and on each chord.
_HALVINGS, _LAST = 44, 10  # A jump keeps its size through the last few, where a pole grows.
_SAME = 1e-4


def _jumps(function: Function, V: Potential, k: int, chords: np.ndarray) -> tuple[np.ndarray, ...]:
    """The lower and upper end of each jump of component k, and all the values that were met."""

    def values(x: np.ndarray) -> np.ndarray:
        return values_or_nan(function, V, x)[..., k]

    met, rows = values(chords), arange(len(chords))
    changes = np.nan_to_num(abs(np.diff(met)), posinf=0.0)
    pair = rows[:, None], changes.argmax(axis=1)[:, None] + arange(2)
    x, s, sizes = chords[pair], met[pair], []
    for _ in range(_HALVINGS):
        between = values(middle := x.mean(axis=1))
        nearer = abs(s - between[:, None]).argmin(axis=1)
        x[rows, nearer], s[rows, nearer] = middle, between
        sizes.append(np.ptp(s, axis=1))
    lasts = abs(sizes[-1] - sizes[-_LAST]) < _SAME * sizes[-1]
    large = sizes[-1] > np.maximum(changes.max(axis=1) / 16, _SAME * abs(s).max(axis=1))
    return np.sort(s[lasts & large]), met


def _chords(V: Potential, x: np.ndarray) -> np.ndarray:
    """As [chord, point, i]."""
    shape = len(_SCALES), max(2, min(_CHORDS, 2**15 // V.dim)), 2, 1, V.dim
    ends = np.sin(1e3 * np.sqrt(2.0 + arange(np.prod(shape)))).reshape(shape)
    ends = x + (abs(x).max() or 1.0) * (ends.T * _SCALES).T.reshape(-1, *shape[2:])
    if walls := walls_of(V):
        ends = ends.clip(walls.low, walls.high)
    return ends[:, 0] + np.linspace(0, 1, _POINTS)[:, None] * (ends[:, 1] - ends[:, 0])


def reach_of(function: Function, V: Potential, x: np.ndarray) -> np.ndarray:
    """The least and the greatest value that each component is seen to take, far and near."""
    with np.errstate(all="ignore"):
        met = values_or_nan(function, V, _chords(V, x)).reshape(-1, function.size)
    return np.stack([np.fmin.reduce(met), np.fmax.reduce(met)], axis=1)


def periods_of(function: Function, V: Potential, x: np.ndarray) -> tuple[list[Period], bool]:
    """Each component's ends if it is an angle, and whether any has jumps of another kind."""
    chords = _chords(V, x)
    periods: list[Period] = [None] * function.size
    ragged = False
    with np.errstate(all="ignore"):
        for k in range(function.size):
            jumps, met = _jumps(function, V, k, chords)
            if len(jumps):
                low, high = usual = np.median(jumps, axis=0)
                margin = _SAME * (high - low)
                beyond = (met < low - margin) | (met > high + margin)
                if beyond.any() or (abs(jumps - usual) > margin).any():
                    ragged = True
                else:
                    periods[k] = tuple((usual.round(5 - int(np.log10(margin))) + 0.0).tolist())
    return periods, ragged


def _turned(lows: np.ndarray, periods: np.ndarray, s: Any) -> Any:
    return s - periods * np.floor((s - lows) / np.where(periods > 0, periods, 1.0))


def _fits_in(period: tuple[float, float], low: float, high: float) -> bool:
    """Whether a range is at most one period long."""
    return high - low < (1 + _SAME) * (period[1] - period[0])


def is_lopsided(period: tuple[float, float], low: float, high: float) -> bool:
    """Whether a range is longer than the period, and yet does not hold all of it."""
    uncovered = max(low - period[0], period[1] - high)
    return not _fits_in(period, low, high) and uncovered > _SAME * (period[1] - period[0])


def into_ranges(
    function: Function, V: Potential, periods: Sequence[Period], ranges: np.ndarray
) -> Function:
    """With whole turns added to any angle whose range lies across one end of its period.

    A range that is longer than the period has the one turn in its middle filled.
    """
    lows, turns = ranges[:, 0].copy(), np.zeros(function.size)
    for k, (period, (low, high)) in enumerate(zip(periods, ranges, strict=True)):
        if period:
            length, below, above = period[1] - period[0], period[0] - low, high - period[1]
            if _fits_in(period, low, high):
                turns[k] = length * (max(below, above) > _SAME * length)
            elif is_lopsided(period, low, high):
                lows[k], turns[k] = (low + high - length) / 2, length
    if not turns.any():
        return function
    turned = Own(functools.partial(_turned, lows, turns))
    return composed(turned.of(function.size, V.params, function.label), function)
