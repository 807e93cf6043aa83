import sys

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy.spatial.distance import pdist

import fastpost as fp
from fastpost import particles, potentials
from tests.common import assert_derivatives, unwarned
from tests.fields import grid


@pytest.mark.parametrize("name", [name for name in PROBLEMS if len(PROBLEMS[name].x0) <= 100])
def test_derivatives_and_lanes(name):
    V, x0 = PROBLEMS[name].potential, PROBLEMS[name].x0
    assert_derivatives(V, x0 + 0.05 * np.random.default_rng(0).normal(size=V.dim))
    assert V.vectorized


@pytest.mark.parametrize(
    "V",
    [
        potentials.harmonic([[2, 1], [1, 3]]),
        potentials.rosenbrock(dim=5),
        potentials.lennard_jones(3, space=3, strength=2, length=0.9),
        potentials.bead_chain(5, space=3, strength=10),
        potentials.bead_chain(40, space=2, strength=10),
        potentials.spring(2),
    ],
    ids=lambda V: V.name,
)
def test_other_sizes(V):
    assert_derivatives(V, 2 * np.random.default_rng(1).normal(size=V.dim))


def test_the_molecules_have_the_energies_of_their_formulas():
    x = 2 * np.random.default_rng(2).normal(size=(40, 2))
    s, bonds = (0.9 / pdist(x[:10])) ** 6, np.linalg.norm(np.diff(x, axis=0), axis=1)
    cluster = potentials.lennard_jones(10, strength=2, length=0.9, trap=3)
    expected = 8 * np.sum(s * s - s) + 1.5 * np.sum(x[:10] ** 2)
    assert cluster.energy(x[:10].ravel()) == pytest.approx(expected, rel=1e-12)
    chain = potentials.bead_chain(40, strength=10, length=0.9, trap=3)
    expected = 5 * np.sum((bonds - 0.9) ** 2) + 1.5 * np.sum(x**2)
    assert chain.energy(x.ravel()) == pytest.approx(expected, rel=1e-12)
    assert chain.bandwidth == 3


def test_the_fluid_against_a_sum_over_images():
    problem, box = PROBLEMS["lennard-jones-fluid"], (500 / 0.86) ** (1 / 3)
    rng = np.random.default_rng(3)
    r = np.reshape(problem.x0, (-1, 3)) + 0.05 * rng.normal(size=(500, 3))
    energy, pairs, gradient = 0.0, 0, np.zeros_like(r)
    for image in np.ndindex(3, 3, 3):
        d = r[:, None] - r + box * (np.array(image) - 1)
        squared = np.sum(d**2, axis=2)
        i, j = np.nonzero((squared > 0) & (squared < 9))
        s = squared[i, j] ** -3
        energy, pairs = energy + 2 * np.sum(s * s - s), pairs + len(i) / 2
        np.add.at(gradient, i, ((24 * s - 48 * s * s) / squared[i, j])[:, None] * d[i, j])
    V, x = problem.potential, (r + box * rng.integers(-3, 4, r.shape)).ravel()
    assert V.energy(x) == pytest.approx(energy - pairs * 4 * (3**-12 - 3**-6), rel=1e-11)
    np.testing.assert_allclose(V.gradient(x), gradient.ravel(), atol=1e-9)
    assert problem.observable(x, **V.params) == pytest.approx(energy / 500 - 0.26672, abs=1e-5)


def test_a_lattice_keeps_any_number_of_atoms_apart():
    for atoms in (*range(2, 70), 108, 500):
        r, box = potentials.lattice(atoms, 1.0).reshape(-1, 3), atoms ** (1 / 3)
        assert len(r) == atoms and r.min() > 0 and r.max() < box
        assert particles.distances(r, box=box).min() > 0.85


def test_the_polymer_has_the_energy_of_its_formula():
    r = potentials.coil(100).reshape(-1, 3) + 0.05 * np.random.default_rng(5).normal(size=(100, 3))
    d, bonds = pdist(r), np.linalg.norm(np.diff(r, axis=0), axis=1)
    repulsion = np.sum((4 * (d**-12 - d**-6) + 1)[d < 2 ** (1 / 6)])
    springs = -20 * 1.6**2 / 2 * np.sum(np.log(1 - (bonds / 1.6) ** 2))
    V = potentials.kremer_grest(100, strength=20, length=1.6)
    assert V.energy(r.ravel()) == pytest.approx(repulsion + springs, rel=1e-12)


@pytest.mark.parametrize("beads", [2, 3, 10, 100, 2000])
def test_a_coil_has_bonds_at_rest_and_no_overlaps(beads):
    r = potentials.coil(beads).reshape(-1, 3)
    np.testing.assert_allclose(np.linalg.norm(np.diff(r, axis=0), axis=1), 0.97)
    assert pdist(r).min() > 0.969


def test_known_minima():
    assert potentials.muller_brown().energy([-0.558, 1.442]) == pytest.approx(-146.70, abs=0.01)
    assert potentials.lennard_jones(2, 1, trap=0).energy([0, 2 ** (1 / 6)]) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("name", "params", "values"),
    [
        ("coupled-quadratic", {}, (32 / 15, 16 / 15)),
        ("coupled-quadratic", {"eps": 1e-6}, (1.00000106250007, 0.50000053125003)),
        ("curved-well", {}, (0.380262743802063, 0.232263888600868)),
        ("stiff-valley", {}, (0.00499031049303199, 0.00250086433059801)),
        ("spring", {}, (0.149207120467951, 0.0963815617884985)),
        ("rosenbrock", {}, (1.5, 1.25)),
    ],
)
def test_exact_values(name, params, values):
    for kT, value in zip((1.0, 0.5), values, strict=True):
        assert PROBLEMS[name].exact(kT=kT, **params) == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: potentials.harmonic([[1, 2], [2, 1]]),
        lambda: potentials.harmonic([[1, 0.5], [0, 1]]),
        lambda: potentials.logistic_regression([[1.0], [2.0]], [-1, 1]),
        lambda: potentials.logistic_regression([[1.0], [2.0]], [1]),
        lambda: potentials.allen_cahn(0),
        lambda: potentials.lennard_jones_fluid(32, 0.86, cutoff=3),
        lambda: potentials.lennard_jones_fluid(32, 0.5, 2).with_params(box=3.9).energy(np.ones(96)),
        lambda: potentials.lennard_jones_fluid(500, 0, 3),
        lambda: potentials.lattice(10**9),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match="give"):
        make()


@unwarned
@pytest.mark.parametrize(
    "make",
    [
        lambda n: potentials.logistic_regression(np.ones((n, 2)), np.arange(n) % 2),
        potentials.allen_cahn,
    ],
    ids=["logistic-regression", "allen-cahn"],
)
def test_python_runs_no_loop_over_the_data(make):
    lines = []

    def note(frame, event, argument):
        lines.append(event)
        return note

    folder, before = potentials.__path__[0], sys.gettrace()
    sys.settrace(lambda frame, *_: note if frame.f_code.co_filename.startswith(folder) else None)
    try:
        V = make(5000)
        fp.sample(V, x0=np.zeros(V.dim), h=1e-5, steps=2, seed=0)
    finally:
        sys.settrace(before)
    assert 0 < len(lines) < 1000


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3, 4)], ids=str)
def test_phi4_has_the_energy_of_its_formula(shape):
    V = potentials.phi4(shape, mass2=-0.7, coupling=2.0)
    x = np.random.default_rng(4).normal(size=V.dim)
    quadratic = x @ grid(*shape, mass2=-0.7) @ x / 2
    assert V.energy(x) == pytest.approx(quadratic + np.sum(x**4) / 2, rel=1e-12)


@pytest.mark.parametrize("shape", [32, (), (1, 8), (4.5, 4), (2,) * 5, (2048, 2048)], ids=str)
def test_phi4_refuses_what_is_no_grid(shape):
    with pytest.raises((ValueError, TypeError), match="shape"):
        potentials.phi4(shape)
