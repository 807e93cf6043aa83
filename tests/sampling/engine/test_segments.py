"""Segments change the speed of a run and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost.sampling.engine import advance, chunks, machine, segments
from tests.common import DEEP_WELL, FLAT, OU, first, square, unwarned

pytestmark = unwarned
WELL = PROBLEMS["curved-well"]


@pytest.fixture
def both(monkeypatch):
    """Calls a function with segments and without. `both.steps` counts those that they gained.

    A run cuts its segments by its speed and its cores. So there are two cores here, on which a
    step of a block always seems to take `both.pace` seconds.
    """
    length = chunks.Timing.chunk_length

    def paced(timing, *arguments):
        steady = dict.fromkeys(timing.seconds, compare.pace)
        return length(replace(timing, seconds=steady), *arguments)

    def counted(plan, state, *rest):
        later = segments.segmented_chunk(plan, state, *rest)
        compare.steps += later.step - state.step if later else 0
        return later

    def compare(run):
        monkeypatch.setattr(advance, "segmented_chunk", counted)
        segmented = run()
        monkeypatch.setattr(segments, "MIN_STEPS", np.inf)
        return segmented, run()

    monkeypatch.setattr(chunks.Timing, "chunk_length", paced)
    monkeypatch.setattr(machine, "cores", lambda: 2)
    compare.steps, compare.pace = 0, 2e-7
    return compare


def assert_same(a, b):
    np.testing.assert_array_equal(a.final, b.final)
    np.testing.assert_allclose(a.per_trajectory, b.per_trajectory, rtol=1e-12, atol=1e-14)
    assert a.stderr == pytest.approx(b.stderr, rel=1e-8)


@pytest.mark.parametrize("trajectories", [1, 10])
@pytest.mark.parametrize(("method", "h"), [("leimkuhler-matthews", 0.01), ("post-implicit", 0.05)])
def test_averages(both, method, h, trajectories):
    run = {
        "x0": WELL.x0,
        "h": h,
        "steps": 2_000_001,
        "burn_in": 1001 * h,
        "seed": 1,
        "method": method,
    }
    assert_same(
        *both(
            lambda: fp.time_average(
                WELL.potential, WELL.observable, trajectories=trajectories, **run
            )
        )
    )
    assert both.steps > 1_800_000


def test_post_thermal(both):
    valley = PROBLEMS["stiff-valley"]
    run = {"x0": valley.x0, "h": 0.05, "steps": 600_000, "seed": 1, "method": "post-thermal"}
    assert_same(*both(lambda: fp.time_average(valley.potential, first, **run)))
    assert both.steps > 500_000


def test_a_head_start_that_has_only_just_sufficed_does_not_end_them(both):
    """These copies meet in about 2,048 steps, and at this pace a late join needs more."""
    run = {"x0": WELL.x0, "h": 0.01, "steps": 2_000_001, "burn_in": 10.01, "trajectories": 10}
    run |= {"method": "leimkuhler-matthews", "seed": 1}
    both.pace = 3.84e-7
    assert_same(*both(lambda: fp.time_average(WELL.potential, WELL.observable, **run)))
    assert both.steps > 1_800_000


@pytest.mark.parametrize("noise", ["double", "single"])
@pytest.mark.parametrize("every", [1, 7])
def test_samples(both, every, noise):
    run = {"x0": 1, "h": 0.2, "steps": 600_001, "burn_in": 1, "seed": 1, "trajectories": 3}
    a, b = both(lambda: fp.sample(OU, every=every, noise=noise, **run))
    np.testing.assert_array_equal(a.x, b.x)
    assert both.steps > 500_000


def test_histograms(both):
    a, b = both(lambda: fp.histogram(OU, x0=1, h=0.2, steps=600_001, range=(-2, 3), seed=1))
    np.testing.assert_array_equal(a.density, b.density)
    assert both.steps > 500_000


def test_a_deep_well_where_segments_start_on_the_wrong_side(both):
    run = {"x0": 1, "h": 0.002, "steps": 2e7, "kT": 1.3, "seed": 0}
    a, b = both(lambda: fp.time_average(DEEP_WELL, first, **run))
    assert_same(a, b)
    assert abs(a.mean) < 0.9 and both.steps > 1e6  # It did cross.


def test_copies_that_never_meet(both):
    assert_same(*both(lambda: fp.time_average(FLAT, square, x0=0, h=0.1, steps=2e6, seed=0)))
    assert 0 < both.steps < 40_000


@pytest.mark.parametrize(("observable", "radius"), [(square, 4.9), ("log(4.7 - x)", None)])
def test_a_failure_is_reported_at_the_same_step(both, observable, radius):
    def failure():
        with pytest.raises(fp.TrajectoryError) as caught:
            fp.time_average(
                OU, observable, x0=0, h=0.2, steps=1e8, seed=1, reject_radius=radius, trajectories=2
            )
        error = caught.value
        return error.trajectory, error.step, error.reason, error.position[0]

    a, b = both(failure)
    assert a == b and both.steps > 10_000


def test_rejections(both):
    run = {"x0": 0, "h": 0.2, "steps": 5e5, "seed": 1, "reject_radius": 4.8, "trajectories": 10}
    a, b = both(lambda: fp.time_average(OU, square, on_failure="reject", **run))
    assert_same(a, b)
    assert 0 < a.rejected < 10 and both.steps > 400_000
