"""Checkpoints of estimates, and of runs whose script has tuned otherwise this time."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy import special, stats

import fastpost as fp
from fastpost.estimator.search.loop import Search
from fastpost.sampling.engine import progress
from fastpost.sampling.engine.sinks import PathSink
from tests.barriers import TILTED
from tests.common import (
    OU,
    SKEWED,
    SKEWED_MEAN,
    assert_right,
    coordinates,
    square,
    unwarned,
    warnings_of,
)

DATA = Path(__file__).parents[1] / "data"
VALLEY = PROBLEMS["stiff-valley"]
FAR = fp.Potential.from_energy("exp(x - 30) - 4*(x - 30)")
CALLS = {
    "control": lambda **run: fp.estimate(SKEWED, x0=[0, 0], **{"sd_tol": 1e-3} | run),
    "implicit": lambda **run: fp.estimate(
        VALLEY.potential, VALLEY.observable, x0=VALLEY.x0, rtol=0.01, **run
    ),
    "tempered": lambda **run: fp.estimate(TILTED, "x > 0", x0=-1, rtol=0.02, **run),
    "combine": lambda **run: fp.estimate(SKEWED, combine=np.prod, tol=0.003, **run),
    "quantiles": lambda **run: fp.quantiles(OU, "floor(3*x)", [0.3, 0.48], sd_tol=0.01, **run),
    "response": lambda **run: fp.response(OU, square, "k", rtol=0.02, **run),
    "log Z": lambda **run: fp.log_partition(SKEWED, tol=0.002, **run),
    "log Z, moved": lambda **run: fp.log_partition(OU, FAR, tol=0.003, **run),
    "log Z, on rungs": lambda **run: fp.log_partition(TILTED, x0=[-1, 1], tol=0.02, **run),
    "free energy": lambda **run: fp.free_energy(TILTED, "x", x0=-1, **{"tol": 0.2} | run),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "estimate.npz"


def numbers(result):
    return np.stack([getattr(result, "mean", getattr(result, "values", None)), result.error])


def interrupted(monkeypatch, call, observed_steps, **run):
    """Ctrl-C arrives within a round, once the finest run of three has so many observed steps."""

    def show(self, runs, last=False):
        finest = runs[min(2, len(runs) - 1)]
        is_measuring = not isinstance(finest.plan.sink, PathSink)
        if is_measuring and finest.state.step > finest.plan.first_observed + observed_steps:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(fp.Interrupted, match="resumes") as caught:
        patch.setattr(progress.Bar, "show", show)
        call(**run)
    return caught.value.partial


@pytest.mark.parametrize("case", CALLS)
def test_an_interrupted_call_ends_where_an_unbroken_one_does(case, path, monkeypatch):
    call = CALLS[case]
    call(seed=1)  # A hand-written function first runs in Python, which rounds otherwise.
    whole = call(seed=1)
    assert not interrupted(monkeypatch, call, whole.steps // 2, seed=1, checkpoint=path).converged
    monkeypatch.setattr(Search, "_tuned", None)  # It tunes no more.
    for _ in range(2):
        resumed = call(checkpoint=path)
        assert resumed.converged and (resumed.steps, resumed.seed) == (whole.steps, 1)
        np.testing.assert_allclose(numbers(resumed), numbers(whole), rtol=1e-7)
        assert resumed.tuning == whole.tuning
        assert "Resumed" in resumed.explain() and "equilibrium" in resumed.explain()


def test_a_call_that_ran_out_of_time_while_tuning_keeps_its_seed(path, ticks):
    first, _ = warnings_of(CALLS["control"], checkpoint=path, max_seconds=20 * ticks.seconds)
    assert first.tuning is None
    resumed = CALLS["control"](checkpoint=path, max_seconds=np.inf)
    whole = CALLS["control"](seed=first.seed, max_seconds=np.inf)
    np.testing.assert_allclose(numbers(resumed), numbers(whole), rtol=1e-7)


def test_a_tighter_tolerance_goes_on_and_a_looser_one_is_met_at_once(path):
    loose = CALLS["control"](sd_tol=0.05, seed=0, checkpoint=path)
    tight = CALLS["control"](sd_tol=0.005, checkpoint=path)
    assert tight.converged and tight.steps > loose.steps and (tight.error <= 0.005 * tight.sd).all()
    assert (abs(tight.mean - SKEWED_MEAN) < tight.error + 2 * tight.stderr).all()
    np.testing.assert_allclose(CALLS["control"](sd_tol=0.05, checkpoint=path).mean, tight.mean)


def test_a_far_tighter_tolerance_gets_new_control_variates(path):
    assert CALLS["control"](sd_tol=0.2, seed=0, checkpoint=path).tuning["control"] is None
    tight = CALLS["control"](sd_tol=1e-4, checkpoint=path)
    assert tight.converged and tight.tuning["control"]
    assert (abs(tight.mean - SKEWED_MEAN) < tight.error + 2 * tight.stderr).all()


def test_a_doubt_outlives_the_call(path):
    V, run = fp.Potential.from_energy("5*x^2 - x^3"), {"x0": 0, "tol": 0.02, "seed": 0}
    for _ in range(2):
        result, text = warnings_of(fp.estimate, V, "x", checkpoint=path, **run)
        assert not result.converged and "the well alone" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"V": OU.with_params(k=2)}, "another potential: its parameter k"),
        (
            {"V": fp.Potential(lambda x: 2 * x, dim=1, params=OU.params)},
            "its values differ|umbrella",
        ),
        ({"observable": "x^4"}, "another observable"),
        ({"observable": ["x", "x^2"]}, "its shape"),
        ({"kT": 2}, "its kT"),
        ({"seed": 1}, "its seed"),
        ({"x0": 2}, "its x0"),
        ({"method": "euler"}, "its method"),
        ({"control": False}, "its control"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_file_of_another_call_is_refused(changes, message, path):
    call = {"V": OU, "observable": square, "x0": 1, "tol": 0.1, "seed": 0, "checkpoint": path}
    fp.estimate(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        fp.estimate(**call | changes)
    assert path.read_bytes() == before


@unwarned
def test_runs_and_estimates_refuse_each_others_files(path, tmp_path):
    run = {"x0": 1, "seed": 0, "checkpoint": path}
    fp.estimate(OU, square, tol=0.1, **run)
    with pytest.raises(ValueError, match="not from a run"):
        fp.time_average(OU, square, h=0.1, steps=10, **run)
    with pytest.raises(ValueError, match="its kind of run is estimate"):
        fp.free_energy(OU, "x", **run)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(ValueError, match="damaged"):
        fp.estimate(OU, square, tol=0.1, **run)
    run["checkpoint"] = tmp_path / "run.npz"
    fp.time_average(OU, square, h=0.1, steps=10, **run)
    with pytest.raises(ValueError, match="is from a run"):
        fp.estimate(OU, square, tol=0.1, **run)


@unwarned
@pytest.mark.parametrize("umbrella", [None, "x"])
def test_a_run_goes_on_with_the_tuning_in_its_file(umbrella, path):
    V, phi = (TILTED, "x > 0") if umbrella else (SKEWED, coordinates)
    first, second = (fp.tune(V, phi, x0=np.ones(V.dim), umbrella=umbrella, seed=s) for s in (0, 1))
    assert first["control"] and first["h"] != second["h"]
    fp.time_average(V, phi, steps=500, seed=2, checkpoint=path, **first)
    run = {"T": 900 * first["h"], "seed": 2}
    resumed, text = warnings_of(fp.time_average, V, phi, checkpoint=path, **run, **second)
    whole = fp.time_average(V, phi, **run, **first)
    assert "another tuning" in text and resumed.steps == 900
    np.testing.assert_array_equal(resumed.final, whole.final)
    np.testing.assert_allclose(resumed.mean, whole.mean, rtol=1e-10)
    assert (
        "another tuning"
        not in warnings_of(fp.time_average, V, phi, checkpoint=path, **run, **first)[1]
    )


def test_an_estimate_goes_on_with_the_tuning_in_its_file(path):
    first, second = (fp.tune(SKEWED, coordinates, x0=[0, 0], seed=seed) for seed in (0, 1))
    run = {"sd_tol": 0.05, "seed": 2, "checkpoint": path}
    whole = fp.estimate(SKEWED, **run, **first)
    resumed, text = warnings_of(fp.estimate, SKEWED, **run, **second)
    assert "another tuning" in text and resumed.tuning == whole.tuning
    np.testing.assert_allclose(numbers(resumed), numbers(whole), rtol=1e-7)


@unwarned
def test_what_the_tuner_was_given_must_match_the_file(path):
    run = {"steps": 10, "seed": 0, "checkpoint": path}
    fp.sample(SKEWED, **run, **fp.tune(SKEWED, x0=[0, 0], seed=0))
    with pytest.raises(ValueError, match="its method is leimkuhler-matthews, not euler"):
        fp.sample(SKEWED, **run, **fp.tune(SKEWED, x0=[0, 0], seed=1, method="euler"))


# The files of format 3 were written by these calls, with a tolerance and steps as in the comments.
def stored_estimate(**run):  # rtol=0.2
    return fp.estimate(TILTED, "x > 0", x0=-1, trajectories=4, seed=0, **run)


def stored_run(**run):  # steps=64
    tuning = fp.tune(TILTED, "x > 0", x0=-1, umbrella="x", trajectories=2, seed=run.pop("tuned"))
    return fp.time_average(TILTED, "x > 0", seed=0, **run, **tuning)


def stored_searches(name, **run):
    V = fp.Potential.from_energy("exp(x) - a*x + (y - x)^2", params={"a": 4.0})
    calls = {
        "evidence": lambda: fp.log_partition(V, **run),
        "quantiles": lambda: fp.quantiles(V, "x", 0.9, **run),
        "response": lambda: fp.response(V, "x", "a", **run),
    }
    return calls[name]()


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("evidence", np.log(6 * np.sqrt(np.pi))),
        ("quantiles", np.log(stats.gamma.ppf(0.9, 4))),
        ("response", special.polygamma(1, 4)),
    ],
)
def test_files_of_what_a_quantity_has_chosen(path, name, exact):
    shutil.copy(DATA / f"checkpoint-v3-{name}.npz", path)
    result = stored_searches(name, tol=0.02, trajectories=8, checkpoint=path)
    assert_right(result, exact)
    assert "Resumed" in result.explain()


@unwarned
def test_files_of_format_version_3(path):
    shutil.copy(DATA / "checkpoint-v3-estimate.npz", path)
    result = stored_estimate(rtol=0.2, checkpoint=path)
    assert result.converged and (result.steps, result.mean) == (104824, pytest.approx(0.2709346657))
    shutil.copy(DATA / "checkpoint-v3-tuned.npz", path)
    assert stored_run(steps=100, tuned=1, checkpoint=path).mean == pytest.approx(0.5828274274)
