import collections
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.simd import cache
from fastpost.estimator import pilots
from fastpost.sampling.engine import executors, machine, parcels, progress
from tests.common import OU, QUARTIC, SKEWED, coordinates, python, square, unwarned
from tests.sampling.engine.test_checkpoints import KINDS, assert_same

pytestmark = unwarned
RUN = {"x0": 1, "h": 0.1, "seed": 3, "trajectories": 70, "burn_in": 0.5}


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def without_a_cache(client):
    """The workers have compiled nothing, and find nothing on the disk."""

    def start_afresh(folder):
        os.environ["FASTPOST_CACHE_DIR"], cache.compilations = folder, 0
        for store in (cache._loaded, cache._units, cache._answers):
            store.clear()

    client.run(start_afresh, "off")
    yield
    client.run(start_afresh, os.environ["FASTPOST_CACHE_DIR"])


@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-thermal", "psk-rock"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_executor_gives_the_local_result(kind, method):
    run = {**RUN, "method": method, "steps": 3000, "trajectories": 3}
    with ThreadPoolExecutor(2) as pool:
        assert_same(KINDS[kind](executor=pool, **run), KINDS[kind](**run))


def test_processes_with_a_checkpoint_and_a_failure(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for steps in (3000, 9000):
            remote = KINDS["time"](steps=steps, executor=pool, checkpoint=tmp_path / "c", **RUN)
        assert_same(remote, KINDS["time"](steps=9000, **RUN))
        with pytest.raises(fp.TrajectoryError):
            fp.time_average(QUARTIC, square, executor=pool, steps=1e9, **RUN | {"h": 0.2})


def test_a_potential_defined_in_main_travels():
    script = """
        import concurrent.futures, multiprocessing, numba, fastpost as fp
        K = 2.0
        helper = numba.njit(lambda t: K * t)
        V = fp.Potential(numba.njit(lambda x: helper(x[0])), dim=1)
        run = dict(x0=0, h=0.1, steps=1e4, seed=1, trajectories=2)
        spawn = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
            remote = fp.time_average(V, lambda x: K * x[0], executor=pool, **run)
        print((remote.final == fp.time_average(V, lambda x: K * x[0], **run).final).all())
    """
    assert python(script).strip() == "True"


def test_each_dask_worker_compiles_once(client, without_a_cache):
    run = {**RUN, "steps": 2e4, "trajectories": 256, "method": "euler"}
    assert_same(KINDS["time"](executor=client, **run), KINDS["time"](**run))
    for seed in (4, 5):
        KINDS["time"](executor=client, **run | {"seed": seed})
    # The loop, the step and the observable.
    assert list(client.run(lambda: cache.compilations).values()) == [4, 4]


@pytest.mark.parametrize("kind", ["time", "sweep"])
def test_a_dask_worker_is_killed_halfway(client, kind, monkeypatch):
    run = {**RUN, "steps": 1e6, "trajectories": 256, "method": "leimkuhler-matthews"}
    local = KINDS[kind](**run)
    client.wait_for_workers(2)
    victims = [min(client.run(os.getpid).values())]

    def kill(self, runs, last=False):
        if victims and 1e5 < runs[0].state.step < 1e6:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(executors, "_REMOTE_SECONDS", 0.03)
    monkeypatch.setattr(progress.Bar, "show", kill)
    assert_same(KINDS[kind](executor=client, **run), local)
    assert not victims


def test_an_estimate_on_an_executor():
    run = {"x0": 0, "tol": 0.02, "seed": 0}
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(
            fp.estimate(OU, square, executor=pool, **run).mean, fp.estimate(OU, square, **run).mean
        )


class Opaque:
    """It tells nothing of its size, and keeps count of what it is sent."""

    def __init__(self, pool):
        self.pool, self.futures, self.sizes, self.most = pool, [], [], 0

    def submit(self, *task):
        self.sizes.append(len(pickle.dumps(task)))
        self.futures.append(self.pool.submit(*task))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


def test_an_executor_of_unknown_size_is_filled(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 1)
    run, gate = {**RUN, "steps": 2e4, "trajectories": 256}, threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(gate.wait, 1)  # Tasks pile up behind it.
        opaque = Opaque(pool)
        assert_same(KINDS["time"](executor=opaque, **run), KINDS["time"](**run))
    assert opaque.most >= 8


def large_model():
    table = np.random.default_rng(0).normal(size=100_000)
    return fp.Potential(lambda x, y, k: k * x[0] - y[7], dim=1, params={"y": table, "k": 1.0})


def test_large_parameters_are_sent_only_to_a_worker_that_lacks_them(monkeypatch):
    monkeypatch.setattr(executors, "_REMOTE_SECONDS", 0.003)
    monkeypatch.setattr(parcels, "_opened", collections.OrderedDict())
    run, over = {**RUN, "steps": 2e4}, {"h": [0.1, 0.05, 0.02]}
    del run["h"]
    with ThreadPoolExecutor(1) as pool:
        opaque = Opaque(pool)
        opaque._max_workers = 1
        remote = fp.sweep(large_model(), square, over, executor=opaque, **run)
    assert_same(remote, fp.sweep(large_model(), square, over, **run))
    assert len(opaque.sizes) > 3 and sum(size > 800_000 for size in opaque.sizes) == 1


def test_dask_is_sent_large_parameters_once_and_work_enough_to_grow(client, monkeypatch):
    sent, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda f, *a, **k: sent.append(f) or submit(f, *a, **k))
    monkeypatch.setattr(client, "nthreads", dict)  # As before `adapt` has started a worker.
    monkeypatch.setattr(client.cluster, "_adaptive", object(), raising=False)
    run = {**RUN, "steps": 200, "trajectories": 256, "method": "euler"}
    remote = fp.time_average(large_model(), square, executor=client, **run)
    assert_same(remote, fp.time_average(large_model(), square, **run))
    assert sent.count(executors._same) == 1 and sent.index(executors._same) >= 8


def test_tuning_and_a_tuned_run_are_the_same_on_dask(client, monkeypatch):
    tuning = fp.tune(SKEWED, coordinates, x0=[0, 0], seed=0)
    monkeypatch.setattr(pilots, "_WORTH_SENDING", 1e6)
    assert fp.tune(SKEWED, coordinates, x0=[0, 0], seed=0, executor=client) == tuning
    local, remote = (
        fp.time_average(SKEWED, coordinates, steps=3000, seed=1, executor=executor, **tuning)
        for executor in (None, client)
    )
    assert tuning["control"]
    assert_same(remote, local)
