"""One large trajectory on several threads: its path is that of one, and of any width."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastpost as fp
from fastpost import particles, potentials
from fastpost.compiler.simd.neighbours import keeping
from fastpost.model.potential import function_of
from fastpost.sampling.engine import chunks, plan, threads
from fastpost.sampling.kernels.normals import normals
from fastpost.support.seeds import noise_key
from tests.common import unwarned, warnings_of

ATOMS, EDGES = 2800, np.linspace(0.8, 1.6, 9)
FLUID = potentials.lennard_jones_fluid(ATOMS, cutoff=1.6)
FLOW = {"x0": potentials.lattice(ATOMS), "h": 2e-5, "method": "baoab", "kT": 2.0, "seed": 0}
SHAPE = 150, 171
FIELD = potentials.phi4(SHAPE)


@pytest.fixture(autouse=True)
def crews(monkeypatch):
    """Every chunk is shared, and the most helpers that any had are counted."""
    helpers, form_crews = [0], threads.form_crews

    def counting(records, count):
        helpers[0] = max(helpers[0], count - len(records))
        return form_crews(records, count)

    monkeypatch.setattr(threads, "form_crews", counting)
    monkeypatch.setattr(plan, "_WORTH_SHARING", 0)
    monkeypatch.setattr(chunks, "_WORTH_THREADS", 0)
    return helpers


def g(x, box):
    return particles.radial_distribution(x.reshape(-1, 3), EDGES, box)


@unwarned
def test_a_fluid_on_any_threads_and_across_a_resume(crews, tmp_path):
    def run(**changes):
        return fp.time_average(FLUID, g, **FLOW | {"steps": 80, "burn_in": 0} | changes)

    alone = run(threads=1)
    assert not crews[0]
    run(steps=33, threads=2, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(1) as pool:  # There the threads are Python's.
        others = [pool.submit(run, threads=3).result(), run(threads=2, checkpoint=tmp_path / "run")]
    assert crews[0] == 2
    for other in others:
        np.testing.assert_array_equal(other.final, alone.final)
        np.testing.assert_allclose(other.mean, alone.mean, rtol=1e-13)
    np.testing.assert_array_equal(run(threads=5, trajectories=2).final[0], alone.final[0])


@unwarned
def test_a_field_follows_its_formula_on_any_threads_and_at_any_width(crews):
    gradient = function_of(FIELD, "gradient").compiled(FIELD.params)
    assert any(getattr(statement, "parts", None) for statement in gradient.program.body)
    x = x0 = np.random.default_rng(0).normal(size=SHAPE)
    for xi in normals(noise_key(0), (1, 5, FIELD.dim), 0, "double")[0]:
        around = sum(np.roll(x, shift, axis) for shift in (1, -1) for axis in (0, 1))
        x = x - 0.01 * (3 * x - around + x**3) + np.sqrt(0.02) * xi.reshape(SHAPE)
    run = {"x0": x0.ravel(), "h": 0.01, "steps": 5, "method": "euler", "seed": 0}
    alone = fp.time_average(FIELD, "V", threads=1, **run)
    np.testing.assert_allclose(alone.final[0], x.ravel(), atol=1e-13)
    for changes in ({"threads": 3}, {"threads": 1, "trajectories": 4}):
        other = fp.time_average(FIELD, "V", **run, **changes)
        np.testing.assert_array_equal(other.final[0], alone.final[0])
        assert other.per_trajectory[0] == pytest.approx(alone.mean, rel=1e-13)
    assert crews[0] == 2


def test_loops_whose_parts_write_to_the_same_entries():
    """Scattered links clash everywhere, and all sites add to one coordinate and to one maximum."""
    rng, dim = np.random.default_rng(1), 20_011
    ends, x = rng.integers(0, dim, (2, 30_000)), rng.normal(size=dim)

    def energy(x):
        links = np.sum((x[ends[0]] - x[ends[1]]) ** 2) + np.sum((x[7:] - x[:-7]) ** 4)
        return links + np.sum(np.cos(x * x[0])) + np.max(x**2)

    V, v = fp.Potential.from_energy(energy, dim=dim), rng.normal(size=dim)
    assert V.energy(x) == pytest.approx(energy(x), rel=1e-13)
    assert V.gradient(x) @ v == pytest.approx((energy(x + 1e-5 * v) - energy(x - 1e-5 * v)) / 2e-5)
    run = {"x0": x, "h": 1e-6, "steps": 20, "every": 20, "seed": 0}
    one, three = (warnings_of(fp.sample, V, threads=n, **run)[0].final for n in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_one_coordinate_that_is_thrown_among_thousands_is_warned_of():
    """The wall throws it by 6, and in each step all the others together move by 13."""
    V = fp.Potential.from_energy(lambda x: x @ x / 2 + np.logaddexp(0, 600 * x[5]), dim=8000)
    run = {"x0": np.zeros(V.dim), "h": 0.01, "steps": 4000, "every": 1000, "seed": 0}
    assert "diverged without overflowing" in warnings_of(fp.sample, V, **run)[1]


@unwarned
def test_lists_are_freed_with_their_run(monkeypatch):
    freed, release = [], keeping._release
    monkeypatch.setattr(keeping, "_release", lambda r: (freed.append(r["lists"].any()), release(r)))
    gc.collect()
    fp.time_average(FLUID, g, steps=2, **FLOW)
    gc.collect()
    assert any(freed) and keeping._latest.locals() is None
