"""Distances and angles against SciPy and MDTraj, on plain arrays and traced."""

import itertools

import mdtraj
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import fastpost as fp
from fastpost.compiler.graph.indices import pairs_at
from fastpost.model.potential import function_of
from fastpost.particles import angles, dihedrals, distances
from tests.common import assert_like_numpy, unwarned

RNG = np.random.default_rng(0)
ROWS = np.array([RNG.permutation(12)[:4] for _ in range(40)])
BOX = np.array([2.0, 2.5, 3.0])
TRIPLES = np.array([*itertools.combinations(range(9), 3)])[:40]
SOME_TWICE = ROWS[:, [0, 0]] - [0, 1] * (ROWS[:, :1] > 5)


@pytest.mark.parametrize("box", [None, BOX])
def test_against_mdtraj(box):
    r = np.random.default_rng(1).normal(size=(5, 12, 3))
    cell = {"unitcell_lengths": np.tile(BOX, (5, 1)), "unitcell_angles": np.full((5, 3), 90.0)}
    frames, periodic = mdtraj.Trajectory(r, None, **cell), box is not None
    every = np.transpose(np.triu_indices(12, 1))
    for found, function, rows in [
        (distances(r, box=box), mdtraj.compute_distances, every),
        (distances(r, ROWS[:, :2], box), mdtraj.compute_distances, ROWS[:, :2]),
        (angles(r, ROWS[:, :3], box), mdtraj.compute_angles, ROWS[:, :3]),
        (dihedrals(r, ROWS, box), mdtraj.compute_dihedrals, ROWS),
    ]:
        np.testing.assert_allclose(found, function(frames, rows, periodic), atol=1e-4)


def test_known_values():
    r = np.random.default_rng(2).normal(size=(9, 2))
    np.testing.assert_allclose(distances(r), pdist(r), rtol=1e-15)
    assert distances(r[:1]).shape == distances(r, []).shape == (0,)
    corner = [[1, 0], [0, 0], [0, 2], [-3, 0], [2, 0]]
    assert angles(corner, [[0, 1, 2], [0, 1, 3], [0, 1, -1]]).tolist() == [np.pi / 2, np.pi, 0]
    for phi in (0.0, 1.0, -2.0, np.pi):
        twisted = [[1, 0, 0], [0, 0, 0], [0, 0, 1], [np.cos(phi), np.sin(phi), 1]]
        assert dihedrals(twisted, [0, 1, 2, 3]) == pytest.approx(phi, abs=1e-15)
    assert dihedrals([[1, 0, 0], [0, 0, 0], [0, 0, 1], [-1, -1e-17, 1]], [0, 1, 2, 3]) == np.pi


def test_the_place_of_a_pair_gives_its_members():
    for n in (2, 3, 50):
        assert np.array_equal(pairs_at(np.arange(n * (n - 1) // 2), n), np.triu_indices(n, 1))
    n, i = 60_000, np.arange(1, 59_999)
    starts = i * (2 * n - i - 1) // 2
    assert np.array_equal(pairs_at(starts, n), [i, i + 1])
    assert np.array_equal(pairs_at(starts - 1, n), [i - 1, 0 * i + n - 1])


def bonded(x, rows, box):
    r = x.reshape(-1, 3)
    bends = np.sum((angles(r, rows[:, :3], box) - 2) ** 2)
    return np.sum(distances(r, rows[:, :2], box)) + bends + np.sum(np.sin(dihedrals(r, rows, box)))


def cut_off(x, box):
    d = distances(x.reshape(-1, 3), box=box)
    return np.sum(np.where(d < box / 2, (d + 0.5) ** -2 * (2 * d / box - 1) ** 4, 0))


def not_a_plain_sum(x):
    d = distances(x.reshape(-1, 2))
    return np.sum(d[::-1] * d) + d[7] * np.sum(d[3:50]) + np.max(d) + np.sum(np.diff(d) ** 2)


def in_frames(x):
    r = x.reshape(2, -1, 2)
    return np.sum(distances(r)[0] * distances(r)[1]) + np.sum(angles(r, TRIPLES))


@pytest.mark.parametrize(
    ("energy", "params"),
    [
        (bonded, {"rows": ROWS[:2], "box": 2.5}),
        (bonded, {"rows": ROWS, "box": BOX}),
        (cut_off, {"box": 2.5}),
        (not_a_plain_sum, None),
        (in_frames, None),
        (lambda x: np.sum(distances(x.reshape(-1, 3), box=2 + x[0] ** 2)), None),
        (lambda x: np.sum(distances(x.reshape(-1, 3), SOME_TWICE)), None),
    ],
    ids=["few", "many", "cutoff", "any use", "leading axis", "a box that moves", "same particle"],
)  # fmt: skip
def test_traced(energy, params):
    assert_like_numpy(energy, np.random.default_rng(3).normal(size=36), params)


@pytest.mark.parametrize("direction", [[1, 0, 0], [0.48, 0.6, 0.64]])
def test_a_straight_angle_has_the_derivatives_of_its_neighbours(direction):
    V = fp.Potential.from_energy(
        lambda x: (angles(x.reshape(-1, 3), [0, 1, 2]) - np.pi) ** 2, dim=9
    )
    x = np.outer([-1, 0, 2], direction).ravel() + 0.1
    across, lever = np.eye(3) - np.outer(direction, direction), [1, -1.5, 0.5]
    np.testing.assert_allclose(V.gradient(x), 0, atol=1e-13)
    np.testing.assert_allclose(V.hessian(x), 2 * np.kron(np.outer(lever, lever), across), atol=0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_a_planar_dihedral(side):
    def energy(x):
        return np.cos(3 * dihedrals(x.reshape(-1, 3), [0, 1, 2, 3]) - 1)

    assert_like_numpy(energy, np.array([1, 0, 0, 0, 0, 0, 0, 1, 0, side, 1.5, 0]))


def test_all_pairs_take_no_memory_and_any_width_gives_the_same():
    V = fp.Potential.from_energy(cut_off, dim=900, params={"box": 5.0})
    for role in ("energy", "gradient"):
        function = function_of(V, role)
        assert function.memory(V.params) <= 1
        assert all(np.size(word) == 1 for word in function.recording(V.params).words(V.params))
    run = {"x0": np.random.default_rng(4).uniform(0, 5, 900), "h": 1e-3, "steps": 3, "seed": 0}
    one, many = (fp.sample(V, trajectories=n, threads=1, **run).x for n in (1, 9))
    assert np.array_equal(one[0], many[0])


@unwarned
def test_an_observable_and_a_sweep_of_its_box():
    def observable(x, box):
        return distances(x.reshape(-1, 2), [[0, 1]], box)[0]

    V, x0 = fp.Potential.from_energy("0*(x1 + x4)", params={"box": 1.0}), [0, 0, 3, 0]
    table = fp.sweep(V, observable, {"box": [4, 5, 7]}, x0=x0, h=1, kT=0, steps=2)
    assert table.mean.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: distances(r.ravel()), r"shape \(12,\).*reshape\(-1, 3\)"),
        (lambda r: dihedrals(r[:, :2], [[0, 1, 2, 3]]), r"reshape\(-1, 3\)"),
        (lambda r: distances(r, [[0, 4]]), "index 4; give whole numbers from 0 to 3"),
        (lambda r: distances(r, [[0, 0.5]]), "index 0.5"),
        (lambda r: angles(r, [[0, 1]]), "rows of 3"),
        (lambda r: distances(r, box=0), "above 0"),
        (lambda r: distances(r, box=np.eye(3)), "one length, or 3"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.eye(4, 3))
    with pytest.raises(ValueError, match=message):
        fp.Potential.from_energy(lambda x: np.sum(call(x.reshape(-1, 3))), dim=12)


def test_a_distance_that_equals_its_cutoff():
    """Squares are compared in its place, which must change no tie."""
    sites = np.indices((3, 3, 3), dtype=float).reshape(3, -1).T
    cutoffs = np.sqrt([1, 2, 3, 5, 6, 8, 12])

    def counts(x, c):
        d = distances(x.reshape(-1, 3))
        tests = d < c, d <= c, d > c, d >= c, d <= d.min()
        return sum(400.0**k * test.sum() for k, test in enumerate(tests))

    V = fp.Potential.from_energy(counts, dim=81, params={"c": 1.0})
    for c in [*cutoffs, *np.nextafter(cutoffs, 0), *np.nextafter(cutoffs, 9), 0, -1]:
        assert V.with_params(c=c).energy(sites.ravel()) == counts(sites.ravel(), c)


@pytest.mark.parametrize("count", [12, 40])
def test_particles_that_always_coincide(count):
    def energy(x):
        r = x.reshape(-1, 3)
        hidden = r * (np.arange(count) % 3 > 0)[:, None]
        return distances(hidden).sum() + distances(np.vstack([r, r[:1]])).sum()

    V, x = fp.Potential.from_energy(energy, dim=3 * count), np.sin(np.arange(3.0 * count) ** 2)
    slopes = [(energy(x + move) - energy(x - move)) / 2e-6 for move in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(V.gradient(x), slopes, atol=1e-5)
