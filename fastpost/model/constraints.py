"""Variables whose entries depend on each other, as smooth functions of free numbers.

The formulas take one point, on NumPy's arrays or on traced ones. Those for the simplex and for a
correlation matrix are as in Stan (Lewandowski, Kurowicka and Joe, 2009).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.integers import arange
from ..support.names import Shape

Earlier = Mapping[str, Any]  # The variables that come before this one.


class Constraint(ABC):
    """Pickles of potentials hold the members of its subclasses."""

    least = -math.inf  # No entry of a result is below this, even if it would underflow.

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The count of its free numbers."""

    @property
    @abstractmethod
    def demand(self) -> str:
        """What its entries must be, for a message."""

    @abstractmethod
    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        """The variable at the free numbers u, and the log of the Jacobian's determinant."""

    @abstractmethod
    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        """The inverse of `entries`."""


def _with_zero_sum(u: Any) -> Any:
    """A reflection, which takes n − 1 numbers to n with the sum 0, and keeps lengths."""
    n, total = u.shape[-1] + 1, np.sum(u, axis=-1, keepdims=True)
    return np.concatenate([u - total / (n + math.sqrt(n)), -total / math.sqrt(n)], axis=-1)


def _without_zero_sum(x: np.ndarray) -> np.ndarray:
    x = x - x.mean(axis=-1, keepdims=True)
    return (x[..., :-1] - x[..., -1:] / (1 + math.sqrt(x.shape[-1]))).ravel()


def _strictly_lower(u: Any, n: int) -> Any:
    """The matrix that has u below its diagonal, row by row, and zeros elsewhere."""
    i, j = np.indices((n, n))
    return np.where(i > j, u[np.where(i > j, i * (i - 1) // 2 + j, 0)], 0.0)


def _mirrored(matrix: Any) -> Any:
    """From its lower triangle, so that it is symmetric to the last bit."""
    i, j = np.indices(matrix.shape)
    return matrix[np.maximum(i, j), np.minimum(i, j)]


@dataclass(frozen=True)
class Increasing(Constraint):
    """The free numbers are the logarithms of the gaps."""

    n: int
    low: float | None

    shape = property(lambda self: (self.n,))
    size = property(lambda self: self.n)

    @property
    def demand(self) -> str:
        return "entries that increase" + ("" if self.low is None else f" from above {self.low:g}")

    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        if self.low is None:
            return np.cumsum(np.concatenate([u[:1], np.exp(u[1:])])), np.sum(u[1:])
        return self.low + np.cumsum(np.exp(u)), np.sum(u)

    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        first = x[0] if self.low is None else np.log(x[0] - self.low)
        return np.append(first, np.log(np.diff(x)))


@dataclass(frozen=True)
class SumOfZero(Constraint):
    n: int

    shape = property(lambda self: (self.n,))
    size = property(lambda self: self.n - 1)
    demand = property(lambda self: "entries with the sum 0")

    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        return _with_zero_sum(u), -math.log(self.n) / 2

    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        return _without_zero_sum(x)


@dataclass(frozen=True)
class SumOfOne(Constraint):
    """Each row is the softmax of numbers with the sum 0."""

    n: int
    rows: Shape

    least = 1e-300
    shape = property(lambda self: (*self.rows, self.n))
    size = property(lambda self: math.prod(self.rows) * (self.n - 1))
    demand = property(lambda self: "positive entries with the sum 1")

    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        z = _with_zero_sum(u.reshape(*self.rows, self.n - 1))
        logs = z - np.logaddexp.reduce(z, axis=-1, keepdims=True)
        return np.exp(logs), np.sum(logs) + math.prod(self.rows) * math.log(self.n) / 2

    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        return _without_zero_sum(np.log(x))


@dataclass(frozen=True)
class Correlations(Constraint):
    """The free numbers are the inverse hyperbolic tangents of the partial correlations."""

    n: int

    shape = property(lambda self: (self.n, self.n))
    size = property(lambda self: self.n * (self.n - 1) // 2)
    demand = property(lambda self: "a symmetric, positive definite matrix with a diagonal of ones")

    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        n, diagonal = self.n, np.eye(self.n, dtype=bool)
        shrinks = math.log(2) - np.logaddexp(u, -u)  # log √(1 − tanh² u)
        left = np.exp(_strictly_lower(shrinks, n) @ np.triu(np.ones((n, n)), 1))
        L = np.where(diagonal, 1.0, _strictly_lower(np.tanh(u), n)) * left
        columns = np.tril_indices(n, -1)[1]
        return np.where(diagonal, 1.0, _mirrored(L @ L.T)), np.sum((n - columns) * shrinks)

    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        L, (i, j) = np.linalg.cholesky(x), np.tril_indices(self.n, -1)
        beyond = np.sqrt(np.cumsum(L[:, ::-1] ** 2, axis=1)[:, ::-1])
        return np.arcsinh(L[i, j] / beyond[i, j + 1])


@dataclass(frozen=True)
class Covariances(Constraint):
    """Its Cholesky factor is a positive diagonal times a unit triangle, which has no units."""

    n: int

    shape = property(lambda self: (self.n, self.n))
    size = property(lambda self: self.n * (self.n + 1) // 2)
    demand = property(lambda self: "a symmetric, positive definite matrix")

    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        n = self.n
        L = np.exp(u[:n, None]) * (np.eye(n) + (_strictly_lower(u[n:], n) if n > 1 else 0.0))
        return _mirrored(L @ L.T), (n + 1) * np.sum(u[:n]) + n * math.log(2)

    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        L, k = np.linalg.cholesky(x), arange(self.n)
        return np.append(np.log(L[k, k]), (L / L[k, k, None])[np.tril_indices(self.n, -1)])
