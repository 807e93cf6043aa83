"""The time of a step, in nanoseconds, beside the yardstick's and the peers'."""

import functools

import numpy as np
import pytest

from . import peers, yardstick
from .workloads import WORKLOADS, best_times

GENERATORS = ("threefry2x32", "rbg")


@pytest.mark.parametrize(
    ("load", "noise"),
    [pytest.param(WORKLOADS[0], "single", id=f"{WORKLOADS[0]}, single noise")]
    + [pytest.param(load, "double", id=str(load)) for load in WORKLOADS],
)
def test_fastpost(record, load, noise):
    few = load.steps // 16
    in_c = functools.partial(yardstick.mean, load.problem, load.x0, load.method, load.h, few)
    assert in_c() == pytest.approx(load.mean, rel=0.03)
    assert load.run(noise=noise).mean == pytest.approx(load.mean, rel=0.005)
    run = functools.partial(load.run, noise=noise)
    runs = {f"{m} on {t}": functools.partial(run, m, t) for m in (256, 1) for t in (1, 2)}

    def measure():
        c, *ours = best_times(in_c, *runs.values(), rounds=3 if load.problem == "spring" else 5)
        return {"yardstick": 1e9 * c / few} | {
            k: 1e9 * t / load.steps for k, t in zip(runs, ours, strict=True)
        }

    record(measure)


def step_time(variants, h, steps, mean, tolerance=0.0):
    """That of the fastest variant, once each has given the right answer."""
    for peer in variants:
        means = peer(h, steps)
        assert (
            abs(means.mean() - mean)
            < 4 * means.std() / np.sqrt(len(means)) + tolerance + 0.003 * mean
        )
    times = best_times(*(functools.partial(peer, h, steps) for peer in variants), rounds=2)
    return {"ns": 1e9 * min(times) / (steps * peers.TRAJECTORIES)}


@pytest.mark.parametrize("load", WORKLOADS, ids=str)
def test_numba(record, load):
    record(lambda: step_time([peers.plain_numba(load)], load.h, load.steps // 2**13, load.mean))


@pytest.mark.parametrize("load", WORKLOADS, ids=str)
def test_jax(record, load):
    pytest.importorskip("jax")
    variants = [peers.jax_scan(load, generator) for generator in GENERATORS]
    record(lambda: step_time(variants, load.h, max(512, load.steps // 2**14), load.mean))
