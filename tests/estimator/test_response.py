"""bench/test_derived.py measures the coverage of responses."""

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost import particles
from tests import derived
from tests.common import OU, assert_right, square

P = fp.Potential.from_energy


@pytest.mark.parametrize("case", [0, 1, 2, 3])
def test_it_meets_the_tolerance(case):
    result, exact, goal = derived.run("response", case)
    assert_right(result, exact, 5e-7)
    assert result.error <= 1.05 * goal


def test_a_heat_capacity_is_of_the_users_own_energy():
    """The Jacobian of the bound is no part of it, and its large constant costs no digits."""
    V = P("x + 1e8", bounds=(0, None))
    assert_right(fp.response(V, "V", "kT", kT=0.3, tol=0.01, seed=0), 1.0)


def test_a_potential_that_is_written_by_hand_or_branches_on_its_parameter():
    def energy(x, k):
        if k <= 0:
            raise ValueError("k must be positive")
        return k * x[0] ** 2 / 2

    for V in (OU.with_params(k=2), P(energy, params={"k": 2})):
        assert_right(fp.response(V, square, "k", kT=3, rtol=0.01, seed=0), -3 / 4)


def test_an_array_parameter_gives_a_last_axis():
    V = P(lambda x, k: k @ x**2 / 2, dim=2, params={"k": [1, 2]})
    result = fp.response(V, ["x^2", "k[1]*x^2 + y^2"], "k", tol=0.01, seed=0)
    assert_right(result, [[-1, 0], [-2, 1 - 1 / 4]])
    assert result["x^2"].mean.shape == (2,)


def test_a_parameter_of_one_term_of_a_sum():
    V = OU + P("b*x^2/2", params={"b": 3})
    assert_right(fp.response(V, ["x^2", "V"], "b", tol=0.002, seed=0), [-1 / 16, 0])


def test_a_box_stretches_the_coordinates():
    """Two particles on a ring of length L, where the gap has the density exp(−U) on (0, L/2)."""

    def gap(x, L):
        return particles.distances(x.reshape(2, 1), box=L)[0]

    V = P(lambda x, L: 2 * np.maximum(1 - gap(x, L), 0) ** 2, dim=2, params={"L": 3.0})
    mean = fp.quadrature(P("2*max(1 - x, 0)^2", bounds=(0, 1.5)), "x")
    mass = 0.5 + np.sqrt(np.pi / 2) * (stats.norm.cdf(2) - 0.5)
    result = fp.response(V, gap, "L", x0=[0, 1], tol=0.01, seed=0)
    assert_right(result, (1.5 - mean) / mass / 2)


def test_a_jump_that_stays_and_a_kink_that_moves():
    V = P("(x - p)^2/2", params={"p": 0, "q": 1})
    assert_right(fp.response(V, "p + (x > 1)", "p", tol=0.01, seed=0), 1 + stats.norm.pdf(1))
    assert_right(fp.response(V, "max(x - q, 0)", "q", tol=0.01, seed=0), -stats.norm.sf(1))


@pytest.mark.parametrize(
    ("energy", "observable", "p", "exact"),
    [
        ("x^2/2", "min(x, p)", 3.5, stats.norm.sf(3.5)),
        ("x^2/2", "max(x - p, 0)", 3.5, -stats.norm.sf(3.5)),
        ("x^2/2 - min(p, 1)*x", "x", 2, 0),
        ("floor(p)*x^2/2", "x^2", 2.5, 0),
    ],
)
def test_a_parameter_that_none_of_tunings_draws_feel(energy, observable, p, exact):
    V = P(energy, params={"p": p})
    assert_right(fp.response(V, observable, "p", tol=1e-4, seed=1), exact, 1e-12)


def uniform(x, p):
    return -stats.uniform.logpdf(x[0], 0, p)


@pytest.mark.parametrize(
    ("energy", "space", "observable", "to", "text"),
    [
        ("x^2/2", {}, "x > p", "p", "p moves a jump or a pole of the observable"),
        ("x^2/2", {}, "x > 3*p", "p", "p moves a jump"),
        ("x^2/2", {}, "x^2 + (x > 2.5*p)", "p", "p moves a jump"),
        (uniform, {"bounds": (0, 2)}, "x", "p", "p moves a bound"),
        ("x", {"bounds": (0, 2)}, "x", "p", "neither V nor the observable uses 'p'"),
        ("cos(2*pi*x/p)", {"periodic": (0, 2)}, "x", "p", "does not have the period"),
        ("x^2 + sqrt(p - 2)*x", {}, "x", "p", "not finite on one side"),
        ("x^2/2 - max(p - 2, 0)*x", {}, "x", "p", "a kink or a jump at this value of p"),
        ("floor(p)*x^2", {}, "x^2", "p", "a kink or a jump at this value of p"),
        ("x^2/2", {}, "x", "P", "The choices are: p"),
    ],
)
def test_what_has_no_response(energy, space, observable, to, text):
    with pytest.raises(ValueError, match=text):
        fp.response(P(energy, params={"p": 2}, **space), observable, to, tol=0.1, seed=0)


def test_the_temperature_needs_the_energy_and_its_own_name():
    with pytest.raises(ValueError, match="rename the parameter"):
        fp.response(P("x^2/kT", params={"kT": 1}), "x", "kT", tol=0.1)
    with pytest.raises(ValueError, match="different values in the terms"):
        fp.response(OU + OU.with_params(k=2), "x", "k", tol=0.1)
    with pytest.raises(ValueError, match="needs V's energy"):
        fp.response(fp.Potential(lambda x: x, dim=1), "x", "kT", tol=0.1)
