"""The log densities of scipy.stats in several variables, with SciPy's arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...support.integers import arange
from .array import array, call, known, rule, wrapped
from .distributions import INF, betaln, finite_freedom, gammaln, log, where, within, xlogy
from .linalg import rerounded, semidefinite_factor, solve_triangular

# Relative to the largest eigenvalue of a covariance, SciPy takes a smaller one than the first for
# 0, and a point within the second for one in the covariance's range.
_NULL = 1e6 * np.finfo(float).eps
_IN_RANGE = 1e3 * _NULL


class _Spread(NamedTuple):
    """Points beside a covariance. If that is singular, only its range counts."""

    squares: Any  # The squared Mahalanobis distance of each point.
    half: Any  # Half the log of the determinant.
    rank: Any
    in_range: Any = True


def _regular(x: Any, cov: Any) -> _Spread:
    dim = x.shape[-1]
    if cov.ndim < 2:
        return _Spread(np.sum(x**2 / cov, axis=-1), np.sum(log(cov) + np.zeros(dim)) / 2, dim)
    L = np.linalg.cholesky(rerounded(cov))
    z = solve_triangular(L, x.reshape(-1, dim).T, lower=True)
    return _Spread(np.sum(z**2, axis=0).reshape(x.shape[:-1]), log(np.diagonal(L)).sum(), dim)


def _semidefinite(x: Any, cov: Any) -> _Spread:
    """By eigenvectors for data. Otherwise cov = BBᵀ, and x = Bc is solved by least squares."""
    dim = x.shape[-1]
    matrix = cov if cov.ndim == 2 else np.diag(cov + np.zeros(dim))
    if (found := known(matrix)) is not None:
        values, vectors = np.linalg.eigh(found[0])
        if (kept := abs(values) > _NULL * values[-1]).all():
            return _regular(x, cov)
        values, basis, null = wrapped((values[kept], vectors[:, kept], vectors[:, ~kept]), found[1])
        in_range = np.linalg.norm(x @ null, axis=-1) < _IN_RANGE * np.max(values, initial=0)
        squares = np.sum((x @ basis) ** 2 / values, axis=-1)
        return _Spread(squares, log(values).sum() / 2, len(values), in_range)
    B = semidefinite_factor(matrix, _NULL * np.max(np.diagonal(matrix)))
    null = np.diagonal(B) == 0
    L = np.linalg.cholesky(B.T @ B + np.diag(null.astype(float)))
    columns = x.reshape(-1, dim).T
    c = solve_triangular(L, solve_triangular(L, B.T @ columns, lower=True), "T", lower=True)
    in_range = np.linalg.norm(columns - B @ c, axis=0) < _IN_RANGE * np.linalg.norm(matrix)
    return _Spread(
        np.sum(c**2, axis=0).reshape(x.shape[:-1]), log(np.diagonal(L)).sum(), dim - null.sum(),
        (in_range | ~null.any()).reshape(x.shape[:-1]),
    )  # fmt: skip


def _centred(x: Any, mean: Any, cov: Any) -> tuple[Any, Any]:
    """The points less the mean, with a last axis for the variables; and the covariance."""
    cov = array(1.0 if cov is None else cov)
    dim = (len(cov) if cov.ndim else 1) if mean is None else array(mean).size
    x = array(x)
    x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
    x = x - (0.0 if mean is None else mean)
    return np.broadcast_to(x, (*x.shape[:-1], dim)) if x.shape[-1:] != (dim,) else x, cov


def _normal(
    x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False, seed: Any = None
) -> Any:
    x, cov = _centred(x, mean, cov)
    squares, half, rank, in_range = (_semidefinite if allow_singular else _regular)(x, cov)
    value = -squares / 2 - (half + rank / 2 * math.log(math.tau))
    return call(np.squeeze, within(value, in_range, -INF, squares))


def _student(
    x: Any, loc: Any = None, shape: Any = 1, df: Any = 1, allow_singular: bool = False,
    seed: Any = None,
) -> Any:  # fmt: skip
    x, shape = _centred(x, loc, shape)
    singular = allow_singular or known(shape) is not None
    squares, half, *_ = (_semidefinite if singular else _regular)(x, shape)
    df, dim = finite_freedom(df), x.shape[-1]
    # A difference of two log Γ would cancel for a large df.
    scaling = math.lgamma(dim / 2) - betaln(df / 2, dim / 2) - dim / 2 * log(df * math.pi) - half
    return call(np.squeeze, scaling - (df + dim) / 2 * call(np.log1p, squares / df))


def _dirichlet(x: Any, alpha: Any, seed: Any = None) -> Any:
    x, alpha = array(x), array(alpha)
    if len(x) == len(alpha) - 1:
        x = call(np.concatenate, [x, 1 - np.sum(x, axis=0, keepdims=True)])
    value = xlogy(alpha - 1, x.T).sum(axis=-1).T + gammaln(alpha.sum()) - gammaln(alpha).sum()
    on_simplex = (abs(x.sum(axis=0) - 1) < 1e-9) & np.all(x >= 0, axis=0)
    value = within(value, on_simplex, math.nan, x.sum(axis=0))
    return within(value, np.all(alpha > 0), math.nan, alpha.sum())


def _multinomial(x: Any, n: Any, p: Any, seed: Any = None) -> Any:
    """As in SciPy, the last chance is what the others leave."""
    x, n, p = array(x).astype(float), np.trunc(array(n).astype(float)), array(p)
    left = 1 - np.sum(p[..., :-1], axis=-1)
    last = where(abs(left - p[..., -1]) > 10 * np.finfo(float).eps, left, p[..., -1])
    value = xlogy(x[..., :-1], p[..., :-1]).sum(axis=-1) + xlogy(x[..., -1], last)
    value = value + gammaln(n + 1) - gammaln(x + 1).sum(axis=-1)
    counts = np.all((x >= 0) & (x == np.floor(x)), axis=-1) & (x.sum(axis=-1) == n)
    value = within(value, counts, -INF, x.sum(axis=-1))
    chances = np.all(p[..., :-1] >= 0, axis=-1) & (last >= 0)
    return within(within(value, chances, math.nan, p.sum(axis=-1)), n >= 0, math.nan, n)


@rule("scipy.special.multigammaln")
def _log_multigamma(a: Any, d: int) -> Any:
    terms = gammaln(array(a)[..., None] - arange(d) / 2)
    value = np.sum(terms, axis=-1) + d * (d - 1) / 4 * math.log(math.pi)
    return within(value, array(a) > (d - 1) / 2, math.nan, a)


def _as_matrix(a: Any) -> Any:
    a = array(a).astype(float)
    return a if a.ndim > 1 else np.diag(a.reshape(-1))


def _wishart(is_inverse: bool, x: Any, df: Any, scale: Any, seed: Any = None) -> Any:
    """As in SciPy, a stack of matrices has them along its first two axes."""
    scale, x, df = _as_matrix(scale), array(x), array(df).astype(float)
    if (n := len(scale)) == 1 and x.ndim < 3 and x.size > 1:
        x = x.reshape(1, 1, -1)
    if x.ndim == 3:
        each_one = [_wishart(is_inverse, x[..., k], df, scale) for k in range(x.shape[2])]
        return call(np.squeeze, array(each_one))
    L, C = (call(np.linalg.cholesky, rerounded(a)) for a in (_as_matrix(x), scale))
    own, given = (2 * log(np.diagonal(factor)).sum() for factor in (L, C))
    squares = np.sum(
        call(np.square, solve_triangular(*(L, C)[:: 1 if is_inverse else -1], lower=True))
    )
    powers = df * (given - own if is_inverse else own - given) - (n + 1) * own
    return (powers - squares - df * n * math.log(2)) / 2 - _log_multigamma(df / 2, n)


# The log density of each, and where a frozen one keeps its arguments.
MULTIVARIATE: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "multivariate_normal": (_normal, ("mean", "cov", "allow_singular")),
    "multivariate_t": (_student, ("loc", "shape", "df")),
    "dirichlet": (_dirichlet, ("alpha",)),
    "wishart": (functools.partial(_wishart, False), ("df", "scale")),
    "invwishart": (functools.partial(_wishart, True), ("df", "scale")),
    "multinomial": (_multinomial, ("n", "p")),
}
