"""Each space against theory: the means of a known density on it, and its Jacobian."""

import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from fastpost import spaces
from fastpost.model.transforms.problem import Problem
from tests.common import assert_derivatives, assert_right, assert_within, unwarned

ALPHA = np.array([0.5, 2.0, 3.5])
SCALE = np.array([[2.0, 0.6], [0.6, 1.0]])
PRECISIONS = np.array([1.0, 2.0, 4.0])


def wishart(v):
    """With 5 degrees of freedom."""
    return np.trace(np.linalg.inv(SCALE) @ v) / 2 - np.linalg.slogdet(v)[1]


def zero_sum_mean():
    """Of independent normals with the means 1, given that their sum is 0."""
    return 1 - 3 / PRECISIONS / np.sum(1 / PRECISIONS)


# A space, an energy on it, an observable, and its mean.
CASES = {
    "real": (spaces.Real(2), lambda v: np.sum((v - 1) ** 2), None, [1, 1]),
    "positive": (spaces.Positive(), lambda v: -stats.gamma.logpdf(v, 3), None, 3),
    "interval": (
        spaces.Interval([0, 1], 3), lambda v: -np.log(v).sum(), None, [2, 13 / 6],
    ),
    "angle": (
        spaces.Angle(), lambda v: -2 * np.cos(v - 3), lambda v: np.cos(v - 3),
        special.i1(2) / special.i0(2),
    ),
    "ordered": (
        spaces.Ordered(3), lambda v: v @ v / 2, None, np.array([-1.5, 0, 1.5]) / math.sqrt(math.pi)
    ),
    "ordered above": (
        spaces.Ordered(3, low=1), lambda v: v.sum(), None, 1 + np.cumsum([1 / 3, 1 / 2, 1])
    ),
    "simplex": (spaces.Simplex(3), lambda v: -stats.dirichlet.logpdf(v, ALPHA), None, ALPHA / 6),
    "simplices": (
        spaces.Simplex(3, 2), lambda v: -np.log(v[0]) @ (ALPHA - 1), None,
        np.append(ALPHA / 6, [1 / 3] * 3),
    ),
    "zero sum": (spaces.ZeroSum(3), lambda v: PRECISIONS @ (v - 1) ** 2 / 2, None, zero_sum_mean()),
    # Under the LKJ density with η = 2, each correlation has the variance 1/(2η + n − 1).
    "correlation": (
        spaces.Correlation(4), lambda v: -np.linalg.slogdet(v)[1], lambda v: v**2,
        np.where(np.eye(4), 1, 1 / 7),
    ),
    "covariance": (spaces.Covariance(2), wishart, None, 5 * SCALE.ravel()),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_means_of_theory(name):
    space, energy, observable, exact = CASES[name]
    V = fp.Potential.from_energy(energy, variables={"v": space})
    assert_right(fp.estimate(V, observable, sd_tol=0.02, seed=0), exact, 1e-12)


def lower(n, diagonal):
    return lambda x: x.reshape(n, n)[np.tril_indices(n, 0 if diagonal else -1)]


# A space, and the entries with respect to which its density is taken.
MEASURES = [
    (spaces.Real(2), np.ravel),
    (spaces.Positive((2, 2)), np.ravel),
    (spaces.Interval(-1, [2, np.inf]), np.ravel),
    (spaces.Angle(2), np.ravel),
    (spaces.Ordered(1), np.ravel),
    (spaces.Ordered(4), np.ravel),
    (spaces.Ordered(40, low=-2), np.ravel),
    (spaces.Simplex(2), lambda x: x[:-1]),
    (spaces.Simplex(40), lambda x: x[:-1]),
    (spaces.Simplex(4, (2, 3)), lambda x: x.reshape(6, 4)[:, :-1].ravel()),
    (spaces.ZeroSum(5), lambda x: x[:-1]),
    (spaces.Correlation(2), lower(2, False)),
    (spaces.Correlation(5), lower(5, False)),
    (spaces.Covariance(1), np.ravel),
    (spaces.Covariance(4), lower(4, True)),
]


@pytest.mark.parametrize(("space", "measured"), MEASURES, ids=[repr(case[0]) for case in MEASURES])
def test_jacobian_against_differences(space, measured):
    """With no energy, that in free coordinates is −kT times the log of the Jacobian."""
    V = fp.Potential.from_energy(lambda v: 0.0, variables={"v": space})
    problem = Problem.of(V, kT=2.0)
    u = np.random.default_rng(0).normal(0, 0.6, problem.V.dim)
    moves = 1e-6 * np.eye(len(u))
    ahead, behind = (np.array([*map(measured, problem.to_user(u + m))]) for m in (moves, -moves))
    volume = np.linalg.slogdet((ahead - behind) / 2e-6)[1]
    assert problem.V.energy(u) == pytest.approx(-2 * volume, abs=1e-5)
    np.testing.assert_allclose(problem.to_free(problem.to_user(u)), u, atol=1e-12)
    assert_derivatives(problem.V, u)


def mixed_energy(rate, w, angle, k):
    return rate - 2 * np.log(rate) - k * np.log(w) @ ALPHA - np.cos(angle)


@pytest.fixture(scope="module")
def mixed():
    variables = {"rate": spaces.Positive(), "w": spaces.Simplex(3), "angle": spaces.Angle()}
    return fp.Potential.from_energy(mixed_energy, variables=variables, params={"k": 1.0})


def mixed_means(kT=1.0, k=1.0):
    return np.append(2 + kT, (k * ALPHA / kT + 1) / (k * 6 / kT + 3))


RUN = {"x0": {"rate": 2}, "h": 0.02, "T": 300, "trajectories": 16, "burn_in": 5, "seed": 0}


@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-thermal", "mala"])
def test_runs_with_constraints(mixed, method):
    found = fp.time_average(mixed, ["rate", "w"], method=method, kT=0.7, **RUN)
    assert_within(found, mixed_means(0.7))


def test_the_energy_that_is_observed_has_no_jacobian(mixed):
    found = fp.time_average(mixed, ["V", mixed_energy], **RUN)
    assert found.mean[0] == pytest.approx(found.mean[1], rel=1e-12)


def test_a_sweep_of_temperatures_and_parameters(mixed):
    over = {"kT": [0.5, 2.0], "k": [1.0, 3.0]}
    found = fp.sweep(mixed, ["rate", "w"], over=over, **RUN)
    exact = [[mixed_means(kT, k) for k in over["k"]] for kT in over["kT"]]
    assert_within(found, exact)
    assert "w[2]" in str(found)
    assert list(found.to_xarray().observable) == ["rate", "w[0]", "w[1]", "w[2]"]


@pytest.mark.parametrize("umbrella", ["V", "w[0]"])
def test_an_umbrella(mixed, umbrella):
    found = fp.estimate(mixed, ["rate", "w"], sd_tol=0.05, umbrella=umbrella, seed=0)
    assert_right(found, mixed_means())


@unwarned
def test_samples_stay_in_their_space_and_resume(mixed, tmp_path):
    run = {**RUN, "T": 2, "checkpoint": tmp_path / "run"}
    fp.sample(mixed, **run)
    resumed = fp.sample(pickle.loads(pickle.dumps(mixed)), **{**run, "T": 4})
    np.testing.assert_array_equal(resumed.x, fp.sample(mixed, **{**RUN, "T": 4}).x)
    np.testing.assert_allclose(resumed["w"].sum(axis=-1), 1, atol=1e-15)
    again = fp.sample(
        mixed, **{**RUN, "x0": resumed.final, "burn_in": 0, "T": 1}, postprocess=False
    )
    np.testing.assert_allclose(again.x[:, 0], resumed.final, atol=1e-14)


def test_a_histogram_of_an_entry(mixed):
    found = fp.histogram(mixed, coordinates="w[2]", bins=4, range=(0, 1), **RUN)
    exact = 4 * np.diff(stats.beta.cdf(np.linspace(0, 1, 5), 4.5, 4.5))
    np.testing.assert_allclose(found.density, exact, atol=0.08)  # Four standard errors.
    assert found.plot().get_xlabel() == "w[2]"


def test_quadrature_on_a_simplex():
    space, energy, _, exact = CASES["simplex"]
    V = fp.Potential.from_energy(energy, variables={"v": space})
    np.testing.assert_allclose(fp.quadrature(V, "v"), exact, rtol=1e-7)


def test_draws_of_a_correlation_matrix():
    space, energy, *_ = CASES["correlation"]
    R = fp.draw(fp.Potential.from_energy(energy, variables={"v": space}), seed=0)["v"]
    assert (R.swapaxes(2, 3) == R).all() and (np.diagonal(R, axis1=2, axis2=3) == 1).all()
    assert np.linalg.eigvalsh(R).min() > 0


@pytest.mark.parametrize(
    ("space", "start", "words"),
    [
        (spaces.Simplex(3), [0.5, 0.5, 0.5], "the sum 1"),
        (spaces.Simplex(3), [1, 0, 0], "positive entries"),
        (spaces.Ordered(2), [1, 1], "increase"),
        (spaces.Ordered(2, low=0), [-1, 1], "from above 0"),
        (spaces.ZeroSum(2), [1, 1], "the sum 0"),
        (spaces.Correlation(2), [[1, 2], [2, 1]], "positive definite"),
        (spaces.Correlation(2), [[2, 0], [0, 2]], "diagonal of ones"),
        (spaces.Covariance(2), [[1, 0.5], [0, 1]], "symmetric"),
        (spaces.Positive(2), [1, -1], r"v\[1\] = -1"),
    ],
)
def test_a_start_outside_its_space(space, start, words):
    V = fp.Potential.from_energy(lambda v: np.sum(v**2), variables={"v": space})
    with pytest.raises(ValueError, match=words):
        fp.sample(V, x0={"v": start}, h=0.1, steps=1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: spaces.Real(0), "length in shape"),
        (lambda: spaces.Real(2.5), "length in shape"),
        (lambda: spaces.Positive((2000, 2000)), "at most"),
        (lambda: spaces.Simplex(1), "n=1"),
        (lambda: spaces.Interval(1, 0), "below high"),
        (lambda: spaces.Interval(0, np.nan), "high=nan"),
        (lambda: spaces.Interval([0, 0], 1, shape=3), "broadcast"),
        (lambda: spaces.Ordered(2, low=np.inf), "low=inf"),
    ],
)
def test_spaces_that_will_not_do(make, words):
    with pytest.raises(ValueError, match=words):
        make()
