"""NumPy's and SciPy's conventions: booleans, rounding, domains and optional arguments."""

import numpy as np
import pytest
import scipy.linalg
from scipy import special, stats

import fastpost as fp
from fastpost.model.observable import check_observable
from tests.common import assert_like_numpy

from_energy = fp.Potential.from_energy
B = np.array([[True, False], [True, True], [True, False]])


def compiled_values(observable, points):
    """With so many copies of the points, Python is not used in place of compiled code."""
    V, points = fp.Potential(lambda x: x, dim=len(points[0])), np.array(points, float)
    function = check_observable(observable, V, points[0])
    return function.values(V.params, np.tile(points, (1000, 1)))[: len(points)]


@pytest.mark.parametrize(
    "observable",
    [
        lambda x: (x > 1.5) @ B,
        lambda x: np.max(x > 3) + np.max(x > 4),
        lambda x: (x[0] > 3) + (x[1] > 3) * (x[2] > 3) + (x[1] > 4),
        lambda x: 0 + (x[0] > 3) + (x[1] > 3),
        lambda x: abs(x > 3) + max(x > 4) + np.fmax(x > 3, x > 4),
        lambda x: np.r_[x // 0.1, x % 0.1, -x // 0.1, x % -0.1],
    ],
    ids=lambda f: f"line {f.__code__.co_firstlineno}",
)
def test_booleans_and_whole_quotients(observable):
    points = np.array([[0.0, 0, 0]] * 2 + [[5, 5, 5], [2, 3.5, 1]] * 2)[[0, 2, 3]]
    expected = [np.ravel(observable(x)) for x in points]
    np.testing.assert_array_equal(compiled_values(observable, points), expected)


def test_whole_quotients_on_a_grid():
    a, b = np.meshgrid(np.arange(-60, 60) * 0.7, [0.1, -0.1, 0.7, 1 / 3, 49, 1e-17, np.inf])
    found = compiled_values(lambda x: np.r_[x[:1] // x[1], x[:1] % x[1]], np.c_[a.flat, b.flat])
    np.testing.assert_allclose(found[:, 0], (a // b).ravel(), rtol=1e-15)
    np.testing.assert_array_equal(found[:, 1], (a % b).ravel())


def multinomial(x):
    chances = [x[0], 0.3, 0.7 - x[0]]
    return -stats.multinomial.logpmf([0, 2, 3], 5, chances) - stats.norm.logpdf(x[0], 0.1, 0.1)


@pytest.mark.parametrize(
    ("energy", "inside", "outside"),
    [
        (multinomial, 0.1, -0.05),
        (lambda x: -stats.expon.logcdf(0.5, loc=x[0]), 0.1, 1),
        (lambda x: -stats.uniform.logsf(x[0]), 0.1, 2),
        (lambda x: special.huber(x[0], 0.5), 0.1, -1),
        (lambda x: special.rel_entr(x[0], x[0] - 0.05), 0.1, -1),
        (lambda x: special.entr(x[0]), 0.1, -1),
        (lambda x: special.xlogy(0, np.sqrt(x[0])) + x[0], 0.1, -1),
    ],
)
def test_beyond_a_domain_there_is_no_value_and_no_gradient(energy, inside, outside):
    V = assert_like_numpy(energy, np.array([inside]))
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(V.energy(outside), energy([outside]))
    assert not np.isfinite(V.energy(outside)) and np.isnan(V.gradient(outside))


def test_a_wall_of_ones_own_keeps_its_gradient():
    V = from_energy(lambda x: np.where(x[0] > 0, x[0], np.inf) + x[0] ** 2)
    assert V.energy(-1) == np.inf and V.gradient(-1) == -2


def test_an_estimate_keeps_to_the_chances_of_a_multinomial_or_says_how():
    V = from_energy(multinomial)
    with pytest.raises(fp.AccuracyWarning, match=r"undefined beyond x=\[0.\].*bounds="):
        fp.estimate(V, "x", x0=0.1, tol=0.004, seed=0, max_seconds=2)
    V = from_energy(multinomial, bounds=(0, 0.7))
    result = fp.estimate(V, "x", x0=0.1, tol=0.002, seed=0)
    assert result.converged and result.mean == pytest.approx(0.0993, abs=0.004)


def kernel(n, jitter):
    t = np.linspace(0, 1, n)
    return np.exp(-((t[:, None] - t) ** 2)) + jitter * np.eye(n), np.sin(3 * t)


@pytest.mark.parametrize("n", [12, 40])
@pytest.mark.parametrize(
    "solve",
    [
        lambda K, x: np.linalg.solve(K, x),
        lambda K, x: np.linalg.solve(np.stack([K, K]), np.c_[x, x])[1, :, 0],
        lambda K, x: np.linalg.solve(K, np.outer(x, np.ones(len(x) + 1)))[:, 0],
        lambda K, x: scipy.linalg.solve(K, x, assume_a="pos"),
        lambda K, x: scipy.linalg.solve(K, x, assume_a="sym"),
    ],
    ids=["one", "stacked", "many columns", "positive", "symmetric"],
)
def test_ill_conditioned_data(solve, n):
    K, x = kernel(n, 1e-11)
    V = from_energy(lambda x, K: x @ solve(K, x), dim=n, params={"K": K})
    assert np.linalg.cond(K) > 1e11
    assert V.energy(x) == pytest.approx(x @ np.linalg.solve(K, x), rel=1e-6)
    assert V.gradient(x) @ x == pytest.approx(2 * V.energy(x), rel=1e-6)


A = np.array([[4.0, 1, -1, 0.5], [0.3, 5, 2, 1], [0.7, -2, 6, 1.5], [2, 1, 0.1, 7]])
FLAT = np.array(
    [[2.0, -1, -1], [-1, 2, -1], [-1, -1, 2]]
)  # Its range is the vectors that sum to 0.
FROZEN = stats.multivariate_normal(np.zeros(3), FLAT, allow_singular=True)
normal = stats.multivariate_normal.logpdf


@pytest.mark.parametrize(
    "energy",
    [
        lambda x: (
            stats.t.logpdf(x, np.inf, 0.3, x[0]).sum() + stats.t.logpdf(x, [3, 4, 5, np.inf]).sum()
        ),
        lambda x: stats.multivariate_t.logpdf(x, np.zeros(4), A @ A.T, df=np.inf),
        lambda x: (
            special.comb(250 + x[0], 3) / 1e6 + special.binom(x[1], 3) + special.comb(x[2], 3)
        ),
        lambda x: normal(x[:3] - x[:3].mean(), None, FLAT, allow_singular=True),
        lambda x: normal(x[:3] - x[:3].mean(), None, x[3] ** 2 * FLAT, allow_singular=True),
        lambda x: normal(x, None, A @ A.T * x[0] ** 2, allow_singular=True),
        lambda x: FROZEN.logpdf(np.array([x[0], x[1], -x[0] - x[1]])),
        lambda x: stats.multivariate_t(np.zeros(3), FLAT, 4, allow_singular=True).logpdf(x[:3]),
        lambda x: x @ scipy.linalg.solve(A, x, assume_a="sym"),
        lambda x: x @ scipy.linalg.solve(A + np.diag(x), x, lower=True, assume_a="sym"),
        lambda x: np.std(x, ddof=1) + x.var(where=[True, False, True, True]),
    ],
    ids=lambda f: f"line {f.__code__.co_firstlineno}",
)
def test_optional_arguments(energy):
    assert_like_numpy(energy, np.array([0.5, 1, -0.4, 1.3]))


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 lacks the keyword")
def test_the_correction_of_a_standard_deviation():
    assert_like_numpy(lambda x: np.std(x, correction=1), np.array([0.5, 1, -0.4]))


def test_infinite_degrees_of_freedom_as_a_parameter():
    V = from_energy(lambda x, df: -stats.t.logpdf(x[0], df), params={"df": 3.0})
    assert V.with_params(df=np.inf).energy(2) == pytest.approx(-stats.norm.logpdf(2), rel=1e-13)
    assert V.with_params(df=np.inf).gradient(2) == pytest.approx(2)


@pytest.mark.parametrize("scaled", [False, True])
def test_off_the_range_of_a_singular_covariance(scaled):
    V = from_energy(lambda x: -normal(x, None, FLAT * (1 + scaled * x[0] ** 2), True), dim=3)
    assert V.energy([1, 1, 1]) == np.inf and np.isnan(V.gradient([1, 1, 1])).any()
