"""Each way of writing NumPy gives NumPy's value, and the derivatives of finite differences.

Each is tried on short arrays, which are written out, and on long ones, which are loops.
"""

import copy
import math

import numpy as np
import pytest
import scipy.linalg
from scipy import interpolate, special, stats
from scipy.spatial.distance import cdist, pdist, squareform

import fastpost as fp
from tests.common import assert_like_numpy, unwarned

KNOTS = np.linspace(-3, 3, 23) ** 3 / 9
SPLINE = interpolate.CubicSpline(KNOTS, np.sin(KNOTS))
CYCLE = interpolate.CubicSpline([0, 0.2, 0.5, 1], [1, 3, 2, 1], bc_type="periodic")


def assigned(x, y, A, g):
    out = np.zeros_like(x)
    out[1:] += x[:-1] ** 2
    out[0], out[-1] = x[2], out[-1] * x[0]
    out[y > 0] = x[y > 0] * 3
    out[out < 0] = 0.5
    return out


def through_views(x, y, A, g):
    out = np.zeros(len(x))
    rows = out.reshape(-1, 3)
    for i in range(len(rows)):
        rows[i] += x[3 * i : 3 * i + 3] * rows[i - 1][0] + x[i]
        rows[i][1] = rows[i][1] * y[i]
    early = out[:2]
    out *= 2
    return out + early.sum()


def imputed(x, y, A, g):
    filled = y.copy()
    filled[[1, 4]] = x[:2]
    return filled * x + y


def columns(x, y, A, g):
    table = np.empty((len(x), 2))
    for k in range(2):
        table[:, k] = np.sin(x * (k + 1)) * y
    return special.logsumexp(table, axis=1)


def added_at(x, y, A, g):
    out = np.ones(4)
    np.add.at(out, g, x**2)
    np.subtract.at(out, [0, 0], x[:2])
    return out


def with_diagonal(x, y, A, g):
    K = np.outer(x, y)
    np.fill_diagonal(K, x**2)
    K[np.diag_indices_from(K)] += x[0]
    return K


def smoothed(x, y, A, g):
    for _ in range(14):
        x = np.tanh(np.roll(x, 1) + 0.5 * np.roll(x, -1) - 0.3 * x)
    return x


def copied(x, y, A, g):
    assert isinstance(x, np.ndarray) and isinstance(y, np.ndarray) and np.isscalar(x[0])
    deep, shallow, square = copy.deepcopy(x), copy.copy(x), x.copy()
    deep[0], shallow[1], square.shape = 0, 0, (-1, 3)
    square.T.ravel()[:] = 0  # That is a copy.
    return deep * shallow + x + square.view().T.ravel() * (g << 1)


def typed(x, y, A, g):
    counts, whole, objects = np.zeros(len(x)), np.zeros(len(x), int), np.array([0, 0], dtype=object)
    counts[:] = x > 0
    counts += x > -0.5
    counts[0], counts[1], objects[0] = x[0] > -9, x[1] > -9, 0.5
    whole[:] = 3 * x
    return (counts + (counts[0] + counts[1]) + whole + np.diff(x > 0).sum() + objects[0]) * x


def self_distances(x, y, A, g):
    r = np.sqrt(np.sum((x[:, None] - x)[..., None] ** 2 * [1, 2], axis=-1))
    return 1 / (r + 1)


def imported_inside(x, y, A, g):
    from scipy.special import softmax

    return softmax(x)


def covariance(x, A):
    return A @ np.diag(np.exp(x)) @ A.T + np.eye(len(A))


def general(x, A):
    return (A * x + 3 * np.eye(len(A)))[::-1]


STYLES = [
    assigned, through_views, imputed, columns, added_at, with_diagonal, smoothed, imported_inside,
    copied, typed, self_distances,
    # Functions and arguments that no rule takes
    lambda x, y, A, g: scipy.linalg.toeplitz(x[:3]) ** 2 + scipy.linalg.block_diag(x[:2], x[2])[0],
    lambda x, y, A, g: np.einsum(x, [0], x, [0]) + np.add.reduceat(np.roll(a=x, shift=1), [0, 2]),
    lambda x, y, A, g: np.prod(x[:3], initial=np.ndarray.sum(y)) + np.atleast_1d(x[0], x)[1] ** 2,
    # Broadcasting, axes and indices
    lambda x, y, A, g: np.sin(x[:, None] - x).sum(axis=0) * (x * A).max(axis=1, keepdims=True),
    lambda x, y, A, g: x[g] ** 2 * x[::-1] + x[y > 0].sum() + x[-1].sum() + (A * x)[g, g].mean(),
    lambda x, y, A, g: np.exp(x).reshape(3, -1).T.ravel() * x.reshape(-1, 3, order="F").flatten(),
    lambda x, y, A, g: np.concatenate([x[:2], [1.0, x[3]], x**2, y]) ** 2,
    lambda x, y, A, g: np.stack([x, y, x * y], axis=1) @ x[:3] + np.vstack([x, x**2]).prod(axis=0),
    lambda x, y, A, g: np.r_[0, x] * np.append(x, 1) * np.hstack([x[0], x]) + np.insert(x, 2, x[0]),
    lambda x, y, A, g: np.c_[x, y] ** 2 + np.column_stack([y, x]) + np.tile(x, (2, 1)).T,
    lambda x, y, A, g: np.pad(x, 1) * np.pad(x, 1, "wrap") + np.repeat(x, 2)[: len(x) + 2],
    lambda x, y, A, g: np.diff(x, 2).var(ddof=1) + np.diff(x, prepend=0) ** 2 + np.gradient(x),
    lambda x, y, A, g: np.cumsum(x**2) * np.cumprod(1 + x / 9) + np.cumsum(A * x, axis=1)[-1],
    lambda x, y, A, g: np.logaddexp.accumulate(x) + np.add.reduce(x) * np.multiply.outer(x, y)[0],
    lambda x, y, A, g: np.split(x, 3)[1] * np.flip(x)[: len(x) // 3] + np.delete(x, 1).std(),
    lambda x, y, A, g: np.bincount(g, x**2) + np.average(x, weights=y**2) + np.ptp(x) + x.min(),
    lambda x, y, A, g: np.tril(B := A * x) + np.triu(B, 1) ** 2 + np.diag(x[1:], 1) + B.trace(),
    lambda x, y, A, g: np.full(3, x[0]) * np.sum([x[1], x[2]]) + np.log([x[0] ** 2, 2, 3]),
    lambda x, y, A, g: float(sum(x**2) + max(x) * min(x[0], 1)) + np.asarray(x, dtype=float),
    lambda x, y, A, g: ((x > 0) + (y > 0)) * x + np.any(x > 9) + (x > 0).astype(int) * x**2,
    # Products
    lambda x, y, A, g: A.dot(x) * (x @ A) + np.dot(x, y) * np.inner(x, x) + (A * x @ A)[0],
    lambda x, y, A, g: np.einsum("i,ij,j", x, A, x) + np.einsum("ii->i", A * x) * np.outer(x, x),
    lambda x, y, A, g: np.einsum("...j,kj->k...", x.reshape(-1, 3), A[:, :3] * x[0]),
    lambda x, y, A, g: np.tanh(np.tanh(A * x @ A / 3) @ (A.T * x)) @ x,
    lambda x, y, A, g: np.cross(x.reshape(-1, 3), y.reshape(-1, 3) + x[:3]) + np.kron(x[:3], x[0]),
    lambda x, y, A, g: x.reshape(-1, 1, 3) @ (y.reshape(-1, 3, 1) * x[:2]),
    lambda x, y, A, g: np.convolve(x, x[:3], "same") + np.convolve(y, x[:2], "valid").sum(),
    lambda x, y, A, g: pdist(x.reshape(-1, 3)) ** -1 + cdist(x.reshape(-1, 3), A[:2, :3]).sum(),
    lambda x, y, A, g: squareform(pdist(x[:, None], "sqeuclidean")) * A,
    # Choices
    lambda x, y, A, g: np.where(x > 0, np.sqrt(x), x**2) + np.clip(x, -0.5, y**2) + x.clip(0),
    lambda x, y, A, g: np.select([x < -0.5, x < 0.5], [np.log(-x), x**3], np.log(x)),
    lambda x, y, A, g: np.logaddexp(x, y) + np.maximum(x, y) ** 2 + np.heaviside(x, 0.5) * x**2,
    lambda x, y, A, g: np.round(x, 1) * x + round(x[0]) + x % 0.7 + np.deg2rad(x) * math.hypot(*x),
    # scipy.special
    lambda x, y, A, g: special.softmax(A * x, axis=0) + special.log_softmax(x) * special.expit(x),
    lambda x, y, A, g: special.logsumexp(A * x, axis=1, b=y**2) + special.logsumexp(x),
    lambda x, y, A, g: special.logit(special.expit(3 * x) * 0.99) + special.log_expit(x),
    lambda x, y, A, g: special.gammaln(9 * x) + special.betaln(x**2, 20 * y**2) + math.lgamma(x[0]),
    lambda x, y, A, g: special.xlogy(g, x**2) + special.xlog1py(x, y**2) + special.gamma(x),
    lambda x, y, A, g: special.ndtr(x) + special.log_ndtr(9 * x) + special.erfc(x) + special.erf(x),
    lambda x, y, A, g: special.i0(x) + np.i0(x) * special.i1e(20 * x) + special.digamma(x),
    # Linear algebra
    lambda x, y, A, g: np.linalg.norm(A * x, axis=1) + np.linalg.norm(x, 1) + scipy.linalg.norm(x),
    lambda x, y, A, g: np.linalg.solve(general(x, A), y * x) + np.linalg.solve(general(y, A), x),
    lambda x, y, A, g: np.linalg.inv(general(x, A)),
    lambda x, y, A, g: np.linalg.det(general(x, A) / 3) + np.linalg.det((A * x)[:3, :3]),
    lambda x, y, A, g: np.multiply(*np.linalg.slogdet(general(x, A))),
    lambda x, y, A, g: np.linalg.cholesky(C := covariance(x, A)) + scipy.linalg.cholesky(C),
    lambda x, y, A, g: scipy.linalg.solve_triangular(covariance(x, A), A[:, :2] * x[0], trans="T"),
    lambda x, y, A, g: scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance(x, A)), x),
    lambda x, y, A, g: scipy.linalg.solve(covariance(x, A), y, assume_a="pos"),
    # Tables and polynomials
    lambda x, y, A, g: np.interp(3 * x, KNOTS, np.cos(KNOTS)),
    lambda x, y, A, g: np.interp(x, [0, 1], [2, 3], period=3) ** 2,
    lambda x, y, A, g: np.interp(y, np.sort(A[0]), x) * np.interp(x, [-1, 0, 1], x[:3]),
    lambda x, y, A, g: SPLINE(3 * x) + SPLINE(x, 1) + CYCLE(x) + SPLINE.derivative()(x),
    lambda x, y, A, g: interpolate.CubicSpline(np.arange(len(x)), x**2)(y) ** 2,
    lambda x, y, A, g: np.polyval(x[:3], y * x) + np.polynomial.polynomial.polyval(x, [1, 2, 3]),
    lambda x, y, A, g: np.sinc(x) + np.sinc(x / 9) + np.polynomial.Polynomial([1, 2, 3])(x),
]  # fmt: skip


def weighted(style):
    def energy(x, y, A, g):
        value = np.ravel(style(x, y, A, g))
        return np.sum(value * np.cos(np.arange(value.size)))

    return energy


@pytest.mark.parametrize("n", [6, 36])
@pytest.mark.parametrize("style", STYLES, ids=lambda f: f"line {f.__code__.co_firstlineno}")
def test_style(style, n):
    rng = np.random.default_rng(n)
    params = {"y": rng.normal(size=n), "A": rng.normal(size=(n, n)) / n**0.5, "g": np.arange(n) % 4}
    assert_like_numpy(weighted(style), rng.uniform(0.1, 1, n) * rng.choice([-1, 1], n), params)


@unwarned
@np.errstate(invalid="ignore")
def test_all_styles_in_a_gradient_and_an_observable():
    def total(x, y, A, g):
        return sum(energy(x, y, A, g) for energy in energies) - stats.t.logpdf(x, 3).sum()

    energies, rng = [*map(weighted, STYLES)], np.random.default_rng(6)
    params = {"y": rng.normal(size=6), "A": rng.normal(size=(6, 6)) / 3, "g": np.arange(6) % 4}
    x = rng.uniform(0.1, 1, 6) * rng.choice([-1, 1], 6)
    V = fp.Potential(lambda x, y, A, g: total(x, y, A, g) * x, dim=6, params=params)
    run = fp.time_average(V, total, x0=x, h=1e-12, steps=1, kT=0, method="euler")
    assert run.mean == pytest.approx(total(x, **params), rel=1e-6)
    assert (x - run.final[0]) / 1e-12 == pytest.approx(total(x, **params) * x, rel=1e-3)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: np.quantile(x, 0.1), "numpy.quantile cannot.*nearest.*np.sort"),
        (lambda x: np.linalg.eigvals(np.outer(x, x))[0], "eigvals cannot.*cholesky"),
        (lambda x: special.gammaincinv(2, x).sum(), "gammaincinv cannot.*that can is gammainc"),
        (lambda x: x[x > 0].sum(), "mask depends on a coordinate.*np.where"),
        (lambda x: (x.astype(int) & 1).sum(), "can be applied to comparisons"),
        (lambda x: KNOTS[int(x[0])], "as a plain number"),
        (lambda x: np.sum(x * 1j).real, "real numbers"),
    ],
)
def test_the_rest_is_refused_with_its_line(energy, message):
    with pytest.raises(ValueError, match=rf"line \d+: `\(lambda x.*{message}"):
        fp.Potential.from_energy(energy, dim=3)
