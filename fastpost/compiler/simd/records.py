"""Dataclasses that Python fills in and kernels read, by the names of their fields.

A kernel sees a `float` as a double, an `int` or a `bool` as an integer, and an array, a `Stage` or
a `Table` as its address. `doubles_at` and `integers_at` give an array's items.
"""

import functools
from collections.abc import Sequence
from typing import Any, get_type_hints

import numba
import numpy as np

from .compiler import Stage
from .memory import pointer_to


def _word(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return value.address if isinstance(value, Stage | Table) else value


class Table:
    """Words of 64 bits at an `address`, which are packed as the fields of a record are.

    It keeps alive all that they point to, with an `owner` for addresses that came as integers.
    """

    def __init__(self, items: Sequence[Any], owner: object = None) -> None:
        bits = [np.float64(v).view(np.int64) if isinstance(v, float) else _word(v) for v in items]
        self._words, self._owned = np.array(bits, dtype=np.int64), (items, owner)
        self.address: int = self._words.ctypes.data


@functools.cache
def layout(kind: Any) -> np.dtype:
    hints = get_type_hints(kind)
    return np.dtype([(name, float if hint is float else np.int64) for name, hint in hints.items()])


def offset(kind: Any, name: str) -> int:
    """The bytes from the start of a packed `kind` to this field."""
    return int(layout(kind).fields[name][1])  # type: ignore[index]


def pack(record: Any) -> np.ndarray:
    """The record as kernels read it. It holds addresses, so `record` must outlive its use."""
    return np.array([tuple(map(_word, vars(record).values()))], dtype=layout(record.__class__))


def record_at(kind: Any) -> Any:
    """A kernel function from the address of a packed `kind` to its fields."""
    return pointer_to(numba.from_dtype(layout(kind)))
