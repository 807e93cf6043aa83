"""Numbers that differ between the turns of a loop but do not depend on x, such as t and y[t].

NumPy computes them for all turns at once, so they can serve as indices and decide an `if`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ....support.integers import arange
from ...graph.nodes import NotRollable
from ..array import Array, is_table, known, map_nested
from ..cell import Turns

Stack = tuple[np.ndarray, np.ndarray | None]  # Values by turn, and any lengths of ragged ones.
_MOST_NUMBERS = 2**26  # Of one value, in all turns together.


def numbers_of(value: Any) -> np.ndarray | None:
    """With a first axis for the turns, if it is a value of this kind."""
    content = value.traced_cell.read() if isinstance(value, Array) else None
    return content.numbers if isinstance(content, Turns) else None


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """The function of each item in nested lists, tuples, dicts and slices."""

    def through_slices(item: Any) -> Any:
        if isinstance(item, slice):
            return slice(*mapped(function, (item.start, item.stop, item.step)))
        return function(item)

    return map_nested(through_slices, value)


def leaves_of(value: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, value)
    return found


def is_data(value: Any) -> bool:
    """Whether nothing in it depends on x."""
    return all(numbers_of(v) is not None or known(v) is not None for v in leaves_of(value))


def _plain(value: Any) -> Any:
    found = known(value)
    assert found is not None
    return found[0]


def _check_size(count: int) -> None:
    if count > _MOST_NUMBERS:
        raise NotRollable(f"one of its values has over {_MOST_NUMBERS:,} numbers in all turns")


def on_all_turns(function: Any, arguments: Any, keywords: Any) -> Stack:
    """For a function that acts on each entry, and broadcasts."""
    leaves = [v for v in leaves_of((arguments, keywords)) if isinstance(v, Array | np.ndarray)]
    shape = np.broadcast_shapes(*(v.shape for v in leaves))
    turns = max(len(found) for found in map(numbers_of, leaves) if found is not None)
    _check_size(turns * int(np.prod(shape)))

    def aligned(value: Any) -> Any:
        if (found := numbers_of(value)) is None:
            return np.asarray(plain) if is_table(plain := _plain(value)) else plain
        return found.reshape(turns, *[1] * (len(shape) - value.ndim), *value.shape)

    return np.asarray(function(*mapped(aligned, arguments), **mapped(aligned, keywords))), None


def turn_by_turn(function: Any, arguments: Any, keywords: Any, active: np.ndarray) -> Stack:
    """Any other function. Values whose lengths differ are padded with zeros."""

    class Varying:
        def __init__(self, numbers: np.ndarray) -> None:
            self.numbers = numbers

    def prepared(value: Any) -> Any:
        return _plain(value) if (found := numbers_of(value)) is None else Varying(found)

    given, values, size = mapped(prepared, (arguments, keywords)), [], 0
    for t in np.flatnonzero(active):
        now = mapped(lambda v, t=t: v.numbers[t] if type(v) is Varying else v, given)  # type: ignore[misc]
        if isinstance(value := function(*now[0], **now[1]), tuple):
            raise NotRollable("a function of its data returns several arrays")
        values.append(np.asarray(value))
        _check_size(len(active) * (size := max(size, values[-1].size)))
    shapes = {value.shape for value in values}
    if values[0].dtype.kind not in "biuf" or len({(len(s), s[1:]) for s in shapes}) > 1:
        raise NotRollable("a value is no number, or changes its shape from turn to turn")
    sources = np.maximum(np.cumsum(active) - 1, 0)  # Other turns repeat an active one.
    if len(shapes) == 1:
        return np.array(values)[sources], None
    lengths = np.array([*map(len, values)])
    padded = np.zeros((len(values), *max(shapes)), values[0].dtype)
    padded[arange(lengths.max()) < lengths[:, None]] = np.concatenate(values)
    return padded[sources], lengths[sources]


def positions_at(positions: np.ndarray, index: Any, active: np.ndarray) -> Stack:
    """positions[index] in each turn, where those are evenly spaced along each axis."""
    items = list(index) if isinstance(index, tuple) else [index]
    varying = {k: found for k, item in enumerate(items) if (found := numbers_of(item)) is not None}
    others = [item for k, item in enumerate(items) if k not in varying]
    simple = all(v.ndim == 1 and v.dtype.kind in "iu" for v in varying.values())
    if not simple or not all(isinstance(v, int | np.integer | None) for v in leaves_of(others)):
        return turn_by_turn(operator.getitem, (positions, index), {}, active)
    first = positions[tuple(0 if k in varying else item for k, item in enumerate(items))]
    _check_size(len(active) * np.size(first))
    offsets = np.zeros(len(active), dtype=np.int64)
    for k, values in varying.items():
        axis = sum(item is not None for item in items[:k])
        line = np.moveaxis(positions, axis, -1)[(0,) * (positions.ndim - 1)]
        inside = (values >= -len(line)) & (values < len(line))
        offsets += line[np.where(inside | active, values, 0)] - line[0]
    return np.add.outer(offsets, first), None
