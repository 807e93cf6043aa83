"""Layouts: where the entries of a square matrix lie in a flat vector of values."""

from __future__ import annotations

import functools
import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.integers import arange
from .views import band_strides

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and positions.


class Layout(ABC):
    """It has room for some entries of a `dim` × `dim` matrix, in `size` values. The rest are 0.

    `band` is the greatest |i − j| among those entries.
    """

    dim: int
    band: int

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def positions(self, i: Any, j: Any) -> np.ndarray:
        """Those of the entries (i, j), or −1 where it has no room for one."""

    @property
    @abstractmethod
    def entries(self) -> Entries: ...

    @property
    def view_shape(self) -> tuple[int, int | None]:
        """The `dim` and `band` of the view that kernels have of it. Only a band is not flat."""
        return self.size, None

    @property
    def is_dense(self) -> bool:
        return False

    def to_dense(self, stored: np.ndarray) -> np.ndarray:
        """A matrix for each row of stored values."""
        if self.is_dense:
            return stored.reshape(-1, self.dim, self.dim)
        (i, j, position), found = self.entries, np.zeros((len(stored), self.dim, self.dim))
        found[:, i, j] = stored[:, position]
        return found

    def to_sparse(self, stored: np.ndarray) -> Any:
        """One matrix, as a `csr_array` without explicit zeros."""
        from scipy.sparse import csr_array

        i, j, position = self.entries
        kept = (values := stored[position]) != 0
        return csr_array((values[kept], (i[kept], j[kept])), shape=(self.dim, self.dim))

    def pattern(self) -> Any:
        """Its entries, as a `csr_array` of ones."""
        return self.to_sparse(np.ones(self.size))


@dataclass(frozen=True)
class Banded(Layout):
    """The entries with |i − j| ≤ `band`, row by row. Pickles hold these members."""

    dim: int
    band: int

    @classmethod
    def dense(cls, dim: int) -> Banded:
        return cls(dim, dim - 1)

    @property
    def size(self) -> int:
        return band_strides(self.dim, self.band)[2]

    def positions(self, i: Any, j: Any) -> np.ndarray:
        stride, offset, _ = band_strides(self.dim, self.band)
        return np.where(abs(i - j) <= self.band, i * stride + j + offset, -1)

    @property
    def entries(self) -> Entries:
        return _band_entries(self)

    @property
    def view_shape(self) -> tuple[int, int | None]:
        return self.dim, self.band

    @property
    def is_dense(self) -> bool:
        return self.band == self.dim - 1

    def __str__(self) -> str:
        return f"bandwidth={self.band}"


@functools.lru_cache(maxsize=16)
def _band_entries(layout: Banded) -> Entries:
    dim, band = layout.dim, layout.band
    i, j = np.broadcast_arrays(arange(dim)[:, None], arange(-band, band + 1))
    j = i + j
    inside = (j >= 0) & (j < dim)
    return i[inside], j[inside], layout.positions(i[inside], j[inside])


class Sparse(Layout):
    """A symmetric pattern with all of the diagonal, in compressed rows. Pickles hold these members.

    One spare value follows the entries. Code may write there what it has no use for.

    Attributes:
        starts: Where each row starts, and where the last ends.
        columns: The column of each entry. They ascend within a row.
    """

    def __init__(self, pattern: Any) -> None:
        """It has room for the entries that a SciPy matrix stores, and for their mirror images."""
        from scipy.sparse import csr_array

        given, self.dim = pattern.tocoo(), pattern.shape[0]
        i = np.concatenate([given.row, given.col, arange(self.dim)])
        j = np.concatenate([given.col, given.row, arange(self.dim)])
        rows = csr_array((np.ones(len(i), bool), (i, j)), shape=given.shape)
        self.starts, self.columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self.band = int((j - i).max())
        self.digest = hashlib.sha256(self.starts.tobytes() + self.columns.tobytes()).hexdigest()

    @property
    def size(self) -> int:
        return len(self.columns) + 1

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(arange(self.dim), np.diff(self.starts))

    def positions(self, i: Any, j: Any) -> np.ndarray:
        return search(self._flat, i * self.dim + j)

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        return self.rows * self.dim + self.columns

    @property
    def entries(self) -> Entries:
        return self.rows, self.columns, arange(len(self.columns))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_flat"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparse) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Sparse({self.digest})"

    def __str__(self) -> str:
        return "the pattern of sparsity"


def search(ascending: np.ndarray, wanted: Any) -> np.ndarray:
    """The index of each wanted number, or −1 if it is not there."""
    found = np.minimum(np.searchsorted(ascending, wanted), len(ascending) - 1)
    return np.where(ascending[found] == wanted, found, -1)
