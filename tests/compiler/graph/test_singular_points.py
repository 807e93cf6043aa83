"""Derivatives where a part of a function is infinite, singular or cancels, but the whole is not."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from fastpost import particles
from tests.common import assert_like_numpy
from tests.compiler.edges import Case, compiled

from_energy = fp.Potential.from_energy
Y = np.array([-1.5, 0.3, 2.5, 0.8, -0.2, 1.9])
ALLOWED = np.array([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]])


def hidden_markov(x, y, combine):
    """A chain that starts in its first state, and can only move on to the next."""
    move = np.log(ALLOWED * special.expit(x[:3]))
    state = np.log(np.array([1.0, 0, 0]))
    for value in y[:4]:
        state = combine(state[:, None] + move) + stats.norm.logpdf(value, x[:3], x[3])
    return special.logsumexp(state)


def mixture(x, y, combine):
    """Some rows are outside the supports of both of its first two parts."""
    parts = stats.expon.logpdf(y, x[0], x[3]), stats.uniform.logpdf(y, x[1], x[3])
    return combine(np.stack([*parts, stats.norm.logpdf(y, x[2])])).sum()


def nested_mixture(x, y, combine):
    parts = [stats.gamma.logpdf(y, 2, scale=x[k]) for k in (0, 1, 3)]
    return np.logaddexp(combine(np.stack(parts)), stats.norm.logpdf(y, x[2])).sum()


def in_pairs(terms):
    return np.logaddexp(np.logaddexp(terms[0], terms[1]), terms[2])


def at_once(terms):
    return special.logsumexp(terms, axis=0)


@pytest.mark.parametrize("combine", [in_pairs, at_once])
@pytest.mark.parametrize(
    ("model", "rows"), [(hidden_markov, 4), (mixture, 6), (mixture, 36), (nested_mixture, 36)]
)
def test_terms_that_are_all_impossible_inside_a_finite_total(model, rows, combine):
    x = np.array([0.5, 0.4, -0.3, 1.2])
    assert_like_numpy(lambda x, y: model(x, y, combine), x, {"y": np.resize(Y, rows)})


@pytest.mark.parametrize("combine", [in_pairs, at_once])
def test_a_total_that_is_impossible_has_no_gradient(combine):
    V = from_energy(lambda x: -combine(stats.expon.logpdf(x[0], np.array([0, 1, 2]))))
    assert V.energy(-1) == np.inf and np.isnan(V.gradient(-1)) and V.gradient(0.5) == 1


@pytest.mark.parametrize("rows", [12, 100])
@pytest.mark.parametrize("link", [special.expit, special.ndtr, np.tanh, np.arctan])
def test_cut_points_at_infinity(link, rows):
    cuts, level = np.array([-np.inf, -1, 0.5, np.inf]), np.arange(rows) % 3

    def ordinal(x):
        below = link((cuts[np.stack([level, level + 1])] - x[0]) / x[1])
        return -np.log(below[1] - below[0]).sum()

    assert_like_numpy(ordinal, np.array([0.3, 1.4]))


def test_a_parameter_that_becomes_infinite():
    V = from_energy(lambda x, c: special.expit((c - x[0]) / x[1]) + x[1], params={"c": 0.0})
    assert V.gradient([0, 1]) == pytest.approx([-0.25, 1])
    assert V.with_params(c=np.inf).gradient([0, 1]).tolist() == [0, 1]


def test_a_parameter_that_becomes_zero():
    def energy(x, w):
        return np.logaddexp(np.logaddexp(*np.log(w * x)), x[0])

    V = from_energy(energy, dim=2, params={"w": 1.0})
    assert V.gradient([1, 1]) == pytest.approx(np.array([1 + math.e, 1]) / (2 + math.e))
    assert V.with_params(w=0).gradient([1, 1]).tolist() == [1, 0]


@pytest.mark.parametrize("rows", [4, 40])
def test_a_dose_of_zero(rows):
    dose = np.arange(rows) % 4

    def response(x):
        return np.sum(special.expit(x[0] * np.log(dose / x[1])) + 1 / (1 + x[0] / dose))

    assert_like_numpy(response, np.array([1.5, 2]))


LENGTHS = {
    "norm": lambda x: np.linalg.norm(x) ** 3,
    "kink": lambda x: np.linalg.norm(x),
    "p-norm": lambda x: np.linalg.norm(x, 3) ** 2,
    "hypot": lambda x: np.hypot(x[0], x[1]) + math.hypot(*x[:3]),
    "std": lambda x: np.std(x + 1),
    "bond": lambda x: np.sum((particles.distances(x.reshape(-1, 3), [[0, 1]]) - 1) ** 2),
    "all pairs": lambda x: np.sum(np.exp(-particles.distances(x.reshape(-1, 3)))),
    "quadratic form": lambda x: np.sqrt(x @ (np.eye(len(x)) + 1) @ x) ** 3,
    "power": lambda x: np.sum(x**2) ** 0.75,
    "chord": lambda x: np.sqrt(2 - 2 * np.cos(x[0])) ** 3,
}


@pytest.mark.parametrize("n", [6, 36])
def test_lengths_at_zero(n):
    cases = [Case(name, function, np.zeros((1, n))) for name, function in LENGTHS.items()]
    for name, slopes in zip(LENGTHS, compiled(cases, np.ones), strict=True):
        assert not slopes.any(), name


def test_the_curvature_of_powers_of_a_length_at_zero():
    V = from_energy(lambda x: np.linalg.norm(x) ** 3 + np.hypot(*x) ** 2, dim=2)
    np.testing.assert_array_equal(V.hessian([0, 0]), 2 * np.eye(2))


def test_a_pole_at_zero_keeps_its_gradient_of_nan():
    V = from_energy(lambda x: 1 / np.linalg.norm(x), dim=2)
    assert V.energy([0, 0]) == np.inf and np.isnan(V.gradient([0, 0])).all()


@pytest.mark.parametrize("n", [3, 36])
def test_the_largest_term_has_the_weight_zero(n):
    a, b = np.resize([900.0, 1, 2], n), np.resize([0.0, 1, 3], n)
    assert_like_numpy(lambda x, b: special.logsumexp(a * x[0], b=b * x[1]), np.ones(2), {"b": b})


@pytest.mark.parametrize("n", [4, 6])
def test_the_slopes_of_a_singular_determinant_are_its_cofactors(n):
    V = from_energy(lambda x: np.linalg.det(x.reshape(n, n)), dim=n * n)
    repeated = np.random.default_rng(0).integers(-3, 4, (n, n)).astype(float)
    repeated[:, 1] = 2 * repeated[:, 0]
    for A in np.diag(np.arange(n, dtype=float)), repeated, np.diag([0.0, 0, *range(1, n - 1)]):
        cofactors = [
            (-1) ** (i + j) * np.linalg.det(np.delete(np.delete(A, i, 0), j, 1))
            for i, j in np.ndindex(n, n)
        ]
        size = max(1, np.abs(cofactors).max())
        assert V.energy(A.ravel()) == pytest.approx(0, abs=1e-14 * size)
        np.testing.assert_allclose(V.gradient(A.ravel()), cofactors, atol=1e-12 * size)


TAILS = {
    "erfcx": (special.erfcx, lambda t: mp.exp(t * t) * mp.erfc(t)),
    "i0e": (special.i0e, lambda t: mp.besseli(0, t) * mp.exp(-t)),
    "i1e": (special.i1e, lambda t: mp.besseli(1, t) * mp.exp(-t)),
    "ndtr": (lambda t: special.ndtr(-t), lambda t: mp.ncdf(-t)),
}


@pytest.mark.parametrize("name", TAILS)
def test_far_tails_do_not_cancel(name):
    (function, exact), points = TAILS[name], np.array([3, 49, 51, 999, 1001, 1e8, math.exp(35)])
    V = from_energy(lambda x: np.log(function(x[0])))
    with mp.workdps(120):
        slopes, curvatures = (
            [float(mp.diff(lambda t: mp.log(exact(t)), x, k, h=mp.mpf(1e-20))) for x in points]
            for k in (1, 2)
        )
    np.testing.assert_allclose(V.gradient(points).ravel(), slopes, rtol=1e-11)
    np.testing.assert_allclose(V.hessian(points).ravel(), curvatures, rtol=1e-7)


def test_students_t_tends_to_the_normal():
    def energy(x):
        df = np.exp(x[0])
        return stats.multivariate_t.logpdf(x[1:], [0, 0], df=df) + stats.t.logpdf(x[1], df)

    V, x = from_energy(energy, dim=3), [32, 0.5, -1]
    assert V.energy(x) == pytest.approx(stats.norm.logpdf([0.5, -1, 0.5]).sum(), rel=1e-12)
    assert V.gradient(x) == pytest.approx([0, -1, 1], abs=1e-12)
