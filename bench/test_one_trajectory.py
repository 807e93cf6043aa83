"""A step of one trajectory beside a step of each of many, on problems that make that hard."""

import functools

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from tests import posteriors

from .workloads import best_times

MANY = 256


def stiff_valley():
    p = potentials.PROBLEMS["stiff-valley"]
    return (p.potential, p.observable), {"x0": p.x0, "h": 0.02, "method": "post-thermal"}, 2**24


def cluster():
    """It is a liquid drop, whose copies never meet."""
    sites = 1.12 * np.indices((6, 5, 5)).reshape(3, -1).T[:147]
    run = {"x0": (sites - sites.mean(axis=0)).ravel(), "h": 2e-4, "kT": 0.6}
    return (potentials.lennard_jones(147, 3, trap=0.1), "x1^2"), run, 2**16


def diamonds():
    """With no mobility, its slow modes keep copies apart."""
    p = posteriors.load("diamonds")
    V = fp.Potential.from_energy(p.energy, dim=len(p.x0), params=p.params, bounds=p.bounds)
    return (V, p.observable), {"x0": p.mean, "h": 1e-7}, 2**22


CASES = {
    "`stiff-valley`, `post-thermal`": stiff_valley,
    "147 Lennard-Jones atoms": cluster,
    "The posterior `diamonds`": diamonds,
}


@pytest.mark.parametrize("name", CASES)
def test_one_trajectory(record, name):
    problem, options, steps = CASES[name]()

    def run(count, total=steps):
        options.update(trajectories=count, steps=total // count)
        return fp.time_average(*problem, seed=0, threads=1, **options)

    np.testing.assert_array_equal(run(1, 100).final[0], run(MANY, 100 * MANY).final[0])
    calls = {"many": functools.partial(run, MANY), "one": functools.partial(run, 1)}
    times = functools.partial(best_times, *calls.values(), rounds=7)
    record(lambda: {k: 1e9 * t / steps for k, t in zip(calls, times(), strict=True)})
