"""SDEs: a step beside C, an average beside Diffrax, coverage, and a first passage."""

import functools

import numpy as np
import pytest
from fastpost.potentials import SDE_PROBLEMS, Problem

import fastpost as fp
from tests import torus

from . import peers, sde_peers, yardstick
from .workloads import best_times, timed

SEEDS = 20
TOLERANCE = 1e-3
PASSAGE = 10.4284  # The mean time from 0 to 2 in x²/2, by quadrature.
TORUS = Problem(fp.SDE(torus.DRIFT, 2**0.5, periodic=torus.PERIOD), torus.PHI, (0.0, 0.0))


def estimate(name, **keywords):
    problem = SDE_PROBLEMS[name]
    return timed(fp.estimate, problem.potential, problem.observable, x0=problem.x0, **keywords)


@pytest.mark.parametrize("name", [*SDE_PROBLEMS, "torus"])
def test_step(record, name):
    problem, h, steps = SDE_PROBLEMS.get(name, TORUS), 0.02, 2**26
    in_c = functools.partial(yardstick.midpoint_mean, name, problem.x0, h, steps // 8)
    run = functools.partial(
        fp.time_average, problem.potential, problem.observable, x0=problem.x0, h=h,
        steps=steps // 256, trajectories=256, threads=1, seed=0,
    )  # fmt: skip
    ours = run()
    assert abs(in_c() - ours.mean) < 4 * 3 * ours.stderr  # C has an eighth of the steps.

    def measure():
        times = best_times(in_c, run, functools.partial(run, noise="single"), rounds=6)
        c, double, single = 1e9 * np.array(times) / steps
        noise = "varies" if problem.potential.bounds else "constant"
        return {"noise": noise, "C": 8 * c, "double": double, "single": single}

    record(measure)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", SDE_PROBLEMS)
def test_diffrax(record, name):
    pytest.importorskip("jax")
    peers.start_jax()
    pytest.importorskip("diffrax")
    problem = SDE_PROBLEMS[name]
    solvers = sde_peers.GENERAL if problem.potential.bounds else sde_peers.ADDITIVE

    def ours(tolerance, **run):
        runs = [estimate(name, tol=tolerance, threads=1, seed=seed, **run) for seed in range(6)]
        assert all(result.converged for result, _ in runs)
        return float(np.median([seconds for _, seconds in runs[1:]]))

    def race(theirs, tolerance):
        seconds, h, solver = min((*m.soonest(tolerance), solver) for solver, m in theirs.items())
        return {"solver": solver, "h": h, "theirs": seconds, "ours": ours(tolerance)}

    def measure():
        theirs = {solver: sde_peers.measure(name, solver) for solver in solvers}
        relative = TOLERANCE * problem.exact()
        return {
            "absolute": race(theirs, TOLERANCE),
            "relative": race(theirs, relative) | {"plain": ours(relative, control=False)},
        }

    record(measure)


@pytest.mark.parametrize("controls", [True, False], ids=["controls", "plain"])
@pytest.mark.parametrize("name", SDE_PROBLEMS)
def test_promise(record, name, controls):
    """Control variates make some of these exact, so each is also run without them."""
    exact = SDE_PROBLEMS[name].exact()
    run = {"rtol": 1e-3} if controls else {"rtol": 3e-3, "control": False}

    def measure():
        runs = [estimate(name, seed=seed, **run) for seed in range(SEEDS)]
        good = [(abs(r.mean - exact), r.error) for r, _ in runs if r.converged]
        return {
            "name": name, "controls": controls, "rtol": run["rtol"], "converged": len(good),
            "within": sum(bool(off <= run["rtol"] * exact) for off, _ in good),
            "held": sum(bool(off <= error) for off, error in good),
            "seconds": float(np.median([seconds for _, seconds in runs])),
        }  # fmt: skip

    found = record(measure)
    assert found["converged"] == SEEDS and found["within"] >= 0.9 * SEEDS


@pytest.mark.parametrize("h", [0.002, 0.01, 0.03])
def test_passage(record, h):
    """A level without a slope gets no bridge, and so gives the plain count of steps."""

    def measure():
        run = {"x0": 0, "h": h, "trajectories": 10**6, "seed": 0}
        V = fp.Potential.from_energy("x^2/2")
        (ours, seconds), (plain, _) = (
            timed(fp.first_passage, V, until, **run) for until in ("x - 2", "(x > 2) - 0.5")
        )
        return {
            "ours": ours.mean / PASSAGE - 1, "plain": plain.mean / PASSAGE - 1,
            "stderr": ours.stderr / PASSAGE, "seconds": seconds,
        }  # fmt: skip

    found = record(measure)
    assert found["plain"] > 0.05 and abs(found["ours"]) < max(0.01, h)
