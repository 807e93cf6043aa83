import numpy as np
import pytest

from fastpost import potentials
from fastpost.potentials import PROBLEMS
from tests.common import assert_derivatives


@pytest.mark.parametrize("name", PROBLEMS)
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
        potentials.spring(2),
    ],
    ids=lambda V: V.name,
)
def test_other_sizes(V):
    assert_derivatives(V, 2 * np.random.default_rng(1).normal(size=V.dim))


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
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match="give"):
        make()
