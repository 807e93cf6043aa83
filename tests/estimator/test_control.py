import itertools

import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from tests.common import (
    OU,
    SKEWED,
    SKEWED_MEAN,
    assert_within,
    coordinates,
    first,
    square,
    unwarned,
)


@pytest.fixture(scope="module")
def tuning():
    return fp.tune(SKEWED, coordinates, x0=[0, 0], seed=0)


def naive(control, x, gradient):
    """Σ θ_j (Δm_j − ∇V·∇m_j), for monomials m_j of two whitened coordinates t."""
    t, g = x @ control.axes.forward.T - control.axes.centre, gradient @ control.axes.backward.T
    powers = [(k - b, b) for k in range(control.degree + 1) for b in range(k + 1)]
    total = 0
    for (theta, power), i in itertools.product(zip(control.weights.T, powers, strict=True), (0, 1)):
        n, other = power[i], t[:, 1 - i] ** power[1 - i]
        term = n * (n - 1) * t[:, i] ** (n - 2.0) - g[:, i] * n * t[:, i] ** (n - 1.0)
        total += np.outer(other * term, theta)
    return total


@unwarned
@pytest.mark.parametrize("method", ["leimkuhler-matthews", "euler"])
def test_the_kernel_adds_what_the_formula_gives(tuning, method):
    run = {**tuning, "method": method, "steps": 60, "every": 3, "seed": 1}
    x = fp.sample(SKEWED, **run).x.reshape(-1, 2)
    expected = (x + naive(tuning["control"], x, SKEWED.gradient(x))).reshape(32, -1, 2)
    found = fp.time_average(SKEWED, coordinates, **run).per_trajectory
    np.testing.assert_allclose(found, expected.mean(axis=1), rtol=1e-9)


def test_they_cut_the_noise_and_hide_nothing_of_the_mixing(tuning):
    run = {**tuning, "h": tuning["h"] / 8, "steps": 20_000, "seed": 1}
    plain = fp.time_average(SKEWED, coordinates, **run | {"control": False})
    found = fp.time_average(SKEWED, coordinates, **run)
    assert np.all(found.stderr < plain.stderr / 30)
    np.testing.assert_allclose(found.rhat, plain.rhat)
    assert_within(found, SKEWED_MEAN)


def test_they_are_right_at_other_parameters_and_temperatures():
    run = {**fp.tune(OU, square, x0=0, seed=0), "kT": None, "h": 0.2, "steps": 5000, "seed": 1}
    table = fp.sweep(OU, square, {"k": [1, 1.5], "kT": [1, 2]}, **run)
    assert_within(table, [[1, 2], [2 / 3, 4 / 3]])
    assert table.stderr[0, 0] < 1e-9


def test_angles():
    V = fp.Potential.from_energy("-2*cos(x)", periodic=(-np.pi, np.pi))
    tuning = fp.tune(V, "cos(x)", x0=0, seed=0)
    found = fp.time_average(V, "cos(x)", steps=20_000, seed=1, **{**tuning, "h": 0.01})
    assert found.stderr < 1e-4
    assert_within(found, special.i1(2) / special.i0(2))


def test_a_fit_holds_beyond_what_its_pilot_saw():
    """In log x the density has a long tail, where a fit of degree 12 can hide a wrong mean."""
    V = fp.Potential.from_energy("(x + 1)^2/2", bounds=(0, None))
    results = [fp.estimate(V, "x", x0=1, tol=1e-3, seed=seed) for seed in range(12)]
    exact = stats.truncnorm(1, np.inf, loc=-1).mean()
    assert all(result.converged and result.tuning["control"] for result in results)
    # `error` holds two standard errors, so this is four.
    assert all(abs(r.mean - exact) < r.error + 2 * r.stderr for r in results)


def test_they_are_left_out_where_they_do_not_pay():
    assert fp.estimate(OU, square, x0=0, tol=0.2, seed=0).tuning["control"] is None


def test_another_observable_or_potential_is_refused(tuning):
    run = {**fp.tune(OU, square, x0=0, seed=0), "steps": 10}
    with pytest.raises(ValueError, match="another observable"):
        fp.time_average(OU, first, **run)
    with pytest.raises(ValueError, match="another dim"):
        fp.time_average(OU, square, **run | {"control": tuning["control"]})
    with pytest.raises(TypeError, match=r"control=True.*fp\.tune"):
        fp.time_average(OU, square, **run | {"control": True})
