"""Rules for sorting, by the network of Batcher (1968): the same comparisons in every lane."""

import functools
from typing import Any

import numpy as np

from ...support.integers import arange
from .array import array, call, rule, wrapped
from .loops.rolling import turns


@functools.lru_cache(maxsize=16)
def _partners(n: int) -> np.ndarray:
    """For each stage of odd-even merge sort, the entry with which each is compared, or itself."""
    stages, i, size = [], arange(n), 1
    while size < n:
        for gap in (size >> k for k in range(size.bit_length())):
            low = i[((i - gap % size) % (2 * gap) < gap) & (i >= gap % size) & (i + gap < n)]
            low = low[low // (2 * size) == (low + gap) // (2 * size)]
            stages.append(i.copy())
            stages[-1][low], stages[-1][low + gap] = low + gap, low
        size *= 2
    return np.reshape(stages, (-1, n))


def sorted_with(keys: Any, *others: Any) -> list[Any]:
    """The keys in order along their first axis, with NaN last, and other arrays moved likewise.

    Equal keys stay where they are, so each has the derivative of one side of its kink.
    """
    arrays, own = [keys, *others], arange(len(keys))
    partners = wrapped(_partners(len(keys)).astype(np.int64))
    for stage in turns(len(partners)):
        partner = partners[stage]
        mine, theirs = arrays[0], arrays[0][partner]
        is_low = (own < partner).reshape(-1, *[1] * (keys.ndim - 1))
        first, second = np.where(is_low, mine, theirs), np.where(is_low, theirs, mine)
        swaps = (second < first) | (np.isnan(first) & ~np.isnan(second))
        arrays = [
            np.where(swaps.reshape(*swaps.shape, *[1] * (a.ndim - keys.ndim)), a[partner], a)
            for a in arrays
        ]
    return arrays


@rule("numpy.sort")
def _sort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    a, axis = (array(a).ravel(), 0) if axis is None else (array(a), axis)
    return np.moveaxis(sorted_with(np.moveaxis(a, axis, 0))[0], 0, axis).copy()


@rule("numpy.median")
def _median(a: Any, axis: int | None = None) -> Any:
    ordered = np.moveaxis(_sort(array(a).astype(float), axis), axis or 0, 0)
    middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    return call(np.where, np.isnan(ordered[-1]), np.nan, middle)
