"""Rules for NumPy's and SciPy's linear algebra, on the factorisations of graph/recurrences.py."""

import functools
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph import recurrences
from ..graph.buffers import load
from .array import Array, array, call, known, rule, tensor
from .tensor import Tensor, flat

_SlogdetResult = namedtuple("_SlogdetResult", ["sign", "logabsdet"])


def _entries(a: Any) -> recurrences.Matrix:
    """A matrix is stored, as its entries are needed many times over."""
    source = tensor(a)
    if not any(source.loops):
        return lambda *place: source.at(place)
    buffer, strides = source.stored
    return lambda *place: load(buffer, flat(strides, place))


def _square(a: Any) -> Any:
    a = array(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError(f"a matrix of shape {a.shape} is not square")
    return a


def _for_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def stacked(a: Any, *arguments: Any, **keywords: Any) -> Any:
        a = _square(a)
        if a.ndim == 2:
            return function(a, *arguments, **keywords)
        return call(np.stack, [stacked(matrix, *arguments, **keywords) for matrix in a])

    return stacked


@rule("numpy.linalg.cholesky")
@_for_each_matrix
def _cholesky(a: Any, upper: bool = False) -> Any:
    factor = recurrences.cholesky(_entries(a.T if upper else a), len(a))
    L = np.tril(Array(Tensor.of_buffer(factor, a.shape)))
    return L.T if upper else L


@rule("scipy.linalg.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False, **keywords: Any) -> Any:
    return _cholesky(a, upper=not lower)


@rule("scipy.linalg.cho_factor")
def _cho_factor(a: Any, lower: bool = False, **keywords: Any) -> tuple[Any, bool]:
    return _cholesky(a, upper=not lower), lower


@rule("scipy.linalg.solve_triangular")
def solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False,
    **keywords: Any,
) -> Any:  # fmt: skip
    a, b, n = _square(a), array(b), len(a)
    if a.ndim != 2 or b.ndim not in (1, 2) or len(b) != n:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit in a triangular solve")
    if trans not in (0, "N"):
        a, lower = a.T, not lower
    if unit_diagonal:
        a = np.where(np.eye(n, dtype=bool), 1.0, a)
    if known(a) is not None:
        return np.linalg.inv(np.tril(a) if lower else np.triu(a)) @ b
    if b.size > n * n:  # A product keeps the many columns in one loop.
        return solve_triangular(a, np.eye(n), lower=lower) @ b
    if not lower:
        return solve_triangular(a[::-1, ::-1], b[::-1], lower=True)[::-1]
    solution = recurrences.substituted(_entries(a), _entries(b.reshape(n, -1)), n, b.size // n)
    return Array(Tensor.of_buffer(solution, b.shape))


@rule("scipy.linalg.cho_solve")
def _cho_solve(c_and_lower: tuple[Any, bool], b: Any, **keywords: Any) -> Any:
    L = c_and_lower[0] if c_and_lower[1] else array(c_and_lower[0]).T
    return solve_triangular(L, solve_triangular(L, b, lower=True), "T", lower=True)


def _lu(a: Any) -> tuple[Any, Any, Any]:
    """P, L and U with Pa = LU."""
    n = len(a)
    factors = recurrences.pivoted_lu(_entries(a), n)
    P, L, U = (Array(Tensor.of_buffer(factors, a.shape, start=k * n * n)) for k in range(3))
    picks = array(P) > 0
    return picks, picks @ L.T, U


@rule("numpy.linalg.solve")
def _solve(a: Any, b: Any) -> Any:
    a, b = _square(a), array(b)
    if known(a) is not None or a.ndim > 2 or b.ndim > 2 or b.size > len(a) ** 2:
        return np.linalg.inv(a) @ b
    P, L, U = _lu(a)
    return solve_triangular(U, solve_triangular(L, P @ b, lower=True))


@rule("scipy.linalg.solve")
def _scipy_solve(
    a: Any, b: Any, lower: bool = False, assume_a: str | None = None, transposed: bool = False,
    check_finite: bool = True,
) -> Any:  # fmt: skip
    if assume_a in ("pos", "positive definite"):
        return _cho_solve((call(np.linalg.cholesky, a if lower else array(a).T), True), b)
    return _solve(array(a).T if transposed else a, b)


@rule("numpy.linalg.inv", "scipy.linalg.inv")
@_for_each_matrix
def _inv(a: Any, **keywords: Any) -> Any:
    return _solve(a, np.eye(len(a)))


@_for_each_matrix
def _pivots(a: Any) -> Any:
    """Numbers whose product is the determinant."""
    P, _, U = _lu(a)
    rows = P @ arange(len(a))
    swaps = np.sum(np.triu(rows[:, None] > rows, 1))
    return np.where(arange(len(a)) == 0, 1 - 2 * (swaps % 2), 1) * np.diagonal(U)


@rule("numpy.linalg.det", "scipy.linalg.det")
def _det(a: Any, **keywords: Any) -> Any:
    a = _square(a)
    if a.shape[-1] == 2:  # These two have derivatives where the matrix is singular, too.
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), axis=-1)
    return np.prod(_pivots(a), axis=-1)


@rule("numpy.linalg.slogdet")
def _slogdet(a: Any) -> Any:
    pivots = _pivots(a)
    return _SlogdetResult(np.prod(np.sign(pivots), axis=-1), np.log(abs(pivots)).sum(axis=-1))
