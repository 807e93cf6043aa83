"""Samples and histograms warn as averages do."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastpost as fp
from fastpost.sampling.diagnostics import mixing
from fastpost.sampling.runs import histograms
from tests.common import DEEP_WELL, OU, first, warnings_of

KINDS = pytest.mark.parametrize("kind", [fp.sample, fp.histogram])


@KINDS
@pytest.mark.parametrize("count", [2, 1000])
def test_trajectories_in_two_wells(kind, count):
    x0 = np.repeat([-1, 1], count // 2)
    with pytest.warns(fp.AccuracyWarning, match=r"have not mixed: rhat is .* for x\[0\]"):
        kind(DEEP_WELL, x0=x0, trajectories=count, h=0.002, T=5, seed=0)


@KINDS
def test_a_start_that_dominates_and_the_burn_in_that_mends_it(kind):
    run = {"x0": 100, "h": 0.05, "T": 2e3, "seed": 0}
    _, text = warnings_of(kind, OU, **run)
    assert text.startswith("the start dominates the error in x[0]; give burn_in=")
    assert not warnings_of(kind, OU, burn_in=float(text.split("=")[1].split()[0]), **run)[1]


@KINDS
def test_one_long_trajectory_that_has_hardly_moved(kind):
    assert "too short to have mixed" in warnings_of(kind, OU, x0=0, h=1e-5, T=1, seed=0)[1]


@pytest.mark.parametrize(
    "run",
    [
        {"steps": 300},  # A path.
        {"steps": 3e6},
        {"steps": 2e4, "every": 2000, "trajectories": 3},  # Few draws, all independent.
        {"steps": 2e4, "every": 500},
        {"steps": 200, "every": 200, "trajectories": 500},
    ],
)
def test_sound_samples_are_let_be(run):
    for seed in range(10):
        assert not warnings_of(fp.sample, OU, x0=1, h=0.05, burn_in=5, seed=seed, **run)[1]


@pytest.mark.parametrize("run", [{"trajectories": 1}, {"trajectories": 37}])
def test_a_histogram_keeps_the_cells_of_an_average(run, monkeypatch, tmp_path):
    seen = []
    monkeypatch.setattr(histograms, "histogram_warnings", lambda c, *_: seen.append(c) or [])
    run = {"x0": 1, "h": 0.1, "seed": 0, "burn_in": 3, **run}
    saved = {"checkpoint": tmp_path / "run", "range": (-9, 9)}
    fp.histogram(OU, steps=3333, **saved, **run)
    with ThreadPoolExecutor(3) as pool:
        fp.histogram(OU, steps=1e5, executor=pool, **saved, **run)
    average, summary = fp.time_average(OU, first, steps=1e5, **run), mixing.summarise(seen[-1])
    np.testing.assert_allclose(summary.per_trajectory[:, 0], average.per_trajectory, atol=1e-12)
    assert summary.rhat == pytest.approx(average.rhat, abs=1e-4)


def test_one_trapped_coordinate_among_many():
    V = fp.Potential.from_energy(lambda x: x @ x / 2 + 20 * (x[1] ** 2 - 1) ** 2, dim=100)
    x0 = np.outer([1, -1], np.arange(100) == 1)
    with pytest.warns(fp.AccuracyWarning, match=r"have not mixed: rhat is .* for x\[1\]"):
        fp.sample(V, x0=x0, trajectories=2, h=0.002, T=200, every=100, seed=0)


@pytest.mark.parametrize("trajectories", [1, 4])
def test_many_coordinates_show_no_start_by_chance(trajectories):
    """Of 40 sets, 0.8 are due to, and over 5 do so once in 10,000 seeds."""
    sets = np.random.default_rng(0).normal(size=(40, trajectories, 16, 1024))
    assert sum(mixing._transient(series, 1.0) is not None for series in sets) <= 5
    sets[0, :, :2] += 12
    assert mixing._transient(sets[0], 1.0)
