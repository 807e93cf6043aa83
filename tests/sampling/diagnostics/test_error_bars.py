import re

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from fastpost.results.base import with_error
from fastpost.sampling.diagnostics.mixing import _transient
from tests.common import DEEP_WELL, OU, first, square, unwarned


@pytest.mark.parametrize("trajectories", [1, 10])
def test_coverage(trajectories):
    """Over 400 seeds the share has a standard error of 1.1%, so 92 to 98% is nearly three."""
    run = {
        "x0": 0,
        "h": 0.1,
        "T": 1000,
        "burn_in": 5,
        "method": "euler",
        "trajectories": trajectories,
    }
    intervals = [fp.time_average(OU, square, seed=seed, **run).interval() for seed in range(400)]
    assert 0.92 <= np.mean([low < 1 / 0.95 < high for low, high in intervals]) <= 0.98


def test_each_observable_has_its_own_ess():
    V, rates = potentials.harmonic([0.1, 5]), np.array([0.1, 5])
    run = fp.time_average(
        V, ["x", "y"], x0=[0, 0], h=0.1, steps=1e6, trajectories=8, seed=0, method="euler"
    )
    expected = 8e6 * 0.1 * rates / (2 - 0.1 * rates)  # That of an AR(1) process.
    assert np.all(abs(run.ess / expected - 1) < 4 * np.sqrt(2 / run._freedom))


def test_a_constant_and_a_large_offset():
    run = fp.time_average(OU, ["0.1", "x", "1e9 + x"], x0=0, h=0.1, T=1e4, seed=0, trajectories=3)
    assert (run.mean[0], run.stderr[0], run.rhat[0]) == (0.1, 0, 1)
    assert run.stderr[2] == pytest.approx(run.stderr[1], rel=1e-4)
    assert run.ess[2] == pytest.approx(run.ess[1], rel=1e-4)


def test_trajectories_that_have_not_mixed():
    with pytest.warns(fp.AccuracyWarning, match="not mixed"):
        run = fp.time_average(
            DEEP_WELL, first, x0=[-1, 1] * 2, trajectories=4, h=0.002, T=100, seed=0
        )
    assert run.rhat > 2 and run.stderr > 0.3


def test_a_short_run_names_the_time_that_would_do():
    with pytest.warns(fp.AccuracyWarning, match="too short") as warned:
        fp.time_average(OU, first, x0=0, h=0.01, T=20, seed=0)
    T = float(re.search(r"T=(\S+) or more", str(warned[-1].message))[1])
    assert fp.time_average(OU, first, x0=0, h=0.01, T=2 * T, seed=0).ess > 50


@pytest.mark.parametrize("trajectories", [1, 100])
def test_a_dominant_start_names_the_burn_in_that_would_do(trajectories):
    run = {"x0": 50, "h": 0.05, "T": 2000, "seed": 0, "trajectories": trajectories}
    with pytest.warns(fp.AccuracyWarning, match="start dominates") as warned:
        fp.time_average(OU, square, **run)
    burn_in = float(re.search(r"burn_in=(\S+) or more", str(warned[0].message))[1])
    result = fp.time_average(OU, square, burn_in=burn_in, **run)
    assert abs(result.mean - 1) < 4 * result.stderr and burn_in < 100


@unwarned
def test_one_draw_has_no_error_bar():
    assert np.isnan(fp.ensemble_average(OU, square, x0=0, h=0.1, T=1, trajectories=1).stderr)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (1.23456, 0.012, "1.235 ± 0.012"),
        (4.0123e-18, 2.5e-20, "4.012e-18 ± 2.5e-20"),
        (0.1, 0, "0.1 ± 0"),
    ],
)
def test_printing(mean, error, text):
    assert with_error(mean, error) == text


def test_a_dominant_start_among_thousands_of_trajectories():
    with pytest.warns(fp.AccuracyWarning, match="start dominates"):
        fp.time_average(OU, square, x0=3, h=0.05, T=200, trajectories=4096, seed=0)


def test_one_early_event_is_no_trace_of_the_start():
    series = np.zeros((1, 64, 2))
    series[0, 9, 0] = series[0, 0, 1] = 1
    assert _transient(series[..., :1], 1.0) is None and _transient(series, 1.0)[1] == 1


def test_an_event_that_never_happened():
    with pytest.warns(fp.AccuracyWarning, match="never changed"):
        fp.time_average(OU, "x > 6", x0=0, h=0.1, T=1e3, seed=0)
    result = fp.estimate(OU, "x > 6", x0=[-1, 1], tol=1e-4, seed=0)
    assert result.converged and 1e-9 < result.error <= 1e-4  # Its chance is 1e-9.
