"""Dense problems beside an earlier commit, which BASE_COMMIT names. Its ratios go in no table.

    BASE_COMMIT=main python -m pytest bench/test_no_slower.py -s

Each version lives in a process of its own, on one thread, and the two take turns.
"""

import contextlib
import functools
import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fastpost as fp
from tests import posteriors

from .test_soonest import problem, timed
from .workloads import WORKLOADS

ROOT = Path(__file__).parent.parent
SEEDS, ROUNDS = 8, 5
named = functools.cache(problem)


@functools.cache
def dense_quartic(dim):
    A = np.random.default_rng(0).normal(size=(dim, dim)) / np.sqrt(dim)

    def energy(x, A):
        return np.sum((A @ x) ** 2) / 2 + np.sum(x**2 / 2 + x**4 / 4)

    return fp.Potential.from_energy(energy, dim=dim, params={"A": A}), "x1^2", np.zeros(dim)


def implicit_steps(dim, steps, seed):
    V, observable, x0 = dense_quartic(dim)
    run = {"method": "post-implicit", "h": 0.05, "trajectories": 64, "threads": 1}
    fp.time_average(V, observable, x0=x0, steps=steps, seed=seed, **run)


def estimate(make, which, sd_tol, seed):
    V, observable, x0 = make(which)
    assert fp.estimate(V, observable, x0=x0, sd_tol=sd_tol, seed=seed, threads=1).converged


CASES = {
    **{
        f"steps: {load}": functools.partial(load.run, steps=load.steps // 256 // 8)
        for load in WORKLOADS
    },
    "steps: 10 dense coordinates": functools.partial(implicit_steps, 10, 3000),
    "steps: 40 dense coordinates": functools.partial(implicit_steps, 40, 100),
    **{
        f"estimate: {name}": functools.partial(estimate, named, name, 0.005)
        for name in [*posteriors.MODELS, "curved-well", "spring"]
    },
    **{
        f"estimate: {dim} dense coordinates": functools.partial(estimate, dense_quartic, dim, 0.02)
        for dim in (100, 600)
    },
}


def seconds(case, seed):
    """The case's time, and the directory that this process takes fastpost from."""
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    _, taken = timed(functools.partial(CASES[case], seed=seed))
    return taken, Path(fp.__file__).parent.parent


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """The directory in which that commit is installed."""
    if not (commit := os.environ.get("BASE_COMMIT")):
        pytest.skip("set BASE_COMMIT to the commit to compare with")
    source, target = (tmp_path_factory.mktemp(name) for name in ("source", "installed"))
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"]
    subprocess.run([*install, target, source], check=True)
    return target


def process_with(directory):
    first = f"import sys; sys.path.insert(0, {str(directory)!r})"
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (first, {}))


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("case", CASES)
def test_beside_an_earlier_commit(record, earlier, case):
    """Each seed counts its best time, so the first round's compilation is left out."""

    def measure():
        times = np.empty((ROUNDS, SEEDS, 2))
        with contextlib.ExitStack() as stack:
            directories = earlier, ROOT
            processes = [stack.enter_context(process_with(d)) for d in directories]
            for turn, seed, k in np.ndindex(times.shape):
                times[turn, seed, k], used = processes[k].submit(seconds, case, seed).result()
                assert used == directories[k]
        before, now = times.min(axis=0).mean(axis=0)
        print(f"\n{case}: {before:.3g} s before, {now:.3g} s now, {now / before:.2f}×")
        return {"before": before, "now": now}

    record(measure)
