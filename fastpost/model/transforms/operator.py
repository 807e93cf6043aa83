"""A mobility as users see it, where it is too large to be an array."""

from __future__ import annotations

import functools
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...support import checks
from .mobility import Mobility

_MAX_DENSE = 2**15  # Rows. A matrix of more would take over 8 GB.


class Operator(ABC):
    """A positive definite matrix that is applied and never stored. It does not change.

    It takes `@`, and `*` and `/` by a positive number. NumPy's functions see it as a dense matrix.
    """

    ndim = 2
    __array_priority__ = 100  # NumPy then leaves `2.0 * M` and `v @ M` to it.
    _dim: int

    @abstractmethod
    def _as_mobility(self) -> Mobility: ...

    @abstractmethod
    def _scaled(self, factor: float) -> Operator: ...

    @abstractmethod
    def _numbers(self) -> dict[str, np.ndarray]:
        """All that determines the matrix."""

    @abstractmethod
    def _floor(self) -> np.ndarray:
        """A positive diagonal D, such that the matrix less D is positive semidefinite."""

    @functools.cached_property
    def _mobility(self) -> Mobility:
        return self._as_mobility()

    @property
    def shape(self) -> tuple[int, int]:
        """(dim, dim)."""
        return self._dim, self._dim

    def diagonal(self) -> np.ndarray:
        """Its diagonal, which takes no dense matrix to find."""
        return self._mobility.variances.copy()

    def toarray(self) -> np.ndarray:
        """It, as a dense matrix."""
        if self._dim > _MAX_DENSE:
            raise ValueError(f"a dense matrix of shape {self.shape} is too large; apply it with @")
        return np.eye(self._dim) @ self

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)

    def __getitem__(self, index: Any) -> Any:
        rows, *rest = index if isinstance(index, tuple) and index else (index,)
        if not isinstance(rows, numbers.Integral) or isinstance(rows, bool):
            return self.toarray()[index]
        unit = np.zeros(self._dim)
        unit[rows] = 1
        return (unit @ self)[tuple(rest)]

    def __len__(self) -> int:
        return self._dim

    def __rmatmul__(self, rows: ArrayLike) -> np.ndarray:
        rows = checks.real_array("the other factor", rows)
        if rows.shape[-1:] != (self._dim,):
            raise ValueError(f"shapes {rows.shape} and {self.shape} do not fit in a product")
        return self._mobility.to_user(self._mobility.to_slopes(rows))

    def __matmul__(self, columns: ArrayLike) -> np.ndarray:
        columns = checks.real_array("the other factor", columns)
        inner = -min(columns.ndim, 2)
        if not columns.ndim or columns.shape[inner] != self._dim:
            raise ValueError(f"shapes {self.shape} and {columns.shape} do not fit in a product")
        return (columns.swapaxes(inner, -1) @ self).swapaxes(inner, -1)

    def __mul__(self, factor: Any) -> Any:
        if not isinstance(factor, numbers.Real):
            return self.toarray() * factor
        return self._scaled(checks.real("the factor of a mobility", factor, above=0))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        if not isinstance(divisor, numbers.Real):
            return self.toarray() / divisor
        return self * (1 / checks.real("the divisor of a mobility", divisor, above=0))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return False
        return all(map(np.array_equal, self._numbers().values(), other._numbers().values()))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_mobility"}


def mobility_of(operator: Operator) -> Mobility:
    return operator._mobility


def numbers_of(operator: Operator) -> dict[str, np.ndarray]:
    return operator._numbers()


def floor_of(operator: Operator) -> np.ndarray:
    """A diagonal mobility that is stable at every step size at which the operator is."""
    return operator._floor()
