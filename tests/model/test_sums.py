"""Sums and multiples of potentials, and one potential's energy inside another function."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost import particles, potentials, spaces
from fastpost.model.geometry import box_of
from fastpost.model.potential import hessian_layout
from tests.common import DOUBLE_WELL, OU, assert_like_numpy, assert_within, unwarned

BOWL = fp.Potential.from_energy("k*x^2/2 + y^4/4 + x*y/4", params={"k": 2.0})
PULL = fp.Potential.from_energy("a*sin(x - y)", params={"a": 0.5})
POINTS = np.random.default_rng(0).standard_normal((5, 2))


@pytest.mark.parametrize(
    ("made", "factors"),
    [
        (lambda: BOWL + PULL, (1, 1, 0)),
        (lambda: np.float64(3) * BOWL - PULL / 4 + 7, (3, -0.25, 7)),
        (lambda: sum([BOWL, PULL, BOWL * 2]), (3, 1, 0)),
        (lambda: 1 - (-BOWL + 0 * PULL), (1, 0, 1)),
        (lambda: BOWL - BOWL, (0, 0, 0)),
    ],
)
def test_values_and_derivatives_are_those_of_the_terms(made, factors):
    (a, b, c), V = factors, pickle.loads(pickle.dumps(made()))
    assert isinstance(V, fp.Potential)
    for role, constant in (("energy", c), ("gradient", 0), ("hessian", 0)):
        expected = a * getattr(BOWL, role)(POINTS) + b * getattr(PULL, role)(POINTS) + constant
        assert getattr(V, role)(POINTS) == pytest.approx(expected, rel=1e-13, abs=1e-15)


@unwarned
@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit"])
def test_a_sum_takes_the_path_of_the_one_formula(method):
    """One term is written by hand, and the name `k` has another value in each."""
    V = DOUBLE_WELL + 0.5 * fp.Potential.from_energy("k*cos(x)", params={"k": 3})
    whole = fp.Potential.from_energy("x^4/4 - x^2/2 + 1.5*cos(x)")
    run = {"x0": 0.3, "h": 0.05, "steps": 50, "seed": 0, "method": method}
    assert fp.sample(V, **run).x == pytest.approx(fp.sample(whole, **run).x, abs=1e-9)
    assert list(V.params) == ["cubic"]
    with pytest.raises(ValueError, match="'k' has different values in the terms"):
        V.with_params(k=2)


def test_parameters_change_in_every_term_that_has_them():
    V = OU + fp.Potential.from_energy("k*x^2 - b*x", params={"k": 1, "b": 0})
    assert V.with_params(k=2, b=1).energy(3.0) == pytest.approx(9 + 18 - 3)
    swept = fp.sweep(V, "x^2", over={"k": [1, 2]}, x0=0, h=0.02, T=500, trajectories=8, seed=0)
    assert np.all(abs(swept.mean - [1 / 3, 1 / 6]) < 4 * swept.stderr)
    assert fp.quadrature(V, "x > 0.5") == pytest.approx(stats.norm.sf(0.5 * 3**0.5), rel=1e-8)


def test_a_sum_keeps_a_sparse_hessian_and_a_box():
    field = potentials.allen_cahn(200)
    link = fp.Potential.from_energy(lambda x: (x[3] - x[150]) ** 2, dim=200)
    x, V = np.sin(np.arange(200.0)), field + link
    assert hessian_layout(V).size < 4 * 200
    assert V.hessian(x) == pytest.approx(field.hessian(x) + link.hessian(x))
    assert box_of(2 * potentials.lennard_jones_fluid(32, 0.5, 1.5)) == pytest.approx([4, 4, 4])


def test_a_sum_lies_within_the_bounds_of_both():
    above = fp.Potential.from_energy("x", bounds=(0, None))
    below = fp.Potential.from_energy("x^2", bounds=(-1, 2))
    ring = fp.Potential.from_energy("cos(x)", periodic=(0, 2 * np.pi))
    assert (above + below).bounds == {0: (0, 2)}
    assert (ring + fp.Potential.from_energy("sin(2*x)")).periodic == ring.periodic
    with pytest.raises(ValueError, match="does not have the period"):
        ring + OU
    with pytest.raises(ValueError, match="give both the same bounds or period"):
        ring + above


def test_a_sum_has_the_variables_and_the_jacobian_of_its_terms():
    """A Dirichlet prior, and half of a multinomial likelihood that knows no names."""
    simplex = {"w": spaces.Simplex(3)}
    prior = fp.Potential.from_energy(lambda w: -np.log(w).sum(), variables=simplex)
    data = fp.Potential.from_energy(lambda x: -np.log(x) @ np.array([8.0, 2.0, 0.0]), dim=3)
    found = fp.estimate(prior + 0.5 * data, tol=0.005, seed=0)["w"]
    assert found.converged
    assert np.all(abs(found.mean - np.array([6, 3, 2]) / 11) < 2 * found.error)


@pytest.mark.parametrize(
    ("made", "kind", "text"),
    [
        (lambda: BOWL + OU, ValueError, "make both with the same dim"),
        (lambda: BOWL + "x^2", TypeError, "make it a potential first"),
        (lambda: BOWL * PULL, TypeError, "is not a number"),
        (lambda: np.inf * BOWL, ValueError, "give a finite number"),
        (lambda: BOWL + np.ones(2), TypeError, "is not a number"),
        (
            lambda: (
                fp.Potential.from_energy("a^2", variables={"a": spaces.Real()})
                + fp.Potential.from_energy("b^2", variables={"b": spaces.Real()})
            ),
            ValueError,
            "different variables",
        ),
    ],
)
def test_what_cannot_be_added(made, kind, text):
    with pytest.raises(kind, match=text):
        made()


def test_a_term_is_still_checked():
    force = fp.Potential(lambda x: -x, energy=lambda x: x @ x / 2, dim=1)
    with pytest.warns(fp.AccuracyWarning, match="does not match the energy"):
        fp.sample(force + 3 * OU, x0=1, h=0.01, steps=10)


def test_an_energy_may_call_another():
    """The inner `k` is not the outer one."""
    inner = BOWL + PULL
    V = fp.Potential.from_energy(lambda x, k: inner.energy(x) + k * x[0], params={"k": 5.0})
    assert V.dim == 2
    assert V.gradient(POINTS) == pytest.approx(inner.gradient(POINTS) + np.array([5, 0]))
    replicas = fp.Potential.from_energy(lambda x: OU.energy(x).sum() + BOWL.energy(x[1:]), dim=3)
    x = np.array([0.5, -1.0, 2.0])
    assert replicas.gradient(x) == pytest.approx(x + np.append(0, BOWL.gradient(x[1:])))
    with pytest.raises(ValueError, match="`hessian`, which cannot be traced"):
        fp.Potential.from_energy(lambda x: BOWL.hessian(x)[0, 0], dim=2)


@pytest.mark.parametrize("inner", [BOWL + PULL, fp.Potential(lambda x: x**3, dim=2)])
def test_a_gradient_can_be_called_while_a_function_is_traced(inner):
    """What the point itself depends on is not part of the inner derivative."""
    V = assert_like_numpy(
        lambda x: np.sum(inner.gradient(np.sin(x)) ** 2) + inner.gradient(x)[1] * x[0], POINTS[0]
    )
    assert V.vectorized


def test_bounds_that_do_not_carry_over_are_warned_of():
    half = fp.Potential.from_energy("x^2/2", bounds=(0, None))
    with pytest.warns(fp.AccuracyWarning, match="do not carry over"):
        fp.Potential.from_energy(lambda x: half.energy(x) + x[0])
    free = fp.Potential.from_energy(lambda x: half.energy(np.exp(x)), dim=1, bounds=(None, None))
    assert not free.bounds and free.gradient(0.0) == pytest.approx(1)


def test_an_observable_may_call_an_energy():
    stiffer = OU.with_params(k=3)
    run = {"x0": 0, "h": 0.1, "T": 2000, "trajectories": 8, "seed": 0}
    assert_within(fp.time_average(OU, stiffer.energy, **run), 1.5)
    reweighting = fp.time_average(OU, lambda x: np.exp(OU.energy(x) - stiffer.energy(x)), **run)
    assert_within(reweighting, 3**-0.5)


def test_a_restraint_on_a_molecule():
    molecules = pytest.importorskip("tests.molecules")
    V, r = molecules.alanine(), molecules.POSITIONS

    def restraint(x):
        return 50 * (particles.distances(x.reshape(-1, 3), [[1, 18]])[0] - 0.5) ** 2

    spring = fp.Potential.from_energy(restraint, dim=V.dim)
    expected = molecules.reference(molecules.system_of(), [r])[0][0] + restraint(r.ravel())
    inside = fp.Potential.from_energy(lambda x: V.energy(x) + restraint(x))
    for restrained in (V + spring, inside):
        assert restrained.energy(r) == pytest.approx(expected, rel=1e-9)
        with pytest.raises(ValueError, match="needs a temperature"):
            fp.sample(restrained, x0=r, h=1e-7, steps=1)
