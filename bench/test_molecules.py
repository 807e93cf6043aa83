"""Molecules and a liquid: a step beside OpenMM's, the first result, and NIST's value."""

import functools

import numpy as np
import pytest

import fastpost as fp
from fastpost import clock, particles
from fastpost.potentials import PROBLEMS

from .workloads import COLD, PEAK, best_times, in_new_process

pytest.importorskip("openmm")
from tests.molecules import KT, app, polyalanine

from . import molecules

LIQUID, LIQUID_KT = PROBLEMS["lennard-jones-fluid"], 0.85
NIST = -6.0305
FILES = {"vacuum": ["amber99sb.xml"], "solvent": ["amber99sb.xml", "amber99_obc.xml"]}


def one_distance(x):
    return particles.distances(x.reshape(-1, 3), [0, 1])


def race(V, system, start, plain_h, dt, steps):
    """Microseconds a step, on one core. `start` has a row for each trajectory, and `kT`."""
    x0, kT = start["x0"], start["kT"]
    run = functools.partial(fp.time_average, V, one_distance, burn_in=0, threads=1, seed=0)
    ours = {
        "plain": {"x0": x0, "kT": kT, "trajectories": len(x0), "h": plain_h},
        "tuned": {**start, "control": None},
    }
    theirs = molecules.steppers(system, x0[0], V.gradient(x0[0]), kT, dt)
    calls = [functools.partial(run, steps=steps, **options) for options in ours.values()]
    calls += [functools.partial(step, steps) for step in theirs.values()]
    work = [steps * len(x0)] * len(ours) + [steps] * len(theirs)
    times = 1e6 * np.divide(best_times(*calls, rounds=6), work)
    return dict(zip([*ours, *theirs], times.tolist(), strict=True))


@pytest.mark.parametrize("medium", FILES)
@pytest.mark.parametrize(("residues", "steps"), [(1, 10_000), (21, 400)])
def test_a_step_of_alanine(record, residues, steps, medium):
    topology, x0 = polyalanine(residues)
    system = app.ForceField(*FILES[medium]).createSystem(topology, removeCMMotion=False)
    V = fp.Potential.from_openmm(system)
    start = fp.tune(V, x0=x0, kT=KT, seed=0)
    record(lambda: {"atoms": len(x0), "us": race(V, system, start, 2e-7, 1e-3, steps)})


@functools.cache
def estimate_of_liquid():
    start = clock.now()
    result = fp.estimate(
        LIQUID.potential, LIQUID.observable, x0=LIQUID.x0, kT=LIQUID_KT, tol=0.01, seed=0
    )
    return result, clock.now() - start


def test_nist_liquid(record):
    def measure():
        result, seconds = estimate_of_liquid()
        assert result.converged and abs(result.mean - NIST) < 0.01
        return {"mean": result.mean, "error": result.error, "seconds": seconds}

    record(measure)


def test_a_step_of_the_liquid(record):
    V, start = LIQUID.potential, estimate_of_liquid()[0].tuning
    system = molecules.liquid(V.dim // 3, **V.params)
    record(lambda: {"us": race(V, system, start, 1e-4, 5e-3, 500)})


@pytest.mark.parametrize("call", ["time_average", "estimate"])
def test_memory_of_the_liquid(record, call):
    """The peak of a whole process with an empty cache."""
    options = {"time_average": "h=1e-4, steps=2000, trajectories=32", "estimate": "tol=0.01"}[call]
    script = f"""
        import fastpost as fp
        from fastpost.potentials import PROBLEMS
        p = PROBLEMS["lennard-jones-fluid"]
        fp.{call}(p.potential, p.observable, x0=p.x0, kT={LIQUID_KT}, seed=0, {options})
        {PEAK}
    """
    record(lambda: {"megabytes": int(in_new_process(script, COLD)[0]) * 1024 / 1e6})


@pytest.mark.parametrize("residues", [1, 21])
@pytest.mark.parametrize("medium", FILES)
def test_first_result(record, medium, residues):
    """From the system to 100 steps of 32 trajectories, with an empty cache."""
    script = f"""
        import time, fastpost as fp
        from tests.molecules import KT, app, polyalanine
        topology, x0 = polyalanine({residues})
        system = app.ForceField(*{FILES[medium]}).createSystem(topology)
        start = time.perf_counter()
        V = fp.Potential.from_openmm(system)
        fp.time_average(V, "V", x0=x0, kT=KT, h=2e-7, steps=100, trajectories=32, seed=0)
        print(len(x0), time.perf_counter() - start)
    """

    def measure():
        atoms, seconds = in_new_process(script, COLD)[0].split()
        return {"atoms": int(atoms), "seconds": float(seconds)}

    record(measure)
