"""Many particles: one trajectory beside LAMMPS, GROMACS and OpenMM, and its answers."""

import functools
import importlib.util

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from fastpost.potentials.molecules import energy_per_atom

import fastpost as fp
from fastpost import particles, potentials

from . import liquid_peers
from .workloads import COLD, PEAK, best_times, in_new_process, timed

KT, DT, FRICTION, NIST = 0.85, 0.005, 1.0, -6.0305
SMALL, LARGE = 4000, 108_000
EDGES = np.linspace(0, 3, 61)
ROUNDS = 5


def langevin(dt):
    return {"method": fp.BAOAB(np.exp(-FRICTION * dt)), "h": dt**2 / 2, "kT": KT}


@functools.cache
def melted(atoms):
    """The liquid, and a point of it. Larger ones are copies of the small one, side by side."""
    V = potentials.lennard_jones_fluid(atoms)
    if atoms > SMALL:
        small, x = melted(SMALL)
        shifts = small.params["box"] * np.indices([round((atoms / SMALL) ** (1 / 3))] * 3)
        return V, (shifts.reshape(3, -1).T[:, None] + x.reshape(-1, 3)).ravel()
    x = potentials.lattice(atoms)
    for kT in (2.0, KT):
        run = langevin(DT) | {"kT": kT, "steps": 5000, "every": 5000, "seed": 0}
        x = fp.sample(V, x0=x, **run).final[0]
    return V, x


def liquid(atoms, dt=DT):
    V, x = melted(atoms)
    return liquid_peers.Liquid(x.reshape(-1, 3), **V.params, kT=KT, dt=dt, friction=FRICTION)


def ours(atoms, steps, threads):
    V, x = melted(atoms)
    run = {"steps": steps, "burn_in": 0, "threads": threads, "seed": 0}
    return lambda: timed(fp.time_average, V, "x1", x0=x, **run, **langevin(DT))[1]


def peers(folder, steps):
    """Those that are installed, as functions that give the seconds of so many steps."""
    found, state = {}, liquid(SMALL)
    for skin in liquid_peers.SKINS if liquid_peers.is_installed("lmp") else ():
        run = functools.partial(liquid_peers.lammps_seconds, folder, state, steps, skin)
        found[f"LAMMPS, {skin}"] = run
    if liquid_peers.is_installed("gmx"):
        found["GROMACS"] = functools.partial(liquid_peers.gromacs_seconds, folder, state, steps)
    if importlib.util.find_spec("openmm"):
        from . import molecules

        V, x = melted(SMALL)
        system = molecules.liquid(SMALL, **V.params)
        for name, step in molecules.steppers(system, x, V.gradient(x), KT, DT).items():
            if name == "CPU, LangevinMiddle":
                found["OpenMM"] = lambda step=step: timed(step, steps)[1]
    return found


@pytest.mark.timeout(1800)
def test_a_step(record, tmp_path):
    """Microseconds for each atom. All take turns, and our times are of whole calls."""
    sides = {name: (run, SMALL * 1000) for name, run in peers(tmp_path, 1000).items()}
    for atoms, steps in ((SMALL, 5000), (LARGE, 500)):
        for threads in (1, 2):
            sides[f"fastpost, {atoms}, {threads}"] = ours(atoms, steps, threads), atoms * steps

    def measure():
        times = [[run() / count for run, count in sides.values()] for _ in range(ROUNDS + 1)]
        return dict(zip(sides, 1e6 * np.min(times[1:], axis=0), strict=True))

    record(measure)


@pytest.mark.parametrize("atoms", [LARGE, 333_333])
def test_memory_of_a_run(record, atoms):
    """The peak of a whole process with an empty cache, and with all of the run's checks."""
    script = f"""
        import fastpost as fp
        from fastpost.potentials import lattice, lennard_jones_fluid
        from fastpost.potentials.molecules import energy_per_atom
        V, run = lennard_jones_fluid({atoms}), dict(h={DT**2 / 2}, kT={KT}, steps=400, seed=0)
        fp.time_average(V, energy_per_atom, x0=lattice({atoms}), method=fp.BAOAB(0.995), **run)
        {PEAK}
    """
    record(lambda: {"megabytes": int(in_new_process(script, COLD)[0]) * 1024 / 1e6})


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("atoms", [SMALL, 32_000, LARGE])
def test_memory_of_an_estimate(record, atoms):
    """Its peak comes in the first windows of tuning, so it is stopped after those."""
    script = f"""
        import fastpost as fp
        from fastpost.potentials import lattice, lennard_jones_fluid
        from fastpost.potentials.molecules import energy_per_atom
        V, run = lennard_jones_fluid({atoms}), dict(kT={KT}, tol=0.01, seed=0)
        fp.estimate(V, energy_per_atom, x0=lattice({atoms}), max_seconds={20 + atoms / 400}, **run)
        {PEAK}
    """
    record(lambda: {"megabytes": int(in_new_process(script)[0]) * 1024 / 1e6})


@pytest.mark.timeout(1200)
def test_nist(record):
    def measure():
        V, x0 = potentials.lennard_jones_fluid(SMALL), potentials.lattice(SMALL)
        result, seconds = timed(fp.estimate, V, energy_per_atom, x0=x0, kT=KT, tol=0.01, seed=0)
        assert result.converged and abs(result.mean - NIST) < 0.01
        return {"mean": result.mean, "error": result.error, "seconds": seconds}

    record(measure)


def g(x, box):
    return particles.radial_distribution(x.reshape(-1, 3), EDGES, box)


@pytest.mark.timeout(1200)
@pytest.mark.skipif(not liquid_peers.is_installed("lmp"), reason="LAMMPS is not installed")
def test_g_of_r(record, tmp_path):
    """The step is short, since the two integrators have different biases."""
    (V, x), dt, steps = melted(SMALL), 0.002, 60_000

    def measure():
        found = fp.time_average(V, g, x0=x, steps=steps, seed=0, **langevin(dt))
        blocks = liquid_peers.lammps_g(tmp_path, liquid(SMALL, dt), len(EDGES) - 1, steps, 30)
        stderr = np.hypot(found.stderr, blocks.std(axis=0, ddof=1) / np.sqrt(len(blocks)))
        apart, visited = abs(found.mean - blocks.mean(axis=0)), found.mean > 1e-3
        errors = apart[visited] / stderr[visited]
        assert errors.max() < 4.5
        return {"apart": apart.max(), "errors": errors.max(), "bins": len(errors)}

    record(measure)


@pytest.mark.timeout(1200)
def test_a_polymer(record):
    """Ten seeds, beside a long run of `BAOAB` with a short step and no tuning."""
    p = PROBLEMS["kremer-grest"]
    estimate = functools.partial(fp.estimate, p.potential, p.observable, x0=p.x0, rtol=0.03)

    def measure():
        run = {"method": fp.BAOAB(0.9995), "h": DT**2 / 2, "steps": 4_000_000, "trajectories": 16}
        long = fp.time_average(p.potential, p.observable, x0=p.x0, seed=0, **run)
        results, seconds = zip(*(timed(estimate, seed=k) for k in range(10)), strict=True)
        assert all(result.converged for result in results)
        within = sum(abs(result.mean / long.mean - 1) < 0.03 for result in results)
        return {
            "long": long.mean, "stderr": long.stderr, "within": int(within),
            "median": np.median(seconds), "slowest": max(seconds),
        }  # fmt: skip

    record(measure)


FIELDS = {
    "`phi4((512, 512))`": (lambda: potentials.phi4((512, 512)), 0.02),
    "`phi4((64, 64, 64))`": (lambda: potentials.phi4((64, 64, 64)), 0.02),
    "`allen_cahn(99_999)`": (lambda: potentials.allen_cahn(99_999), 0.001),
}


@pytest.mark.parametrize("name", FIELDS)
def test_a_field_on_two_cores(record, name):
    """Nanoseconds for a step of each site."""
    make, h = FIELDS[name]
    V = make()
    run = {"x0": np.zeros(V.dim), "h": h, "steps": 10**9 // V.dim, "burn_in": 0, "seed": 0}
    calls = (
        functools.partial(fp.time_average, V, lambda x: np.mean(x**2), threads=n, **run)
        for n in (1, 2)
    )
    record(lambda: dict(zip(("one", "two"), best_times(*calls, rounds=ROUNDS), strict=True)))
