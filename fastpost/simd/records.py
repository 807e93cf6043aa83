"""Dataclasses that Python fills in and kernels read, by the names of their fields.

A kernel sees a `float` as a double, an `int` or a `bool` as an integer, and an array or a `Stage`
as its address. `doubles_at` and `integers_at` give an array's items.
"""

import functools
from typing import Any, get_type_hints

import numba
import numpy as np

from .compiler import Stage
from .memory import pointer_to


@functools.cache
def layout(kind: Any) -> np.dtype:
    hints = get_type_hints(kind)
    return np.dtype([(name, float if hint is float else np.int64) for name, hint in hints.items()])


def pack(record: Any) -> np.ndarray:
    """The record as kernels read it. It holds addresses, so `record` must outlive its use."""
    words = [
        v.ctypes.data if isinstance(v, np.ndarray) else v.address if isinstance(v, Stage) else v
        for v in vars(record).values()
    ]
    return np.array([tuple(words)], dtype=layout(record.__class__))


def record_at(kind: Any) -> Any:
    """A kernel function from the address of a packed `kind` to its fields."""
    return pointer_to(numba.from_dtype(layout(kind)))
