"""bench/test_derived.py measures the coverage of quantiles."""

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from tests import derived
from tests.common import OU, assert_right, warnings_of


@pytest.mark.parametrize("case", [0, 2])
def test_it_meets_the_tolerance(case):
    result, exact, goal = derived.run("quantiles", case)
    assert_right(result, exact)
    assert np.all(result.error <= goal) and np.shape(result.mean) == np.shape(exact)


def test_variables_get_a_last_axis():
    result, exact, _ = derived.run("quantiles", 3, tol=0.01)
    assert_right(result["w"], exact)
    assert result["w[1, 95%]"].mean == result.mean[1, 2]
    assert result.tuning["control"] is None


def test_sd_tol_rests_on_an_sd_that_a_heavy_tail_cannot_inflate():
    result = fp.quantiles(OU, ["x", "1/x"], 0.75, sd_tol=0.02, seed=0)
    assert_right(result, [stats.norm.ppf(0.75), 1 / stats.norm.ppf(0.75)])
    assert result.sd[0] == pytest.approx(1, abs=0.1) and result.sd[1] < 15
    assert np.all(result.error <= 0.02 * result.sd)


def test_atoms():
    q, observables = [0.1, 0.48, 0.52], ["max(x, 0)", "floor(3*x)", "2"]
    result, normal = fp.quantiles(OU, observables, q, tol=0.02, seed=0), stats.norm.ppf(q)
    exact = np.array([np.maximum(normal, 0), np.floor(3 * normal), [2, 2, 2]])
    assert result.converged
    assert np.all(abs(result.mean - exact) <= result.error + 2 * result.stderr)


@pytest.mark.parametrize("seed", range(3))
def test_an_atom_whose_probability_ends_near_q(seed):
    """Runs start short after each revision, and must not undo what longer ones have found."""
    assert_right(fp.quantiles(OU, "floor(2*x)", 0.49, tol=0.05, seed=seed), -1)


def test_a_quantile_beyond_all_of_tunings_draws():
    assert_right(fp.quantiles(OU, "x", 1e-5, tol=0.1, seed=0), stats.norm.ppf(1e-5))


def test_a_quantile_in_a_gap_and_two_beside_it(ticks):
    apart = "x + 3*sign(x)"
    result, text = warnings_of(fp.quantiles, OU, apart, 0.5, tol=0.1, seed=0, max_seconds=5)
    assert not result.converged and "in a gap" in text and result.error > 3
    beside = fp.quantiles(OU, apart, [0.49, 0.51], tol=0.02, seed=0)
    assert_right(beside, stats.norm.ppf([0.49, 0.51]) + np.array([-3, 3]))


@pytest.mark.parametrize("q", [0, 1, 95, [], [[0.5]], np.nan])
def test_bad_probabilities(q):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        fp.quantiles(OU, "x", q, tol=0.1)


def test_too_many_quantiles_or_some_in_place_of_the_observable():
    with pytest.raises(TypeError, match="give probabilities as q="):
        fp.quantiles(OU, [0.1, 0.9], tol=0.1)
    with pytest.raises(ValueError, match="over the limit of 4,096"):
        fp.quantiles(OU, "x", np.linspace(0.1, 0.9, 5000), tol=0.1)


def test_a_gradient_alone_is_enough():
    V = fp.Potential(lambda x: x, dim=1) + fp.Potential.from_energy("x^2/2")
    assert_right(fp.quantiles(V, "x", 0.975, tol=0.03, seed=0), stats.norm.ppf(0.975) / np.sqrt(2))
