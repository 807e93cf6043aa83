"""Deep wells and free energies over many seeds, and alanine dipeptide beside OpenMM."""

import functools

import numpy as np
import pytest

import fastpost as fp
from fastpost import particles, potentials
from fastpost.support import clock
from tests.barriers import PROFILES, RIGHT_WELL, TILTED, exact_profile

from .tables import DOCS
from .workloads import best_times

SEEDS, CURVES = 20, 50
ODDS, GOAL = 3.68, 0.1 / 1.96  # And the standard error that gives 0.1 at 95%.


def in_ten_dimensions(x):
    return 25 * (x[0] ** 2 - 1) ** 2 + x[0] / 2 + np.sum((x[1:] - x[0]) ** 2) / 2


WELLS = {
    "25(x² − 1)² + x/2, the share of x > 0": (TILTED, "x > 0", -1, RIGHT_WELL, {"rtol": 0.01}),
    "Müller–Brown at kT = 6, the share of y < 0.6": (
        potentials.muller_brown(), "y < 0.6", (-0.56, 1.44), 0.0017396, {"rtol": 0.01, "kT": 6}
    ),
    "The same, the mean of x": (
        potentials.muller_brown(), "x", (-0.56, 1.44), -0.562919, {"rtol": 0.01, "kT": 6}
    ),
    "The first, with nine more coordinates on springs": (
        fp.Potential.from_energy(in_ten_dimensions, dim=10), "x > 0", -np.ones(10), RIGHT_WELL,
        {"rtol": 0.05},
    ),
}  # fmt: skip


def over_seeds(call, seeds=SEEDS):
    """The results, and their seconds without compilation."""
    results, seconds = [], []
    for seed in range(seeds):
        start = clock.now()
        results.append(call(seed=seed))
        seconds.append(clock.now() - start)
    return results, seconds


def figures(case, results, right, seconds):
    return {
        "case": case,
        "converged": sum(result.converged for result in results),
        "within": sum(bool(result.converged and right(result)) for result in results),
        "median": float(np.median(seconds)),
        "longest": max(seconds),
    }


@pytest.mark.parametrize("case", WELLS)
def test_tempering(record, case):
    V, observable, x0, exact, options = WELLS[case]

    def measure():
        results, seconds = over_seeds(
            functools.partial(fp.estimate, V, observable, x0=x0, **options)
        )
        found = figures(
            case, results, lambda r: abs(r.mean / exact - 1) <= options["rtol"], seconds
        )
        return found | {"rtol": options["rtol"]}

    assert record(measure)["within"] >= 0.9 * SEEDS


@pytest.mark.parametrize("case", PROFILES)
def test_profile(record, case):
    V, along, x0, density = PROFILES[case]

    def holds(F):
        return (abs(F.values - exact_profile(F.edges, density)) <= F.error).all()

    def measure():
        results, seconds = over_seeds(functools.partial(fp.free_energy, V, along, x0=x0), CURVES)
        return figures(case, results, holds, seconds) | {"height": float(results[0].values.max())}

    found = record(measure)
    stderr = np.sqrt(0.95 * 0.05 * CURVES)
    assert found["converged"] == CURVES and found["within"] >= 0.95 * CURVES - 3 * stderr


def test_alanine_beside_metadynamics(record):
    pytest.importorskip("openmm")
    from tests.molecules import KT, PHI, POSITIONS, alanine

    from .metadynamics import Metadynamics, Setting, odds_and_variance

    V, filling, steps = alanine(), 100_000, 3_000_000

    def phi(x):
        return particles.dihedrals(x.reshape(-1, 3), PHI)

    def positive(x):
        return phi(x) > 0

    def run(tuning, steps, seed=0):
        return fp.time_average(V, positive, steps=steps, every=10, threads=1, seed=seed, **tuning)

    def measure():
        tune = functools.partial(
            fp.tune, V, x0=POSITIONS, kT=KT, umbrella=phi, trajectories=16, threads=1
        )
        tunings, tuning_seconds = over_seeds(tune, 6)
        shares = [run(tuning, 300_000, seed) for seed, tuning in enumerate(tunings)]
        odds = [-np.log(p.mean / (1 - p.mean)) for p in shares]
        variance = 16 * 300_000 * np.mean([(p.stderr / p.mean / (1 - p.mean)) ** 2 for p in shares])
        peers, theirs = [Metadynamics(Setting(), seed) for seed in range(3)], []
        for peer in peers:
            peer.step(filling)
            theirs.append(odds_and_variance(peer.visits(steps), steps, 50))
        own, other = best_times(
            lambda: run(tunings[0], 10_000), lambda: peer.step(10_000), rounds=20
        )
        sides = {
            "fastpost": (odds, variance, own / 160_000, np.mean(tuning_seconds)),
            "OpenMM": (
                [row[0] for row in theirs], np.mean([row[1] for row in theirs]), other / 10_000,
                filling * other / 10_000,
            ),
        }  # fmt: skip
        totals = {"fastpost": len(shares) * 16 * 300_000, "OpenMM": len(peers) * steps}
        return {
            name: {
                "odds": float(np.mean(values)),
                "stderr": float(np.sqrt(var / totals[name])),
                "steps": var / GOAL**2, "us": 1e6 * step, "before": before,
                "seconds": before + step * var / GOAL**2,
            }
            for name, (values, var, step, before) in sides.items()
        }  # fmt: skip

    assert abs(record(measure)["fastpost"]["odds"] - ODDS) < 0.15


def test_alanine_map(record):
    """The picture of docs/barriers.md."""
    pytest.importorskip("openmm")
    from matplotlib.figure import Figure

    from tests.molecules import KT, PHI, POSITIONS, PSI, alanine

    def phi_psi(x):
        return particles.dihedrals(x.reshape(-1, 3), [PHI, PSI])

    def measure():
        start, figure = clock.now(), Figure(figsize=(6.4, 5), layout="constrained")
        F = fp.free_energy(alanine(), phi_psi, x0=POSITIONS, kT=KT, bins=36, tol=0.5, seed=0)
        F.plot(figure.subplots()).set(xlabel="φ", ylabel="ψ")
        figure.axes[1].set_ylabel("free energy, in kJ/mol")
        figure.savefig(DOCS / "figures" / "alanine.png", dpi=110)
        weights, centres = np.exp(-F.values / F.kT).sum(axis=1), F.edges[0][1:] + F.edges[0][:-1]
        odds = -np.log(weights[centres > 0].sum() / weights[centres < 0].sum())
        return {"converged": F.converged, "odds": odds, "seconds": clock.now() - start}

    found = record(measure)
    assert found["converged"] and abs(found["odds"] - ODDS) < 0.5
