"""Rules for NumPy's and SciPy's linear algebra, on the factorisations of graph/recurrences.py."""

import functools
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph import recurrences
from ..graph.buffers import load
from ..graph.indices import flat
from ..graph.stable import as_written
from ..graph.values import apply
from .array import Array, array, call, each, known, plain, rule, tensor, wrapped
from .tensor import Tensor

_SlogdetResult = namedtuple("_SlogdetResult", ["sign", "logabsdet"])
_ILL_CONDITIONED = 1e6  # From this condition on, a product with the inverse loses too many digits.
_NUDGE = 2.0**-44  # What replaces a pivot of 0 in a determinant, relative to the smallest entry.
# The diagonals that `scipy.linalg.solve` reads, by `assume_a`: how many below, and how many above.
_BANDS = {
    "diagonal": (0, 0), "tridiagonal": (1, 1), "upper triangular": (0, None),
    "lower triangular": (None, 0),
}  # fmt: skip
_fixed = functools.partial(apply, "fixed")


def _entries(a: Any) -> recurrences.Matrix:
    """A matrix is stored, as its entries are needed many times over."""
    source = tensor(a)
    if not any(source.loops):
        return lambda *place: source.at(place)
    buffer, strides = source.stored
    return lambda *place: load(buffer, flat(strides, place))


def square_matrix(a: Any) -> Any:
    a = array(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError(f"a matrix of shape {a.shape} is not square")
    return a


def for_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def stacked(a: Any, *arguments: Any, **keywords: Any) -> Any:
        a = square_matrix(a)
        if a.ndim == 2:
            return function(a, *arguments, **keywords)
        return call(np.stack, [stacked(matrix, *arguments, **keywords) for matrix in a])

    return stacked


@rule("numpy.linalg.cholesky")
@for_each_matrix
def _cholesky(a: Any, upper: bool = False) -> Any:
    factor = recurrences.cholesky(_entries(a.T if upper else a), len(a))
    L = np.tril(Array(Tensor.of_buffer(factor, a.shape)))
    return L.T if upper else L


def semidefinite_factor(a: Any, negligible: Any) -> Any:
    """The Cholesky factor, with a column of zeros for each pivot that is `negligible`."""
    factor = recurrences.cholesky(_entries(a), len(a), tensor(negligible).at(()))
    return np.tril(Array(Tensor.of_buffer(factor, a.shape)))


@rule("scipy.linalg.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False, **keywords: Any) -> Any:
    return _cholesky(a, upper=not lower)


@rule("scipy.linalg.cho_factor")
def _cho_factor(a: Any, lower: bool = False, **keywords: Any) -> tuple[Any, bool]:
    return _cholesky(a, upper=not lower), lower


def rerounded(a: Any) -> Any:
    """In the version that is `as_written`, a matrix of data is moved in its last digit.

    The comparison with Python then sees how many digits its condition leaves to any solver.
    """
    if not as_written.get() or known(a) is None:
        return a
    k = arange(a.shape[-1])
    return a * (1 + np.finfo(float).eps * np.rint(2 * np.cos(np.outer(k, k) + 1)))


def _safe_inverse(a: Any) -> Any:
    """The inverse of a matrix of data, if a product with it is as good as a solve; else None."""
    if (found := known(a)) is None:
        return None
    inverse = np.linalg.inv(matrix := np.asarray(found[0]))
    condition = np.max(abs(inverse) @ abs(matrix).sum(axis=1))  # Skeel's, which ignores units.
    return None if condition > _ILL_CONDITIONED else wrapped(inverse, found[1])


@rule("scipy.linalg.solve_triangular")
def solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False,
    **keywords: Any,
) -> Any:  # fmt: skip
    a, b, n = square_matrix(a), array(b), len(a)
    if a.ndim != 2 or b.ndim not in (1, 2) or len(b) != n:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit in a triangular solve")
    if trans not in (0, "N"):
        a, lower = a.T, not lower
    if unit_diagonal:
        a = np.where(np.eye(n, dtype=bool), 1.0, a)
    if known(a) is not None:
        if (inverse := _safe_inverse(np.tril(a) if lower else np.triu(a))) is not None:
            return inverse @ b
    elif b.size > n * n:  # A product keeps the many columns in one loop.
        return solve_triangular(a, np.eye(n), lower=lower) @ b
    if not lower:
        return solve_triangular(a[::-1, ::-1], b[::-1], lower=True)[::-1]
    solution = recurrences.substituted(_entries(a), _entries(b.reshape(n, -1)), n, b.size // n)
    return Array(Tensor.of_buffer(solution, b.shape))


@rule("scipy.linalg.cho_solve")
def _cho_solve(c_and_lower: tuple[Any, bool], b: Any, **keywords: Any) -> Any:
    L = c_and_lower[0] if c_and_lower[1] else array(c_and_lower[0]).T
    return solve_triangular(L, solve_triangular(L, b, lower=True), "T", lower=True)


def _lu(a: Any, least: Any = 0.0) -> tuple[Any, Any, Any]:
    """P, L and U with Pa = LU. `least` takes the place of a pivot of 0 where it is a divisor."""
    n = len(a)
    factors = recurrences.pivoted_lu(_entries(a), n, tensor(least).at(()))
    P, L, U = (Array(Tensor.of_buffer(factors, a.shape, start=k * n * n)) for k in range(3))
    picks = array(P) > 0
    return picks, picks @ L.T, U


@rule("numpy.linalg.solve")
def _solve(a: Any, b: Any) -> Any:
    a, b = rerounded(square_matrix(a)), array(b)
    if a.ndim > 2:
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        if known(a) is not None and np.max(np.linalg.cond(a)) < _ILL_CONDITIONED:
            return np.linalg.inv(a) @ b
        a, b = (np.broadcast_to(v, stack + v.shape[-2:]) if v.ndim > 1 else v for v in (a, b))
        return call(np.stack, [_solve(a[k], b[k] if b.ndim > 1 else b) for k in range(len(a))])
    if (inverse := _safe_inverse(a)) is not None:
        return inverse @ b
    if b.ndim > 2:
        columns = np.moveaxis(b, -2, 0)
        return np.moveaxis(_solve(a, columns.reshape(len(a), -1)).reshape(columns.shape), 0, -2)
    if known(a) is None:
        P, L, U = _lu(a)
        b = P @ b
    else:
        from scipy.linalg import lu

        P, L, U = call(lu, a)
        b = b[np.argmax(plain(P, "a permutation"), axis=0)]
    return solve_triangular(U, solve_triangular(L, b, lower=True))


@rule("scipy.linalg.solve")
def _scipy_solve(
    a: Any, b: Any, lower: bool = False, assume_a: str | None = None, transposed: bool = False,
    check_finite: bool = True, overwrite_a: bool = False, overwrite_b: bool = False,
) -> Any:  # fmt: skip
    a = rerounded(square_matrix(a))
    n, turned = a.shape[-1], np.swapaxes(a, -1, -2)
    if assume_a in ("pos", "positive definite") and a.ndim == 2:
        return _cho_solve((call(np.linalg.cholesky, a if lower else turned), True), b)
    if assume_a in ("sym", "symmetric", "her", "hermitian", "pos", "positive definite"):
        a = np.where(np.tri(n, dtype=bool) == lower, a, turned)
    elif assume_a in _BANDS:
        below, above = (n if width is None else width for width in _BANDS[assume_a])
        a = np.triu(np.tril(a, above), -below)
    return _solve(np.swapaxes(a, -1, -2) if transposed else a, b)


@rule("numpy.linalg.inv", "scipy.linalg.inv")
@for_each_matrix
def _inv(a: Any, **keywords: Any) -> Any:
    return _solve(a, np.eye(len(a)))


@for_each_matrix
def _pivots(a: Any, nudged: bool) -> Any:
    """Numbers whose product is the determinant, and after them the same with none left at 0.

    Those belong to a regular matrix next to this one. If it is `nudged` only by rounding, it has
    the derivatives that the elimination of a singular matrix would lose.
    """
    least = 1.0
    if nudged:
        least = _NUDGE * each(_fixed, np.minimum(np.min(np.where(a == 0, np.inf, abs(a))), 1.0))
    P, _, U = _lu(a, least)
    rows = P @ arange(len(a))
    swaps = np.sum(np.triu(rows[:, None] > rows, 1))
    signs, pivots = np.where(arange(len(a)) == 0, (-1.0) ** swaps, 1), np.diagonal(U)
    return np.stack([signs * pivots, signs * (pivots + np.where(pivots == 0, least, 0.0))])


@rule("numpy.linalg.det", "scipy.linalg.det")
def _det(a: Any, **keywords: Any) -> Any:
    a = square_matrix(a)
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), axis=-1)
    pivots = _pivots(a, nudged=True)
    near = np.prod(pivots[..., 1, :], axis=-1)
    return near - np.where(np.any(pivots[..., 0, :] == 0, axis=-1), each(_fixed, near), 0.0)


@rule("numpy.linalg.slogdet")
def _slogdet(a: Any) -> Any:
    pivots = _pivots(a, nudged=False)[..., 0, :]
    return _SlogdetResult(np.prod(np.sign(pivots), axis=-1), np.log(abs(pivots)).sum(axis=-1))
