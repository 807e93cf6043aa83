"""Variables by name: in functions, formulas, starts, results and messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numba import njit
from scipy import stats

import fastpost as fp
from fastpost import spaces
from tests import schools
from tests.common import OU, assert_right, assert_within, unwarned, warnings_of

RUN = {"x0": {}, "h": 0.05, "T": 200, "trajectories": 16, "burn_in": 5, "seed": 0}
MEANS = np.arange(6.0).reshape(2, 3)


@pytest.fixture(scope="module")
def fit():
    return fp.estimate(schools.potential(), sd_tol=0.02, seed=0)


@pytest.fixture(scope="module")
def normal():
    def energy(B, a, centre):
        return (a - 1) ** 2 / 2 + np.sum((B - centre) ** 2) / 2

    variables = {"a": spaces.Real(), "B": spaces.Real((2, 3))}
    return fp.Potential.from_energy(energy, variables=variables, params={"centre": MEANS})


def test_an_estimate_by_name(fit):
    assert_right(fit, schools.exact_means(), 1e-3)
    assert fit.names[:3] == ("mu", "tau", "theta[0]")
    assert isinstance(fit["theta"], fp.Estimate) and "tau" in fit and "sigma" not in fit
    for member in ("mean", "stderr", "bias", "error", "sd"):
        np.testing.assert_array_equal(getattr(fit["theta"], member), getattr(fit, member)[2:])
    assert float(fit["tau"]) == fit.mean[1] and fit["theta[7]"].mean == fit.mean[9]
    assert sum(fit["mu"].parts.values()) == pytest.approx(fit.error[0])
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    assert "rescaled by tau" in fit.explain()
    with pytest.raises(KeyError, match="Did you mean 'theta'"):
        fit["thetas"]


def test_an_estimate_prints_a_table(fit):
    header, mu, tau, *_ = (line.split() for line in str(fit).splitlines())
    assert header == ["mean", "error", "sd"] and (mu[0], tau[0]) == ("mu", "tau")
    np.testing.assert_allclose([*map(float, tau[1:])], [fit.mean[1], fit.error[1], fit.sd[1]], 0.05)
    assert ">theta[7]</td>" in fit._repr_html_()


def test_points_as_dicts_and_as_vectors(normal):
    assert normal.dim == 7 and normal.variables == {"a": (), "B": (2, 3)}
    assert "variables=(a, B[2, 3])" in repr(normal)
    assert normal.energy({"a": 3, "B": MEANS}) == normal.energy([3, *MEANS.flat]) == 2
    np.testing.assert_array_equal(normal.energy({"a": [1, 3], "B": MEANS}), [0, 2])
    with pytest.raises(ValueError, match="lacks B"):
        normal.energy({"a": 3})


@unwarned
def test_a_start_may_leave_variables_out():
    x0 = {"mu": [1, 2], "theta": 5}
    found = fp.sample(
        schools.potential(), x0=x0, h=0.01, steps=1, trajectories=2, postprocess=False
    )
    np.testing.assert_array_equal(found.x[:, 0], [[1, 1, *[5] * 8], [2, 1, *[5] * 8]])


@njit
def jitted(a):
    return a if a > 1 else 1.0


@pytest.mark.parametrize(
    ("observable", "exact"),
    [
        ("B[1, 2] - a", 4),
        ("B - a", MEANS - 1),
        (lambda centre, B: B - centre, 0),
        (lambda a, /, *, k=2: k * a, 2),
        (lambda **all: all["a"] + all["B"][0, 1], 2),
        (jitted, 1 + 1 / np.sqrt(2 * np.pi)),
    ],
)
def test_observables_take_names(normal, observable, exact):
    assert_within(fp.time_average(normal, observable, **RUN), exact)


def test_an_observable_returns_a_dict(normal):
    found = fp.time_average(normal, lambda a, B: {"above": a > 1, "rows": B.sum(axis=1)}, **RUN)
    assert_within(found, [0.5, 3, 12])
    assert found.names == ("above", "rows[0]", "rows[1]") and "rows[1]" in str(found)
    np.testing.assert_array_equal(found["rows"].per_trajectory, found.per_trajectory[:, 1:])
    assert found["above"].interval() == tuple(end[0] for end in found.interval())
    assert found.to_xarray()["mean"].sel(observable="rows[0]") == found.mean[1]


def test_a_dict_needs_no_variables():
    found = fp.estimate(OU, lambda x, k: {"<b>$x$": k * x[0] ** 2}, tol=0.01, seed=0)
    assert_right(found["<b>$x$"], 1)
    assert "&lt;b&gt;<span>$</span>x" in found._repr_html_()


def test_a_long_table_is_cut():
    variables = {"u": spaces.Real(100), "last": spaces.Real()}
    V = fp.Potential.from_energy(lambda u, last: (u @ u + last**2) / 2, variables=variables)
    text = str(fp.estimate(V, sd_tol=0.1, seed=0))
    assert "u[0]" in text and "last" in text and "90 more values" in text


def test_a_formula_with_variables():
    variables = {"y": spaces.Positive(), "x": spaces.Real(2)}
    V = fp.Potential.from_energy("y + k*x[0]^2 + x[1]²", variables=variables, params={"k": 2})
    assert V.energy([1, 2, 3]) == 18 and V.with_params(k=0).energy([1, 2, 3]) == 10


def test_warnings_use_the_names():
    variables = {"kept": spaces.Real(), "loose": spaces.Real(2)}
    V = fp.Potential.from_energy("kept^2 + loose[0]^2", variables=variables)
    assert "direction (loose[1]: 1)" in warnings_of(fp.estimate, V, sd_tol=0.1, seed=0)[1]
    assert "loose[1]" in warnings_of(fp.sample, V, **RUN)[1]
    assert "loose[1]" in warnings_of(fp.time_average, V, "loose", **RUN)[1]
    with pytest.raises(fp.TrajectoryError, match=r"kept=.*loose=\["):
        fp.time_average(V, "kept", **{**RUN, "h": 3.0, "T": 1e4})


ONE = {"a": spaces.Real()}


@pytest.mark.parametrize(
    ("energy", "keywords", "words"),
    [
        (lambda x: x[0] ** 2, {"variables": ONE}, "takes `x`, which is neither"),
        ("x^2", {"variables": ONE}, "'x' is neither"),
        ("a^2", {"variables": {"a": spaces.Real(2)}}, "index each variable"),
        ("a[2]", {"variables": {"a": spaces.Real(2)}}, r"has shape \(2,\)"),
        (lambda a: a**2, {"variables": {"a": spaces.Real(2)}}, r"sum\(\) missing"),
        ("a^2", {"variables": {"a": spaces.Real}}, "call it"),
        ("a^2", {"variables": {"a": (0, None)}}, "one of fastpost.spaces"),
        ("a^2", {"variables": {"a b": spaces.Real()}}, "a function's argument"),
        ("a^2", {"variables": ["a"]}, "give a dict"),
        ("a^2", {"variables": {}}, "give a dict"),
        ("a^2", {"variables": ONE, "params": {"a": 1}}, "both in variables and in params"),
        ("a^2", {"variables": ONE, "bounds": (0, 1)}, "drop dim, bounds"),
        ("a^2", {"variables": ONE, "dim": 2}, "drop dim, bounds"),
        ("a^2", {"variables": {"a": spaces.Angle()}}, "period 2π in the angle a"),
        ("a[0, 0]", {"variables": {"a": spaces.Covariance(2000)}}, "the limit is"),
    ],
)
def test_declarations_that_will_not_do(energy, keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fp.Potential.from_energy(energy, **keywords)


@pytest.mark.parametrize(
    ("x0", "words"),
    [
        ({"b": 1}, "'b', which is not a variable"),
        ({"B": [1, 2]}, r"give shape \(2, 3\)"),
        ({"a": [1, 2], "B": np.zeros((3, 2, 3))}, "stacks of different shapes"),
    ],
)
def test_starts_that_will_not_do(normal, x0, words):
    with pytest.raises(ValueError, match=words):
        fp.sample(normal, **{**RUN, "x0": x0})


@pytest.mark.parametrize(
    ("energy", "words"),
    [
        (lambda b, dose, y: ((y - b * dose) ** 2).sum(), "missing in `dose`"),
        (lambda b, dose, y: -stats.poisson.logpmf(y, np.exp(b * dose)).sum(), "missing in `dose`"),
        (lambda b, site: b**2, "`site`.*column of text"),
    ],
)
def test_gaps_and_text_in_a_table_are_named(energy, words):
    table = pd.DataFrame({"dose": [1, np.nan, 2], "y": [1, 2, 3], "site": list("abc")})
    with pytest.raises(ValueError, match=words):
        fp.draw(fp.Potential.from_energy(energy, variables={"b": spaces.Real()}, params=table))
