"""Finds a sparse Jacobian by calling its function: which entries it has, and then their means.

Tuning needs those only roughly, but of any function, whether or not it can be traced.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..compiler.simd.layouts import Layout, Sparse
from ..compiler.tracing.function import generic_point
from ..support.integers import arange, spread

Values = Callable[[np.ndarray], np.ndarray]  # From rows of points to rows of values.

MOST_ENTRIES = 2**25  # Of a sparse factor, which then takes about 0.5 GB with its lists.
MOST_COLOURS = 512
_SLICE = 2**19  # Points are evaluated so many numbers at a time.
_TRIED = 9  # So many single coordinates are moved first, to tell a dense Jacobian at once.
_LEAST_CLASSES = 64  # Coordinates are moved in at least so many classes.
_MOST_ROUNDS = 8
_SETTLED = 0.02  # A round that strikes out less than this share of the candidates is the last.
_MOST_CANDIDATES = 2**25
_MOST_LINKS = 64  # A Jacobian is dense if a usual coordinate changes more values than this.


class Pattern(NamedTuple):
    """`entries` is a `csr_array` of ones. It has none in the rows of the mask `dense`."""

    entries: Any
    dense: np.ndarray


def _changes(f: Values, u: np.ndarray, moves: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The mask [value, class] of the values that change when all of a class move, and no other."""
    count, here, each = int(classes.max()) + 1, f(u[None]), max(1, _SLICE // len(u))
    found = np.empty((count, here.shape[1]), dtype=bool)
    for start in range(0, count, each):
        chosen = arange(start, min(count, start + each))[:, None]
        np.not_equal(f(np.where(classes == chosen, u + moves, u)), here, out=found[start:][:each])
    return found.T


def _moduli(dim: int) -> Iterator[int]:
    """Primes, of which the first two tell all coordinates apart."""
    numbers = itertools.count(max(_LEAST_CLASSES, math.isqrt(dim) + 1))
    return (n for n in numbers if all(n % k for k in range(2, math.isqrt(n) + 1)))


def find_pattern(f: Values, u: np.ndarray, widths: np.ndarray) -> Pattern | None:
    """The pattern around u, or None if it is dense.

    Each round moves the coordinates in classes, by their remainders modulo a prime. Two rounds
    give each value its candidates, by the Chinese remainder theorem, and later ones strike out the
    false. So it takes about 4√dim calls.
    """
    from scipy.sparse import csr_array

    dim, moves = len(u), 2 * widths * generic_point(len(u))
    singles, tried = np.full(dim, -1), spread(dim, _TRIED)
    singles[tried] = arange(len(tried))
    if np.median(_changes(f, u, moves, singles).sum(axis=0)) > _MOST_LINKS:
        return None
    p, q = itertools.islice(moduli := _moduli(dim), 2)
    first, second = (_changes(f, u, moves, arange(dim) % m) for m in (p, q))
    counts = first.sum(axis=1), second.sum(axis=1)
    dense = (2 * counts[0] > p) | (2 * counts[1] > q)
    if (counts[0] * counts[1])[~dense].sum() > _MOST_CANDIDATES:
        return None
    i, a = np.nonzero(first & ~dense[:, None])
    pair, b = csr_array(second)[i].nonzero()
    i, j = i[pair], a[pair] + p * ((b - a[pair]) * pow(p, -1, q) % q)
    i, j = i[j < dim], j[j < dim]
    for m in itertools.islice(moduli, _MOST_ROUNDS if dim > p else 0):
        # A false candidate is struck out unless a true one shares its remainder.
        kept = _changes(f, u, moves, arange(dim) % m)[i, j % m]
        i, j = i[kept], j[kept]
        if (~kept).sum() <= _SETTLED * len(kept):
            break
    return Pattern(csr_array((np.ones(len(i)), (i, j)), shape=(len(dense), dim)), dense)


def hessian_pattern(
    gradient: Values, declared: Layout | None, u: np.ndarray, widths: np.ndarray
) -> Sparse | None:
    """Rows that are too dense to be probed follow from their columns, and are linked together."""
    from scipy.sparse import csr_array

    if declared and declared.size <= MOST_ENTRIES:
        return Sparse(declared.pattern())
    found = find_pattern(gradient, u, widths)
    if found is None or found.dense.sum() > MOST_COLOURS:
        return None
    rows = csr_array(1.0 * found.dense[:, None])
    return Sparse(found.entries + rows @ rows.T)


def differences(f: Values, u: np.ndarray, moves: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Half the difference and half the sum of f, as a colour moves to both sides of the points u.

    Each is a mean over the points, as [colour, value].
    """
    found = []
    for colour in range(int(colours.max()) + 1):
        ahead, behind = (f(u + way * moves * (colours == colour)) for way in (1, -1))
        found.append([(ahead - behind).mean(axis=0), (ahead + behind).mean(axis=0)])
    return np.swapaxes(found, 0, 1) / 2
