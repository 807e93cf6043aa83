"""Inputs for which an estimate or a tuning was once wrong: each is right, or says why not."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from fastpost import potentials
from fastpost.estimator.search import tuned_step
from fastpost.estimator.search.measurement import Done, Measurement, verdict_on
from fastpost.estimator.tolerance import Tolerance
from fastpost.sampling.diagnostics.error_bars import summarise
from fastpost.sampling.engine.cells import Cells
from tests import posteriors
from tests.common import (
    OU,
    SKEWED,
    assert_right,
    assert_within,
    bytes_in_cycles,
    unwarned,
    warnings_of,
)
from tests.traps import CHAIN, SHEAR, WIDE, gyration

from_energy = fp.Potential.from_energy
BETA = from_energy("0.9*log(1 - x)", bounds=(0, 1))
GAMMA = from_energy("0.995*log(x) + x", bounds=(0, None))


def centred(x, y, s):
    theta, mu, tau = x[:8], x[8], x[9]
    prior = stats.norm.logpdf(mu, 0, 5) + stats.cauchy.logpdf(tau, 0, 5)
    return -prior - stats.norm.logpdf(theta, mu, tau).sum() - stats.norm.logpdf(y, theta, s).sum()


def test_the_centred_eight_schools(ticks):
    m = posteriors.load("schools")
    V = from_energy(centred, dim=10, params=m.params, bounds=m.bounds)
    result, text = warnings_of(fp.estimate, V, x0=m.x0, sd_tol=0.1, seed=0, max_seconds=30)
    if result.converged:
        assert np.all(abs(result.mean - m.mean) < 0.2 * m.sd)
    else:
        assert "trajectories diverged" in result.reason and result.reason in text


def test_an_outlier_does_not_widen_the_tolerance():
    series = np.random.default_rng(0).standard_normal((32, 1000, 1))
    series[5, 7] = 1e91
    found = summarise(Cells(0, 1000, 0, series, 0 * series))
    assert found.sd > 1e88 and abs(found.usual_sd - 1) < 4 / np.sqrt(2000)
    zero, tolerance = np.zeros(1), Tolerance.of((), tol=None, rtol=0.9, sd_tol=0.1)
    parts = {"noise": 2 * found.stderr, "bias": zero, "wells": zero}
    reading = Measurement(found.mean, found.sd, found.stderr, parts, zero, found.sd, found.usual_sd)
    assert verdict_on(reading, tolerance, None) != Done()


@pytest.mark.parametrize(
    ("V", "observable", "rtol", "exact"),
    [
        (from_energy("x^2/2 + y^2/2"), "(x > 3.5)*(y < -3.5)", 0.1, stats.norm.sf(3.5) ** 2),
        (OU, "x^2 + 1e7*max(x - 5, 0)", 0.01, 1.5346),
        (WIDE, "x^2", 0.05, 1.9999),
    ],
    ids=["unseen event", "rare term", "wide component"],
)
def test_it_goes_to_what_it_has_not_seen(V, observable, rtol, exact):
    result = fp.estimate(V, observable, x0=np.zeros(V.dim), rtol=rtol, seed=0, max_seconds=np.inf)
    assert_right(result, exact)


def test_it_says_what_it_cannot_get_to(ticks):
    run = {"x0": 0, "rtol": 0.01, "seed": 0, "umbrella": False, "max_seconds": 2}
    result = warnings_of(fp.estimate, OU, "x^2 + 1e10*max(x - 6, 0)", **run)[0]
    assert not result.converged and "rare region around x=[6." in result.reason
    assert abs(result.mean - (1 + 1e10 * 1.5636e-10)) < 2 * result.error


def test_a_rare_term_in_a_sum_of_many_coordinates(ticks):
    V = from_energy(lambda x: x @ x / 2, dim=16)
    run = {"x0": np.zeros(16), "rtol": 0.02, "seed": 0, "umbrella": False, "max_seconds": 1}
    result = warnings_of(fp.estimate, V, lambda x: x[0] ** 2 + 1e9 * (x.sum() > 24), **run)[0]
    assert not result.converged and "rare region" in result.reason


def test_a_ratio_has_no_mean_if_its_divisor_may_be_zero(ticks):
    V = from_energy("(x - 1)^2/2 + (y - 2)^2/2")
    result = warnings_of(fp.estimate, V, "x/y", x0=[1, 2], tol=0.3, seed=0, max_seconds=1)[0]
    assert not result.converged and "has a pole of order 1" in result.reason


@pytest.mark.parametrize(
    ("V", "observable", "x0", "rtol"),
    [
        (BETA, "log(1 - x)", 0.5, 0.005),
        (GAMMA, "log(x)", 1, 0.03),
        (
            from_energy("(1 - y)*log(1 - x) - 4*log(y) + 100*y", bounds=[(0, 1), (0, None)]),
            "y",
            [0.5, 0.04],
            0.03,
        ),
    ],
    ids=["beta", "gamma", "hierarchical"],
)
def test_mass_that_is_cut_off_at_a_bound(V, observable, x0, rtol):
    result = warnings_of(fp.estimate, V, observable, x0=x0, rtol=rtol, seed=0)[0]
    assert not result.converged and "cut off at a bound" in result.reason


def test_such_mass_does_no_harm_to_the_coordinate_itself():
    assert_right(fp.estimate(BETA, "x", x0=0.5, rtol=0.005, seed=0), 1 / 1.1)
    assert_right(fp.estimate(GAMMA, "x", x0=1, tol=0.001, seed=0), 0.005)
    V = from_energy("0.5*log(x) + 0.5*log(1 - x)", bounds=(0, 1))
    exact = special.digamma(0.5) - special.digamma(1)
    assert_right(fp.estimate(V, "log(x)", x0=0.5, rtol=0.005, seed=0), exact)


def test_a_chain_in_a_period():
    result = warnings_of(fp.estimate, CHAIN, gyration, x0=np.full(CHAIN.dim, 5.0), rtol=0.1, seed=0)
    assert not result[0].converged and "jumps at the period's end" in result[0].reason


@pytest.mark.filterwarnings("ignore:this is no gradient")
def test_a_drift_that_is_no_gradient_keeps_its_dynamics():
    observable = ["x^2", "x*y", "y^2"]
    assert_right(fp.estimate(SHEAR, observable, x0=[0, 0], rtol=0.03, seed=0), [3, 1, 1])
    tuning, warned = warnings_of(fp.tune, SHEAR, observable, x0=[0, 0], seed=0)
    assert (tuning["mobility"], tuning["control"]) == (1, None) and "no gradient" in warned
    found = fp.time_average(SHEAR, observable, steps=10_000, seed=0, **tuning)
    assert_within(found, [3, 1, 1], reference_error=0.015 * np.sqrt([18, 4, 2]) / 4)
    given = warnings_of(fp.estimate, SHEAR, "y^2", x0=[0, 0], rtol=0.1, mobility=[1, 3], seed=0)[0]
    assert not given.converged and "no gradient" in given.reason


@pytest.mark.filterwarnings("ignore:this is no gradient")
def test_a_drift_that_mostly_rotates():
    V = fp.Potential(lambda x: np.array([x[0] - 5 * x[1], x[1] + 5 * x[0]]), dim=2)
    assert_right(fp.estimate(V, "x^2", x0=[0, 0], rtol=0.05, seed=0), 1)


def test_the_tuned_step_in_a_stiff_valley_has_a_small_bias():
    """Without its stage for the bias, `tune` chooses a step whose bias is 9%."""
    V = potentials.stiff_valley(1e4)
    tuning = fp.tune(V, "x^2", x0=[1, 2, 3], seed=0)
    result = fp.time_average(V, "x^2", steps=100_000, seed=0, **tuning)
    assert abs(result.mean - 0.4281666) < 0.02 * 0.4281666 + 4 * result.stderr


def test_a_long_run_is_told_if_the_bias_could_not_be_measured(monkeypatch):
    monkeypatch.setattr(tuned_step, "_WORK", 0)
    tuning = fp.tune(SKEWED, x0=[0, 0], seed=0)
    for kept in (tuning, pickle.loads(pickle.dumps(tuning))):
        text = warnings_of(fp.sample, SKEWED, steps=1000, seed=0, **kept)[1]
        assert "bias of the tuned step is unknown" in text
    assert fp.sample(SKEWED, steps=5, seed=0, **tuning).rejected == 0
    assert fp.sample(SKEWED, steps=1000, seed=0, **{**tuning, "h": tuning["h"] / 2}).rejected == 0


@unwarned
@pytest.mark.parametrize("seconds", [0.01, 0.1, 1.0])
def test_an_estimate_that_runs_out_of_time_leaves_no_array_in_a_cycle(ticks, seconds):
    """A window has 32 × 33 × 100 doubles. A few small arrays may be left by the compiler."""
    V = from_energy(lambda x: x @ x / 2, dim=100)

    def run():
        options = {"tol": 1e-12, "control": False, "seed": 0, "max_seconds": seconds}
        assert not fp.estimate(V, x0=np.zeros(100), **options).converged

    assert bytes_in_cycles(run) < 20_000
