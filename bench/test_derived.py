"""More than means: coverage, log Z beside nested samplers, a restraint, and a heat capacity."""

import math

import numpy as np
import pytest

import fastpost as fp
from tests import derived

from . import cluster, nested
from .tables import DOCS
from .workloads import timed

SEEDS = 20
CASES = [(kind, case) for kind, cases in derived.CASES.items() for case in cases]


@pytest.mark.parametrize(("kind", "case"), CASES)
def test_promise(record, kind, case):
    """A result counts as within the tolerance only if all of its values are."""

    def measure():
        derived.run(kind, case)
        runs = [timed(derived.run, kind, case, seed=seed) for seed in range(SEEDS)]
        good = [(abs(r.mean - exact), r.error, goal) for (r, exact, goal), _ in runs if r.converged]
        return {
            "kind": kind, "case": case, "tolerance": derived.tolerance_of(kind, case),
            "converged": len(good), "within": sum(bool(np.all(e <= goal)) for e, _, goal in good),
            # The exact values are good to 5e-7.
            "held": float(np.mean([e <= error + 5e-7 for e, error, _ in good])),
            "seconds": float(np.median([seconds for _, seconds in runs])),
        }  # fmt: skip

    found = record(measure)
    assert found["converged"] == SEEDS and found["within"] >= 0.9 * SEEDS


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("name", nested.MODELS)
def test_evidence(record, name):
    pytest.importorskip("dynesty")
    pytest.importorskip("nautilus")
    model = nested.MODELS[name]()

    def measure():
        run = {"tol": nested.TOLERANCE, "threads": 1}
        ours = [timed(fp.log_partition, model.V, seed=seed, **run) for seed in range(6)][1:]
        assert all(result.converged for result, _ in ours)
        best = 300.0, math.nan
        for settings in nested.NAUTILUS[name]:
            best = min(best, nested.nautilus(model, best[0], *settings))
        return {
            "parameters": model.V.dim, "ours": float(np.median([seconds for _, seconds in ours])),
            "log Z": float(np.mean([result.mean for result, _ in ours])),
            "nautilus": best[0], "its log Z": best[1], "dynesty": nested.dynesty(model)[0],
        }  # fmt: skip

    found = record(measure)
    assert found["log Z"] == pytest.approx(found["its log Z"], abs=2 * nested.TOLERANCE)


@pytest.mark.timeout(1200)
def test_restraint(record):
    """OpenMM's time is scaled to the same error. It has no bound on its step's bias."""
    pytest.importorskip("openmm")
    pytest.importorskip("pymbar")
    from . import restraint

    first, second = restraint.restrained()

    def measure():
        run = {"x0": restraint.molecules.POSITIONS, "kT": restraint.KT, "threads": 1, "seed": 0}
        ours, seconds = timed(fp.log_partition, second, first, tol=0.15, **run)
        theirs, stderr, their_seconds = restraint.by_pymbar(1500)
        return {
            "converged": ours.converged, "ours": -ours.mean, "error": ours.error,
            "seconds": seconds, "theirs": theirs, "their error": 1.96 * stderr,
            "their seconds": their_seconds,
        }  # fmt: skip

    found = record(measure)
    assert found["converged"]
    assert abs(found["ours"] - found["theirs"]) < math.hypot(found["error"], found["their error"])


@pytest.mark.timeout(1200)
def test_melting(record):
    """The picture of docs/more-than-means.md."""
    from matplotlib.figure import Figure

    V, temperatures = cluster.potential(), cluster.TEMPERATURES

    def measure():
        run = {"x0": cluster.icosahedron(), "rtol": 0.05, "seed": 0}
        curve, seconds = timed(
            lambda: [fp.response(V, "V", "kT", kT=t, **run) for t in temperatures]
        )
        ours, errors = np.array([(result.mean, result.error) for result in curve]).T
        theirs, stderr = cluster.by_metropolis()
        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        axes = figure.subplots()
        bars = axes.errorbar(temperatures, ours, errors, fmt="o", ms=4, capsize=3, color="#332288")
        (line,) = axes.plot(temperatures, theirs, color="#999999", zorder=0)
        axes.legend([bars, line], ["fp.response, with its 95% error", "Monte Carlo, as a check"])
        axes.set(xlabel="kT / ε", ylabel="heat capacity d⟨V⟩/dkT", ylim=(0, None))
        figure.savefig(DOCS / "figures" / "melting.png", dpi=110)
        return {
            "converged": sum(result.converged for result in curve), "count": len(curve),
            "seconds": seconds, "peak": float(ours.max()),
            "agree": int(np.sum(abs(ours - theirs) <= np.hypot(errors, 1.96 * stderr))),
        }  # fmt: skip

    found = record(measure)
    assert found["converged"] == found["count"] and found["agree"] >= 0.85 * found["count"]
