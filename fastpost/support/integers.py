"""Integers of 64 bits. NumPy 1.26 on Windows takes 32 by default, and overflows in silence."""

import functools

import numpy as np

arange = functools.partial(np.arange, dtype=np.int64)  # noqa: TID251  (ruff forbids all others.)


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` of the indices below `count`, evenly, with the first and the last."""
    if count <= most:
        return arange(count)
    return arange(most) * (count - 1) // (most - 1)
