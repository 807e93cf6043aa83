"""Runs a kernel that walks through a graph. Its arguments are integers, and arrays of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..simd import cache
from ..simd.compiler import outlined


def run(function: Callable[..., int], *arguments: int | np.ndarray) -> int:
    """The kernel gets the address of each array, which must be of int64 and have no gaps."""
    name = f"{function.__module__} {function.__name__}"
    stage = cache.stage(name, "the analysis of a sparse matrix", lambda: outlined(function))
    arrays = [a for a in arguments if isinstance(a, np.ndarray)]
    assert all(a.dtype == np.int64 and a.flags.c_contiguous for a in arrays)
    return stage(*(a.ctypes.data if isinstance(a, np.ndarray) else int(a) for a in arguments))


def compressed(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the indices of a SciPy matrix in compressed rows or columns."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def filled(count: int, value: int = 0) -> np.ndarray:
    return np.full(count, value, dtype=np.int64)
