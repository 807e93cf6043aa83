"""Fields: the time to 0.5% beside BlackJAX, refinement, memory, and a sparse implicit step."""

import functools
import json

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import fastpost as fp
from fastpost import potentials
from fastpost.support import clock
from tests.fields import free_field_square, mean_square

from . import field_peers
from .field_peers import Setting
from .test_barriers import over_seeds
from .workloads import PEAK, best_times, in_new_process

RTOL, PATIENCE = 0.005, 120
# The mean of x² on a line of length 10, by transfer matrices.
LINES = {99: 0.599061, 999: 0.593552, 9999: 0.593017}


def line(points):
    return lambda: potentials.allen_cahn(points, dx=10 / (points + 1)), LINES[points]


def free(*sides):
    return lambda: potentials.phi4(sides, 0.01, 0.0), free_field_square(sides, 0.01)


FIELDS = {"line": line(999), "square": free(128, 128)}
GRIDS = {
    **{f"Allen–Cahn, {points:,} points": line(points) for points in LINES},
    **{
        f"Free field, {' × '.join(map(str, sides))}": free(*sides)
        for sides in [(32, 32), (128, 128), (256, 256), (300, 7), (16, 16, 16), (32, 32, 32)]
    },
}


def estimate(make, **keywords):
    """On a new potential, which remembers nothing of an earlier call."""
    with clock.compiling():
        V = make()
    return fp.estimate(V, mean_square, x0=np.zeros(V.dim), rtol=RTOL, threads=2, **keywords)


def measured(make, exact, seeds, **keywords):
    results, seconds = over_seeds(functools.partial(estimate, make, **keywords), seeds)
    return {
        "seeds": seeds, "median": float(np.median(seconds)), "longest": max(seconds),
        "converged": sum(result.converged for result in results),
        "within": sum(bool(r.converged and abs(r.mean / exact - 1) <= RTOL) for r in results),
        "mobility": type(results[0].tuning and results[0].tuning["mobility"]).__name__,
    }  # fmt: skip


def grid_figures(name):
    make, exact = GRIDS[name]
    return measured(make, exact, 10 if make().dim <= 128**2 else 2)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("name", GRIDS)
def test_grids(record, name):
    """Each has a process of its own, for its peak memory."""
    source = f"""
        import json, sys
        sys.path.insert(0, ".")
        from bench.test_fields import grid_figures
        print(json.dumps(grid_figures({name!r})))
        {PEAK}
    """

    def measure():
        figures, peak = in_new_process(source)[0].splitlines()
        return {"case": name, **json.loads(figures), "peak": 1024 * int(peak)}

    record(measure)


def diagonal(V):
    return {"mobility": 1 / V.hessian(np.ones(V.dim), sparse=True).diagonal()}


def by_hand(V):
    return {"mobility": fp.Inverse(V.hessian(np.ones(V.dim), sparse=True))}


WAYS = {
    "No hint: it learns an `Inverse`": (5, lambda V: {}),
    "`Inverse` of the Hessian at x = 1": (3, by_hand),
    "A diagonal mobility": (1, diagonal),
    "No mobility": (1, lambda V: {"mobility": 1}),
    **{
        f"`{method}`": (1, lambda V, method=method: {"method": method})
        for method in ("trapezoid", "post-implicit", "post-thermal")
    },
}
# These were the best of a few settings each. The search for them is not counted.
PEERS = {
    "line": [Setting("NUTS", 100, 12_000, 0.6, 10), Setting("MCLMC", 5000, 1_000_000, 5e-4, 1000)],
    "square": [Setting("NUTS", 40, 8000, 0.7, 10), Setting("MCLMC", 500, 40_000, 5e-4, 1000)],
}


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("field", FIELDS)
def test_beside_blackjax(record, field):
    pytest.importorskip("blackjax")
    make, exact = FIELDS[field]

    def measure():
        ours = {
            way: measured(make, exact, seeds, max_seconds=PATIENCE, **keywords(make()))
            for way, (seeds, keywords) in WAYS.items()
        }
        peers = {s.sampler: field_peers.seconds(field, s, exact, RTOL) for s in PEERS[field]}
        return {"ours": ours, "peers": peers, "patience": PATIENCE}

    record(measure)


@pytest.mark.parametrize("sides", [(32, 32), (128, 128), (16, 16, 16)], ids=str)
def test_trapezoid_beside_superlu(record, sides):
    """A whole step for one of 16 trajectories, on one thread, beside one factorisation."""
    V, h = potentials.phi4(sides), 0.2
    run = {"h": h, "trajectories": 16, "method": "trapezoid", "seed": 0, "threads": 1}
    x0 = fp.sample(V, x0=np.zeros(V.dim), steps=500, **run | {"method": "euler", "h": 0.02}).final
    steps = 200 if V.dim < 2000 else 16
    J = sparse.csc_matrix(sparse.identity(V.dim) + h / 2 * V.hessian(x0[0], sparse=True))
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def measure():
        step, usual, best = best_times(
            lambda: fp.time_average(V, mean_square, x0=x0, steps=steps, **run),
            lambda: splu(J),
            lambda: splu(J, permc_spec="MMD_AT_PLUS_A", **symmetric),
            rounds=2,
        )
        case = " × ".join(map(str, sides))
        return {"case": case, "step": step / (16 * steps), "usual": usual, "best": best}

    record(measure)
