"""Effective sample sizes of draws in their bulk and their tails, which need no moment to exist.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), which Stan and ArviZ show.
"""

import numpy as np

from ...support.integers import arange
from .error_bars import variance_of_mean

_TAIL = 0.05
_SLICE = 2**19  # Coordinates are taken in slices of about so many numbers.


def _sizes(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    count, draws, dim = x.shape
    total, shares = count * draws, np.empty((dim, count * draws))
    order = np.argsort(x.reshape(total, dim).T, axis=1, kind="stable")
    np.put_along_axis(shares, order, (arange(1, total + 1) - 3 / 8) / (total + 1 / 4), axis=1)
    shares = shares.T.reshape(x.shape)
    series = np.dstack([ndtri(shares), shares < _TAIL, shares > 1 - _TAIL])
    return (series.var(axis=(0, 1)) / variance_of_mean(series)[0]).reshape(3, dim).min(axis=0)


def effective_sizes(x: np.ndarray) -> np.ndarray:
    """For each coordinate of x [trajectory, draw, i], the least of those of its bulk and tails."""
    half = x.shape[1] // 2
    split = np.concatenate([x[:, :half], x[:, -half:]])
    parts = np.array_split(split, min(x.shape[2], 1 + split.size // _SLICE), axis=2)
    return np.concatenate([*map(_sizes, parts)])
