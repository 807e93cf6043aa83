"""Models with data: how soon they start, how they scale, and their gradients beside JAX's."""

from importlib.util import find_spec

import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.graph import squares
from tests import posteriors

from . import models, peers
from .workloads import COLD, best_times, in_new_process

BATCHES = (4, 16, 64, 256, 1024, 4096, 16384)
REGRESSION = """
    import time, tracemalloc, numpy as np, fastpost as fp
    from scipy import stats

    def energy(x, X, y):
        return -stats.norm.logpdf(x, 0, 10).sum() - ERRORS(y, loc=X @ x[:-1], scale=x[-1]).sum()

    def potential(rows):
        X = np.random.default_rng(0).normal(size=(rows, 5))
        params = {"X": X, "y": X.sum(axis=1) + np.random.default_rng(1).normal(size=rows)}
        return lambda: fp.Potential.from_energy(energy, dim=6, params=params, bounds={5: (0, None)})

    def run(V, steps, trajectories=16):
        h = 0.1 / len(V.params["y"])
        fp.time_average(
            V, lambda x: x, x0=np.ones(6), h=h, steps=steps, trajectories=trajectories, threads=1
        )
"""


# With normal errors a step takes no loop over the rows, and with Student's it does.
ERRORS = {"normal": "stats.norm.logpdf", "Student": "(lambda y, **k: stats.t.logpdf(y, 4, **k))"}


def printed(errors, script, rows=""):
    source = (REGRESSION + script).replace("ERRORS", ERRORS[errors]).replace("ROWS", rows)
    return float(in_new_process(source, COLD)[0])


@pytest.mark.parametrize("errors", ERRORS)
def test_first_result_against_rows(record, errors):
    script = """
    make, start = potential(ROWS), time.perf_counter()
    run(make(), 100)
    print(time.perf_counter() - start)
    """

    def measure():
        rounds = [[printed(errors, script, n) for n in ("100", "10**5")] for _ in range(3)]
        few, many = np.min(rounds, axis=0)
        return {"ratio": many / few, "seconds": many}

    record(measure)


@pytest.mark.parametrize("errors", ERRORS)
def test_ten_times_the_rows(record, errors):
    timing = f"""
    import bench.workloads
    few, many = potential(10**5)(), potential(10**6)()
    steps = {200 if errors == "Student" else 10**6}
    times = bench.workloads.best_times(lambda: run(many, steps), lambda: run(few, steps))
    print(times[0] / times[1])
    """
    memory = """
    run(potential(1000)(), 10)
    tracemalloc.start()
    run(V := potential(ROWS)(), 10)
    compiled = 8 * 16 * fp.model.potential.function_of(V, "gradient").memory(V.params)
    print((tracemalloc.get_traced_memory()[1] + compiled) / 1e6)
    """

    def measure():
        few, many = (printed(errors, memory, n) for n in ("10**5", "10**6"))
        return {"time": printed(errors, timing), "memory": many / few, "megabytes": many}

    record(measure)


@pytest.mark.skipif(not find_spec("jax"), reason="JAX is not installed")
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_posterior(record, monkeypatch, name):
    """Each side is timed at points around the posterior mean, for about 0.05 s."""
    peers.start_jax()
    model = posteriors.load(name)
    given = {"dim": len(model.x0), "params": model.params, "bounds": model.bounds}
    V = fp.Potential.from_energy(model.energy, **given)
    with monkeypatch.context() as patch:  # The same, with every row visited.
        patch.setattr(squares, "_MAX_COLUMNS", 0)
        looped = fp.Potential.from_energy(model.energy, **given)
    points = abs(model.mean) * np.random.default_rng(0).uniform(0.99, 1.01, (BATCHES[-1], V.dim))
    points[:, :2] *= np.sign(model.mean[:2])
    cold = f"""
        import fastpost as fp
        from tests import posteriors
        m = posteriors.load({name!r})
        V = fp.Potential.from_energy(m.energy, dim=len(m.x0), params=m.params, bounds=m.bounds)
        fp.time_average(V, m.observable, x0=m.x0, h=1e-10, steps=1000, trajectories=16)
    """
    run = {"x0": points[0], "h": 1e-12, "trajectories": 256, "threads": 1, "seed": 0}

    def measure():
        rough = best_times(models.our_gradient(looped, points[:1024], 1), rounds=1)[0] / 1024
        count = 2 ** round(np.log2(0.04 / rough))
        steps = max(64, count // 64)
        ours = [
            *(models.our_gradient(U, points[:1024], max(1, count // 1024)) for U in (V, looped)),
            lambda: fp.time_average(V, "x1", steps=steps, **run),
        ]
        work = [max(count, 1024), max(count, 1024), 256 * (steps + 1)]
        energy, theirs = models.jax_energy(name, model.params), []
        for batch in (batch for batch in BATCHES if batch <= count):
            calls = min(count // batch, 500)
            theirs += models.jax_gradients(energy, points[:batch], calls)
            work += [batch * calls] * 2
            np.testing.assert_allclose(theirs[-2](), V.gradient(points[:batch]), 1e-8, 1e-7)
        gradient, rows, step, *jax = 1e9 * np.divide(
            best_times(*ours, *theirs, rounds=6, rest=0.5), work
        )
        return {
            "ours": gradient, "rows": rows, "step": step, "jax": min(jax),
            "batch": BATCHES[int(np.argmin(jax)) // 2], "cold": in_new_process(cold, COLD)[1],
        }  # fmt: skip

    record(measure)
