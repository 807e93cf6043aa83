"""Whole models: their data, their limits, and the ways in which people organise their code."""

import dataclasses
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import fastpost as fp
from fastpost.compiler.simd import cache
from fastpost.compiler.tracing.function import Lanes
from fastpost.model.potential import function_of, hessian_layout
from tests import posteriors
from tests.common import assert_like_numpy, assert_within, unwarned

from_energy = fp.Potential.from_energy
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"a": rng.normal(size=300), "y": rng.normal(size=300), "g": np.arange(300) % 3}
)
TABLE = TABLE.assign(kept=TABLE.a > -1, site=np.array(["p", "q", "r"])[TABLE.g])[::-1]
SPARSE = sparse.csr_array([[2.0, 0, 1], [0, 3, 0], [0, -1, 1]])
X, Y = TABLE[["a", "g"]].to_numpy(), TABLE.y.to_numpy()


@unwarned
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_the_seven_posteriors(name):
    model = posteriors.load(name)
    V = from_energy(model.energy, dim=len(model.x0), params=model.params, bounds=model.bounds)
    points = model.mean * np.random.default_rng(0).uniform(0.9, 1.1, (3, V.dim))
    for x in (*points, np.array(model.x0, dtype=float)):
        assert V.energy(x) == pytest.approx(model.energy(x, **model.params), rel=1e-10)
    assert_like_numpy(model.energy, points[0], model.params)
    run = {"x0": model.x0, "h": 1e-24, "steps": 4, "trajectories": 16, "seed": 0}
    result = fp.time_average(V, model.observable, **run)
    np.testing.assert_allclose(result.mean, model.observable(np.array(model.x0)), 0, atol=1e-10)
    assert V.vectorized


def test_a_posterior_has_its_reference_means():
    model = posteriors.load("mesquite")
    V = from_energy(model.energy, dim=len(model.x0), params=model.params, bounds=model.bounds)
    run = {"x0": model.mean, "h": 1e-4, "T": 30, "burn_in": 1, "trajectories": 16, "seed": 0}
    result = fp.time_average(V, model.observable, **run)
    assert_within(result, model.mean, reference_error=0.01 * model.sd)


@dataclasses.dataclass(frozen=True)
class Model:
    X: np.ndarray
    prior: object

    def likelihood(self, x):
        return stats.t.logpdf(Y, 4, self.X.dot(x[:2]), x[2]).sum()

    def __call__(self, x):
        return -self.likelihood(x) - self.prior.logpdf(x).sum()


@dataclasses.dataclass
class Prior:
    scale: float

    def logpdf(self, x):
        assert self == Prior(2.0)
        return stats.laplace.logpdf(x, 0, self.scale)


wide = functools.partial(stats.norm.logpdf, scale=5)


def by_name(x, df):
    mean = x[0] * df["a"] + df.g.to_numpy() * x[1] + (df.site == "q") * x[2] + x[df["g"].values]
    return np.sum(np.cosh(df.y - mean)) + (df[["a", "y"]] @ x[:2]).sum() * df.a.std()


@pytest.mark.parametrize(
    ("energy", "params"),
    [
        (Model(X, stats.cauchy(0, 2)), None),
        (Model(X, Prior(2.0)), None),
        (lambda x: wide(x).sum() + np.sum((TABLE.y - TABLE[["a", "g"]] @ x[:2]) ** 4), None),
        (by_name, {"df": TABLE}),
        (
            lambda x, d: np.sum((((d - d.mean()) / d.std()) @ x - 1).values ** 2),
            {"d": TABLE[["a", "y", "g"]]},
        ),
        (
            lambda x, s, t: ((s * t).sum() - x[0] * s[0]) ** 2,
            {"s": TABLE.y, "t": TABLE.a.sort_values()},
        ),
        (lambda x, y: np.sum((y - x[0]).abs().to_numpy()), TABLE.assign(gaps=TABLE.a.shift())),
        (lambda x: x @ (SPARSE @ x) + (x @ SPARSE.T @ SPARSE).sum() ** 2, None),
        (lambda x: sum(np.log(np.exp(X[t <= Y] @ x[:2]).sum()) for t in Y[:40]), None),
        (lambda x, X, y: np.sum((y - X @ x[:2] - X[:, 0] * x[2]) ** 4), {"X": X, "y": Y}),
        (lambda x, y, g, kept: np.sum((y - x[g])[kept] ** 4) + np.sum(y[~kept] * x[0]), TABLE),
        (lambda x, y, k: np.sum(np.abs(y - x[0]) ** k if k > 2 else x), {"y": Y, "k": 3.0}),
        (lambda x, y: np.sum(special.jv(0, np.sort(y)) * np.unique(y) * x[0] ** 2), {"y": Y}),
    ],
)
def test_styles(energy, params):
    assert_like_numpy(energy, np.array([0.3, -0.2, 1.1]), params)


def test_tables_are_arrays_unless_their_labels_are_used():
    def energy(x, X, y):
        return np.sum((y[::2] - X[::2, 0] * x[0]) ** 2) + y[0]

    V = from_energy(energy, params={"X": TABLE[["a", "g"]], "y": TABLE.y})
    assert V.energy(0.5) == pytest.approx(energy([0.5], X, Y))
    V = pickle.loads(pickle.dumps(from_energy(by_name, dim=3, params={"df": TABLE})))
    assert V.with_params(df=TABLE[:99]).energy([1, 2, 3]) == pytest.approx(
        by_name(np.array([1, 2, 3]), TABLE[:99])
    )


def test_labels_that_would_be_lost_are_refused():
    with pytest.raises(ValueError, match=r"align labels.*to_numpy"):
        from_energy(lambda x: np.sum((TABLE.y * x[0] - TABLE.a.sort_values()) ** 2), dim=1)
    V = from_energy(lambda x, s, t: (s * t).sum() * x[0], params={"s": TABLE.y, "t": TABLE.a})
    with pytest.raises(ValueError, match="depends on the labels"):
        V.with_params(t=TABLE.a.sort_values())


def test_what_depends_on_parameters_alone_is_computed_once():
    def energy(x, t, length):
        K = np.exp(-((t[:, None] - t) ** 2) / length**2) + np.eye(len(t))
        return x @ np.linalg.solve(K, x) / 2

    t, x = np.linspace(0, 1, 60), np.cos(np.arange(60))
    V = assert_like_numpy(energy, x, {"t": t, "length": 0.3})
    assert function_of(V, "gradient").compiled(V.params).work < 20 * 60**2
    before = cache.compilations
    for changes in ({"length": 0.1}, {"t": t**2}):
        other = V.with_params(**changes)
        assert other.energy(x) == pytest.approx(energy(x, **other.params))
    assert cache.compilations == before


@pytest.mark.parametrize(
    "energy",
    [
        lambda x, k: np.sum(np.cosh(x[0] - np.sin(k * Y))) / 300,
        lambda x, k: (x[0] - (k if k > 1.5 else 0)) ** 2,
    ],
    ids=["in lanes", "apart"],
)
def test_a_sweep_over_a_parameter_that_data_are_computed_from(energy):
    V = from_energy(energy, params={"k": 1.0})
    table = fp.sweep(V, "x", {"k": [1, 2]}, x0=0, h=0.02, T=300, trajectories=16, seed=0)
    assert_within(table, [fp.quadrature(V.with_params(k=k), "x") for k in (1, 2)])


@unwarned
def test_a_path_is_the_same_at_every_width():
    V = from_energy(Model(X, stats.norm()), dim=3, bounds={2: (0, None)})
    run = {"x0": [0, 0, 1], "h": 1e-3, "steps": 50, "seed": 0, "threads": 1}
    one, many = (fp.sample(V, trajectories=m, **run).x[0] for m in (1, 16))
    np.testing.assert_array_equal(one, many)


@unwarned
def test_gradients_and_observables_with_data_run_in_lanes():
    def gradient(x, X, y):
        return X.T @ (special.expit(X @ x) - y) + x

    def score(x, X, y):
        return stats.bernoulli.logpmf(y, special.expit(X @ x)).mean()

    params = {"X": rng.normal(size=(3000, 70)), "y": rng.random(3000) < 0.5}
    V = fp.Potential(gradient, dim=70, params=params)
    run = {"x0": np.zeros(70), "h": 1e-4, "steps": 3, "kT": 0, "method": "euler"}
    result, path = fp.time_average(V, score, **run), [np.zeros(70)]
    for _ in range(3):
        path.append(path[-1] - 1e-4 * gradient(path[-1], **params))
    assert result.mean == pytest.approx(np.mean([score(x, **params) for x in path]), rel=1e-12)
    assert V.vectorized


def test_a_run_calls_the_model_only_at_its_start(tmp_path):
    log = tmp_path / "calls"

    def energy(x, y):
        with open(str(log), "a") as file:
            file.write(".")
        return -stats.norm.logpdf(y, x[0], x[1]).sum()

    V = from_energy(energy, params={"y": Y}, bounds={1: (0, None)})
    result = fp.estimate(V, "x", x0=[0, 1], tol=0.002, seed=0)
    assert result.mean == pytest.approx(Y.mean(), abs=0.004)
    assert len(log.read_text()) < 50  # To trace it, and to compare it at a few points.


def test_a_recurrence_of_thousands_of_steps():
    def garch(x, y):
        variance = np.ones(len(y))
        for t in range(1, len(y)):
            variance[t] = x[1] + x[2] * (y[t - 1] - x[0]) ** 2 + x[3] * variance[t - 1]
        return -stats.norm.logpdf(y, x[0], np.sqrt(variance)).sum()

    assert_like_numpy(garch, np.array([0.1, 0.5, 0.2, 0.3]), {"y": rng.normal(size=2000)})


def test_many_coordinates_keep_their_band():
    V = from_energy(lambda x: np.sum(np.diff(x, 2) ** 2) + np.sum(x**4), dim=100_000)
    assert hessian_layout(V).band == 2
    rows = function_of(V, "hessian").values(V.params, np.ones((1, V.dim))).reshape(-1, 5)
    np.testing.assert_allclose(rows[2:-2], np.tile([2, -8, 24, -8, 2], (V.dim - 4, 1)))


def test_nothing_as_long_as_the_data_is_stored():
    def energy(x, X, y):
        hidden = np.tanh(X @ x[:80].reshape(2, 40))
        return special.logsumexp(hidden * x[80:], axis=1).sum() + np.abs(y - hidden @ x[80:]).sum()

    V = from_energy(energy, dim=120, params={"X": np.tile(X, (300, 1)), "y": np.tile(Y, 300)})
    gradient = function_of(V, "gradient")
    assert gradient.memory(V.params) < 2000
    assert gradient.key(V.params, Lanes(8)) == gradient.key(
        V.with_params(X=X, y=Y).params, Lanes(8)
    )


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: np.sum(np.abs(np.zeros(10**7 + 1) - x[0])), "limit of 10,000,000 rows"),
        (lambda x: np.sum(np.abs(np.ones((10**5, 1)) * x[0] - np.ones(10**5))), "broadcast as you"),
        (lambda x: sum(x[0] * k for k in range(10**9)), "(?s)200,000 operations.*10,000,000 turns"),
    ],
)
def test_limits(energy, message):
    with pytest.raises(ValueError, match=message):
        from_energy(energy, dim=1)
