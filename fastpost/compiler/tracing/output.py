"""The `out` of a hand-written Hessian in Python, where a dense matrix would be too large."""

from typing import Any

import numpy as np

from ...support.integers import arange
from ..arrays.array import Array, array, plain
from ..simd.layouts import Layout


class MatrixOutput:
    """It takes `out[i, j]`, for integers or arrays of them, and keeps the values in `stored`.

    While it is traced, single entries go into an array of objects, which is the quickest.
    """

    def __init__(self, layout: Layout, dtype: type = float) -> None:
        self.layout, self.shape = layout, (layout.dim, layout.dim)
        self.bandwidth = layout.band
        self.stored: Any = np.zeros(layout.size, dtype)
        self._written = False

    def _outside(self, i: int, j: int) -> IndexError:
        return IndexError(f"out[{i}, {j}] is outside {self.layout}, so widen that to hold it")

    def _positions(self, index: Any) -> Any:
        if not (isinstance(index, tuple) and len(index) == 2):
            raise self._unwritable()
        if not all(isinstance(k, int | np.integer) for k in index):
            return self._of_arrays(*map(np.asarray, plain(index, "an index")))
        i, j = (range(self.layout.dim)[k] for k in index)
        if (found := int(self.layout.positions(i, j))) < 0:
            raise self._outside(i, j)
        return found

    def _of_arrays(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if i.dtype.kind not in "iu" or j.dtype.kind not in "iu":
            raise self._unwritable()
        i, j = (arange(self.layout.dim)[k] for k in np.broadcast_arrays(i, j))
        if (outside := (found := self.layout.positions(i, j)) < 0).any():
            raise self._outside(i[outside][0], j[outside][0])
        if not isinstance(self.stored, Array) and self.stored.dtype == object:
            self.stored = array(self.stored if self._written else np.zeros(self.layout.size))
        return found

    def _unwritable(self) -> TypeError:
        return TypeError(f"with {self.layout}, write the Hessian entry by entry, as out[i, j]")

    def __getitem__(self, index: Any) -> Any:
        positions = self._positions(index)
        return self.stored[positions]

    def __setitem__(self, index: Any, value: Any) -> None:
        positions = self._positions(index)
        self.stored[positions], self._written = value, True

    def __len__(self) -> int:
        return self.shape[0]
