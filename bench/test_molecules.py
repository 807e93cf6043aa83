"""Molecules and a liquid: a step beside OpenMM's, the first result, and NIST's value."""

import functools

import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost import particles
from fastpost.support import clock

from .workloads import COLD, PEAK, best_times, in_new_process

pytest.importorskip("openmm")
from tests.molecules import KT, app, polyalanine

from . import molecules

LIQUID, LIQUID_KT = PROBLEMS["lennard-jones-fluid"], 0.85
NIST = -6.0305
FILES = {"vacuum": ["amber99sb.xml"], "solvent": ["amber99sb.xml", "amber99_obc.xml"]}


def one_distance(x):
    return particles.distances(x.reshape(-1, 3), [0, 1])


def steps_in_a_turn(step):
    """For about half a second. Many short turns find a quiet spell for each side."""
    steps = 16
    while (seconds := best_times(functools.partial(step, steps), rounds=1)[0]) < 0.1:
        steps *= 4
    return max(16, round(0.5 * steps / seconds))


def race(V, system, start, plain_h, dt):
    """Microseconds a step, on one core. `start` has a row for each trajectory, and `kT`."""
    x0, kT = start["x0"], start["kT"]

    def run(options, steps):
        fp.time_average(V, one_distance, steps=steps, burn_in=0, threads=1, seed=0, **options)

    ours = {
        "plain": {"x0": x0, "kT": kT, "trajectories": len(x0), "h": plain_h},
        "tuned": {**start, "control": None},
    }
    theirs = molecules.steppers(system, x0[0], V.gradient(x0[0]), kT, dt)
    sides = {name: functools.partial(run, options) for name, options in ours.items()} | theirs
    steps = {name: steps_in_a_turn(step) for name, step in sides.items()}
    times = best_times(*(functools.partial(sides[name], n) for name, n in steps.items()), rounds=16)
    return {
        name: 1e6 * time / n / (len(x0) if name in ours else 1)
        for (name, n), time in zip(steps.items(), times, strict=True)
    }


@pytest.mark.parametrize("medium", FILES)
@pytest.mark.parametrize("residues", [1, 21])
def test_a_step_of_alanine(record, residues, medium):
    topology, x0 = polyalanine(residues)
    system = app.ForceField(*FILES[medium]).createSystem(topology, removeCMMotion=False)
    V = fp.Potential.from_openmm(system)
    start = fp.tune(V, x0=x0, kT=KT, seed=0)
    record(lambda: {"atoms": len(x0), "us": race(V, system, start, 2e-7, 1e-3)})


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
    record(lambda: {"us": race(V, system, start, 1e-4, 5e-3)})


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
