"""Sorting, eigenvalues, filters, exponentials of matrices and ODEs, against SciPy and theory."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, signal, special, stats

import fastpost as fp
from fastpost import spaces
from fastpost.compiler.arrays.distributions import QUANTILES
from tests.common import (
    assert_like_numpy,
    assert_right,
    assert_same_in_one_lane,
)
from tests.compiler.arrays.test_stats import shapes_of
from tests.compiler.edges import Case, compiled

RNG = np.random.default_rng(0)
Y, B, TIMES = RNG.normal(size=900), RNG.normal(size=(4, 7, 7)), np.linspace(0, 12, 25)
POINT = np.array([0.3, 0.5, 0.2, 0.7])


def matrix(x, n):
    return np.tensordot(x, B[:, :n, :n], 1)


def spectral(x, n):
    values, vectors = np.linalg.eigh(matrix(x, n))
    return np.sum((vectors * np.sin(values)) @ vectors.T * B[0, :n, :n]) + values[0]


def markov_chain(x):
    rates, total = np.array([[-x[0], x[0], 0], [x[1], -x[1] - x[2], x[2]], [0, x[3], -x[3]]]), 0
    for gap, start, end in zip(abs(Y), (Y[1:] > 0) * 1, (Y[2:60] > 0.5) * 2, strict=False):
        total -= np.log(linalg.expm(rates * gap)[start, end])
    return total


ENERGIES = {
    "sort": lambda x: np.sort(np.sin(7 * x)) @ Y[:4] + np.median(matrix(x, 5), axis=0) @ Y[:5],
    "long sort": lambda x: np.sort(np.sin(Y[:50] * x[0] + x[1])) @ Y[50:100] + np.median(x),
    "eigh of 1": lambda x: spectral(x, 1),
    "eigh of 2": lambda x: spectral(x, 2),
    "eigh of 5": lambda x: spectral(x, 5),
    "eigvalsh": lambda x: linalg.eigvalsh(matrix(x, 3), lower=False) @ Y[:3],
    "expm": lambda x: np.sum(linalg.expm(3 * matrix(x, 4)) * B[0, :4, :4]),
    "expm in a loop": markov_chain,
    "lfilter": lambda x: np.sum(signal.lfilter([1, x[0]], [2, x[1], -x[2]], Y - x[3]) ** 2),
    "lfilter with a state": lambda x: sum(
        np.sum(part**2)
        for part in signal.lfilter(x[:3], 2.0, Y[:20].reshape(10, 2), 0, np.outer(x[2:], [1, 2]))
    ),
    "wishart": lambda x: stats.wishart.logpdf(
        matrix(x, 3) @ matrix(x, 3).T, 4 + x[0], np.diag(x[:3])
    ),
    "invwishart": lambda x: stats.invwishart(3 + x[3], np.eye(2) + x[0]).logpdf(
        np.dstack([np.eye(2) * x[1], np.eye(2) + x[2]])
    ).sum(),
    "kv": lambda x: np.sum(special.kv(3 * x[0], abs(Y[:40]) / x[1]) ** 0.1),
    "tails": lambda x: (
        stats.t.logcdf(Y[:40], 9 * x[0], x[1])
        + stats.gamma.logsf(abs(Y[:40]), 10 * x[2], scale=x[3])
        + stats.beta.cdf(x[0], 4 * x[1], abs(Y[:40]))
        + stats.poisson.logcdf(np.arange(40), 9 * x[1])
    ).sum() + stats.nbinom.sf(3, 4 * x[1], x[0]) + stats.binom.cdf(2, 7, x[3]),
}  # fmt: skip


@pytest.mark.parametrize("name", ENERGIES)
def test_values_and_derivatives(name):
    assert_same_in_one_lane(assert_like_numpy(ENERGIES[name], POINT), POINT, "gradient")


def test_equal_eigenvalues():
    V = fp.Potential.from_energy(lambda x: np.sum(np.linalg.eigvalsh(x.reshape(3, 3)) ** 2), dim=9)
    np.testing.assert_allclose(V.gradient(np.eye(3).ravel()), 2 * np.eye(3).ravel())


@pytest.mark.parametrize("name", QUANTILES)
def test_quantiles(name):
    family, shapes = getattr(stats, name), shapes_of(name)
    chances = [-0.1, 0, 1e-7, 0.01, 0.3, 0.5, 0.8, 0.999, 1, 1.1]
    points = np.array([(p, *shapes, 0.2, 1.3) for p in chances])
    function = lambda x: np.array([family.ppf(*x), family.isf(*x)])  # noqa: E731
    (found,) = compiled([Case(name, function, points)])
    np.testing.assert_allclose(found, [*map(function, points)], rtol=1e-8)
    assert_like_numpy(lambda x: family.ppf(*x), points[4])


@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (
            lambda x: stats.gamma.logsf(x[1], x[0]),
            lambda a, x: mpmath.log(mpmath.gammainc(a, x, regularized=True)),
            [(0.01, 0.3), (1, 2), (3, 4), (3, 2000), (400, 390), (400, 420)],
        ),
        (
            lambda x: stats.beta.logcdf(x[2], x[0], x[1]),
            lambda a, b, x: mpmath.log(mpmath.betainc(a, b, 0, x, regularized=True)),
            [(1, 1, 0.3), (2, 3, 0.2), (2, 3, 0.9), (300, 2, 0.01), (0.1, 200, 0.01),
             (80, 90, 0.47)],
        ),
        (
            lambda x: special.kv(*x), mpmath.besselk,
            [(0.2, 1e-8), (1, 1), (2.5, 300), (40, 2), (-3, 7), (200, 150)],
        ),
    ],
)  # fmt: skip
def test_against_mpmath(function, exact, points):
    """At whole shapes a continued fraction ends early, and its derivative does not."""
    case = Case("", function, np.array(points, dtype=float))
    ((values,), (slopes,)) = compiled([case]), compiled([case], np.ones)
    with mpmath.workdps(40):
        for point, value, slope in zip(points, values[:, 0], slopes, strict=True):
            assert value == pytest.approx(float(exact(*point)), rel=1e-11)
            wanted = [
                mpmath.diff(exact, point, order) for order in np.eye(len(point), dtype=int).tolist()
            ]
            np.testing.assert_allclose(slope, np.array(wanted, dtype=float), rtol=1e-10)


def oscillator(x, t):
    """y″ = −x₀² y, from y = x₁ and y′ = x₂ at the time x₃."""
    return x[1] * np.cos(x[0] * (t - x[3])) + x[2] / x[0] * np.sin(x[0] * (t - x[3]))


SOLUTIONS = {
    "odeint": lambda x, t: integrate.odeint(
        lambda y, _, w: [y[1], -(w**2) * y[0]], x[1:3], np.append(x[3], t), args=(x[0],)
    )[1:, 0],
    "solve_ivp": lambda x, t: integrate.solve_ivp(
        lambda _, y: np.array([y[1], -(x[0] ** 2) * y[0]]), (x[3], t[-1]), [x[1], x[2]], t_eval=t,
        rtol=1e-8, atol=1e-8,
    ).y[0],
}  # fmt: skip


@pytest.mark.parametrize("times", [1 + TIMES, np.array([-20.0])], ids=["many", "backwards"])
@pytest.mark.parametrize("name", SOLUTIONS)
def test_an_ode_with_a_closed_form(name, times):
    solution, weights = SOLUTIONS[name], Y[: len(times)]
    V = fp.Potential.from_energy(lambda x: solution(x, times) @ weights, dim=4)
    exact = fp.Potential.from_energy(lambda x: oscillator(x, times) @ weights, dim=4)
    points = POINT * RNG.uniform(0.5, 1.4, (20, 4)) * [4, 1, 1, 1]
    for role, tolerance in (("energy", 1e-6), ("gradient", 1e-5), ("hessian", 1e-3)):
        found, wanted = (getattr(one, role)(points) for one in (V, exact))
        np.testing.assert_allclose(found, wanted, atol=tolerance)
    np.testing.assert_array_equal(V.gradient(points[3]), V.gradient(points)[3])
    assert_same_in_one_lane(V, POINT, "gradient")


def test_an_ode_for_each_subject_with_a_forcing():
    def energy(x):
        total = 0
        for dose in abs(Y[:30]):
            slope = lambda t, y: np.interp(t, [0, 1, 2], [0, 1, 0]) * x[0] - x[1] * y**2  # noqa: E731
            total += integrate.solve_ivp(slope, (0, 3), [dose * x[2]], rtol=1e-11, atol=1e-11).y[
                0, -1
            ]
        return total * x[3]

    V = fp.Potential.from_energy(energy, dim=4)
    assert V.energy(POINT) == pytest.approx(energy(POINT), rel=1e-8)


def test_an_ode_that_blows_up_or_is_stiff_has_no_value():
    V = fp.Potential.from_energy(
        lambda x: integrate.odeint(lambda y, t: x[0] * y**2 - x[1] * (y - 1), [1.5], [0, 1])[-1, 0],
        dim=2,
    )
    values = V.energy([[0.5, 0], [1, 0], [0, 1e9]])
    assert values[0] == pytest.approx(6, rel=1e-6) and np.isnan(values[1:]).all()
    assert np.isnan(V.gradient([1, 0])).all()


def test_a_posterior_with_an_ode_at_scipys_default_tolerance():
    data = np.exp(-0.4 * TIMES) + 0.05 * Y[:25]

    def solved(rate):
        return integrate.solve_ivp(lambda t, y: -rate * y, (0, 12), [1.0], t_eval=TIMES).y[0]

    def posterior(curve):
        return fp.Potential.from_energy(
            lambda rate: rate - stats.norm.logpdf(data, curve(rate), 0.05).sum(),
            variables={"rate": spaces.Positive()},
        )

    exact = posterior(lambda rate: np.exp(-rate * TIMES))
    found = fp.estimate(posterior(solved), lambda rate: solved(rate)[4], sd_tol=0.01, seed=0)
    assert_right(found, fp.quadrature(exact, "exp(-2*rate)"), 1e-6)


@pytest.mark.parametrize(
    ("energy", "words"),
    [
        (lambda x: integrate.odeint(lambda y, t: -x[0] * y, np.ones(40), [0, 1])[1, 0], "up to 32"),
        (lambda x: integrate.odeint(lambda y, t: x[0] if t else y, 1, [0, 2])[1, 0], "branches"),
        (
            lambda x: integrate.solve_ivp(lambda t, y: x[0] * y, (0, 1), [1], dense_output=True).y,
            "solve_ivp cannot be applied to coordinates with these arguments",
        ),
        (lambda x: np.linalg.eigvalsh(x[0] * np.eye(40))[0], "at most 32 rows"),
    ],
)  # fmt: skip
def test_what_is_refused(energy, words):
    with pytest.raises(ValueError, match=words):
        fp.Potential.from_energy(energy, dim=1)
