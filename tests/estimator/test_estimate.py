"""A few of the cases of bench/test_estimate.py, which measures coverage over 20 seeds."""

import pickle
import re
from concurrent.futures import Future

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy import special

import fastpost as fp
from fastpost.compiler.tracing.python import PythonFunction
from fastpost.sampling.engine.executors import advance_to_end
from fastpost.sampling.engine.run import Run
from fastpost.sampling.engine.sinks import PathSink
from fastpost.sampling.runs.keywords import check_keywords
from tests.common import (
    FLAT,
    OU,
    QUARTIC,
    SKEWED,
    SKEWED_MEAN,
    SKEWED_SD,
    assert_within,
    coordinates,
    first,
    square,
    warnings_of,
)

VALLEY, WELL = PROBLEMS["stiff-valley"], PROBLEMS["curved-well"]
FUNNEL = fp.Potential.from_energy("x^2/2 + 1e6*exp(x)*y^2/2")


@pytest.mark.parametrize(
    ("V", "observable", "options", "exact", "method"),
    [
        (WELL.potential, WELL.observable, {"x0": WELL.x0}, 0.3802627438, "leimkuhler-matthews"),
        (VALLEY.potential, VALLEY.observable, {"x0": VALLEY.x0}, 0.0049903105, None),
        (FUNNEL, "x", {"x0": [0, 0]}, -0.5, None),
        (OU.with_params(k=1e-3), square, {"x0": 0, "kT": 4e-21}, 4e-18, "leimkuhler-matthews"),
        (QUARTIC, [square, "x^4"], {"x0": 30, "method": "euler"}, [0.6759782, 1], "euler"),
        (
            fp.Potential.from_energy("x^2/2 + abs(y)"),
            "y^2",
            {"x0": [1, 1]},
            2,
            "leimkuhler-matthews",
        ),
        (fp.Potential.from_energy("abs(x)"), "x^2", {"x0": 0}, 2, "leimkuhler-matthews"),
    ],
    ids=["curved-well", "stiff-valley", "funnel", "metres", "euler", "kink", "laplace"],
)
def test_it_meets_the_tolerance(V, observable, options, exact, method):
    result = fp.estimate(V, observable, rtol=0.01, seed=0, **options)
    assert result.converged and method in (None, result.method)
    assert np.all(result.error <= 0.01 * abs(result.mean))
    # `error` holds two standard errors, so this is four.
    assert np.all(abs(result.mean - exact) < result.error + 2 * result.stderr)


def test_a_stiff_valley_mostly_gets_an_implicit_method():
    """With about one seed in six, inertia looks the faster."""
    run = {"x0": VALLEY.x0, "rtol": 0.01}
    found = [fp.estimate(VALLEY.potential, VALLEY.observable, seed=s, **run) for s in range(5)]
    assert [result.method for result in found].count("post-thermal") >= 3


@pytest.mark.parametrize(
    ("V", "observable", "options", "reason"),
    [
        (FLAT, square, {"x0": 0}, "not mixed"),
        (OU, "abs(x)", {"x0": 0, "tol": 1e-9, "max_seconds": 2}, "out of time"),
        (
            FUNNEL,
            "x",
            {"x0": [0, 0], "method": "post-implicit", "mobility": 1, "max_seconds": 3},
            "resolve the stiff",
        ),
    ],
    ids=["flat", "time", "frozen"],
)
def test_it_says_why_it_has_not_converged(V, observable, options, reason, ticks):
    with pytest.warns(fp.AccuracyWarning, match=reason):
        result = fp.estimate(V, observable, seed=0, **{"tol": 0.02} | options)
    assert not result.converged and reason in str(result)


@pytest.mark.parametrize(
    "bad",
    [
        {}, {"tol": 0}, {"rtol": -1}, {"sd_tol": 0}, {"tol": [0.1, 0.1]}, {"tol": [0]},
        {"tol": 1, "kT": 0}, {"tol": 1, "max_seconds": 0}, {"tol": 1, "trajectories": 2},
    ],
)  # fmt: skip
def test_bad_input(bad):
    with pytest.raises(ValueError, match="give"):
        fp.estimate(OU, square, x0=0, **bad)


@pytest.mark.parametrize(("noise", "count"), [("double", 3), ("single", 3), ("single", 1)])
@pytest.mark.parametrize("share", [2, 4])
def test_coarse_runs_follow_the_fine_brownian_path(share, noise, count):
    options = {"steps": 50, "sigma": 1, "seed": 1, "method": "euler", "noise": noise}
    settings = check_keywords(FLAT, 0, share, count, options)
    run = Run([settings], PathSink(1, 50, 1, raw=True))
    run.plan.substeps = share
    advance_to_end([run])
    fine = fp.standard_noise(1, count, 50 * share, 1, noise=noise).cumsum(axis=1)
    np.testing.assert_allclose(
        run.final_state().tally.x[:, 1:], fine[:, share - 1 :: share], atol=1e-12
    )


@pytest.mark.parametrize(
    ("formula", "observable", "x0", "reason"),
    [
        ("x^2/2 + 2*(x > 0)", "x > 0", 0, "the energy jumps by 2"),
        ("30*(1 - exp(-x))^2", "x", 0, "the well alone"),
        ("30*(1 - exp(-(x + 2*y)/2))^2 + 10*(2*x - y)^2", "x", [0, 0], "direction [0.5, 1. ]"),
        ("5*x^2 - x^3", "x", 0, "the well alone"),
        ("5*x^2 - exp(3*x - 4)", "x", 0, "the well alone"),
    ],
    ids=["jump", "morse", "slanted", "cubic", "cliff"],
)
def test_no_estimate_converges_under_a_warning(formula, observable, x0, reason):
    V = fp.Potential.from_energy(formula)
    result, text = warnings_of(fp.estimate, V, observable, x0=x0, tol=0.02, seed=0)
    assert not result.converged and reason in result.reason and reason in text


def test_an_escape_is_found_from_the_gradient_alone():
    V = fp.Potential(lambda x: 60 * (1 - np.exp(-x[0])) * np.exp(-x[0]), dim=1)
    assert "the well alone" in warnings_of(fp.estimate, V, first, x0=0, tol=0.02, seed=0)[0].reason


@pytest.mark.parametrize("formula", ["3*log(1 + x^2/5)", "500*(1 - exp(-x))^2"])
def test_a_heavy_tail_or_a_barrier_out_of_reach_is_no_escape(formula):
    assert fp.estimate(fp.Potential.from_energy(formula), "x", x0=0, tol=0.1, seed=0).converged


def test_an_angle_with_and_without_its_period(ticks):
    run = {"x0": 0, "tol": 0.005, "seed": 0}
    V = fp.Potential.from_energy("-2*cos(x)", periodic=(-np.pi, np.pi))
    assert_within(fp.estimate(V, "cos(x)", **run), 0.697775, reference_error=0.001)
    V = fp.Potential.from_energy("-2*cos(x)")
    result, _ = warnings_of(fp.estimate, V, "cos(x)", max_seconds=3, **run)
    assert not result.converged and "periodic=" in result.reason


def test_a_model_with_data_written_as_a_loop_is_not_run_in_python(monkeypatch):
    def gradient(x, y, out):
        for value in y:
            out[0] += x[0] - value

    y, calls, call = np.random.default_rng(0).normal(3, 1, 700), [], PythonFunction.call
    monkeypatch.setattr(PythonFunction, "call", lambda *a: calls.append(0) or call(*a))
    for rows in (700, 70):
        V = fp.Potential(gradient, dim=1, params={"y": y[:rows]})
        assert_within(fp.estimate(V, "x", x0=0, tol=0.005, seed=0), y[:rows].mean())
    assert len(calls) < 100


def test_the_time_limit_holds_in_every_phase(ticks):
    run, phases = {"x0": [1, 1], "tol": 1e-9, "seed": 0}, set()
    ticks.seconds = 1000  # Only the pieces count, so each limit falls in another phase.
    limit = 0
    while "measuring" not in phases:
        limit = 1 + limit * 5 // 4
        began = ticks.count
        with pytest.warns(fp.AccuracyWarning, match="out of time"):
            result = fp.estimate(SKEWED, "x", max_seconds=limit * ticks.seconds, **run)
        assert not result.converged and limit <= ticks.count - began < limit + 30
        phases.add(re.findall(r"(?m)^(\w.*) \(", result.explain())[-1])
    assert len(phases) >= 4


def test_the_time_limit_holds_on_an_executor_that_never_answers():
    class Stuck:
        def submit(self, *arguments):
            return Future()

    with pytest.warns(fp.AccuracyWarning, match="out of time"):
        assert not fp.estimate(OU, square, x0=0, tol=0.1, max_seconds=1, executor=Stuck()).converged


def test_an_escape_from_within_bounds_and_none_towards_them(ticks):
    run = {"x0": 1, "tol": 0.02, "seed": 1}
    V = fp.Potential.from_energy("50*(1 - exp(1 - x))^2", bounds=(0, None))
    assert "the well alone" in warnings_of(fp.estimate, V, "x", max_seconds=5, **run)[0].reason
    V = fp.Potential.from_energy("50*(1 - exp(1 - x))^2", bounds=(0, 3))
    assert fp.estimate(V, "x", **run).converged


def test_an_average_that_is_infinite(ticks):
    V = fp.Potential.from_energy("1.5*log(1 + x^2/2)")
    result, _ = warnings_of(fp.estimate, V, "x^2", x0=0, rtol=0.3, seed=0, max_seconds=3)
    assert not result.converged and "does not exist" in result.reason


def test_a_small_jump_counts_at_a_small_tolerance():
    V, run = fp.Potential.from_energy("x^2/2 + 0.015*(x > 0)"), {"x0": 0, "seed": 0}
    assert fp.estimate(V, "x > 0", tol=0.03, **run).converged
    assert "jumps by 0.015" in warnings_of(fp.estimate, V, "x > 0", tol=0.002, **run)[0].reason


def test_the_coordinates_each_to_its_own_tolerance():
    result = fp.estimate(SKEWED, x0=[0, 0], tol=[1e-4, 0], sd_tol=[0, 0.05], seed=0)
    assert result.converged and result.error[0] <= 1e-4 and result.error[1] <= 0.05 * result.sd[1]
    assert np.all(abs(result.mean - SKEWED_MEAN) < result.error + 2 * result.stderr)
    np.testing.assert_allclose(result.sd, SKEWED_SD, rtol=0.05)
    assert (result.tuning["method"], result.tuning["h"]) == (result.method, result.h)
    assert pickle.loads(pickle.dumps(result)).tuning == result.tuning


def test_its_method_step_and_burn_in_suit_a_run_without_its_mobility():
    result = fp.estimate(SKEWED, x0=[0, 0], sd_tol=0.01, seed=0)
    run = {"method": result.method, "h": result.h, "burn_in": result.burn_in, "seed": 1}
    plain = fp.time_average(SKEWED, coordinates, x0=[0, 0], T=20 * result.burn_in, **run)
    assert_within(plain, SKEWED_MEAN)


def test_a_given_step_and_mobility_are_kept():
    run = {"x0": 1, "mobility": 1, "control": False, "method": "euler", "seed": 0}
    assert fp.estimate(OU, square, h=0.01, tol=0.03, **run).h == 0.01
    result, text = warnings_of(fp.estimate, OU, square, h=0.2, tol=0.01, **run)
    assert not result.converged and "bias of h=0.2" in text  # The mean is 1 / (1 − h/2).


def test_a_flat_direction_matters_only_to_an_observable_that_follows_it():
    V, run = fp.Potential.from_energy("(x - y)^2/2"), {"x0": [0, 9], "tol": 0.005, "seed": 0}
    result = fp.estimate(V, "(x - y)^2", **run)
    assert result.converged and abs(result.mean - 1) < 0.005
    assert "flat in the direction [1., 1.]" in warnings_of(fp.estimate, V, "x", **run)[0].reason


def test_a_given_step_that_freezes_a_mode():
    run = {"x0": 0, "tol": 0.05, "method": "implicit-euler", "h": 1e3, "mobility": 1, "seed": 0}
    assert "wrong variance" in warnings_of(fp.estimate, OU, square, **run)[0].reason


@pytest.mark.parametrize("slopes", [[1.0], [1.0, -1.0]])
def test_a_slope_without_end(slopes):
    V = fp.Potential.from_energy(lambda x, a: a @ x, dim=len(slopes), params={"a": slopes})
    result, _ = warnings_of(fp.estimate, V, x0=np.zeros(V.dim), rtol=0.01, seed=0)
    assert "does not confine" in result.reason


@pytest.mark.parametrize("A", [0, 0.05])
def test_an_angle_that_is_nearly_free(A):
    V = fp.Potential.from_energy("-A*cos(x)", params={"A": A}, periodic=(-np.pi, np.pi))
    result = fp.estimate(V, "cos(x)", x0=0.5, tol=0.005, control=False, seed=0)
    assert result.converged and abs(result.mean - special.i1(A) / special.i0(A)) < 0.01


@pytest.mark.parametrize("tolerance", ["sd_tol", "rtol"])
def test_an_event_that_is_never_seen_needs_an_absolute_tolerance(tolerance, ticks):
    run = {"x0": 0, "seed": 0, "max_seconds": 3, tolerance: 0.01}
    assert "never changed, so give tol" in warnings_of(fp.estimate, OU, "x > 80", **run)[0].reason


def test_it_turns_to_inertia_where_implicit_steps_must_be_short():
    """In Rosenbrock's valley x is normal, and y has the mean x²."""
    valley = PROBLEMS["rosenbrock"]
    result = fp.estimate(valley.potential, valley.observable, x0=valley.x0, tol=0.03, seed=0)
    assert result.converged and isinstance(result.method, fp.BAOAB)
    assert abs(result.mean - 1.5) < 0.06  # Four standard errors.


def test_a_fixed_step_gets_no_explicit_rival():
    """Explicit steps would be cheaper at their own h, and are unstable at this one."""
    run = {"x0": VALLEY.x0, "mobility": 1, "h": 1e-3, "rtol": 0.05, "seed": 0}
    result = fp.estimate(VALLEY.potential, "x^2", **run)
    assert result.converged and (result.method, result.h) == ("post-thermal", 1e-3)
    assert "explicit steps" not in result.explain()
