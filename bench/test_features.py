"""What each convenience costs. A figure is named for the row of the report that it fills."""

import functools
import os
import time

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost import potentials
from fastpost.sampling.engine import checkpoint, progress, segments

from .workloads import COLD, PEAK, WORKLOADS, best_times, in_new_process

WELL = "(1 - x^2)^2 + y^4 - x + x*cos(y) + (y + x^2)^2"
VALLEY = "(1 - x^2)^2 + y^4 - x + z*cos(y) + K*(y + x^2)^2 + 1e6*(x - z)^2/2"


def ratio(slow, fast, rounds=4):
    return {"ratio": float(np.divide(*best_times(slow, fast, rounds=rounds)))}


@pytest.mark.parametrize("load", WORKLOADS[1:], ids=lambda load: load.problem)
def test_from_energy(record, load):
    V = {
        "curved-well": lambda: fp.Potential.from_energy(WELL),
        "stiff-valley": lambda: fp.Potential.from_energy(VALLEY, params={"K": 100}),
        "spring": lambda: fp.Potential.from_energy(
            lambda x: 25 * (1 - np.linalg.norm(x)) ** 4, dim=10
        ),
    }[load.problem]()
    run = functools.partial(load.run, steps=load.steps // 1024)
    assert run(V=V).mean == pytest.approx(run().mean, rel=1e-4)
    record(lambda: ratio(lambda: run(V=V), run))


def test_numpy_style(record):
    def gradient(x):
        r = np.linalg.norm(x)
        return 100 * (r - 1) ** 3 / r * x

    run = functools.partial(WORKLOADS[3].run, method="leimkuhler-matthews", h=0.002, steps=60_000)
    V = fp.Potential(gradient, dim=10)
    assert run(V=V).mean == pytest.approx(run().mean, rel=1e-6)
    record(lambda: ratio(lambda: run(V=V), run))


def test_seven_atoms_from_their_energy(record):
    script = """
        import numpy as np, fastpost as fp
        from fastpost.potentials import PROBLEMS
        def energy(x):
            r, total = x.reshape(7, 2), np.sum(x**2) / 2
            for i in range(7):
                for j in range(i):
                    s = np.sum((r[i] - r[j]) ** 2) ** -3
                    total += 4 * (s * s - s)
            return total
        V, x0 = fp.Potential.from_energy(energy, dim=14), PROBLEMS["lennard-jones"].x0
        fp.time_average(V, energy, x0=x0, h=0.002, T=100, kT=0.1, method="post-implicit")
    """
    record(lambda: {"seconds": in_new_process(script, COLD)[1]})


def test_ten_times_the_points(record):
    def run(points, steps):
        V = potentials.allen_cahn(points)
        return lambda: fp.time_average(
            V, "x1", x0=np.zeros(points), h=0.1, steps=steps, method="post-implicit", seed=0
        )

    def memory(points):
        script = f"""
            import tracemalloc, numpy as np, fastpost as fp
            from fastpost import potentials
            V = potentials.allen_cahn({points})
            run = dict(x0=np.zeros(V.dim), h=0.1, steps=20, method="post-implicit")
            fp.time_average(V, "x1", **run)
            tracemalloc.start()
            fp.time_average(V, "x1", **run)
            print(tracemalloc.get_traced_memory()[1])
        """
        return int(in_new_process(script)[0])

    def measure():
        times = best_times(run(10_000, 1000), run(1000, 10_000), rounds=3)
        return {"time": 10 * times[0] / times[1], "memory": memory(10_000) / memory(1000)}

    record(measure)


def test_40_temperatures(record):
    load, problem = WORKLOADS[1], PROBLEMS["curved-well"]
    run = {"x0": load.x0, "h": load.h, "steps": 10**5, "method": load.method, "seed": 0}
    over = {"kT": np.linspace(0.5, 1.5, 40)}
    record(
        lambda: ratio(
            lambda: fp.sweep(problem.potential, problem.observable, over, trajectories=10, **run),
            lambda: fp.time_average(problem.potential, problem.observable, trajectories=400, **run),
        )
    )


@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit"])
def test_copies_that_never_meet(record, monkeypatch, method):
    V, least = fp.Potential(lambda x, out: None, dim=2), segments.MIN_STEPS

    def run(limit):
        monkeypatch.setattr(segments, "MIN_STEPS", limit)
        fp.time_average(V, "x^2", x0=[0, 0], h=0.1, steps=1e7, method=method, seed=0, threads=1)

    record(lambda: ratio(lambda: run(least), lambda: run(np.inf)))


@pytest.mark.parametrize("name", list(PROBLEMS)[:4])
def test_first_result(record, tmp_path, name):
    script = f"""
        import fastpost as fp
        from fastpost.potentials import PROBLEMS
        p = PROBLEMS[{name!r}]
        fp.time_average(p.potential, p.observable, x0=p.x0, h=0.05, T=1e4, method="post-implicit")
    """

    def both(turn):
        env = {**os.environ, "FASTPOST_CACHE_DIR": str(tmp_path / str(turn))}
        return [in_new_process(script, env)[1] for _ in range(2)]

    record(lambda: dict(zip(("cold", "warm"), np.min([*map(both, range(5))], axis=0), strict=True)))


@pytest.mark.parametrize("load", WORKLOADS[:2], ids=lambda load: load.method)
def test_a_call_of_10_steps(record, load):
    record(lambda: {"ms": 10 * best_times(lambda: [load.run(1, steps=10) for _ in range(100)])[0]})


def test_memory(record):
    def peak(steps):
        script = (
            f"from bench.workloads import WORKLOADS; WORKLOADS[0].run(1, 2, steps={steps}); {PEAK}"
        )
        return int(in_new_process(script)[0]) / 1024

    peak(1e7)
    record(lambda: {"1e7": peak(1e7), "1e9": peak(1e9)})


def test_progress_and_checkpoints(record, tmp_path, monkeypatch):
    """Their own time is summed. The machine's noise would swamp a difference of two runs."""
    spent = []

    def timed(function):
        def call(*arguments, **keywords):
            start = time.perf_counter()
            function(*arguments, **keywords)
            spent.append(time.perf_counter() - start)

        return call

    for owner, name in (
        (checkpoint.Checkpoint, "save"),
        (checkpoint.Checkpoint, "restore"),
        (progress.Bar, "show"),
    ):
        monkeypatch.setattr(owner, name, timed(getattr(owner, name)))
    load = WORKLOADS[1]
    steps = int(30 / best_times(load.run, rounds=1)[0] * load.steps / 256)

    def measure():
        start = time.perf_counter()
        spent.clear()
        load.run(steps=steps, progress=True, checkpoint=tmp_path / "run")
        return {"percent": 100 * sum(spent) / (time.perf_counter() - start)}

    record(measure)


def test_two_workers(record):
    distributed, load = pytest.importorskip("distributed"), WORKLOADS[1]

    def seconds(workers):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with distributed.Client(n_workers=workers, **options) as client:
            load.run(executor=client, steps=1000)
            return best_times(
                lambda: load.run(executor=client, steps=12 * load.steps // 256), rounds=1
            )[0]

    record(lambda: {"ratio": seconds(1) / seconds(2)})


def test_the_cost_of_post_thermal(record):
    run = functools.partial(WORKLOADS[2].run, h=0.02, steps=30_000)
    record(lambda: ratio(lambda: run(method="post-thermal"), run))


@pytest.mark.parametrize(("name", "h"), [("stiff-valley", 0.05), ("curved-well", 0.4)])
def test_newton_in_1e8_steps(record, name, h):
    p = PROBLEMS[name]
    run = {
        "x0": p.x0,
        "h": h,
        "steps": 1e6,
        "trajectories": 100,
        "method": "post-implicit",
        "seed": 0,
    }
    found = record(
        lambda: {
            "failures": fp.time_average(
                p.potential, p.observable, on_failure="reject", **run
            ).rejected
        }
    )
    assert found["failures"] == 0
