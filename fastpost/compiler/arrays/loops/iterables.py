"""What a traced function gets for `range`, `zip`, `enumerate`, `reversed` and an array's iterator.

Each behaves as Python's own, unless a `for` goes straight through it.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Iterator
from typing import Any

from ..array import RULES, Array, array, content_of, is_table
from . import frames
from .carried import is_numeric
from .rolling import LEAST_TURNS, Items, iterated


def _items_of(value: Any) -> Items | None:
    if isinstance(value, range):
        return Items(len(value), lambda k: value.start + value.step * k)
    if isinstance(value, _Iterator):
        return value.items
    if isinstance(value, Array) and is_table(table := getattr(content_of(value), "value", None)):
        return _items_of(value.to_numpy()) if table.ndim == 1 else None  # type: ignore[union-attr]
    is_list = type(value) in (list, tuple) and len(value) >= LEAST_TURNS
    if (is_list and is_numeric(value[0])) or (is_numeric(value) and getattr(value, "ndim", 0) > 0):
        return Items(len(value), lambda k: array(value)[k])
    return None


def _for_loop(
    items: Items | None, iterator: Iterator[Any], frame: types.FrameType
) -> Iterator[Any]:
    """Only the user's functions see our `range`, so no loop of a library is touched."""
    is_users = frame.f_builtins.get("zip") is Zip
    if items and items.count >= LEAST_TURNS and is_users and frames.begins_loop(frame):
        return iterated(items, iterator)
    return iterator


class _Iterator:
    """`items` is None if they are not known, or once some have been taken."""

    items: Items | None

    def __iter__(self) -> Iterator[Any]:
        return _for_loop(self.items, self, sys._getframe(1))  # type: ignore[arg-type]

    def __next__(self) -> Any:
        self.items = None
        return super().__next__()  # type: ignore[misc]


class Zip(_Iterator, zip):  # type: ignore[type-arg, misc]
    def __init__(self, *iterables: Any, strict: bool = False) -> None:
        parts = [items for items in map(_items_of, iterables) if items]
        counts, self.items = {items.count for items in parts}, None
        if parts and len(parts) == len(iterables) and not (strict and len(counts) > 1):
            self.items = Items(min(counts), lambda k: tuple(items.at(k) for items in parts))


class Enumerate(_Iterator, enumerate):  # type: ignore[type-arg, misc]
    def __init__(self, iterable: Any, start: int = 0) -> None:
        inner = _items_of(iterable)
        self.items = inner and Items(inner.count, lambda k: (k + start, inner.at(k)))


class _Reversed(_Iterator, map):  # type: ignore[type-arg, misc]
    pass


def backwards(sequence: Any) -> Any:
    found, inner = _Reversed(lambda item: item, reversed(sequence)), _items_of(sequence)
    found.items = inner and Items(inner.count, lambda k: inner.at(inner.count - 1 - k))
    return found


def counting(*arguments: Any, frame: types.FrameType) -> Any:
    """`range`, for the function that runs in this frame."""
    found = range(*arguments)
    if found[LEAST_TURNS:] and frames.begins_loop(frame, after_call=True):
        return iterated(_items_of(found), iter(found))  # type: ignore[arg-type]
    return found


RULES["ndarray.__iter__"] = lambda a, iterator, frame: _for_loop(_items_of(a), iterator, frame)
