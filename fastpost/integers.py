"""Integers of 64 bits. NumPy 1.26 on Windows takes 32 by default, and overflows in silence."""

import functools

import numpy as np

arange = functools.partial(np.arange, dtype=np.int64)  # noqa: TID251  (ruff forbids all others.)
