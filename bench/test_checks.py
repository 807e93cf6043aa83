"""What the checks for wrong numbers cost, in a run of ten seconds and in a repeated call."""

import json
import os
import re
import time
import warnings

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost.sampling.diagnostics import start
from fastpost.sampling.diagnostics.examination import Examination
from fastpost.sampling.engine import counts
from fastpost.sampling.runs import execute, histograms, outcome, sampling
from fastpost.studies import sweep_checks
from fastpost.support import clock
from tests import posteriors

from . import test_estimate
from .workloads import best_times, in_new_process

SECONDS = 10.0
OF_MIXING = "too short|have not mixed|start dominates"
# All that happens before a run's first step, and all checks of its path, its pilot and its draws.
CHECKS = [
    (execute, "check_start"), (sweep_checks, "check_start"), (outcome, "path_warnings"),
    (sampling, "sample_warnings"), (histograms, "histogram_warnings"),
    (Examination, "of_dynamics"), (Examination, "of_average"), (Examination, "of_sample"),
]  # fmt: skip


def problem(name, kind=fp.time_average, **run):
    p = PROBLEMS[name]
    observable = [p.observable] if kind in (fp.time_average, fp.sweep) else []
    return lambda steps: kind(p.potential, *observable, x0=p.x0, steps=steps, seed=0, **run)


def posterior(name, h):
    m = posteriors.load(name)
    V = fp.Potential.from_energy(m.energy, dim=len(m.x0), params=m.params, bounds=m.bounds)
    return lambda steps: fp.time_average(V, m.observable, x0=m.mean, h=h, steps=steps, seed=0)


def student(rows):
    def energy(x, X, y):
        return len(y) * np.log(x[5]) + 2 * np.log1p(((y - X @ x[:5]) / x[5]) ** 2 / 3).sum()

    rng = np.random.default_rng(0)
    params = {"X": rng.normal(size=(rows, 5)), "y": rng.standard_t(3, rows)}
    V = fp.Potential.from_energy(energy, dim=6, params=params, bounds={5: (0, None)})
    run = {"x0": [0] * 5 + [1], "h": 0.1 / rows, "trajectories": 16, "seed": 0}
    return lambda steps: fp.time_average(V, "x1", steps=steps, **run)


def grid():
    p, over = PROBLEMS["stiff-valley"], {"h": [0.02, 0.01, 0.005], "K": np.linspace(50, 100, 20)}
    run = {"x0": p.x0, "method": "post-implicit", "seed": 0}
    return lambda steps: fp.sweep(p.potential, p.observable, over, steps=steps, **run)


CASES = {
    "`curved-well`": lambda: problem("curved-well", h=0.01),
    "`stiff-valley`, `post-thermal`": lambda: problem(
        "stiff-valley", h=0.02, method="post-thermal"
    ),
    "`lennard-jones`": lambda: problem("lennard-jones", h=2e-4, kT=0.1, trajectories=32),
    "`curved-well`, a sample": lambda: problem("curved-well", fp.sample, h=0.01, every=1000),
    "`curved-well`, a histogram": lambda: problem("curved-well", fp.histogram, h=0.01),
    "`stiff-valley`, a sweep of 60 points": grid,
    "The posterior `mixture`": lambda: posterior("mixture", 1e-4),
    "The posterior `diamonds`": lambda: posterior("diamonds", 1e-7),
    "A regression of 100,000 rows": lambda: student(100_000),
    "A regression of a million rows": lambda: student(1_000_000),
}


def timed_checks(case, steps):
    """In a new process: the seconds of the checks and of the run, and the same for a repeat."""
    spent = []

    def timing(check, sign=1):
        def timed(*arguments, **keywords):
            began = time.perf_counter()
            found = check(*arguments, **keywords)
            spent.append(sign * (time.perf_counter() - began))
            return found

        return timed

    for module, name in CHECKS:
        setattr(module, name, timing(getattr(module, name)))
    # That loads the gradient and calls it once at x0, which any run must do.
    start._try_at_x0 = timing(start._try_at_x0, -1)  # noqa: SLF001
    run, figures = CASES[case](), []
    for count in (steps, 10, 10):
        spent.clear()
        began = time.perf_counter()
        run(count)
        figures.append((sum(spent), time.perf_counter() - began))
    print(json.dumps([figures[0], figures[2]]))


def steps_for_ten_seconds(run):
    run(steps := 16)
    while True:
        began = clock.now()
        run(steps)
        if (seconds := clock.now() - began) > 2:
            return int(steps * SECONDS / seconds)
        steps *= 4


@pytest.mark.parametrize("case", CASES)
def test_checks(record, case):
    def measure():
        steps = steps_for_ten_seconds(CASES[case]())  # It also fills the cache.
        for _ in range(3):
            script = f"from bench.test_checks import *; timed_checks({case!r}, {steps})"
            first, again = json.loads(in_new_process(script, {**os.environ, "PYTHONPATH": "."})[0])
            if abs(first[1] / SECONDS - 1) < 0.1:
                break
            steps = int(steps * SECONDS / first[1])
        return {"case": case, "checks": first[0], "run": first[1], "again": again[0]}

    record(measure)


def test_cells_of_a_histogram(record, monkeypatch):
    """They are added up in the kernel. The other side keeps them for one block in 64."""
    run = problem("curved-well", fp.histogram, h=0.01, trajectories=1024, range=(-3, 3), threads=1)

    def watching(count):
        monkeypatch.setattr(counts, "_WATCHED", count)
        run(200_000)

    slow, fast = best_times(lambda: watching(1024), lambda: watching(1), rounds=12)
    record(lambda: {"ratio": slow / fast})


@pytest.mark.parametrize("name", [*PROBLEMS, *posteriors.MODELS])
def test_no_false_alarm(name):
    """An estimate of a sound problem may run out of time, and has no other warning."""
    if name in PROBLEMS:
        V, observable, x0 = (getattr(PROBLEMS[name], k) for k in ("potential", "observable", "x0"))
    else:
        m = posteriors.load(name)
        V = fp.Potential.from_energy(m.energy, dim=len(m.x0), params=m.params, bounds=m.bounds)
        observable, x0 = m.observable, m.x0
    for seed in range(3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fp.estimate(V, observable, x0=x0, rtol=0.002, max_seconds=4, seed=seed)
        assert all("max_seconds=4" in str(w.message) for w in caught), caught[0].message


def warned(call, *arguments, **keywords):
    """The result or None, and the texts of its warnings but those of a run that is too short."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(*arguments, **keywords)
        except fp.TrajectoryError:
            result = None
    texts = (str(warning.message) for warning in caught)
    return result, [text for text in texts if not re.search(OF_MIXING, text)]


def test_false_alarms_of_the_coverage_problems(record):
    """A run is right if it is within three standard errors and 0.02 sd, the bias of its step."""

    def runs(V, observable, x0, exact, options, seed):
        estimate, texts = warned(fp.estimate, V, observable, x0=x0, seed=seed, **options)
        yield "`estimate`", abs(estimate.mean - exact) < 2 * estimate.error, texts
        tuning, doubts = warned(fp.tune, V, observable, x0=x0, seed=seed)
        plain = {**estimate.tuning, "control": None}
        for kind, steps, keywords, before in [
            ("`time_average` at the estimate's step, without control variates", 1, plain, []),
            ("The same, 30 times as long", 30, plain, []),
            ("`tune`, and `time_average` with its choices", 3, tuning, doubts),
        ]:
            run = {"steps": steps * estimate.steps, "seed": seed, **keywords}
            found, texts = warned(fp.time_average, V.with_params(), observable, **run)
            margin = found and 3 * found.stderr + 0.02 * estimate.sd
            yield kind, bool(found and abs(found.mean - exact) < margin), before + texts

    def measure():
        counts = {}
        for case in test_estimate.CASES:
            V, *rest = test_estimate.CASES[case]()
            for seed in range(10):  # A copy of V has forgotten what the checks found.
                for kind, right, texts in runs(V.with_params(), *rest, seed):
                    row = counts.setdefault(kind, {"runs": 0, "right": 0, "warned": 0})
                    row["runs"] += 1
                    row["right"] += int(right)
                    row["warned"] += int(right and bool(texts))
                    if texts:
                        print(case, seed, kind, right, texts)
        return counts

    found = record(measure).values()
    assert 50 * sum(row["warned"] for row in found) <= sum(row["right"] for row in found)
