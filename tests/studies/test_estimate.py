"""A few of the cases of bench/test_estimate.py, which measures coverage over 20 seeds."""

import numpy as np
import pytest

import fastpost as fp
from fastpost.engine.executors import advance_to_end
from fastpost.engine.run import Run
from fastpost.engine.sinks import PathSink
from fastpost.potentials import PROBLEMS
from fastpost.runs.keywords import check_keywords
from tests.common import DEEP_WELL, FLAT, OU, QUARTIC, first, square

VALLEY, WELL = PROBLEMS["stiff-valley"], PROBLEMS["curved-well"]
FUNNEL = fp.Potential.from_energy("x^2/2 + 1e6*exp(x)*y^2/2")


@pytest.mark.parametrize(
    ("V", "observable", "options", "exact", "method"),
    [
        (WELL.potential, WELL.observable, {"x0": WELL.x0}, 0.3802627438, "leimkuhler-matthews"),
        (VALLEY.potential, VALLEY.observable, {"x0": VALLEY.x0}, 0.0049903105, "post-thermal"),
        (FUNNEL, "x", {"x0": [0, 0]}, -0.5, "post-thermal"),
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
    assert result.converged and result.method == method
    assert np.all(result.error <= 0.01 * abs(result.mean))
    # `error` holds two standard errors, so this is four.
    assert np.all(abs(result.mean - exact) < result.error + 2 * result.stderr)


@pytest.mark.parametrize(
    ("V", "observable", "options", "reason"),
    [
        (DEEP_WELL.with_params(k=-80, cubic=80), first, {"x0": 1}, "not mixed"),
        (FLAT, square, {"x0": 0}, "not mixed"),
        (OU, square, {"x0": 0, "tol": 1e-9, "max_seconds": 2}, "out of time"),
        (
            FUNNEL,
            "x",
            {"x0": [0, 0], "method": "post-implicit", "max_seconds": 8},
            "resolve the stiff",
        ),
    ],
    ids=["wells", "flat", "time", "frozen"],
)
def test_it_says_why_it_has_not_converged(V, observable, options, reason):
    with pytest.warns(fp.AccuracyWarning, match=reason):
        result = fp.estimate(V, observable, seed=0, **{"tol": 0.02} | options)
    assert not result.converged and reason in str(result)


@pytest.mark.parametrize(
    "bad", [{}, {"tol": 0}, {"rtol": -1}, {"tol": 1, "kT": 0}, {"tol": 1, "max_seconds": 0}]
)
def test_bad_input(bad):
    with pytest.raises(ValueError, match="give"):
        fp.estimate(OU, square, x0=0, **bad)


@pytest.mark.parametrize("share", [2, 4])
def test_coarse_runs_follow_the_fine_brownian_path(share):
    settings = check_keywords(
        FLAT, 0, share, 3, {"steps": 50, "sigma": 1, "seed": 1, "method": "euler"}
    )
    run = Run([settings], PathSink(1, 50, 1, raw=True))
    run.plan.substeps = share
    advance_to_end([run])
    fine = fp.standard_noise(1, 3, 50 * share, 1).cumsum(axis=1)
    np.testing.assert_allclose(
        run.final_state().tally.x[:, 1:], fine[:, share - 1 :: share], atol=1e-12
    )
