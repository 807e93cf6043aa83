"""`combine`, and the covariance of an estimate. bench/test_derived.py measures their coverage."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.estimator.derived.differences import Errors, best_step, discontinuities
from tests import derived
from tests.common import OU, SKEWED, SKEWED_SD, assert_right, first, warnings_of


@pytest.mark.parametrize("case", [0, 1, 2, 3])
def test_it_meets_the_tolerance(case):
    result, exact, goal = derived.run("combine", case)
    assert_right(result, exact)
    assert result.error <= 1.05 * goal and math.isnan(result.sd)
    assert result.error == pytest.approx(sum(result.parts.values()))


def test_control_variates_keep_the_noise_of_two_means_cancelling():
    """Each of the two means has 4,000 times the noise of the sd."""
    result = derived.run("combine", 1, rtol=2e-4)[0]
    assert result.converged and result.tuning["control"] and result.steps < 10**5


def test_means_and_values_may_have_names():
    def moments(m):
        return {"both": m.copy(), "variance": m["square"] - m["x"] ** 2}

    def observable(x):
        return {"x": x[0], "square": x[0] ** 2}

    result = fp.estimate(OU.with_params(k=4), observable, combine=moments, tol=0.003, seed=0)
    assert_right(result["variance"], 0.25)
    assert result["both"].mean.shape == (2,) and "variance" in str(result)
    assert pickle.loads(pickle.dumps(result)).covariance.shape == (3, 3)


@pytest.mark.parametrize(
    ("observable", "combine", "tolerance"),
    [
        (first, lambda m: 1 / m, {"rtol": 0.2}),
        (["x^3", "x"], lambda m: m[0] / m[1], {"tol": 100}),
        ("x > 30", math.log, {"tol": 1}),
    ],
    ids=["1/0", "0/0", "log 0"],
)
def test_a_denominator_that_may_be_zero(observable, combine, tolerance, ticks):
    run = {"seed": 0, "max_seconds": 3, "umbrella": False, **tolerance}
    result, text = warnings_of(fp.estimate, OU, observable, combine=combine, **run)
    assert not result.converged and result.error == math.inf and "denominator may be 0" in text


@pytest.mark.parametrize("combine", [np.square, abs])
def test_a_function_that_is_flat_or_kinked_at_the_mean(combine):
    result = fp.estimate(OU, first, combine=combine, tol=0.02, control=False, seed=0)
    assert result.converged and result.mean < result.error + 2 * result.stderr
    assert result.parts["nonlinearity"] > 0.2 * result.error


@pytest.mark.parametrize(
    ("keywords", "kind", "text"),
    [
        ({"combine": "m[0]"}, TypeError, "give a function of the means"),
        (
            {"combine": lambda a, b: a},
            ValueError,
            r"one argument, which is an array of shape \(2,\)",
        ),
        ({"combine": lambda m: "text"}, TypeError, "the value of combine"),
        (
            {"combine": lambda m: {str(m[1] > 1): m[0]}, "control": False},
            ValueError,
            "changes the form",
        ),
        ({"combine": lambda m: m[:0]}, ValueError, "give 1 to"),
        ({"combine": np.sum, "tol": [0.1, 0.1]}, ValueError, "one for each of its values"),
        ({"combine": np.sum, "sd_tol": 0.1}, ValueError, "give tol or rtol"),
    ],
)
def test_bad_input(keywords, kind, text):
    with pytest.raises(kind, match=text):
        fp.estimate(OU, ["x", "x^2"], seed=0, **{"tol": 0.1} | keywords)


def test_the_covariance_of_the_noise():
    """Under a full mobility all modes are alike, so the means correlate as the draws do."""
    result = fp.estimate(SKEWED, ["x", "y", "x - y", "1"], tol=0.1, control=False, seed=0)
    C = result.covariance
    assert np.diag(C) == pytest.approx(result.stderr**2) and not C[3].any()
    assert result["y"].covariance == pytest.approx(C[1, 1])
    assert np.linalg.eigvalsh(C)[0] > -1e-12
    # Four standard errors of a correlation among 256 batches.
    exact = 3 * SKEWED_SD[0] / SKEWED_SD[1]
    assert C[0, 1] / np.sqrt(C[0, 0] * C[1, 1]) == pytest.approx(exact, abs=4 / 16)
    assert C[1, 2] / np.sqrt(C[1, 1] * C[2, 2]) < -0.98


def test_an_estimate_is_not_misled_by_a_flat_direction():
    V = fp.Potential.from_energy("(x - y)^2/2")
    assert_right(fp.estimate(V, "x - y > 1", tol=0.01, seed=0), stats.norm.sf(1))


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e4])
def test_the_step_of_a_difference_suits_the_scale(scale):
    def slope(step):
        return (np.exp(step / scale) - np.exp(-step / scale)) / (2 * step) * np.ones(1)

    def errors_at(step):
        truncation, size = abs(slope(2 * step) - slope(step)) / 3, abs(slope(step))
        return Errors(truncation, np.array([2e-16 / step]), size, np.ones(1))

    with np.errstate(all="ignore"):
        assert slope(best_step(errors_at, 1e-4)) == pytest.approx(1 / scale, rel=1e-6)


def test_jumps_are_told_from_kinks_and_steep_rises():
    def values(x):
        return np.hstack([abs(x - 0.1) + np.tanh(1e4 * x), x**2 + 0.01 * (x > 0.3)])

    ends = np.linspace(-1, 1, 40)[:, None, None] + np.array([[0], [0.37]])
    found = discontinuities(values, ends, np.ones(2))
    assert len(found.ends) and found.ends == pytest.approx(0.3, abs=1e-9)
